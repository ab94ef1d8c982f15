"""A placement layer for one side. Twin of `solvers.network.placement`."""

import math
from typing import NamedTuple

from unfold import coefficients as c
from unfold.compiler import instructions as op
from unfold.constants import POWER_FLOOR, REACH_SLACK, RIDGE_RANGE, VIOLATED
from unfold.kernels.caching import unit
from unfold.kernels.elementary import log1p
from unfold.kernels.lanes import (
    WIDTH,
    Real,
    abs2,
    any_lane,
    conj,
    maximum,
    minimum,
    rint,
    where,
)
from unfold.kernels.linalg import hermitian_product, matmul, shifted_inverse, trace
from unfold.kernels.machine import Code
from unfold.kernels.matrix import (
    Matrix,
    assign,
    band,
    copy,
    empty,
    filled,
    kernel,
    mark,
    numbers_of,
    release,
    zero_of,
)
from unfold.kernels.propagation import response
from unfold.kernels.regions import Bounds, is_near
from unfold.kernels.scene import Scene, evaluate, mixing_of, response_of, side_of, vectors_of

# The columns of the table that has a row for each point. Row 0 is where the antenna stands.
_GAIN, _POWER, _NOVELTY, _CROWDING, _DEPTH, _BARRED, _COLUMNS = range(7)


class Sweep(NamedTuple):
    """What a placement layer is to do."""

    side: int
    model: int
    ridge: float
    matrices: int  # how many of the scene's it looks at
    builds: bool  # antennas that are still to be placed are not in the way
    first: int  # these antennas are placed
    length: int
    noise: float
    least_clearance: float


class _Field(NamedTuple):
    """For each matrix, a band of rows in each of these."""

    rows: Matrix  # of H at each point
    H: Matrix
    gram: Matrix  # of all antennas, some counted by their expectation
    mean: Matrix  # the expected h^H h
    scale: Matrix  # the mean eigenvalue that the Gram matrix is expected to have


@unit
def place(
    sweep: Sweep,
    scene: Scene,
    value: Code,
    layout: Matrix,
    points: Matrix,
    policy: Matrix,
    draws: Matrix,
    anchors: Matrix,
    bounds: Bounds,
) -> None:
    """Move antennas of `layout` to `points` [1 + sites, 1], whose row 0 is overwritten.

    `draws` [antennas, 3] has 1 where an antenna was kicked, and two uniform numbers.
    """
    own, zero = side_of(scene.sizes, layout, sweep.side), zero_of(policy)
    table = filled(policy, zero, points.rows, _COLUMNS)
    field = _survey(sweep, scene, layout, points, policy, table)
    others, position = field.H.cols, mark(layout)
    for turn in range(sweep.length):
        m = (sweep.first + turn) % own.rows
        points[0, 0] = own[m, 0]
        _describe(sweep, own, turn, points, anchors, policy[0, c.CLEARANCE], bounds, table)
        table[0, _BARRED], table[0, _POWER] = table[0, _BARRED] + draws[m, 0], zero
        for s in range(sweep.matrices):
            old = band(field.H, s * own.rows + m, 1)
            assign(band(field.rows, s * points.rows, 1), old)
            for k in range(others):
                table[0, _POWER] += abs2(old[0, k]) * _power_unit(field, s, own.rows)
            if sweep.model == c.BY_OBJECTIVE:
                _add_merits(sweep, scene, value, field, s, layout, m, points, table)
            else:
                _count_in(field, s, old, -policy[0, c.MEMORY], -_unknown(policy))
                _add_gains(sweep, field, s, policy, table)
        chosen = _choice(table, policy, turn / own.rows, sweep.noise, band(draws, m, 1))
        _take_row(band(own, m, 1), points, chosen)
        for s in range(sweep.matrices):
            new = band(field.H, s * own.rows + m, 1)
            _take_row(new, band(field.rows, s * points.rows, points.rows), chosen)
            _count_in(field, s, new, zero + 1.0, zero)
        release(layout, position)


@kernel
def _unknown(policy: Matrix) -> Real:
    return (1.0 - policy[0, c.MEMORY]) * policy[0, c.PRIOR]


@kernel
def _power_unit(field: _Field, s: int, antennas: int) -> Real:
    return antennas / (field.scale.rows * field.H.cols) / field.scale[s, 0]


