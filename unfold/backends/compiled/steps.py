"""One learned gradient step on all variables, in float32. Twin of `network.steps`."""

from typing import Any, NamedTuple

from unfold.backends.compiled.reflexes import Rule, clamp, reacting
from unfold.backends.compiled.scene import Tuning
from unfold.backends.compiled.sets import along, confine_array, confine_to_set
from unfold.backends.compiled.variables import Table, Variable, pairs_of
from unfold.constants import COINCIDENT, GRADIENT_RANGE
from unfold.kernels.caching import kernel, unit
from unfold.kernels.lanes.columns import dot
from unfold.kernels.lanes.making import band, copy, empty
from unfold.kernels.lanes.matrix import Matrix, entries_of, zero_of
from unfold.kernels.lanes.numbers import Real, abs2, absolute, any_lane, conj, maximum, sqrt, where
from unfold.network import coefficients as c
from unfold.network.coefficients import COEFFICIENTS, GRADIENT_FLOOR, Sense

_column = list(COEFFICIENTS).index
_SMOOTHING, _BLEND, _EXPANSION = _column("smoothing"), _column("blend"), _column("expansion")
_STEP, _TAPER, _MOMENTUM = _column("step"), _column("taper"), _column("momentum")
_LOOKBACK, _RHO, _REPULSION = _column("lookback"), _column("rho"), _column("repulsion")
_WHITENING, _EQUALISATION = _column("whitening"), _column("equalisation")
_ALWAYS_REPELLED = 12  # in a larger array most pairs are far apart, and a test pays
_LEAST_INVERTIBLE = 1e-37  # in float32


class Motion(NamedTuple):
    """One stage's state, updated in place. The first six are columns of all variables' numbers."""

    r: Matrix
    z: Matrix
    anchors: Matrix
    velocity: Matrix  # in units
    direction: Matrix  # of the last step
    moments: Matrix  # at an element's first number, its running share of the gradient
    anisotropy: Matrix  # a row for each variable
    has_reflexes: bool  # the rest is for those; see `network.reflexes`
    reflexes: Matrix  # their weights, a row for each variable
    levels: Matrix  # likewise
    lengths: Matrix  # likewise, of the last gradient
    last_value: Matrix  # [1, 1]
    promised: Matrix  # [1, 1], its first-order change by the last step


@kernel
def tuning_of(layer: Matrix) -> Tuning:
    """The mean `smoothing` and `blend` of a layer's [variables, coefficients]."""
    smoothing = blend = zero_of(layer)
    for index in range(layer.rows):
        smoothing += layer[index, _SMOOTHING]
        blend += layer[index, _BLEND]
    return smoothing * (1 / layer.rows), blend * (1 / layer.rows)


@kernel
def polish(layers: Matrix, draws: Matrix) -> None:
    """Shorten the steps, and let the stage's `draws` [1, DRAWS] pick a stand-in."""
    first, second = draws[0, 0], draws[0, 1]
    for row in range(layers.rows):
        layers[row, _STEP] *= c.POLISHED_STEP[0] + c.POLISHED_STEP[1] * first * first
        smoother = c.POLISHED_SMOOTHING[0] + c.POLISHED_SMOOTHING[1] * second * second
        layers[row, _SMOOTHING] *= smoother
        layers[row, _BLEND], layers[row, _EXPANSION] = draws[0, 2], zero_of(layers)


@kernel
def expand(table: Table, motion: Motion, layer: Matrix) -> None:
    """A layer begins at r = (1 + expansion) z."""
    for index in range(len(table.variables)):
        variable = table.variables[index]
        for k in range(variable.first, variable.end):
            motion.r[k, 0] = (1.0 + variable.expansion * layer[index, _EXPANSION]) * motion.z[k, 0]


