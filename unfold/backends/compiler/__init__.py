"""From a model's PyTorch code to programs for the kernels.

The code runs once while `trace` records its operators on a tape. `rules` rewrite each of them in
real scalar `primitives`, `derivative` adds the gradient, and `code` writes the instructions.
`builders` say which functions are recorded, and `programs` remembers what they have built.
"""