@unit
def _survey(
    sweep: Sweep, scene: Scene, layout: Matrix, points: Matrix, policy: Matrix, table: Matrix
) -> _Field:
    own, zero, count = side_of(scene.sizes, layout, sweep.side), zero_of(policy), sweep.matrices
    others = scene.sizes.antennas[1 - sweep.side] or scene.core.cols
    field = _Field(
        empty(points, count * points.rows, others),
        empty(points, count * own.rows, others),
        filled(points, zero_of(points), count * others, others),
        empty(points, count * others, others),
        empty(policy, count, 1),
    )
    points[0, 0] = own[0, 0]
    shared = scene.wavevectors[0].rows == scene.sizes.paths[0]
    first = response(vectors_of(scene, sweep.side, 0), points)
    position = mark(layout)
    for s in range(count):
        index = s * scene.sizes.matrices // count
        mixed = mixing_of(
            scene, sweep.side, index, response_of(scene, 1 - sweep.side, index, layout)
        )
        at_points = (
            first if shared or s == 0 else response(vectors_of(scene, sweep.side, index), points)
        )
        rows, H = (
            matmul(at_points, mixed),
            matmul(response_of(scene, sweep.side, index, layout), mixed),
        )
        assign(band(field.rows, s * points.rows, points.rows), rows)
        assign(band(field.H, s * own.rows, own.rows), H)
        sites = band(rows, 1, rows.rows - 1)
        total = hermitian_product(sites, sites)
        field.scale[s, 0] = trace(total) * (own.rows / (sites.rows * others)) + POWER_FLOOR
        for i in range(others):
            for j in range(others):
                field.mean[s * others + i, j] = total[i, j] * (1 / sites.rows)
        unit_power = _power_unit(field, s, own.rows)
        for g in range(1, points.rows):
            for k in range(others):
                table[g, _POWER] += abs2(rows[g, k]) * unit_power
        for turn in range(own.rows):
            weights = (
                (policy[0, c.MEMORY], _unknown(policy))
                if turn < sweep.length
                else (zero + 1.0, zero)
            )
            _count_in(field, s, band(H, (sweep.first + turn) % own.rows, 1), weights[0], weights[1])
        release(layout, position)
    return field


@kernel
def _count_in(field: _Field, s: int, row: Matrix, weight: Real, expected: Real) -> None:
    size = row.cols
    for i in range(size):
        left = conj(row[0, i]) * weight
        for j in range(i + 1):  # the inverse reads the lower triangle alone
            field.gram[s * size + i, j] += left * row[0, j] + expected * field.mean[s * size + i, j]


@unit
def _describe(
    sweep: Sweep,
    own: Matrix,
    turn: int,
    points: Matrix,
    anchors: Matrix,
    clearance: Real,
    bounds: Bounds,
    table: Matrix,
) -> None:
    """What does not depend on the channel."""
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
        crowding = bounds.min_distance**2 / maximum(nearest, 0.01 * bounds.min_distance**2)
        if box.right > box.left:
            depth = minimum(depth, minimum(point.real - box.left, box.right - point.real))
        if box.top > box.bottom:
            depth = minimum(depth, minimum(point.imag - box.bottom, box.top - point.imag))
        barred = where(crowding > most_crowded, crowding, zero)
        if bounds.reach < math.inf:
            barred += where(is_near(point, anchors[m, 0], bounds.reach, REACH_SLACK), zero, 200.0)
        table[g, _GAIN], table[g, _NOVELTY], table[g, _BARRED] = zero, zero, barred
        table[g, _CROWDING], table[g, _DEPTH] = crowding, 2.0 * depth


@unit
def _add_gains(sweep: Sweep, field: _Field, s: int, policy: Matrix, table: Matrix) -> None:
    """What a row h adds to log det, or takes from a weighted trace of R, in closed form."""
    size, zero, scale = field.H.cols, zero_of(policy), field.scale[s, 0]
    ridge = sweep.ridge * policy[0, c.RIDGE]
    ridge = minimum(maximum(ridge, 10 * RIDGE_RANGE[0] * scale), RIDGE_RANGE[1] * scale)
    inverse = shifted_inverse(copy(band(field.gram, s * size, size)), ridge)
    rows, weights = band(field.rows, s * table.rows, table.rows), empty(policy, size, 1)
    plain, share = 1.0 / trace(inverse), 1 / sweep.matrices
    for k in range(size):
        even = 1.0 / (size * inverse[k, k].real)
        weights[k, 0] = plain + policy[0, c.EVENNESS] * (even - plain)
        if sweep.model == c.BY_FIRST_USER:
            weights[k, 0] = zero if k else even * size
    solved = matmul(rows, inverse)
    for g in range(table.rows):
        quadratic = energy = zero
        for k in range(size):
            quadratic += (solved[g, k] * conj(rows[g, k])).real
            energy += abs2(solved[g, k]) * weights[k, 0]
        quadratic = maximum(quadratic, 0.0)
        rest = share / (1.0 + quadratic)
        table[g, _GAIN] += (
            share * log1p(quadratic) if sweep.model == c.BY_CAPACITY else energy * rest
        )
        table[g, _NOVELTY] += quadratic * rest


