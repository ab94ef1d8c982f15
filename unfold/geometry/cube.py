"""Points spread over the faces of the cube of side 1 about the origin."""

import math
from functools import lru_cache

import numpy as np

from unfold.geometry.packing import Points, repelled, spacing

_MOST_STARTS, _PAIRS_AT_ONCE = 32, 30_000


@lru_cache(maxsize=64)
def spread_on_cube(count: int) -> Points:
    """The widest spread [count, 3] that a grid, or for a few points a seeded search, gives."""
    starts = min(_MOST_STARTS, _PAIRS_AT_ONCE // count**2)
    if not starts:
        return _grid(count)
    layouts = _onto_faces(np.random.default_rng(0).normal(size=(starts, count, 3)))
    return max([_grid(count), *repelled(layouts, _onto_faces)], key=spacing)


def _grid(count: int) -> Points:
    """The outer points of the coarsest cubic grid that has enough of them."""
    size = next(n for n in range(2, count + 3) if n**3 - (n - 2) ** 3 >= count)
    points = np.indices((size, size, size)).reshape(3, -1).T / (size - 1) - 0.5
    return points[np.abs(points).max(1) == 0.5][:count]


def _onto_faces(points: Points) -> Points:
    inside = np.clip(points, -0.5, 0.5)
    return inside / (2 * np.abs(inside).max(-1, keepdims=True))


def spacing_bound(count: int) -> float:
    """A least distance that `count` points in the cube cannot exceed, for at least two."""
    if count <= 4:
        return math.sqrt(3 if count == 2 else 2)
    # Cut into fewer small cubes than there are points, one of these holds two.
    cuts = max(n for n in range(1, count) if n**3 < count)
    return min(math.sqrt(2), math.sqrt(3) / cuts)
