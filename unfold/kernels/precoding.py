"""Twin of `problems.precoding`, with H as [antennas, users]. The constants are [P, alpha]."""

import math

from unfold.constants import NORM_FLOOR
from unfold.kernels.elementary import log1p
from unfold.kernels.lanes import Real, abs2, conj, zero_like
from unfold.kernels.linalg import (
    energy,
    hermitian_product,
    matmul,
    ridge_inverse,
    shifted_inverse,
    trace,
    weighted_inverse_gradient,
)
from unfold.kernels.matrix import Matrix, filled, kernel

_BITS_PER_NAT = 1 / math.log(2)


@kernel
def search_direction(H: Matrix, constants: Matrix, smoothing: Real, blend: Real) -> Matrix:
    """See the shortcuts of `Precoding`."""
    inverse, _ = ridge_inverse(H, smoothing * constants[1, 0])
    return weighted_inverse_gradient(
        H, inverse, filled(H, zero_like(blend) + 1.0, H.cols, 1), blend
    )


@kernel
def finish(H: Matrix, constants: Matrix) -> tuple[Real, Real, Matrix]:
    """The objective, the sum rate and W."""
    power, alpha = constants[0, 0], constants[1, 0]
    inverse = shifted_inverse(hermitian_product(H, H), alpha)
    W = matmul(H, inverse)
    for n in range(W.rows):
        for k in range(W.cols):
            W[n, k] = conj(W[n, k])
    received = matmul(H.T, W)
    squared_scale = power / (energy(W) + NORM_FLOOR)
    nats = zero_like(power)
    for k in range(W.cols):
        interference = zero_like(power)
        for other in range(W.cols):
            if other != k:
                interference += abs2(received[k, other])
        nats += log1p(squared_scale * abs2(received[k, k]) / (squared_scale * interference + 1.0))
    return alpha * trace(inverse), nats * _BITS_PER_NAT, W
