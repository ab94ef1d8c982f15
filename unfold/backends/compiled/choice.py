"""How the policy chooses among the points that an element tries. Twin of `network.choice`."""

import math
from typing import NamedTuple

from unfold.backends.compiled.regions import Bounds, is_near
from unfold.constants import CONSTRAINT_TOLERANCE, POWER_FLOOR, REACH_SLACK
from unfold.kernels.caching import unit
from unfold.kernels.lanes.matrix import (
    Matrix,
    empty,
    filled,
    kernel,
    numbers_in,
    numbers_of,
    zero_of,
)
from unfold.kernels.lanes.numbers import Real, abs2, maximum, minimum, rint, where
from unfold.kernels.width import WIDTH
from unfold.network import coefficients as c
from unfold.network.coefficients import Context

# The columns of the table that has a row for each point. Row 0 is where the element stands. The
# cues are a row's power and novelty, or the gradient in the element and in the free variables.
GAIN, FIRST_CUE, SECOND_CUE, CROWDING, DEPTH, BARRED, VIOLATION, COLUMNS = range(8)
_STAYS = c.POINT_FEATURES - 1  # the policy's other features are the first columns


class Sweep(NamedTuple):
    """What a placement layer is to do."""

    side: int  # the variable
    model: int
    ridge: float
    matrices: int  # how many of the scene's it looks at
    builds: bool  # antennas that are still to be placed are not in the way
    first: int  # these elements are placed
    length: int
    noise: float
    least_clearance: float
    stages_done: float
    elements_before: int  # those of the variables that were placed earlier in this stage
    elements: int  # of all variables
    moves: Matrix  # [1, 1], which counts this stage's jumps


@unit
def describe(
    sweep: Sweep,
    own: Matrix,
    turn: int,
    points: Matrix,
    anchors: Matrix,
    clearance: Real,
    bounds: Bounds,
    table: Matrix,
) -> None:
    """What does not depend on the channel, for an antenna of the array `own`."""
    zero, box, m = zero_of(table), bounds.box, (sweep.first + turn) % own.rows
    blocking = empty(own, turn if sweep.builds else own.rows - 1, 1)
    for k in range(blocking.rows):
        blocking[k, 0] = own[(m - 1 - k + own.rows) % own.rows, 0]
    least = maximum(clearance, sweep.least_clearance)
    most_crowded = 1.0 / (least * least)
    for g in range(points.rows):
        point, nearest, depth = points[g, 0], zero + math.inf, zero + 0.5
        for k in range(blocking.rows):
            nearest = minimum(nearest, abs2(point - blocking[k, 0]))
        crowding = bounds.min_distance**2 / maximum(
            nearest, bounds.min_distance**2 / c.MOST_CROWDED
        )
        if box.right > box.left:
            depth = minimum(depth, minimum(point.real - box.left, box.right - point.real))
        if box.top > box.bottom:
            depth = minimum(depth, minimum(point.imag - box.bottom, box.top - point.imag))
        barred = where(crowding > most_crowded, crowding, zero)
        if bounds.reach < math.inf:
            barred += where(
                is_near(point, anchors[m, 0], bounds.reach, REACH_SLACK), zero, 2 * c.MOST_CROWDED
            )
        table[g, GAIN], table[g, SECOND_CUE], table[g, VIOLATION] = zero, zero, zero
        table[g, CROWDING], table[g, DEPTH], table[g, BARRED] = crowding, 2.0 * depth, barred


@unit
def rank_by_violation(table: Matrix) -> None:
    """Points that break a constraint lose their gain. If all do, it is minus the violation."""
    any_meets = zero_of(table) > 0.0
    for g in range(table.rows):
        is_open = (table[g, BARRED] == 0.0) & (table[g, GAIN] > -math.inf)
        any_meets |= is_open & (table[g, VIOLATION] <= CONSTRAINT_TOLERANCE)
    for g in range(table.rows):
        meets = table[g, VIOLATION] <= CONSTRAINT_TOLERANCE
        otherwise = where(any_meets | meets, -math.inf, -table[g, VIOLATION])
        table[g, GAIN] = where(meets, table[g, GAIN], otherwise)


