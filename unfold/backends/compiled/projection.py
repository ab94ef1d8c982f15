"""The exact projection, in float64. Twin of `geometry.projection`; points are x + j z."""

import math

from unfold.backends.compiled.regions import (
    Bounds,
    edge,
    foot,
    into_box,
    into_outline,
    is_inside,
    is_near,
    listed,
)
from unfold.constants import CONSTRUCTION_TOLERANCE, TINY
from unfold.kernels.caching import kernel, unit
from unfold.kernels.lanes.making import assign, band, copy, empty
from unfold.kernels.lanes.matrix import Matrix
from unfold.kernels.lanes.numbers import (
    Complex,
    Mask,
    Real,
    abs2,
    any_lane,
    complex_from,
    conj,
    maximum,
    minimum,
    sqrt,
    where,
    zero_like,
)

# Curves this close to touching count as touching.
_TANGENT = -1e-8
Best = tuple[Complex, Real]  # a point, and its squared distance from the target


@unit
def project_from(previous: Matrix, targets: Matrix, anchors: Matrix, bounds: Bounds) -> None:
    """Make the feasible `previous` [n, 1] a feasible layout that is no farther from `targets`."""
    wanted, excess = copy(targets), zero_like(targets[0, 0].real)
    for m in range(wanted.rows):
        point = into_outline(targets[m, 0], bounds)
        outside = ~is_near(point, anchors[m, 0], bounds.reach, 0.0)
        if len(bounds.ports) or any_lane(outside):
            distance = where(outside, excess + math.inf, math.inf if len(bounds.ports) else -1.0)
            best = where(distance > 0.0, previous[m, 0], point), distance
            point = _nearest_free(best, targets[m, 0], band(wanted, 0, 0), anchors[m, 0], bounds)[0]
        wanted[m, 0] = point
    layout = copy(wanted)
    placed = _sweep(layout, targets, wanted, anchors, bounds, excess <= 0.0)
    for m in range(layout.rows):
        excess += abs2(layout[m, 0] - targets[m, 0]) - abs2(previous[m, 0] - targets[m, 0])
    retry = ~(placed & (excess <= 0.0))
    if any_lane(retry):
        _sweep(previous, targets, wanted, anchors, bounds, retry)
        for m in range(layout.rows):
            layout[m, 0] = where(retry, previous[m, 0], layout[m, 0])
    assign(previous, layout)


@unit
def is_feasible(layout: Matrix, anchors: Matrix, bounds: Bounds) -> Real:
    """1 where the layout [n, 1] is inside and well spaced, and else 0."""
    verdict = zero_like(layout[0, 0].real) + 1.0
    for m in range(layout.rows):
        spaced = nearest_of(layout[m, 0], band(layout, 0, m)) >= bounds.clearance
        verdict = where(spaced & is_inside(layout[m, 0], anchors[m, 0], bounds), verdict, 0.0)
    return verdict


@kernel
def _sweep(
    layout: Matrix, targets: Matrix, wanted: Matrix, anchors: Matrix, bounds: Bounds, lanes: Mask
) -> Mask:
    """Sweep `layout` in place, in these `lanes`. Returns where every antenna was placed."""
    placed, others = lanes, empty(layout, layout.rows - 1, 1)
    assign(others, band(layout, 1, others.rows))
    for m in range(layout.rows):
        point = wanted[m, 0]
        blocked = lanes & ~(nearest_of(point, others) >= bounds.clearance)
        if any_lane(blocked):
            # No candidate beats a distance of -1, so the other lanes keep their point.
            distance = where(blocked, zero_like(point.real) + math.inf, -1.0)
            best = (where(blocked, layout[m, 0], point), distance)
            point, distance = _nearest_free(best, targets[m, 0], others, anchors[m, 0], bounds)
            placed &= distance < math.inf
        layout[m, 0] = point
        if m < others.rows:
            others[m, 0] = point
    return placed


@kernel
def nearest_of(point: Complex, others: Matrix) -> Real:
    """The squared distance from `point` to the nearest of `others`."""
    nearest = zero_like(point.real) + math.inf
    for k in range(others.rows):
        nearest = minimum(nearest, abs2(point - others[k, 0]))
    return nearest


@kernel
def _circle(k: int, others: Matrix, anchor: Complex, bounds: Bounds) -> tuple[Complex, float]:
    """About another antenna, the anchor or the origin. An infinite one does not exist."""
    if k < others.rows:
        return others[k, 0], bounds.min_distance
    return (anchor, bounds.reach) if k == others.rows else (zero_like(anchor), bounds.radius)


@unit
def _nearest_free(
    best: Best, target: Complex, others: Matrix, anchor: Complex, bounds: Bounds
) -> Best:
    """Improve `best` by every candidate that could. See `geometry.curves`."""
    if len(bounds.ports):
        return _nearest_port(best, target, others, anchor, bounds)
    circles, given = others.rows + 2, (target, others, anchor, bounds)
    for k in range(circles):
        centre, radius = _circle(k, others, anchor, bounds)
        if radius < math.inf:
            outward = where(abs2(target - centre) < TINY, 1.0, target - centre)
            best = _consider(best, centre + outward * (radius / sqrt(abs2(outward))), given)
    for k in range(len(bounds.corners)):
        best = _consider(best, foot(target, bounds.corners, k), given)
    for k in range(circles):
        centre, radius = _circle(k, others, anchor, bounds)
        gap = sqrt(abs2(target - centre)) - radius
        if radius == math.inf or not any_lane(gap * gap < best[1]):
            continue
        for other in range(k + 1, circles + len(bounds.corners)):
            if other < circles:
                second, second_radius = _circle(other, others, anchor, bounds)
                if second_radius == math.inf:
                    continue
                chord = second - centre
                scale = 1.0 / maximum(abs2(chord), TINY)
                share = 0.5 + 0.5 * (radius**2 - second_radius**2) * scale
                middle, along = centre + chord * share, complex_from(chord.imag, -chord.real)
            else:
                begin, along, scale = edge(bounds.corners, other - circles, target)
                middle = begin + along * ((conj(along) * (centre - begin)).real * scale)
            rise = (radius**2 - abs2(middle - centre)) * scale
            meets = (gap * gap < best[1]) & (rise > _TANGENT)
            if any_lane(meets):
                offset = where(meets, along * sqrt(maximum(rise, TINY)), math.nan)
                for sign in (1.0, -1.0):
                    best = _consider(best, middle + sign * offset, given)
    return best


@kernel
def _consider(best: Best, point: Complex, given: tuple[Complex, Matrix, Complex, Bounds]) -> Best:
    target, others, anchor, bounds = given
    is_point, point = point.real == point.real, into_box(point, bounds.box)
    distance = abs2(point - target)
    better = is_point & (distance < best[1])
    if any_lane(better):
        better &= nearest_of(point, others) >= bounds.clearance
        if any_lane(better):
            better &= is_inside(point, anchor, bounds)
    return where(better, point, best[0]), where(better, distance, best[1])


@kernel
def _nearest_port(
    best: Best, target: Complex, others: Matrix, anchor: Complex, bounds: Bounds
) -> Best:
    point, least = best
    for k in range(len(bounds.ports)):
        port = listed(bounds.ports, k, target)
        better = abs2(port - target) < least
        if any_lane(better):
            better &= is_near(port, anchor, bounds.reach, CONSTRUCTION_TOLERANCE)
            better &= nearest_of(port, others) >= bounds.clearance
            point, least = where(better, port, point), where(better, abs2(port - target), least)
    return point, least
