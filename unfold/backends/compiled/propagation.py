"""H from positions and the chain rule back. Twin of `channels.propagation`.

A point or a wavevector is a complex number x + j z here. Layouts and wavevectors are columns,
and in the near field a second column of the wavevectors holds the curvatures.
"""

import math

from unfold.kernels.caching import unit
from unfold.kernels.lanes.elementary import phasor
from unfold.kernels.lanes.linalg import matmul
from unfold.kernels.lanes.matrix import Matrix, empty, kernel
from unfold.kernels.lanes.numbers import Complex, Real, abs2, conj, maximum, sqrt, zero_like

_TURN_SQUARED = 4 * math.pi**2


@kernel
def _spherical(point: Complex, vector: Complex, curvature: Real) -> tuple[Real, Real]:
    twice = 2.0 * (conj(point) * vector).real - _TURN_SQUARED * curvature * abs2(point)
    return twice, sqrt(maximum(1.0 - curvature * twice, 1e-12))


@unit
def response(wavevectors: Matrix, points: Matrix) -> Matrix:
    """exp(j phase), [n, L]."""
    result = empty(points, points.rows, wavevectors.rows)
    for n in range(points.rows):
        point = points[n, 0]
        if wavevectors.cols > 1:
            for path in range(wavevectors.rows):
                twice, root = _spherical(point, wavevectors[path, 0], wavevectors[path, 1].real)
                result[n, path] = phasor(twice / (1.0 + root))
            continue
        for path in range(wavevectors.rows):
            vector = wavevectors[path, 0]
            result[n, path] = phasor(point.real * vector.real + point.imag * vector.imag)
    return result


@unit
def mixing(core: Matrix, is_diagonal: bool, other_response: Matrix) -> Matrix:
    """core times the other side's transposed response. A diagonal core is a row or a column."""
    if not is_diagonal:
        return matmul(core, other_response.T)
    gains = core if core.cols == 1 else core.T
    result = empty(gains, gains.rows, other_response.rows)
    for path in range(result.rows):
        for n in range(result.cols):
            result[path, n] = gains[path, 0] * other_response[n, path]
    return result


@unit
def chain_rule(
    gradient: Matrix, mixed: Matrix, responses: Matrix, wavevectors: Matrix, points: Matrix
) -> Matrix:
    """df/dp [n, 1] from the gradient [n, others] in the rows `responses mixed`."""
    conjugate = empty(gradient, gradient.rows, gradient.cols)
    for n in range(gradient.rows):
        for other in range(gradient.cols):
            conjugate[n, other] = conj(gradient[n, other])
    by_path = matmul(conjugate, mixed.T)
    result = empty(gradient, gradient.rows, 1)
    for n in range(result.rows):
        total = zero_like(gradient[0, 0])
        for path in range(wavevectors.rows):
            slope = wavevectors[path, 0]
            if wavevectors.cols > 1:
                point, curvature = points[n, 0], wavevectors[path, 1].real
                root = _spherical(point, slope, curvature)[1]
                slope = (slope - _TURN_SQUARED * curvature * point) / root
            total -= (by_path[n, path] * responses[n, path]).imag * slope
        result[n, 0] = total
    return result