@unit
def normalise(table: Matrix) -> Real:
    """Makes the gains 0 at the best allowed point and -1 on average. Returns their scale."""
    zero = zero_of(table)
    top, shortfall, counted = zero - math.inf, zero, zero
    for g in range(table.rows):
        top = where((table[g, BARRED] == 0.0) & (table[g, GAIN] > top), table[g, GAIN], top)
    for g in range(table.rows):
        counts = (table[g, BARRED] == 0.0) & (table[g, GAIN] > -math.inf)
        shortfall += where(counts, top - table[g, GAIN], zero)
        counted += where(counts, 1.0, zero)
    scale = counted / (shortfall + POWER_FLOOR)
    for g in range(table.rows):
        table[g, GAIN] = maximum((table[g, GAIN] - top) * scale, -c.LOWEST_GAIN)
    return scale


@kernel
def _context(sweep: Sweep, table: Matrix, turn: int) -> Matrix:
    """[CONTEXTS, 1]."""
    zero, known, moves = zero_of(table), empty(table, c.CONTEXTS, 1), sweep.moves[0, 0]
    first = second = allowed = zero
    for g in range(table.rows):
        is_allowed = table[g, BARRED] == 0.0
        first += where(is_allowed, table[g, FIRST_CUE], zero)
        second += where(is_allowed, table[g, SECOND_CUE], zero)
        allowed += where(is_allowed, 1.0, zero)
    known[Context.STAGES_DONE.value, 0] = zero + sweep.stages_done
    known[Context.ELEMENTS_DONE.value, 0] = zero + (sweep.elements_before + turn) / sweep.elements
    known[Context.MOVES.value, 0] = moves / (moves + 1.0)
    known[Context.GAIN_HERE.value, 0] = minimum(table[0, GAIN], 0.0)
    known[Context.FIRST_CUE_HERE.value, 0] = table[0, FIRST_CUE]
    known[Context.MEAN_FIRST_CUE.value, 0] = first / maximum(allowed, 1.0)
    known[Context.MEAN_SECOND_CUE.value, 0] = second / maximum(allowed, 1.0)
    return known


@unit
def best_point(
    sweep: Sweep, table: Matrix, policy: Matrix, turn: int, count: int, draws: Matrix
) -> Matrix:
    """The row [1, 1] with the best score, in a variable's `turn` of `count`."""
    zero, score = zero_of(table), empty(table, table.rows, 1)
    for g in range(table.rows):
        turns = draws[0, 1] + g * draws[0, 2]
        score[g, 0] = table[g, GAIN] + sweep.noise * (turns - rint(turns))
    has_context = policy.cols > c.FIRST_BY_CONTEXT
    context = _context(sweep, table, turn) if has_context else empty(table, 0, 1)
    for hidden in range(c.POLICY_UNITS):
        at = c.FIRST_WEIGHT + hidden * c.UNIT_WEIGHTS
        by_gain = policy[0, at + GAIN]
        by_first = policy[0, at + FIRST_CUE]
        by_second = policy[0, at + SECOND_CUE]
        by_crowding = policy[0, at + CROWDING]
        by_depth = policy[0, at + DEPTH]
        outward = policy[0, at + c.OUTWARD]
        bias = policy[0, at + c.BIAS] + turn / count * policy[0, at + c.BY_PROGRESS]
        for k in range(context.rows):
            bias += policy[0, c.FIRST_BY_CONTEXT + hidden * c.CONTEXTS + k] * context[k, 0]
        offset = bias + policy[0, at + _STAYS]
        for g in range(table.rows):
            total = (
                offset
                + by_gain * table[g, GAIN]
                + by_first * table[g, FIRST_CUE]
                + by_second * table[g, SECOND_CUE]
            )
            total += by_crowding * table[g, CROWDING] + by_depth * table[g, DEPTH]
            score[g, 0] += outward * maximum(total, 0.0)
            offset = bias
    best, chosen = zero - math.inf, zero
    for g in range(table.rows):
        final = where(table[g, BARRED] > 0.0, -c.FORBIDDEN * (1.0 + table[g, BARRED]), score[g, 0])
        best, chosen = where(final > best, final, best), where(final > best, g, chosen)
    sweep.moves[0, 0] += minimum(chosen, 1.0)
    return filled(table, chosen, 1, 1)


@kernel
def take_row(target: Matrix, source: Matrix, chosen: Matrix) -> None:
    """In each lane, the row of `source` that this lane has chosen.

    `target` is as large as a row.
    """
    into, given, size = numbers_of(target), numbers_of(source), numbers_in(target)
    for lane in range(WIDTH):
        begin = int(numbers_of(chosen)[lane]) * size
        for k in range(size):
            into[k * WIDTH + lane] = given[(begin + k) * WIDTH + lane]
