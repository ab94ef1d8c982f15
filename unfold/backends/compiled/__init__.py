"""The network and its search as one Numba kernel, which works on 8 or 16 lanes at once.

Most modules here are the *twin* of the one with the same name in `unfold.network`: the same
computation written for lanes. PyTorch's is the definition, and the tests compare the two. `engine`
turns tensors into a `job` for `forward`. A layout is one real column with the numbers of all
variables, and functions change their matrices in place.

Four decorators mark what Numba compiles. A `kernel` is compiled into each of its callers, a larger
`unit` by itself, and a `lazy_unit` only once a solve reaches it. An `entry` is what Python calls.
"""
