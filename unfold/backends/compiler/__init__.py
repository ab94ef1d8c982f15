"""From a problem's PyTorch code to programs for the kernels.

The stages are `trace` (a tape of PyTorch's operators), `rules` (each operator in `primitives`),
`derivative` (reverse mode on those) and `code` (instructions). `programs` runs them in turn.
"""
