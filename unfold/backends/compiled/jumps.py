"""The placer that scores a point by the objective and its gradient. Twin of `network.jumps`."""

import math

from unfold.backends.compiled.choice import (
    BARRED,
    COLUMNS,
    FIRST_CUE,
    GAIN,
    SECOND_CUE,
    Chooser,
    best_point,
    describe,
    normalise,
    take_row,
)
from unfold.backends.compiled.evaluator import Evaluator, begin_probes, moved, probe
from unfold.backends.compiled.regions import confine
from unfold.backends.compiled.scene import Tuning
from unfold.backends.compiled.variables import Table, Variable, bounds_of, pairs_of
from unfold.constants import CANDIDATES, TINY
from unfold.kernels.caching import kernel, lazy_unit, unit
from unfold.kernels.lanes.making import assign, band, empty, filled
from unfold.kernels.lanes.matrix import Matrix, entries_of, mark, numbers_of, release, view, zero_of
from unfold.kernels.lanes.numbers import (
    Real,
    abs2,
    any_lane,
    complex_from,
    maximum,
    minimum,
    sqrt,
    where,
)
from unfold.kernels.width import WIDTH
from unfold.network import coefficients as c


@lazy_unit
def jump(
    chooser: Chooser,
    evaluator: Evaluator,
    table: Table,
    x: Matrix,
    anchors: Matrix,
    tuning: Tuning,
    firsts: Matrix,
    is_alone: bool,
) -> None:
    """Move the visited elements in `x`. Each tries the candidates from `firsts` on.

    A lane that `is_alone` has copies of itself in all others. Those then try a point each.
    """
    visit, count, zero = chooser.visit, chooser.visit.placing.points, zero_of(x)
    variable = table.variables[visit.variable]
    points = empty(x, count + 1, variable.width)
    here, there = empty(x, x.rows, 1), filled(x, zero, x.rows, 1)  # gradients: in place, and moved
    probed = empty(x, 1, SECOND_CUE + 1)  # the first columns of `found`
    begin_probes(evaluator, x, tuning)
    position = mark(x)
    for turn in range(visit.length):
        m = (visit.first + turn) % variable.count
        own = view(x, zero, variable.first + m * variable.width, 1, variable.width)
        found = filled(x, zero, points.rows, COLUMNS)
        _draw(table, variable, own, firsts, turn * count, points)
        if variable.is_array:
            _fit_in(chooser, table, x, anchors, turn, points, found)
        found[0, BARRED] += chooser.draws[m, 0]
        before = mark(x)
        for g in range(0, points.rows, WIDTH if is_alone else 1):
            if is_alone:
                take_row(own, points, _rows_from(g, points))
            elif g == 0 or any_lane(found[g, BARRED] == 0.0):
                assign(own, band(points, g, 1))
            else:
                continue
            probed[0, GAIN] = -probe(evaluator, x, variable, m, tuning, there)
            if g == 0 and is_alone:
                _from_lane(here, there, 0)
            elif g == 0:
                assign(here, there)
            probed[0, FIRST_CUE], probed[0, SECOND_CUE] = _squares(table, variable, m, there, here)
            if is_alone:
                for lane in range(min(WIDTH, points.rows - g)):
                    _from_lane(band(found, g + lane, 1), probed, lane)
            else:
                assign(band(found, g, 1), probed)
            release(x, before)
        scale = c.CUE_STEP * normalise(found)
        for g in range(points.rows):
            for cue in (FIRST_CUE, SECOND_CUE):
                size = scale * sqrt(found[g, cue])
                found[g, cue] = where(size == size, minimum(size, c.LARGEST_CUE), 0.0)
        take_row(own, points, best_point(chooser, found, turn))
        moved(evaluator, x, variable, m)
        release(x, position)


@kernel
def _rows_from(first: int, points: Matrix) -> Matrix:
    """[1, 1]: a row of the `points` for each lane in turn, and then the last one again."""
    rows = empty(points, 1, 1)
    for lane in range(WIDTH):
        numbers_of(rows)[lane] = min(first + lane, points.rows - 1)
    return rows


@kernel
def _from_lane(target: Matrix, source: Matrix, lane: int) -> None:
    """All lanes of `target` begin with the numbers that `source` has in this lane."""
    for k in range(source.rows * source.cols):
        entries_of(target)[k] = zero_of(source) + numbers_of(source)[k * WIDTH + lane]


@kernel
def _squares(
    table: Table, variable: Variable, m: int, gradient: Matrix, here: Matrix
) -> tuple[Real, Real]:
    """Of the gradient in the element, and of its change from `here` in the free variables."""
    own = free = zero_of(gradient)
    for k in range(variable.first + m * variable.width, variable.first + (m + 1) * variable.width):
        slope = entries_of(gradient)[k] * table.units[k]
        own += slope * slope
    for number in range(len(table.variables)):
        other = table.variables[number]
        for k in range(other.first, other.first if other.jumps else other.end):
            change = (entries_of(gradient)[k] - entries_of(here)[k]) * table.units[k]
            free += change * change
    return own, free


@kernel
def _draw(
    table: Table, variable: Variable, own: Matrix, firsts: Matrix, taken: int, points: Matrix
) -> None:
    """Fill `points` with the element's own, and then with the candidates after those `taken`."""
    width, drawn = variable.width, empty(own, 1, variable.width + 1)
    assign(points, own)
    is_common = not any_lane(~(firsts[0, 0] == numbers_of(firsts)[0]))  # as in a single pass
    for g in range(1, points.rows):
        for lane in range(1 if is_common else WIDTH):
            row = (int(numbers_of(firsts)[lane]) + taken + g - 1) % CANDIDATES
            begin = variable.first_tried + row * drawn.cols
            for k in range(drawn.cols):
                if is_common:
                    drawn[0, k] = zero_of(own) + table.tried[0, begin + k]
                else:
                    numbers_of(drawn)[k * WIDTH + lane] = table.tried[0, begin + k]
        is_offset = drawn[0, width]
        for k in range(width):
            point, at = drawn[0, k] + is_offset * own[0, k], variable.first + k
            if not variable.is_array:
                point = minimum(maximum(point, table.low[at]), table.high[at])
            points[g, k] = point


@unit
def _fit_in(
    chooser: Chooser,
    table: Table,
    x: Matrix,
    anchors: Matrix,
    turn: int,
    points: Matrix,
    found: Matrix,
) -> None:
    """Bring an antenna's points into its region and away from the others, and describe them."""
    variable, zero = table.variables[chooser.visit.variable], zero_of(x)
    array, bounds = pairs_of(x, variable), bounds_of(table, variable)
    m = (chooser.visit.first + turn) % variable.count
    every = view(points, complex_from(zero, zero), 0, points.rows, 1)
    tried = band(every, 1, every.rows - 1)
    anchor = filled(x, pairs_of(anchors, variable)[m, 0], tried.rows, 1)
    confine(tried, anchor, bounds)
    for g in range(0 if len(bounds.ports) or array.rows == 1 else tried.rows):
        least, centre = zero + math.inf, tried[g, 0]
        for k in range(array.rows):
            if k != m:
                gap = abs2(tried[g, 0] - array[k, 0])
                least, centre = minimum(gap, least), where(gap < least, array[k, 0], centre)
        stretch = bounds.min_distance / (sqrt(least) + TINY**0.5)
        tried[g, 0] = where(stretch > 1.0, centre + (tried[g, 0] - centre) * stretch, tried[g, 0])
    confine(tried, anchor, bounds)
    describe(chooser, array, turn, every, pairs_of(anchors, variable), bounds, found)
