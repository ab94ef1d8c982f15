"""Where antennas may stand. Twin of the regions in `geometry`; points are x + j z."""

import math
from typing import NamedTuple

from unfold.constants import CONSTRUCTION_TOLERANCE, TINY
from unfold.kernels.caching import kernel, unit
from unfold.kernels.lanes.exchange import Array
from unfold.kernels.lanes.matrix import Matrix
from unfold.kernels.lanes.numbers import (
    Complex,
    Mask,
    Real,
    abs2,
    complex_from,
    conj,
    maximum,
    minimum,
    sqrt,
    where,
    zero_like,
)


class Box(NamedTuple):
    """The bounding box."""

    left: float
    bottom: float
    right: float
    top: float


class Bounds(NamedTuple):
    """A region as plain numbers. Anchors go with it where there is a reach."""

    box: Box
    min_distance: float
    clearance: float  # the squared distance from which two antennas count as far enough apart
    radius: float  # of a disc, or infinite
    reach: float  # or infinite
    is_polygon: bool
    corners: Array  # [E, 2], of the polygon or the box; none for a disc
    ports: Array  # [P, 2]


@kernel
def into_box(point: Complex, box: Box) -> Complex:
    """The nearest point of the box."""
    return complex_from(
        minimum(maximum(point.real, box.left), box.right),
        minimum(maximum(point.imag, box.bottom), box.top),
    )


@kernel
def _into_disc(point: Complex, centre: Complex, radius: float) -> Complex:
    offset = point - centre
    pulled = centre + offset * (radius / sqrt(maximum(abs2(offset), TINY)))
    return where(abs2(offset) <= radius * radius, point, pulled)


@kernel
def listed(points: Array, index: int, like: Complex) -> Complex:
    """One of `points` [., 2], in every lane."""
    zero = zero_like(like.real)
    return complex_from(zero + points[index, 0], zero + points[index, 1])


@kernel
def edge(corners: Array, index: int, like: Complex) -> tuple[Complex, Complex, Real]:
    """Where an edge begins, the step to its end, and 1 over its squared length."""
    begin = listed(corners, index, like)
    along = listed(corners, index + 1 if index + 1 < len(corners) else 0, like) - begin
    return begin, along, 1.0 / maximum(abs2(along), TINY)


@kernel
def foot(point: Complex, corners: Array, index: int) -> Complex:
    """The nearest point of an edge."""
    begin, along, scale = edge(corners, index, point)
    return begin + along * minimum(maximum((conj(along) * (point - begin)).real * scale, 0.0), 1.0)


@unit
def _into_polygon(point: Complex, corners: Array) -> Complex:
    least, nearest, side = zero_like(point.real) + math.inf, point, zero_like(point.real) + 1.0
    for index in range(len(corners)):
        x0, z0 = corners[index, 0], corners[index, 1]
        x1, z1 = corners[(index + 1) % len(corners), 0], corners[(index + 1) % len(corners), 1]
        if z0 != z1:
            level = (point.imag < max(z0, z1)) & (point.imag >= min(z0, z1))
            crosses = level & (point.real < x0 + (point.imag - z0) * ((x1 - x0) / (z1 - z0)))
            side = where(crosses, -side, side)
        candidate = foot(point, corners, index)
        nearest = where(abs2(candidate - point) < least, candidate, nearest)
        least = minimum(least, abs2(candidate - point))
    return where(side < 0.0, point, nearest)


@kernel
def into_outline(point: Complex, bounds: Bounds) -> Complex:
    """The nearest point of the shape, whatever the ports and the reach."""
    if bounds.is_polygon:
        return _into_polygon(point, bounds.corners)
    if bounds.radius < math.inf:
        return _into_disc(point, zero_like(point), bounds.radius)
    return into_box(point, bounds.box)


@kernel
def is_near(point: Complex, anchor: Complex, reach: float, tolerance: float) -> Mask:
    """Whether `point` is within reach."""
    return abs2(point - anchor) <= (reach + tolerance) ** 2


@kernel
def is_inside(point: Complex, anchor: Complex, bounds: Bounds) -> Mask:
    """Whether `point` is in the shape and within reach."""
    inside = abs2(into_outline(point, bounds) - point) <= CONSTRUCTION_TOLERANCE**2
    return inside & is_near(point, anchor, bounds.reach, CONSTRUCTION_TOLERANCE)


@unit
def confine(layout: Matrix, anchors: Matrix, bounds: Bounds) -> None:
    """See `Region.confine`. In place."""
    for m in range(layout.rows):
        layout[m, 0] = into_outline(layout[m, 0], bounds)
    if bounds.reach < math.inf:
        for m in range(layout.rows):
            layout[m, 0] = _into_disc(layout[m, 0], anchors[m, 0], bounds.reach)
