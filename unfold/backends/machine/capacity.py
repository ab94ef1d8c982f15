"""The hand-written kernel for `problems.capacity`. Its one constant is the power P."""

import math

from unfold.constants import EIGENVALUE_FLOOR, TRACE_FLOOR
from unfold.kernels.caching import kernel
from unfold.kernels.lanes.elementary import log1p
from unfold.kernels.lanes.linalg import (
    column_energy,
    energy,
    hermitian_product,
    matmul,
    ridge_inverse,
    scale_and_shift,
    trace,
)
from unfold.kernels.lanes.making import copy, empty
from unfold.kernels.lanes.matrix import Matrix
from unfold.kernels.lanes.numbers import (
    Real,
    abs2,
    absolute,
    any_lane,
    conj,
    maximum,
    minimum,
    sqrt,
    where,
    zero_like,
)

_MAX_SWEEPS = 40
_BITS_PER_NAT = 1 / math.log(2)


@kernel
def stand_in(H: Matrix, constants: Matrix, smoothing: Real, blend: Real) -> Matrix:
    """See the shortcuts of `Capacity`."""
    inverse, ridge = ridge_inverse(H, smoothing * H.cols / constants[0, 0])
    fill = copy(inverse)
    scale_and_shift(fill, -ridge, zero_like(ridge) + 1.0)
    powers = hermitian_product(fill, fill)
    scale_and_shift(powers, -blend * H.cols / (trace(powers) + TRACE_FLOOR), blend - 1.0)
    return matmul(H, hermitian_product(inverse, powers))


@kernel
def finish(H: Matrix, constants: Matrix) -> tuple[Real, Real, Matrix]:
    """The objective, the capacity and the water-filled Q."""
    modes = copy(H.T)  # its columns become singular value times conjugate right singular vector
    _orthogonalise_columns(modes)
    gains = empty(constants, modes.cols, 1)
    for i in range(modes.cols):
        gains[i, 0] = maximum(column_energy(modes, i), EIGENVALUE_FLOOR)
    powers = _water_fill(gains, constants[0, 0])
    nats = zero_like(gains[0, 0])
    for i in range(modes.cols):
        nats += log1p(powers[i, 0] * gains[i, 0])
        amplitude = sqrt(powers[i, 0] / gains[i, 0])
        for n in range(modes.rows):
            modes[n, i] *= amplitude
    return -nats * _BITS_PER_NAT, nats * _BITS_PER_NAT, hermitian_product(modes.T, modes.T)


@kernel
def _water_fill(gains: Matrix, power: Real) -> Matrix:
    """Lower the level over the modes below it until none drops out, which needs no sorting."""
    zero = zero_like(power)
    strongest = zero
    for i in range(gains.rows):
        strongest = maximum(strongest, gains[i, 0])
    floors = empty(gains, gains.rows, 1)
    for i in range(gains.rows):
        floors[i, 0] = 1.0 / gains[i, 0] - 1.0 / strongest
    level = power
    for _ in range(gains.rows):
        water, active = power, zero
        for i in range(gains.rows):
            under = floors[i, 0] < level
            water = water + where(under, floors[i, 0], 0.0)
            active = where(under, active + 1, active)
        level = minimum(level, water / active)
    for i in range(gains.rows):
        floors[i, 0] = maximum(level - floors[i, 0], 0.0)
    return floors


@kernel
def _orthogonalise_columns(matrix: Matrix) -> None:
    """One-sided Jacobi. A converged lane gets the exact identity, whatever its neighbours need."""
    negligible = 1e-20 * energy(matrix)
    for _ in range(_MAX_SWEEPS):
        rotated = False
        for p in range(matrix.cols):
            for q in range(p):
                first, second = column_energy(matrix, p), column_energy(matrix, q)
                overlap = zero_like(matrix[0, 0])
                for n in range(matrix.rows):
                    overlap += conj(matrix[n, p]) * matrix[n, q]
                rotate = abs2(overlap) > 1e-22 * first * second + negligible * negligible
                if not any_lane(rotate):
                    continue
                rotated = True
                half_gap = 0.5 * (second - first)
                root = absolute(half_gap) + sqrt(half_gap * half_gap + abs2(overlap))
                tangent = where(rotate, overlap * (1.0 / where(half_gap < 0.0, -root, root)), 0.0)
                cosine = 1.0 / sqrt(1.0 + abs2(tangent))
                sine = tangent * cosine
                for n in range(matrix.rows):
                    a, b = matrix[n, p], matrix[n, q]
                    matrix[n, p], matrix[n, q] = cosine * a - conj(sine) * b, sine * a + cosine * b
        if not rotated:
            return
