"""The projections onto the sets, and gradients along them. Twin of `geometry.sets`.

`x` points at the real column of all variables, and is changed in place.
"""

import math
from typing import Any

from unfold.backends.compiled.variables import Table, Variable, end_of
from unfold.constants import AT_BOUND, SMALLEST_SQUARE
from unfold.geometry.domain import Kind
from unfold.kernels.caching import unit
from unfold.kernels.lanes.matrix import Matrix, entries_of, kernel
from unfold.kernels.lanes.numbers import Real, any_lane, maximum, minimum, sqrt, where, zero_like

Column = Any


@kernel
def dot(first: Column, second: Column, begin: int, end: int) -> Real:
    """Over these numbers."""
    total = first[begin] * second[begin]
    for k in range(begin + 1, end):
        total += first[k] * second[k]
    return total


@kernel
def _to_length_one(x: Column, begin: int, end: int, axis: int) -> None:
    square = dot(x, x, begin, end)
    scale = 1.0 / sqrt(square)
    for k in range(begin, end):
        x[k] = where(square > SMALLEST_SQUARE, x[k] * scale, 1.0 if k == begin + axis else 0.0)


@kernel
def _onto_simplex(x: Column, begin: int, end: int, total: float) -> None:
    """The level rises over the numbers above it until none drops out, which needs no sorting."""
    level = zero_like(x[begin]) - math.inf
    for _ in range(begin, end):
        excess, above = zero_like(level) - total, zero_like(level)
        for k in range(begin, end):
            excess += where(x[k] > level, x[k], 0.0)
            above = where(x[k] > level, above + 1.0, above)
        if not any_lane(excess / above > level):
            break
        level = maximum(excess / above, level)
    for k in range(begin, end):
        x[k] = maximum(x[k] - level, 0.0)


@unit
def confine_free(table: Table, variable: Variable, column: Matrix) -> None:
    """A variable that is no array."""
    x, kind, size = entries_of(column), variable.kind, variable.size
    if kind == Kind.BOX or kind == Kind.POINTS:
        for k in range(variable.first, end_of(variable)):
            x[k] = minimum(maximum(x[k], table.low[k]), table.high[k])
        return
    numbers = variable.group * variable.width
    for begin in range(variable.first, end_of(variable), numbers):
        end = begin + numbers
        if kind == Kind.BALL:
            shrink = size / maximum(sqrt(dot(x, x, begin, end)), size)
            for k in range(begin, end):
                x[k] = x[k] * shrink
        elif kind == Kind.SIMPLEX:
            _onto_simplex(x, begin, end, size)
        else:
            _to_length_one(x, begin, end, 1 if kind == Kind.CONE else 0)
        if kind == Kind.CONE:
            across, ahead, up = begin, begin + 1, begin + 2
            outside, square = x[ahead] < math.cos(size), x[across] * x[across] + x[up] * x[up]
            has_side, scale = square > SMALLEST_SQUARE, math.sin(size) / sqrt(square)
            x[across] = where(
                outside, where(has_side, x[across] * scale, math.sin(size)), x[across]
            )
            x[up] = where(outside, where(has_side, x[up] * scale, 0.0), x[up])
            x[ahead] = where(outside, math.cos(size), x[ahead])


@unit
def along(table: Table, variable: Variable, column: Matrix, gradient: Matrix) -> None:
    """Takes from `gradient` what would carry a descent step out of the set."""
    x, slope, kind = entries_of(column), entries_of(gradient), variable.kind
    if kind == Kind.ANTENNAS or kind == Kind.BOX or kind == Kind.POINTS:
        for k in range(variable.first, end_of(variable)):
            margin = AT_BOUND * table.units[k]
            at_low = (x[k] <= table.low[k] + margin) & (slope[k] > 0.0)
            at_high = (x[k] >= table.high[k] - margin) & (slope[k] < 0.0)
            slope[k] = where(at_low | at_high, 0.0, slope[k])
        return
    numbers, size = variable.group * variable.width, variable.size
    for begin in range(variable.first, end_of(variable), numbers):
        end = begin + numbers
        if kind == Kind.SIMPLEX:
            _along_simplex(x, slope, begin, end, AT_BOUND * table.units[begin])
            continue
        outward = dot(x, slope, begin, end)
        if kind == Kind.BALL:
            on_boundary = dot(x, x, begin, end) > (1 - AT_BOUND) * size * size
            outward = where(on_boundary, minimum(outward, 0.0) / (size * size), 0.0)
        for k in range(begin, end):
            slope[k] = slope[k] - outward * x[k]
        if kind == Kind.CONE:  # the tangent towards +y is (0, 1, 0) - y x
            ahead = x[begin + 1]
            leaving = maximum(slope[begin + 1], 0.0) / maximum(1.0 - ahead * ahead, SMALLEST_SQUARE)
            leaving = where(ahead < math.cos(size * (1 - AT_BOUND)), leaving, 0.0)
            for k in range(begin, end):
                slope[k] = slope[k] + leaving * ahead * x[k]
            slope[begin + 1] = slope[begin + 1] - leaving


@kernel
def _along_simplex(x: Column, slope: Column, begin: int, end: int, least: float) -> None:
    total = used = zero_like(x[begin])
    for k in range(begin, end):
        total += where(x[k] > least, slope[k], 0.0)
        used = where(x[k] > least, used + 1.0, used)
    for k in range(begin, end):
        centred = slope[k] - total / maximum(used, 1.0)
        slope[k] = where((x[k] > least) | (centred < 0.0), centred, 0.0)
