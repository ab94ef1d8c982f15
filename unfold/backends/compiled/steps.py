"""One learned gradient step on all variables, in float32. Twin of `solvers.network.layers`."""

from typing import NamedTuple

from unfold.backends.compiled.reflexes import Rule, clamp, reacting
from unfold.backends.compiled.regions import confine
from unfold.backends.compiled.sets import along, confine_to_set
from unfold.backends.compiled.variables import Table, Variable, bounds_of, pairs_of
from unfold.constants import COINCIDENT, GRADIENT_RANGE
from unfold.kernels.caching import unit
from unfold.kernels.lanes.columns import dot
from unfold.kernels.lanes.exchange import Array
from unfold.kernels.lanes.matrix import Matrix, band, copy, empty, entries_of, kernel, zero_of
from unfold.kernels.lanes.numbers import Real, abs2, absolute, any_lane, conj, maximum, sqrt, where
from unfold.network import coefficients as c
from unfold.network.coefficients import COEFFICIENTS, GRADIENT_FLOOR, Sense

_column = list(COEFFICIENTS).index
SMOOTHING, BLEND, EXPANSION = _column("smoothing"), _column("blend"), _column("expansion")
STEP, _TAPER, _MOMENTUM = _column("step"), _column("taper"), _column("momentum")
_LOOKBACK, _RHO, _REPULSION = _column("lookback"), _column("rho"), _column("repulsion")
_WHITENING, _EQUALISATION = _column("whitening"), _column("equalisation")
_ALWAYS_REPELLED = 12  # in a larger array most pairs are far apart, and a test pays


class Motion(NamedTuple):
    """One stage's state, updated in place. The first six are columns of all variables' numbers."""

    r: Matrix
    z: Matrix
    anchors: Matrix
    velocity: Matrix  # in units
    direction: Matrix  # of the last step
    moments: Matrix  # at an element's first number, its running share of the gradient
    anisotropy: Matrix  # these have a row for each variable
    reflexes: Matrix  # without columns, if there are none
    levels: Matrix
    pulls: Matrix  # the last gradient's length
    outlook: Matrix  # [1, 2]: the last value, and the change that the last step promised


@unit
def step(
    table: Table,
    motion: Motion,
    layer: Matrix,
    gradient: Matrix,
    value: Real,
    steps_done: float,
    settings: Array,
) -> None:
    """`layer` [variables, coefficients] is tapered for the next step, and `gradient` is used up.

    `settings` is the stage's row of the plan.
    """
    slope, zero, adapts = entries_of(gradient), zero_of(gradient), motion.reflexes.cols > 0
    for index in range(len(table.variables) if adapts else 0):
        along(table, table.variables[index], motion.r, gradient)
    scale, predicted = _into_units(table, gradient), zero
    inputs = empty(gradient, c.REACTION_INPUTS, 1)
    if adapts:
        whole = sqrt(dot(slope, slope, 0, gradient.rows) + len(table.variables) * GRADIENT_FLOOR)
        before, promised = motion.outlook[0, 0], motion.outlook[0, 1]
        has_fallen = (promised < 0.0) & ~(value == 0.0) & (0.0 * (value + before) == 0.0)
        success = where(has_fallen, clamp((value - before) / promised - 0.5, (-1.0, 1.0)), 0.0)
        inputs[Sense.SUCCESS.value, 0] = success
        inputs[Sense.STEPS_DONE.value, 0] = zero + steps_done
        inputs[Sense.STAGES_DONE.value, 0] = zero + settings[c.DONE]
        inputs[Sense.PLACED.value, 0] = zero + settings[c.PLACES]
    for index in range(len(table.variables)):
        variable, own = table.variables[index], entries_of(band(layer, index, 1))
        rule = Rule(own[STEP], own[_MOMENTUM], own[_LOOKBACK], own[_EQUALISATION], own[_RHO])
        if adapts:
            _sense(variable, motion, gradient, band(motion.pulls, index, 1), whole, inputs)
            rule = reacting(
                rule, band(motion.reflexes, index, 1), inputs, band(motion.levels, index, 1)
            )
        skew = motion.anisotropy[index, 0] * own[_WHITENING]
        _move(
            table,
            variable,
            motion,
            _normalised(variable, motion, gradient, skew, rule),
            rule,
            own[_REPULSION],
        )
        if adapts:
            predicted += dot(slope, entries_of(motion.velocity), variable.first, variable.end)
        own[STEP] = own[STEP] * own[_TAPER]
    motion.outlook[0, 0], motion.outlook[0, 1] = value, predicted / scale


@kernel
def _into_units(table: Table, gradient: Matrix) -> Real:
    """Returns the factor by which an unusually small or large gradient was also scaled."""
    slope, largest = entries_of(gradient), zero_of(gradient)
    for k in range(gradient.rows):
        slope[k] = slope[k] * table.units[k]
        largest = maximum(absolute(slope[k]), largest)
    unusual = (largest > 1e-37) & ~((largest > GRADIENT_RANGE[0]) & (largest < GRADIENT_RANGE[1]))
    scale = where(unusual, 1.0 / largest, 1.0)
    for k in range(gradient.rows if any_lane(unusual) else 0):
        slope[k] = slope[k] * scale
    return scale


