"""The penalty iteration, and the classical solver that runs it with a line search."""
