"""A placement layer by each point's value and gradient. Twin of `solvers.network.jumps`."""

import math
from typing import NamedTuple

from unfold.backends.compiled.choice import (
    BARRED,
    COLUMNS,
    FIRST_CUE,
    GAIN,
    SECOND_CUE,
    Sweep,
    best_point,
    describe,
    normalise,
    take_row,
)
from unfold.backends.compiled.regions import confine
from unfold.backends.compiled.scene import Scene, Tuning, descent, has_link
from unfold.backends.compiled.variables import Table, Variable, bounds_of, pairs_of
from unfold.backends.compiler.instructions import (
    Header,
    Output,
    Segment,
    joint_segment,
    own_gradient_segment,
)
from unfold.backends.machine.interpreter import Code, field, output, run_segments
from unfold.constants import CANDIDATES, TINY
from unfold.kernels.caching import unit
from unfold.kernels.lanes.matrix import (
    Matrix,
    assign,
    band,
    empty,
    entries_of,
    filled,
    kernel,
    mark,
    numbers_of,
    release,
    view,
    zero_of,
)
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


class Prober(NamedTuple):
    """What it takes to value a point."""

    code: Code
    scene: Scene  # with a state of its own, since a try must leave no trace
    state: Matrix
    tuning: Tuning
    weights: Matrix


@unit
def jump(
    sweep: Sweep,
    table: Table,
    prober: Prober,
    x: Matrix,
    anchors: Matrix,
    policy: Matrix,
    draws: Matrix,
    firsts: Matrix,
    count: int,
) -> None:
    """Move elements of one variable in `x`.

    Each tries `count` candidates, in a lane from `firsts` on.
    """
    variable, zero = table.variables[sweep.side], zero_of(x)
    points, usual = empty(x, count + 1, variable.width), empty(x, x.rows, 1)
    _whole(prober, x)
    position = mark(x)
    for turn in range(sweep.length):
        m = (sweep.first + turn) % variable.count
        own = view(x, zero, variable.first + m * variable.width, 1, variable.width)
        found = filled(x, zero, points.rows, COLUMNS)
        _draw(table, variable, own, firsts, turn * count, points)
        if variable.is_array:
            _fit_in(sweep, table, x, anchors, turn, points, policy, found)
        found[0, BARRED] += draws[m, 0]
        for g in range(points.rows):
            if g == 0 or any_lane(found[g, BARRED] == 0.0):
                assign(own, band(points, g, 1))
                _probe(table, variable, m, prober, x, usual, g == 0, band(found, g, 1))
        scale = c.CUE_STEP * normalise(found)
        for g in range(points.rows):
            for cue in (FIRST_CUE, SECOND_CUE):
                size = scale * sqrt(found[g, cue])
                found[g, cue] = where(size == size, minimum(size, c.LARGEST_CUE), 0.0)
        take_row(
            own,
            points,
            best_point(sweep, found, policy, turn, variable.count, band(draws, m, 1)),
        )
        if not has_link(prober.scene):
            _put(variable, m, prober, x)
        release(x, position)


@kernel
def _draw(
    table: Table, variable: Variable, own: Matrix, firsts: Matrix, taken: int, points: Matrix
) -> None:
    width, drawn = variable.width, empty(own, 1, variable.width + 1)
    assign(points, own)
    for g in range(1, points.rows):
        for lane in range(WIDTH):
            row = (int(numbers_of(firsts)[lane]) + taken + g - 1) % CANDIDATES
            for k in range(width + 1):
                numbers_of(drawn)[k * WIDTH + lane] = table.candidates[
                    variable.first_candidate + row * (width + 1) + k
                ]
        for k in range(width):
            point, at = drawn[0, k] + drawn[0, width] * own[0, k], variable.first + k
            if not variable.is_array:
                point = minimum(maximum(point, table.low[at]), table.high[at])
            points[g, k] = point


@unit
def _fit_in(
    sweep: Sweep,
    table: Table,
    x: Matrix,
    anchors: Matrix,
    turn: int,
    points: Matrix,
    policy: Matrix,
    found: Matrix,
) -> None:
    """Bring an antenna's points into its region and away from the others, and describe them."""
    variable, zero = table.variables[sweep.side], zero_of(x)
    array = pairs_of(x, variable)
    bounds = bounds_of(table, variable)
    m = (sweep.first + turn) % variable.count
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
    describe(
        sweep,
        array,
        turn,
        every,
        pairs_of(anchors, variable),
        policy[0, c.CLEARANCE],
        bounds,
        found,
    )


@kernel
def _whole(prober: Prober, x: Matrix) -> tuple[Matrix, Real]:
    assign(prober.scene.state, prober.state)
    gradient, value, _ = descent(prober.code, prober.scene, x, prober.tuning, prober.weights)
    return gradient, value


@kernel
def _put(variable: Variable, m: int, prober: Prober, x: Matrix) -> None:
    """Tell the program that one element has moved."""
    slots, at = prober.scene.slots, field(prober.code, Header.VARIABLES_SLOT)
    for k in range(variable.first + m * variable.width, variable.first + (m + 1) * variable.width):
        entries_of(slots)[at + k] = entries_of(x)[k]
    segment = Segment.FIRST_ELEMENT.value + variable.first_element + m
    run_segments(prober.code, slots, segment, segment + 1)


@unit
def _probe(
    table: Table,
    variable: Variable,
    m: int,
    prober: Prober,
    x: Matrix,
    usual: Matrix,
    is_usual: bool,
    found: Matrix,
) -> None:
    """The value, and the squared gradients in the element and in the free variables.

    The latter counts from `usual`, the gradient with the element where it stood.
    """
    code, slots, position = prober.code, prober.scene.slots, mark(x)
    gradient, is_whole = usual, has_link(prober.scene)
    if is_whole:
        gradient, value = _whole(prober, x)
    else:
        _put(variable, m, prober, x)
        joint = joint_segment(table.elements)
        own = own_gradient_segment(table.elements, variable.first_element + m)
        run_segments(code, slots, joint, own_gradient_segment(table.elements, 0))
        run_segments(code, slots, own, own + 1)
        value = output(code, slots, Output.OBJECTIVE.value)
    own_pull = free_pull = zero_of(x)
    for k in range(variable.first + m * variable.width, variable.first + (m + 1) * variable.width):
        slope = gradient[k, 0] if is_whole else output(code, slots, Output.SCORES.value + k)
        slope *= table.units[k]
        own_pull += slope * slope
    for index in range(len(table.variables)):
        other = table.variables[index]
        for k in range(other.first, other.first if other.jumps else other.end):
            slope = output(code, slots, Output.SCORES.value + k)
            if is_usual:
                entries_of(usual)[k] = slope
            change = (slope - entries_of(usual)[k]) * table.units[k]
            free_pull += change * change
    found[0, GAIN], found[0, FIRST_CUE], found[0, SECOND_CUE] = -value, own_pull, free_pull
    release(x, position)
