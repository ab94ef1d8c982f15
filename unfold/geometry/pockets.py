"""The parts into which the other antennas cut the region in which one may move."""

import numpy as np
import shapely
from numpy.typing import NDArray
from torch import Tensor

from unfold.geometry.panel import Panel

# Discs are polygons of 256 corners, just inside the circles: a point at exactly D stays free.
_QUARTER_SEGMENTS, _SHRINK = 64, 1 - 1e-6


def count_regions(layouts: Tensor, panel: Panel) -> NDArray[np.int64]:
    """For layouts [B, n, 2], the number [B, n] of connected parts in which each could stand."""
    corner = np.array([panel.width, panel.height]) / 2
    whole = (
        shapely.box(*-corner, *corner)
        if corner.min() > 0
        else shapely.linestrings([-corner, corner])
    )
    counts = np.empty(layouts.shape[:2], np.int64)
    for channel, points in enumerate(layouts.numpy(force=True)):
        radius = _SHRINK * panel.min_distance
        discs = shapely.buffer(shapely.points(points), radius, quad_segs=_QUARTER_SEGMENTS)
        for antenna in range(len(points)):
            free = whole.difference(shapely.union_all(np.delete(discs, antenna)))
            counts[channel, antenna] = 0 if free.is_empty else shapely.get_num_geometries(free)
    return counts
