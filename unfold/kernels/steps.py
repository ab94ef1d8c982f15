"""One side's learned gradient step. Twin of `solvers.network.layers`; points are x + j z."""

from typing import NamedTuple

from unfold.coefficients import COEFFICIENTS, GRADIENT_FLOOR
from unfold.constants import COINCIDENT
from unfold.kernels.caching import unit
from unfold.kernels.lanes import Complex, Real, abs2, complex_from, conj, maximum, sqrt, zero_like
from unfold.kernels.matrix import Matrix, copy, empty, kernel
from unfold.kernels.regions import Bounds, Box, confine

_column = list(COEFFICIENTS).index
SMOOTHING, BLEND, EXPANSION = _column("smoothing"), _column("blend"), _column("expansion")
STEP, _TAPER, _MOMENTUM = _column("step"), _column("taper"), _column("momentum")
_LOOKBACK, _RHO, _REPULSION = _column("lookback"), _column("rho"), _column("repulsion")
_WHITENING, _EQUALISATION = _column("whitening"), _column("equalisation")


class Motion(NamedTuple):
    """The state of one moving side in float32, updated in place. All but `plan` are columns."""

    plan: Matrix  # [layers, coefficients]
    anisotropy: Complex
    r: Matrix
    z: Matrix
    velocity: Matrix
    direction: Matrix  # of the last step
    anchors: Matrix


@unit
def step(side: Motion, gradient: Matrix, layer: int, bounds: Bounds) -> None:
    """Move r once. Tapers the layer's step size for the next call."""
    plan, r, count = side.plan, side.r, side.r.rows
    size, moved = plan[layer, STEP], _normalised(side, gradient, layer, bounds.box)
    for m in range(count):
        direction = moved[m, 0]
        descent = direction - plan[layer, _LOOKBACK] * side.direction[m, 0]
        free = r[m, 0] + plan[layer, _MOMENTUM] * side.velocity[m, 0] - size * descent
        moved[m, 0], side.direction[m, 0] = free, direction
    confine(moved, side.anchors, bounds)
    moved = _repel(moved, plan[layer, _REPULSION], bounds.min_distance)
    keep = 1.0 / (1.0 + 2.0 * size * plan[layer, _RHO])
    for m in range(count):
        moved[m, 0] = side.z[m, 0] + keep * (moved[m, 0] - side.z[m, 0])
    confine(moved, side.anchors, bounds)
    for m in range(count):
        side.velocity[m, 0], r[m, 0] = moved[m, 0] - r[m, 0], moved[m, 0]
    plan[layer, STEP] = size * plan[layer, _TAPER]


@kernel
def _normalised(side: Motion, gradient: Matrix, layer: int, box: Box) -> Matrix:
    count, plan = gradient.rows, side.plan
    directions, slopes = empty(gradient, count, 1), empty(plan, count, 1)
    along_x, along_z = 1.0 * (box.right > box.left), 1.0 * (box.top > box.bottom)
    skew = side.anisotropy * (plan[layer, _WHITENING] * along_x * along_z)
    mean = zero_like(plan[0, 0])
    for m in range(count):
        on_panel = complex_from(gradient[m, 0].real * along_x, gradient[m, 0].imag * along_z)
        directions[m, 0] = on_panel - skew * conj(on_panel)
        slopes[m, 0] = maximum((conj(on_panel) * directions[m, 0]).real, 0.0)
        mean += slopes[m, 0] * (1 / count)
    for m in range(count):
        slope = mean + plan[layer, _EQUALISATION] * (slopes[m, 0] - mean)
        directions[m, 0] *= 1.0 / sqrt(maximum(slope, 0.0) + GRADIENT_FLOOR)
    return directions


@kernel
def _repel(layout: Matrix, strength: Real, min_distance: float) -> Matrix:
    result = copy(layout)
    for m in range(layout.rows):
        for k in range(m):
            offset = layout[m, 0] - layout[k, 0]
            distance = maximum(sqrt(abs2(offset)), COINCIDENT * min_distance)
            push = offset * (strength * maximum(0.5 * min_distance / distance - 0.5, 0.0))
            result[m, 0] += push
            result[k, 0] -= push
    return result
