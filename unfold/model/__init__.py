"""A user's `Problem` or `System`, checked and turned into the one record that solvers see."""
