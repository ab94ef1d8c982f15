"""Arithmetic on a stretch of a column of lanes. It is all that the sets' lane forms may use."""

from typing import Any

from unfold.constants import SMALLEST_SQUARE
from unfold.kernels.caching import kernel
from unfold.kernels.lanes.numbers import Real, any_lane, maximum, minimum, sqrt, where, zero_like

__all__ = ["any_lane", "dot", "maximum", "minimum", "sqrt", "to_length_one", "where", "zero_like"]


@kernel
def dot(first: Any, second: Any, begin: int, end: int) -> Real:
    """The inner product of the numbers from `begin` up to `end`."""
    total = first[begin] * second[begin]
    for k in range(begin + 1, end):
        total += first[k] * second[k]
    return total


@kernel
def to_length_one(x: Any, begin: int, end: int, axis: int) -> None:
    """Divide those numbers by their length. All zeros become the unit vector along `axis`."""
    square = dot(x, x, begin, end)
    scale = 1.0 / sqrt(square)
    for k in range(begin, end):
        x[k] = where(square > SMALLEST_SQUARE, x[k] * scale, 1.0 if k == begin + axis else 0.0)