@kernel
def _sense(
    variable: Variable,
    motion: Motion,
    gradient: Matrix,
    last_pull: Matrix,
    whole: Real,
    inputs: Matrix,
) -> None:
    slope = entries_of(gradient)
    direction = entries_of(motion.direction)
    move = entries_of(motion.velocity)
    pull = turned = moved = zero_of(gradient) + GRADIENT_FLOOR
    by_direction = by_move = zero_of(gradient)
    for k in range(variable.first, variable.end):
        pull += slope[k] * slope[k]
        turned += direction[k] * direction[k]
        moved += move[k] * move[k]
        by_direction += slope[k] * direction[k]
        by_move += slope[k] * move[k]
    pull, before = sqrt(pull), last_pull[0, 0]
    inputs[Sense.LAST_GRADIENT.value, 0] = by_direction / (pull * sqrt(turned))
    inputs[Sense.LAST_MOVE.value, 0] = -by_move / (pull * sqrt(moved))
    inputs[Sense.SHARE.value, 0] = pull / whole
    inputs[Sense.GROWTH.value, 0] = where(before > 0.0, (pull - before) / (pull + before), 0.0)
    last_pull[0, 0] = pull


@kernel
def _normalised(
    variable: Variable, motion: Motion, gradient: Matrix, skew: Real, rule: Rule
) -> Matrix:
    """A column of all numbers, of which this variable's are set."""
    first, width, directions = variable.first, variable.width, empty(gradient, gradient.rows, 1)
    slope = entries_of(gradient)
    direction = entries_of(directions)
    moments = entries_of(motion.moments)
    if variable.is_array:
        given, whitened = pairs_of(gradient, variable), pairs_of(directions, variable)
        for m in range(variable.count):
            whitened[m, 0] = given[m, 0] - skew * conj(given[m, 0])
    else:
        direction = slope
    slopes, mean = entries_of(empty(gradient, variable.count, 1)), zero_of(gradient)
    for m in range(variable.count):
        slopes[m] = maximum(dot(slope, direction, first + m * width, first + (m + 1) * width), 0.0)
        mean += slopes[m] * (1 / variable.count)
    fresh = (1 - c.MOMENT_MEMORY) / (mean + GRADIENT_FLOOR)
    for m in range(variable.count):
        at, own = first + m * width, slopes[m]
        if motion.reflexes.cols:
            moments[at] = c.MOMENT_MEMORY * moments[at] + own * fresh
            own = moments[at] * mean
        factor = 1.0 / sqrt(maximum(mean + rule.equalisation * (own - mean), 0.0) + GRADIENT_FLOOR)
        for k in range(at, at + width):
            entries_of(directions)[k] = direction[k] * factor
    return directions


@kernel
def _move(
    table: Table, variable: Variable, motion: Motion, column: Matrix, rule: Rule, repulsion: Real
) -> None:
    """`column` has the direction, and then the new r."""
    r = entries_of(motion.r)
    moved = entries_of(column)
    velocity = entries_of(motion.velocity)
    last = entries_of(motion.direction)
    for k in range(variable.first, variable.end):
        descent, last[k] = moved[k] - rule.lookback * last[k], moved[k]
        moved[k] = r[k] + (rule.momentum * velocity[k] - rule.step * descent) * table.units[k]
    if variable.is_array:
        points = pairs_of(column, variable)
        z = pairs_of(motion.z, variable)
        anchors = pairs_of(motion.anchors, variable)
        bounds, keep = bounds_of(table, variable), 1.0 / (1.0 + 2.0 * rule.step * rule.rho)
        confine(points, anchors, bounds)
        apart = _repel(points, repulsion, variable.size)
        for m in range(variable.count):
            points[m, 0] = z[m, 0] + keep * (apart[m, 0] - z[m, 0])
        confine(points, anchors, bounds)
    else:
        confine_to_set(table, variable, column)
    for k in range(variable.first, variable.end):
        velocity[k], r[k] = (moved[k] - r[k]) * table.per_unit[k], moved[k]


@kernel
def _repel(layout: Matrix, strength: Real, min_distance: float) -> Matrix:
    result = copy(layout)
    for m in range(layout.rows):
        for k in range(m):
            offset = layout[m, 0] - layout[k, 0]
            if layout.rows <= _ALWAYS_REPELLED or any_lane(abs2(offset) < min_distance**2):
                distance = maximum(sqrt(abs2(offset)), COINCIDENT * min_distance)
                push = 0.5 * min_distance / distance - 0.5
                push = offset * where(
                    abs2(offset) < min_distance**2, strength * maximum(push, 0.0), 0.0
                )
                result[m, 0] += push
                result[k, 0] -= push
    return result