@unit
def _add_merits(
    sweep: Sweep,
    scene: Scene,
    value: Code,
    field: _Field,
    s: int,
    layout: Matrix,
    m: int,
    points: Matrix,
    table: Matrix,
) -> None:
    own, zero = side_of(scene.sizes, layout, sweep.side), zero_of(table)
    H, index = band(field.H, s * own.rows, own.rows), s * scene.sizes.matrices // sweep.matrices
    position = mark(layout)
    for g in range(points.rows):
        if any_lane(table[g, _BARRED] == 0.0):
            assign(band(H, m, 1), band(field.rows, s * points.rows + g, 1))
            own[m, 0], tuning = points[g, 0], (zero + 1.0, zero + 0.5)
            outputs = evaluate(value, scene, index, H.T if sweep.side else H, layout, tuning)
            table[g, _GAIN] += outputs[op.MERIT, 0] * (1 / sweep.matrices)
            release(layout, position)


@unit
def _choice(table: Matrix, policy: Matrix, progress: float, noise: float, draws: Matrix) -> Matrix:
    """The row [1, 1] with the best score."""
    zero = zero_of(table)
    top, shortfall, counted = zero - math.inf, zero, zero
    for g in range(table.rows):
        top = where((table[g, _BARRED] == 0.0) & (table[g, _GAIN] > top), table[g, _GAIN], top)
    lowest = where(top > -1e-3 * VIOLATED, zero - 1e-3 * VIOLATED, -math.inf)
    for g in range(table.rows):
        counts = (table[g, _BARRED] == 0.0) & (table[g, _GAIN] > lowest)
        shortfall += where(counts, top - table[g, _GAIN], zero)
        counted += where(counts, 1.0, zero)
    scale, score = counted / (shortfall + POWER_FLOOR), empty(table, table.rows, 1)
    for g in range(table.rows):
        table[g, _GAIN] = maximum((table[g, _GAIN] - top) * scale, -c.LOWEST_GAIN)
        turns = draws[0, 1] + g * draws[0, 2]
        score[g, 0] = table[g, _GAIN] + noise * (turns - rint(turns))
    for at in range(c.FIRST_WEIGHT, policy.cols, c.UNIT_WEIGHTS):
        w0, w1, w2, w3 = policy[0, at], policy[0, at + 1], policy[0, at + 2], policy[0, at + 3]
        w4, outward = policy[0, at + 4], policy[0, at + 8]
        bias = policy[0, at + 6] + progress * policy[0, at + 7]
        offset = bias + policy[0, at + 5]
        for g in range(table.rows):
            total = offset + w0 * table[g, _GAIN] + w1 * table[g, _POWER] + w2 * table[g, _NOVELTY]
            total += w3 * table[g, _CROWDING] + w4 * table[g, _DEPTH]
            score[g, 0] += outward * maximum(total, 0.0)
            offset = bias
    best, chosen = zero - math.inf, zero
    for g in range(table.rows):
        final = where(
            table[g, _BARRED] > 0.0, -c.FORBIDDEN * (1.0 + table[g, _BARRED]), score[g, 0]
        )
        best, chosen = where(final > best, final, best), where(final > best, g, chosen)
    return filled(table, chosen, 1, 1)


@kernel
def _take_row(target: Matrix, source: Matrix, chosen: Matrix) -> None:
    """In each lane, the row of the complex `source` that this lane has chosen."""
    into, given, size = numbers_of(target), numbers_of(source), 2 * source.cols
    for lane in range(WIDTH):
        begin = int(numbers_of(chosen)[lane]) * size
        for k in range(size):
            into[k * WIDTH + lane] = given[(begin + k) * WIDTH + lane]
