"""Runs the compiler's programs, by the `interpreter` or as `native` machine code."""