@unit
def step(
    table: Table,
    motion: Motion,
    layer: Matrix,
    gradient: Matrix,
    value: Real,
    steps_done: float,
    stage: Any,
) -> None:
    """`layer` [variables, coefficients] is tapered for the next step, and `gradient` is used up."""
    slope, zero, adapts = entries_of(gradient), zero_of(gradient), motion.has_reflexes
    for index in range(len(table.variables) if adapts else 0):
        along(table, table.variables[index], motion.r, gradient)
    scale, predicted = _into_units(table, gradient), zero
    inputs = empty(gradient, c.REACTION_INPUTS, 1)
    if adapts:
        whole = sqrt(dot(slope, slope, 0, gradient.rows) + len(table.variables) * GRADIENT_FLOOR)
        before, promised = motion.last_value[0, 0], motion.promised[0, 0]
        expects_fall = (promised < 0.0) & ~(value == 0.0) & (0.0 * (value + before) == 0.0)
        success = clamp((value - before) / promised - c.USUAL_SUCCESS, (-1.0, 1.0))
        inputs[Sense.SUCCESS.value, 0] = where(expects_fall, success, 0.0)
        inputs[Sense.STEPS_DONE.value, 0] = zero + steps_done
        inputs[Sense.STAGES_DONE.value, 0] = zero + stage.stages_done
        inputs[Sense.PLACED.value, 0] = zero + stage.places
    for index in range(len(table.variables)):
        variable, own = table.variables[index], entries_of(band(layer, index, 1))
        rule = Rule(own[_STEP], own[_MOMENTUM], own[_LOOKBACK], own[_EQUALISATION], own[_RHO])
        if adapts:
            _sense(variable, motion, gradient, band(motion.lengths, index, 1), whole, inputs)
            weights, level = band(motion.reflexes, index, 1), band(motion.levels, index, 1)
            rule = reacting(rule, weights, inputs, level)
        skew = motion.anisotropy[index, 0] * own[_WHITENING]
        directions = _normalised(variable, motion, gradient, skew, rule)
        _move(table, variable, motion, directions, rule, own[_REPULSION])
        if adapts:
            predicted += dot(slope, entries_of(motion.velocity), variable.first, variable.end)
        own[_STEP] = own[_STEP] * own[_TAPER]
    motion.last_value[0, 0], motion.promised[0, 0] = value, predicted / scale


@kernel
def _into_units(table: Table, gradient: Matrix) -> Real:
    """Returns the factor by which an unusually small or large gradient was also scaled."""
    slope, largest = entries_of(gradient), zero_of(gradient)
    for k in range(gradient.rows):
        slope[k] = slope[k] * table.units[k]
        largest = maximum(absolute(slope[k]), largest)
    usual = (largest > GRADIENT_RANGE[0]) & (largest < GRADIENT_RANGE[1])
    unusual = (largest > _LEAST_INVERTIBLE) & ~usual
    scale = where(unusual, 1.0 / largest, 1.0)
    for k in range(gradient.rows if any_lane(unusual) else 0):
        slope[k] = slope[k] * scale
    return scale


@kernel
def _sense(
    variable: Variable,
    motion: Motion,
    gradient: Matrix,
    last_length: Matrix,
    whole: Real,
    inputs: Matrix,
) -> None:
    """Write the senses that belong to this variable into `inputs`."""
    slope = entries_of(gradient)
    direction = entries_of(motion.direction)
    move = entries_of(motion.velocity)
    length = turned = moved = zero_of(gradient) + GRADIENT_FLOOR
    by_direction = by_move = zero_of(gradient)
    for k in range(variable.first, variable.end):
        length += slope[k] * slope[k]
        turned += direction[k] * direction[k]
        moved += move[k] * move[k]
        by_direction += slope[k] * direction[k]
        by_move += slope[k] * move[k]
    length, before = sqrt(length), last_length[0, 0]
    inputs[Sense.LAST_GRADIENT.value, 0] = by_direction / (length * sqrt(turned))
    inputs[Sense.LAST_MOVE.value, 0] = -by_move / (length * sqrt(moved))
    inputs[Sense.SHARE.value, 0] = length / whole
    inputs[Sense.GROWTH.value, 0] = where(before > 0.0, (length - before) / (length + before), 0.0)
    last_length[0, 0] = length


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
        if motion.has_reflexes:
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
        keep = 1.0 / (1.0 + 2.0 * rule.step * rule.rho)
        confine_array(table, variable, column, motion.anchors)
        apart = _repel(points, points.rows // variable.slots, repulsion, variable.size)
        for m in range(variable.count):
            points[m, 0] = z[m, 0] + keep * (apart[m, 0] - z[m, 0])
        confine_array(table, variable, column, motion.anchors)
    else:
        confine_to_set(table, variable, column)
    for k in range(variable.first, variable.end):
        velocity[k], r[k] = (moved[k] - r[k]) * table.per_unit[k], moved[k]


@kernel
def _repel(layout: Matrix, per_slot: int, strength: Real, min_distance: float) -> Matrix:
    """See `geometry.repulsion`."""
    result = copy(layout)
    for m in range(layout.rows):
        for k in range(m - m % per_slot, m):
            offset = layout[m, 0] - layout[k, 0]
            if per_slot <= _ALWAYS_REPELLED or any_lane(abs2(offset) < min_distance**2):
                distance = maximum(sqrt(abs2(offset)), COINCIDENT * min_distance)
                push = 0.5 * min_distance / distance - 0.5
                is_close = abs2(offset) < min_distance**2
                push = offset * where(is_close, strength * maximum(push, 0.0), 0.0)
                result[m, 0] += push
                result[k, 0] -= push
    return result
