"""A panel cut into one box for each antenna, so that the spacing holds by construction."""

import numpy as np
import torch
from torch import Tensor

from unfold.constants import CONSTRUCTION_TOLERANCE
from unfold.errors import NotApplicableError
from unfold.geometry.panel import Panel

# Added to a box's sides when sizes are compared, so that a line still beats a point.
_MARGIN = 0.05


def antenna_boxes(count: int, panel: Panel) -> Tensor:
    """Lower and upper corners [2, count, 2] of the largest boxes D apart, in rows or columns."""
    extents, options = (panel.width, panel.height), []
    for axes in ([0, 1], [1, 0]):
        for rows in range(1, count + 1):
            levels = _intervals(rows, extents[axes[1]], panel.min_distance)
            boxes = [
                (span, level)
                for row, level in enumerate(levels)
                for span in _intervals((count + row) // rows, extents[axes[0]], panel.min_distance)
            ]
            if len(boxes) == count:
                options.append(np.array(boxes, float).transpose(2, 0, 1)[:, :, axes])
    if not options:
        raise NotApplicableError(
            f"mdd finds no {count} boxes {panel.min_distance:g} apart on this panel. "
            "Use a larger side, or fewer antennas."
        )
    sizes = [np.log(high - low + _MARGIN).sum().round(9) for low, high in options]
    return torch.from_numpy(options[np.argmax(sizes)])


def _intervals(count: int, extent: float, gap: float) -> list[tuple[float, float]]:
    """Equal intervals that fill the extent but for the gaps; none if they do not fit."""
    length = (extent - (count - 1) * gap) / count
    if length * count < -CONSTRUCTION_TOLERANCE:
        return []
    starts = [index * (length + gap) - extent / 2 for index in range(count)]
    return [(start, start + max(length, 0)) for start in starts]
