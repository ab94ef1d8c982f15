"""How the policy chooses among the points that an element tries. Twin of `network.choice`."""

import math
from typing import NamedTuple

from unfold.backends.compiled.regions import Bounds, is_near
from unfold.constants import CONSTRAINT_TOLERANCE, POWER_FLOOR, REACH_SLACK
from unfold.kernels.caching import kernel, unit
from unfold.kernels.lanes.making import empty, filled
from unfold.kernels.lanes.matrix import Matrix, numbers_in, numbers_of, zero_of
from unfold.kernels.lanes.numbers import Real, abs2, maximum, minimum, rint, where
from unfold.kernels.width import WIDTH
from unfold.network import coefficients as c
from unfold.network.coefficients import Context
from unfold.network.visit import Visit

# A placer fills in a table with these columns, and a row for each point. Row 0 is where the element
# stands. The first five are features of the policy, and its last is whether the element stays.
GAIN, FIRST_CUE, SECOND_CUE, CROWDING, DEPTH, BARRED, VIOLATION, COLUMNS = range(8)
_STAYS = c.POINT_FEATURES - 1


class Chooser(NamedTuple):
    """The policy during one visit."""

    visit: Visit
    policy: Matrix  # one row of it
    draws: Matrix  # [elements, DRAWS]: 1 if the element was kicked, and two uniform numbers
    moves: Matrix  # [1, 1], which counts the jumps of this stage


@unit
def describe(
    chooser: Chooser,
    own: Matrix,
    turn: int,
    points: Matrix,
    anchors: Matrix,
    bounds: Bounds,
    table: Matrix,
) -> None:
    """Fill in what does not depend on the channel, for an antenna of the array `own`."""
    visit, clearance = chooser.visit, chooser.policy[0, c.CLEARANCE]
    zero, box, m = zero_of(table), bounds.box, (visit.first + turn) % own.rows
    blocking = empty(own, turn if visit.builds else own.rows - 1, 1)
    for k in range(blocking.rows):
        blocking[k, 0] = own[(m - 1 - k + own.rows) % own.rows, 0]
    least = maximum(clearance, visit.placing.least_clearance)
    most_crowded, square = 1.0 / (least * least), bounds.min_distance**2
    for g in range(points.rows):
        point, nearest, depth = points[g, 0], zero + math.inf, zero + c.DEEPEST
        for k in range(blocking.rows):
            nearest = minimum(nearest, abs2(point - blocking[k, 0]))
        crowding = square / maximum(nearest, square / c.MOST_CROWDED)
        if box.right > box.left:
            depth = minimum(depth, minimum(point.real - box.left, box.right - point.real))
        if box.top > box.bottom:
            depth = minimum(depth, minimum(point.imag - box.bottom, box.top - point.imag))
        barred = where(crowding > most_crowded, crowding, zero)
        if bounds.reach < math.inf:
            in_reach = is_near(point, anchors[m, 0], bounds.reach, REACH_SLACK)
            barred += where(in_reach, zero, c.OUT_OF_REACH)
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
def _context(chooser: Chooser, table: Matrix, turn: int) -> Matrix:
    """[CONTEXTS, 1]."""
    zero, known, moves = zero_of(table), empty(table, c.CONTEXTS, 1), chooser.moves[0, 0]
    visit, first, second, allowed = chooser.visit, zero, zero, zero
    for g in range(table.rows):
        is_allowed = table[g, BARRED] == 0.0
        first += where(is_allowed, table[g, FIRST_CUE], zero)
        second += where(is_allowed, table[g, SECOND_CUE], zero)
        allowed += where(is_allowed, 1.0, zero)
    known[Context.STAGES_DONE.value, 0] = zero + visit.stages_done
    known[Context.ELEMENTS_DONE.value, 0] = (
        zero + (visit.elements_before + turn) / visit.placing.elements
    )
    known[Context.MOVES.value, 0] = moves / (moves + 1.0)
    known[Context.GAIN_HERE.value, 0] = minimum(table[0, GAIN], 0.0)
    known[Context.FIRST_CUE_HERE.value, 0] = table[0, FIRST_CUE]
    known[Context.MEAN_FIRST_CUE.value, 0] = first / maximum(allowed, 1.0)
    known[Context.MEAN_SECOND_CUE.value, 0] = second / maximum(allowed, 1.0)
    return known


@unit
def best_point(chooser: Chooser, table: Matrix, turn: int) -> Matrix:
    """The number [1, 1] of the row with the best score."""
    visit, policy, count = chooser.visit, chooser.policy, chooser.draws.rows
    zero, score, m = zero_of(table), empty(table, table.rows, 1), (visit.first + turn) % count
    for g in range(table.rows):
        sequence = chooser.draws[m, 1] + g * chooser.draws[m, 2]
        score[g, 0] = table[g, GAIN] + visit.noise * (sequence - rint(sequence))
    context = _context(chooser, table, turn) if visit.placing.has_context else table
    for hidden in range(c.POLICY_UNITS):
        at = c.FIRST_WEIGHT + hidden * c.UNIT_WEIGHTS
        by_gain, outward = policy[0, at + GAIN], policy[0, at + c.OUTWARD]
        by_first, by_second = policy[0, at + FIRST_CUE], policy[0, at + SECOND_CUE]
        by_crowding, by_depth = policy[0, at + CROWDING], policy[0, at + DEPTH]
        bias = policy[0, at + c.BIAS] + turn / count * policy[0, at + c.BY_PROGRESS]
        for k in range(c.CONTEXTS if visit.placing.has_context else 0):
            bias += policy[0, c.FIRST_BY_CONTEXT + hidden * c.CONTEXTS + k] * context[k, 0]
        total = bias + policy[0, at + _STAYS]  # for row 0 alone
        for g in range(table.rows):
            total = total + by_gain * table[g, GAIN] + by_first * table[g, FIRST_CUE]
            total += by_second * table[g, SECOND_CUE]
            total += by_crowding * table[g, CROWDING] + by_depth * table[g, DEPTH]
            score[g, 0] += outward * maximum(total, 0.0)
            total = bias
    best, chosen = zero - math.inf, zero
    for g in range(table.rows):
        final = where(table[g, BARRED] > 0.0, -c.FORBIDDEN * (1.0 + table[g, BARRED]), score[g, 0])
        best, chosen = where(final > best, final, best), where(final > best, g, chosen)
    chooser.moves[0, 0] += minimum(chosen, 1.0)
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
