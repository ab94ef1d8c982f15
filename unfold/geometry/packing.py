"""Points spread over a rectangle so that their smallest distance is as large as possible."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

Points = NDArray[np.float64]

# The whole search takes a second at 16 points, and grows steeply. So beyond those it has a quick
# form, and beyond its limit only lattices are tried.
_ALWAYS_WHOLE, SEARCH_LIMIT = 16, 25
_STARTS, _RELAXATION_STEPS, _POLISHED, _RAW_BUDGET = 64, 150, 8, 400
_ALL_PAIRS = 400  # points, beyond which a tree finds the nearest ones sooner


def spacing(points: Points) -> float:
    """The smallest distance between two of `points` [n, d]."""
    if len(points) > _ALL_PAIRS:
        return float(KDTree(points).query(points, 2)[0][:, 1].min())
    return float(pdist(points).min(initial=np.inf))


@lru_cache(maxsize=1024)
def widest_lattice(count: int, width: float, height: float) -> Points:
    """The rectangular or staggered lattice [count, 2] of largest spacing, edge to edge."""
    extent = np.array([width, height])
    steps = {
        (rows, stride, axes): _shortest_step(count, rows, stride, extent[list(axes)])
        for rows in range(1, count + 1)
        for stride in (1, 2)
        for axes in ((0, 1), (1, 0))
    }
    # Empty cells cannot make up for a step that is far shorter than another lattice's.
    least = max(steps.values()) / 2
    promising = [key for key, step in steps.items() if step > least] or list(steps)[:1]
    lattices = (
        _unit_lattice(count, rows, stride)[:, axes] * extent for rows, stride, axes in promising
    )
    return max(lattices, key=lambda points: round(spacing(points), 12))


def _columns(count: int, rows: int, stride: int) -> int:
    return math.ceil(((count - 1) * stride + 1) / rows)


def _shortest_step(count: int, rows: int, stride: int, extent: Points) -> float:
    """The spacing of `_unit_lattice` with all its cells, stretched over `extent` [2]."""
    last_column, last_row = _columns(count, rows, stride) - 1, rows - 1
    neighbours = [(1, 0), (0, 1)] if stride == 1 else [(2, 0), (0, 2), (1, 1)]
    lengths = (
        math.hypot(x * extent[0] / max(last_column, 1), z * extent[1] / max(last_row, 1))
        for x, z in neighbours
        if x <= last_column and z <= last_row
    )
    return min(lengths, default=0.0)


def _unit_lattice(count: int, rows: int, stride: int) -> Points:
    """On the unit square with the fewest columns: a grid, or for `stride` 2 a checkerboard."""
    columns = _columns(count, rows, stride)
    column, row = np.meshgrid(np.arange(columns), np.arange(rows))
    cells = np.stack([column, row], -1)[(column + row) % stride == 0]
    last = np.array([columns - 1, rows - 1])
    points = (cells - last / 2) / np.maximum(last, 1)
    return outermost(points, np.zeros(2), count)


def outermost(points: Points, centre: Points, count: int) -> Points:
    """`count` of a lattice's `points`. The spare ones go from the middle, to keep the aperture."""
    order = np.argsort(-np.linalg.norm(points - centre, axis=1), kind="stable")
    return points[np.sort(order[:count])]


def densest_packing(count: int, width: float, height: float, quick: bool = False) -> Points:
    """The best spread [count, 2] that a lattice or a seeded multi-start search gives.

    A `quick` search has fewer starts, and seldom ends more than a percent narrower.
    """
    lattice = widest_lattice(count, width, height)
    if not 2 < count <= SEARCH_LIMIT or min(width, height) == 0:
        return lattice
    scale = max(width, height)
    raw_starts = 0 if quick and count > _ALWAYS_WHOLE else _RAW_BUDGET // count
    found = _search(count, width / scale, height / scale, raw_starts)
    return max(lattice, scale * found, key=spacing)


@lru_cache(maxsize=256)
def _search(count: int, width: float, height: float, raw_starts: int) -> Points:
    corner = np.array([width, height]) / 2
    starts = np.random.default_rng(0).uniform(-corner, corner, (_STARTS, count, 2))
    relaxed = repelled(starts, lambda layouts: np.clip(layouts, -corner, corner))
    best = sorted(relaxed, key=spacing)[-_POLISHED:]
    # Repulsion favours symmetric layouts, and some optima (3, 8, 15 points) are not near one.
    seeds = [*best, *starts[:raw_starts]]
    return max((_polish(points, corner) for points in seeds), key=spacing)


def repelled(layouts: Points, confine: Callable[[Points], Points]) -> Points:
    """Points [B, n, d] in a set of size about 1 repel each other, at an ever shorter range."""
    count = layouts.shape[1]
    for progress in np.linspace(0, 1, _RELAXATION_STEPS):
        offsets = layouts[:, :, None] - layouts[:, None]
        distances = np.sqrt(np.einsum("bijx,bijx->bij", offsets, offsets)) + 1e-9
        distances += 10 * np.eye(count)
        weights = (distances.min((1, 2), keepdims=True) / distances) ** (4 + 30 * progress)
        forces = np.einsum("bij,bijx->bix", weights / distances, offsets)
        step = 0.3 / np.sqrt(count) * 0.02**progress
        layouts = confine(layouts + step * forces)
    return layouts


def _polish(points: Points, corner: Points) -> Points:
    """Maximise s subject to |p_i - p_j|^2 >= s, from `points`."""
    count = len(points)
    first, second = np.triu_indices(count, 1)
    incidence = np.eye(count)[first] - np.eye(count)[second]

    def slack(x: Points) -> Points:
        return np.square(incidence @ x[:-1].reshape(count, 2)).sum(1) - x[-1]

    def slack_jacobian(x: Points) -> Points:
        offsets = incidence @ x[:-1].reshape(count, 2)
        by_point = 2 * incidence[:, :, None] * offsets[:, None]
        return np.c_[by_point.reshape(len(first), -1), -np.ones(len(first))]

    result = minimize(
        lambda x: -x[-1],
        np.append(points, spacing(points) ** 2),
        jac=lambda x: -np.eye(len(x))[-1],
        bounds=[*zip(np.tile(-corner, count), np.tile(corner, count), strict=True), (0, None)],
        constraints={"type": "ineq", "fun": slack, "jac": slack_jacobian},
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 100},
    )
    return max(points, np.clip(result.x[:-1].reshape(count, 2), -corner, corner), key=spacing)
