"""The sets in which a system's variables lie. Each has a file with up to three parts.

1. The `Declaration` that a user writes, such as `Ball((4, 2), 1.0)`.
2. Its `Domain` (see `geometry.domain`): the projection and the step unit, in PyTorch.
3. Its `lane_form`: the projection again, for the kernels. `catalogue` lists these.
"""
