"""How many channels the kernels work on at once."""

from numba.core.codegen import get_host_cpu_features

# One AVX register of float32, or two of a smaller kind. More would spill in the matrix products.
WIDTH = 16 if "+avx512f" in get_host_cpu_features() else 8
