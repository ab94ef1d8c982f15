"""Dense layouts of many antennas, in a time that grows about as their number does."""

import math
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.spatial import KDTree

from unfold.geometry.packing import Points, outermost
from unfold.geometry.region import Region, clearance, corners_of

# The two steps of the hexagonal and of the square lattice, as rows.
_BASES = np.array([[1, 0], [0.5, math.sqrt(3) / 2]]), np.eye(2)
_MOST_CELLS, _MOST_LATTICES = 400_000, 600  # of all lattices that are tried
_LONGEST_EDGES, _MOST_EDGE_POINTS = 6, 20_000
_SHIFTS = 12  # along each step, so that halves and thirds are among them
_NEAR = 1e-7  # a lattice point this close to the region is taken, and later clipped into it
_SPARE, _SQUEEZING_STEPS = 1e-3, 150


def fullest_lattice(count: int, region: Region) -> Points:
    """Up to `count` points [n, 2] of a lattice in the region, `min_distance` apart.

    Hexagonal and square lattices are turned and shifted, until one has enough points.
    """
    is_inside, box = _inside_test(region), corners_of(region.outline._replace(radius=np.inf))
    best, cells = np.empty((0, 2)), 0
    for _, (origin, steps) in zip(range(_MOST_LATTICES), _lattices(region), strict=False):
        reached = (box - origin) @ np.linalg.inv(steps)
        first, last = np.floor(reached.min(0)), np.ceil(reached.max(0))
        cells += np.prod(last - first + 1)
        if cells > _MOST_CELLS or len(best) >= count:
            break
        indices = np.meshgrid(*map(np.arange, first, last + 1))
        points = origin + np.stack(indices, -1).reshape(-1, 2) @ steps
        best = max(best, points[is_inside(points)], key=len)
    return outermost(best, box.mean(0), count)


def _lattices(region: Region) -> Iterator[tuple[Points, Points]]:
    """Origins [2] and steps [2, 2]: first with a row along an edge, and then shifted."""
    corners = corners_of(region.outline)
    edges = np.roll(corners, -1, 0) - corners
    longest = np.argsort(-np.linalg.norm(edges, axis=1), kind="stable")[:_LONGEST_EDGES]
    frames = [(corners[k] + end * edges[k], edges[k]) for k in longest for end in (0, 1)]
    middle = region.clip(region.box(torch.zeros((), dtype=torch.float64)).mean(0)).numpy()
    frames += [(middle, axis) for axis in np.eye(2)[: 2 if len(corners) else 1]]
    shifts = sorted(product(range(_SHIFTS), repeat=2), key=lambda x: -math.gcd(*x, _SHIFTS))
    for shift, (origin, along), basis in product(shifts, frames, _BASES):
        angle = math.atan2(along[1], along[0])
        cos, sin = math.cos(angle), math.sin(angle)
        steps = region.min_distance * basis @ np.array([[cos, sin], [-sin, cos]])
        yield origin + np.array(shift) / _SHIFTS @ steps, steps


def _inside_test(region: Region) -> Callable[[Points], NDArray[np.bool_]]:
    if not len(region.outline.corners):
        return lambda points: region.contains(torch.from_numpy(points), _NEAR).numpy()
    import shapely  # slow to import, but far quicker than `contains` on many corners

    shape = shapely.Polygon(region.outline.corners).buffer(_NEAR, join_style="mitre")
    shapely.prepare(shape)
    return lambda points: shapely.contains_xy(shape, points)


def _nearest_inside(region: Region) -> Callable[[Points], Points]:
    corners = region.outline.corners
    if not len(corners):
        return lambda points: region.clip(torch.from_numpy(points)).numpy()
    import shapely

    is_inside, boundary = _inside_test(region), shapely.LinearRing(corners)

    def nearest(points: Points) -> Points:
        result, outside = points.copy(), ~is_inside(points)
        lines = shapely.shortest_line(boundary, shapely.points(points[outside]))
        result[outside] = shapely.get_coordinates(lines)[::2]
        return result

    return nearest


def filled_up(points: Points, others: Points) -> Points:
    """`points`, and those of `others` [n, 2] that lie farthest from them, n in all."""
    if not len(points):
        return others
    farthest = np.argsort(-KDTree(points).query(others)[0], kind="stable")
    return np.concatenate([points, others[farthest[: len(others) - len(points)]]])


def squeezed(points: Points, region: Region) -> Points:
    """`points` [n, 2] after a descent on their squared overlaps and distances from the region."""
    nearest, unit, wanted = _nearest_inside(region), region.min_distance, 1 + _SPARE

    def energy(flat: Points) -> tuple[float, Points]:
        layout = flat.reshape(-1, 2)
        first, second = KDTree(layout).query_pairs(wanted, output_type="ndarray").T
        offsets = layout[first] - layout[second]
        gaps = np.linalg.norm(offsets, axis=1, keepdims=True).clip(1e-9)
        outside = layout - nearest(layout * unit) / unit
        gradient, pushes = outside.copy(), (wanted / gaps - 1) * offsets
        np.subtract.at(gradient, first, pushes)
        np.add.at(gradient, second, pushes)
        return (np.square(wanted - gaps).sum() + np.square(outside).sum()) / 2, gradient.ravel()

    # Points on one spot, or in a symmetric layout, would have no direction in which to part.
    start = points / unit + 0.01 * np.random.default_rng(0).normal(size=points.shape)
    options = {"maxfun": _SQUEEZING_STEPS, "ftol": 1e-14, "gtol": 1e-7}
    found = minimize(energy, start.ravel(), jac=True, method="L-BFGS-B", options=options)
    return found.x.reshape(-1, 2) * unit


def along_edges(region: Region) -> Points:
    """Points [n, 2] on a polygon's boundary, close enough together for tight rows."""
    corners = region.outline.corners
    edges = np.roll(corners, -1, 0) - corners
    lengths = np.linalg.norm(edges, axis=1)
    step = max(region.min_distance / _SHIFTS, lengths.sum() / _MOST_EDGE_POINTS)
    rows = (
        corner + np.arange(0, length, step)[:, None] * edge / length
        for corner, edge, length in zip(corners, edges, lengths, strict=True)
    )
    return np.concatenate(list(rows))


def nearest_first(count: int, ports: Points, distance: float, targets: Points) -> Iterator[Points]:
    """For each target [2], `count` ports, if always taking the nearest free one finds so many."""
    tree, radius = KDTree(ports), math.sqrt(clearance(distance))
    for target in targets:
        order = np.argsort(np.square(ports - target).sum(1), kind="stable")
        places, is_free, taken = np.argsort(order), np.ones(len(ports), bool), list[int]()
        while len(taken) < count and is_free[place := is_free.argmax()]:
            taken.append(order[place])
            is_free[places[tree.query_ball_point(ports[taken[-1]], radius)]] = False
        if len(taken) == count:
            yield ports[taken]
