"""The feasible shares that stand beside a figure's points, moved apart so that each can be read."""

from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression

from unfold.evaluation.rows import Shown

_LINE = 0.06  # the height of a mark, as a share of a panel's
_ASIDE = 5  # points, which clears the marker


class Mark(NamedTuple):
    """A point of a curve, and that curve's colour."""

    x: float
    value: Shown
    colour: str


def write_marks(axes: Axes, marks: list[Mark]) -> None:
    """Of the points that need one. Call it last, when the axes have their scales."""
    needed = [each for each in marks if each.value.mark and each.value.is_drawn]
    if not needed:
        return
    axes.set_ymargin(0.1)
    axes.autoscale_view()
    to_panel = axes.transScale + axes.transLimits  # (0, 0) is its lower left, (1, 1) its top right
    needed.sort(key=lambda each: (each.x, each.value.centre))
    for x, group in groupby(needed, lambda each: each.x):
        column = list(group)
        across, heights = to_panel.transform([(x, each.value.centre) for each in column]).T
        side, end = (-1, "right") if across[0] > 0.5 else (1, "left")  # towards the middle
        for (_, value, colour), height in zip(column, _apart(heights), strict=True):
            style: Any = {"size": 6, "color": colour, "ha": end, "va": "center"}
            style["path_effects"] = [withStroke(linewidth=1.5, foreground="white")]
            style["textcoords"] = "offset points", "axes fraction"
            axes.annotate(value.mark, (x, value.centre), (side * _ASIDE, height), **style)


def _apart(heights: NDArray[Any]) -> NDArray[Any]:
    """The nearest heights that keep this rising order, a line apart and within the panel."""
    steps = _LINE * np.arange(len(heights))
    lowest = isotonic_regression(heights - steps).x
    return np.minimum(np.maximum(lowest, _LINE / 2), 1 - _LINE / 2 - steps[-1]) + steps
