"""The processor that Numba compiles for, and how many channels the kernels work on at once."""

from numba.core.registry import cpu_target

# This machine's, unless NUMBA_CPU_NAME, NUMBA_CPU_FEATURES or NUMBA_ENABLE_AVX says otherwise.
_, CPU_NAME, CPU_FEATURES = cpu_target.target_context.codegen().magic_tuple()
# One AVX register of float32, or two of a smaller kind. More would spill in the matrix products.
WIDTH = 16 if "+avx512f" in CPU_FEATURES else 8
