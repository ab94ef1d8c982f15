"""The parts into which the other antennas cut the region in which one may move."""

import numpy as np
import shapely
from numpy.typing import NDArray
from torch import Tensor

from unfold.errors import InputError
from unfold.geometry.region import Region, corners_of

# Discs are polygons of 256 corners, just inside the circles: a point at exactly D stays free.
_QUARTER_SEGMENTS, _SHRINK = 64, 1 - 1e-6


def count_regions(layouts: Tensor, panel: Region) -> NDArray[np.int64]:
    """For layouts [B, n, 2], the number [B, n] of connected parts in which each could stand."""
    outline = panel.outline
    if panel.discrete:
        raise InputError("Ports have no connected regions to count. Set regions=false.")
    if np.isfinite(outline.radius):
        whole = shapely.Point(0, 0).buffer(outline.radius, quad_segs=_QUARTER_SEGMENTS)
    elif min(panel.extent) > 0:
        whole = shapely.Polygon(corners_of(outline))
    else:
        whole = shapely.linestrings(outline[:2])
    counts = np.empty(layouts.shape[:2], np.int64)
    for channel, points in enumerate(layouts.numpy(force=True)):
        radius = _SHRINK * panel.min_distance
        discs = shapely.buffer(shapely.points(points), radius, quad_segs=_QUARTER_SEGMENTS)
        for antenna in range(len(points)):
            free = whole.difference(shapely.union_all(np.delete(discs, antenna)))
            counts[channel, antenna] = 0 if free.is_empty else shapely.get_num_geometries(free)
    return counts
