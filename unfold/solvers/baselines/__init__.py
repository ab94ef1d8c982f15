"""The methods that the paper compares with; docs/solvers.md describes them."""
