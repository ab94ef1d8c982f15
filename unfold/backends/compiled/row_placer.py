"""The placer that scores a point by its row of a built-in H. Twin of `network.row_placer`."""

from typing import NamedTuple

from unfold.backends.compiled.choice import (
    BARRED,
    COLUMNS,
    FIRST_CUE,
    GAIN,
    SECOND_CUE,
    VIOLATION,
    Chooser,
    best_point,
    describe,
    normalise,
    rank_by_violation,
    take_row,
)
from unfold.backends.compiled.evaluator import Evaluator, value_with
from unfold.backends.compiled.link import mixing_of, response, responses_of, side_of, vectors_of
from unfold.backends.compiled.regions import Bounds
from unfold.backends.compiled.scene import Scene
from unfold.backends.compiler.instructions import Output
from unfold.constants import PLACEMENT_RIDGE_RANGE, POWER_FLOOR
from unfold.kernels.caching import kernel, lazy_unit, unit
from unfold.kernels.lanes.elementary import log1p
from unfold.kernels.lanes.linalg import hermitian_product, matmul, shifted_inverse, trace, whitener
from unfold.kernels.lanes.making import assign, band, copy, empty, filled
from unfold.kernels.lanes.matrix import Matrix, entries_of, mark, release, zero_of
from unfold.kernels.lanes.numbers import (
    Complex,
    Real,
    abs2,
    any_lane,
    complex_from,
    conj,
    maximum,
    minimum,
)
from unfold.network import coefficients as c
from unfold.network.visit import Ranking, Visit


class _Field(NamedTuple):
    """For each scenario, a band of rows in each of these."""

    rows: Matrix  # of H at each point
    H: Matrix
    gram: Matrix  # of all antennas, some counted by their expectation
    mean: Matrix  # the expected h^H h
    scale: Matrix  # the mean eigenvalue that the Gram matrix is expected to have


@lazy_unit
def place_by_rows(
    chooser: Chooser,
    evaluator: Evaluator,
    layout: Matrix,
    points: Matrix,
    anchors: Matrix,
    bounds: Bounds,
) -> None:
    """Move the visited antennas to some of `points` [1 + sites, 1], whose row 0 is overwritten."""
    visit, policy, scene = chooser.visit, chooser.policy, evaluator.scene
    own, zero = side_of(scene.link.sizes, layout, visit.variable), zero_of(policy)
    table = filled(policy, zero, points.rows, COLUMNS)
    field = _survey(visit, scene, layout, points, policy, table)
    others, position = field.H.cols, mark(layout)
    for turn in range(visit.length):
        m = (visit.first + turn) % own.rows
        points[0, 0] = own[m, 0]
        describe(chooser, own, turn, points, anchors, bounds, table)
        table[0, BARRED], table[0, FIRST_CUE] = table[0, BARRED] + chooser.draws[m, 0], zero
        for s in range(visit.placing.scenarios):
            old = band(field.H, s * own.rows + m, 1)
            assign(band(field.rows, s * points.rows, 1), old)
            for k in range(others):
                table[0, FIRST_CUE] += abs2(old[0, k]) * _power_unit(field, s, own.rows)
            if visit.placing.ranking == Ranking.METRIC:
                _add_qualities(visit, evaluator, field, s, layout, m, points, table)
            else:
                _count_in(field, s, old, -policy[0, c.MEMORY], -_unknown(policy))
                _add_gains(visit, field, s, policy, table)
        if visit.placing.ranking == Ranking.METRIC:
            rank_by_violation(table)
        normalise(table)
        chosen = best_point(chooser, table, turn)
        take_row(band(own, m, 1), points, chosen)
        for s in range(visit.placing.scenarios):
            new = band(field.H, s * own.rows + m, 1)
            take_row(new, band(field.rows, s * points.rows, points.rows), chosen)
            _count_in(field, s, new, zero + 1.0, zero)
        release(layout, position)


@kernel
def _unknown(policy: Matrix) -> Real:
    """How much an antenna that is still to be placed counts as the mean row."""
    return (1.0 - policy[0, c.MEMORY]) * policy[0, c.PRIOR]


@kernel
def _power_unit(field: _Field, s: int, antennas: int) -> Real:
    return antennas / (field.scale.rows * field.H.cols) / field.scale[s, 0]


@unit
def _survey(
    visit: Visit, scene: Scene, layout: Matrix, points: Matrix, policy: Matrix, table: Matrix
) -> _Field:
    """The field before the first turn. The sites' powers go into `table`."""
    link, side, zero, count = scene.link, visit.variable, zero_of(policy), visit.placing.scenarios
    own = side_of(link.sizes, layout, side)
    others = link.sizes.antennas[1 - side] if link.sizes.sides == 2 else link.core.cols
    field = _Field(
        empty(points, count * points.rows, others),
        empty(points, count * own.rows, others),
        filled(points, zero_of(points), count * others, others),
        empty(points, count * others, others),
        empty(policy, count, 1),
    )
    points[0, 0] = own[0, 0]
    same_angles = link.wavevectors[0].rows == link.sizes.paths[0]
    first, position = response(vectors_of(link, side, 0), points), mark(layout)
    for s in range(count):
        index = s * scene.pool.scenarios // count
        responses = responses_of(link, index, layout)
        mixed = mixing_of(link, side, index, responses[1 - side])
        is_first = same_angles or s == 0
        at_points = first if is_first else response(vectors_of(link, side, index), points)
        rows, H = matmul(at_points, mixed), matmul(responses[side], mixed)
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
                table[g, FIRST_CUE] += abs2(rows[g, k]) * unit_power
        for turn in range(own.rows):
            row = band(H, (visit.first + turn) % own.rows, 1)
            if turn < visit.length:
                _count_in(field, s, row, policy[0, c.MEMORY], _unknown(policy))
            else:
                _count_in(field, s, row, zero + 1.0, zero)
        release(layout, position)
    return field


