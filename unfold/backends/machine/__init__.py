"""Runs the programs that the compiler makes of an objective."""