@kernel
def _count_in(field: _Field, s: int, row: Matrix, weight: Real, expected: Real) -> None:
    """Add `weight` times h^H h of this row, and `expected` times its mean, to the Gram matrix."""
    size = row.cols
    for i in range(size):
        left = conj(row[0, i]) * weight
        for j in range(i + 1):  # the inverse reads the lower triangle alone
            field.gram[s * size + i, j] += left * row[0, j] + expected * field.mean[s * size + i, j]


@unit
def _add_gains(visit: Visit, field: _Field, s: int, policy: Matrix, table: Matrix) -> None:
    """What a row h adds to log det, or takes from a weighted trace of R, in closed form."""
    size, zero, scale = field.H.cols, zero_of(policy), field.scale[s, 0]
    ridge = visit.placing.ridge * policy[0, c.RIDGE]
    least, most = PLACEMENT_RIDGE_RANGE
    ridge = minimum(maximum(ridge, least * scale), most * scale)
    gram, share = copy(band(field.gram, s * size, size)), 1 / visit.placing.scenarios
    rows, weights = band(field.rows, s * table.rows, table.rows), empty(policy, size, 1)
    if visit.placing.ranking == Ranking.CAPACITY:
        forms = _forms(rows, whitener(gram, ridge), weights, False)
    else:
        inverse = shifted_inverse(gram, ridge)
        plain = 1.0 / trace(inverse)
        for k in range(size):
            even = 1.0 / (size * inverse[k, k].real)
            weights[k, 0] = plain + policy[0, c.EVENNESS] * (even - plain)
            if visit.placing.ranking == Ranking.FIRST_USER:
                weights[k, 0] = zero if k else even * size
        forms = _forms(rows, inverse, weights, True)
    for g in range(table.rows):
        quadratic = maximum(forms[g, 0].real, 0.0)
        rest = share / (1.0 + quadratic)
        if visit.placing.ranking == Ranking.CAPACITY:
            table[g, GAIN] += share * log1p(quadratic)
        else:
            table[g, GAIN] += forms[g, 0].imag * rest
        table[g, SECOND_CUE] += quadratic * rest


@unit
def _forms(rows: Matrix, matrix: Matrix, weights: Matrix, is_weighted: bool) -> Matrix:
    """For each row h, h R h^H + j sum_k w_k |(h R)_k|^2, where `matrix` is R.

    Unless it `is_weighted`, only the real part is found, from R's `whitener` with half the work.
    Four rows at a time share each load of the matrix, and their products are never stored.
    """
    size, last, zero = rows.cols, rows.rows - 1, zero_of(rows)
    forms, h, by = empty(rows, rows.rows, 1), entries_of(rows), entries_of(matrix)
    for g in range(0, rows.rows, 4):
        at = g, min(g + 1, last), min(g + 2, last), min(g + 3, last)
        p, q, r, s = at[0] * size, at[1] * size, at[2] * size, at[3] * size
        first = second = third = fourth = zero
        for k in range(size):
            a = b = d = e = zero
            for j in range(size if is_weighted else k + 1):
                entry = by[j * size + k]
                a, b = a + h[p + j] * entry, b + h[q + j] * entry
                d, e = d + h[r + j] * entry, e + h[s + j] * entry
            if is_weighted:
                first += _terms(a, h[p + k], weights[k, 0])
                second += _terms(b, h[q + k], weights[k, 0])
                third += _terms(d, h[r + k], weights[k, 0])
                fourth += _terms(e, h[s + k], weights[k, 0])
            else:
                first, second = first + abs2(a), second + abs2(b)
                third, fourth = third + abs2(d), fourth + abs2(e)
        forms[at[0], 0], forms[at[1], 0] = first, second
        forms[at[2], 0], forms[at[3], 0] = third, fourth
    return forms


@kernel
def _terms(solved: Complex, entry: Complex, weight: Real) -> Complex:
    return complex_from((solved * conj(entry)).real, abs2(solved) * weight)


@lazy_unit
def _add_qualities(
    visit: Visit,
    evaluator: Evaluator,
    field: _Field,
    s: int,
    layout: Matrix,
    m: int,
    points: Matrix,
    table: Matrix,
) -> None:
    """The metric's quality and the violation in scenario `s`, with antenna `m` at each point."""
    own = side_of(evaluator.scene.link.sizes, layout, visit.variable)
    H = band(field.H, s * own.rows, own.rows)
    index = s * evaluator.scene.pool.scenarios // visit.placing.scenarios
    position = mark(layout)
    for g in range(points.rows):
        if any_lane(table[g, BARRED] == 0.0):
            assign(band(H, m, 1), band(field.rows, s * points.rows + g, 1))
            own[m, 0] = points[g, 0]
            outputs = value_with(evaluator, index, H.T if visit.variable else H, layout)
            table[g, GAIN] += outputs[Output.QUALITY.value, 0] * (1 / visit.placing.scenarios)
            table[g, VIOLATION] = maximum(table[g, VIOLATION], outputs[Output.LARGEST.value, 0])
            release(layout, position)
