"""A placement layer on a built-in link. Twin of `solvers.network.placement`."""

from typing import NamedTuple

from unfold.backends.compiled.choice import (
    BARRED,
    COLUMNS,
    FIRST_CUE,
    GAIN,
    SECOND_CUE,
    VIOLATION,
    Sweep,
    best_point,
    describe,
    normalise,
    rank_by_violation,
    take_row,
)
from unfold.backends.compiled.propagation import response
from unfold.backends.compiled.regions import Bounds
from unfold.backends.compiled.scene import (
    Scene,
    evaluate,
    mixing_of,
    response_of,
    side_of,
    vectors_of,
)
from unfold.backends.compiler.instructions import Output
from unfold.backends.machine.interpreter import Code
from unfold.constants import POWER_FLOOR, RIDGE_RANGE
from unfold.kernels.caching import unit
from unfold.kernels.lanes.elementary import log1p
from unfold.kernels.lanes.linalg import hermitian_product, matmul, shifted_inverse, trace, whitener
from unfold.kernels.lanes.matrix import (
    Matrix,
    assign,
    band,
    copy,
    empty,
    entries_of,
    filled,
    kernel,
    mark,
    release,
    zero_of,
)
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
    table = filled(policy, zero, points.rows, COLUMNS)
    field = _survey(sweep, scene, layout, points, policy, table)
    others, position = field.H.cols, mark(layout)
    for turn in range(sweep.length):
        m = (sweep.first + turn) % own.rows
        points[0, 0] = own[m, 0]
        describe(sweep, own, turn, points, anchors, policy[0, c.CLEARANCE], bounds, table)
        table[0, BARRED], table[0, FIRST_CUE] = table[0, BARRED] + draws[m, 0], zero
        for s in range(sweep.matrices):
            old = band(field.H, s * own.rows + m, 1)
            assign(band(field.rows, s * points.rows, 1), old)
            for k in range(others):
                table[0, FIRST_CUE] += abs2(old[0, k]) * _power_unit(field, s, own.rows)
            if sweep.model == c.BY_OBJECTIVE:
                _add_merits(sweep, scene, value, field, s, layout, m, points, table)
            else:
                _count_in(field, s, old, -policy[0, c.MEMORY], -_unknown(policy))
                _add_gains(sweep, field, s, policy, table)
        if sweep.model == c.BY_OBJECTIVE:
            rank_by_violation(table)
        normalise(table)
        chosen = best_point(sweep, table, policy, turn, own.rows, band(draws, m, 1))
        take_row(band(own, m, 1), points, chosen)
        for s in range(sweep.matrices):
            new = band(field.H, s * own.rows + m, 1)
            take_row(new, band(field.rows, s * points.rows, points.rows), chosen)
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
        rows = matmul(at_points, mixed)
        H = matmul(response_of(scene, sweep.side, index, layout), mixed)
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
def _add_gains(sweep: Sweep, field: _Field, s: int, policy: Matrix, table: Matrix) -> None:
    """What a row h adds to log det, or takes from a weighted trace of R, in closed form."""
    size, zero, scale = field.H.cols, zero_of(policy), field.scale[s, 0]
    ridge = sweep.ridge * policy[0, c.RIDGE]
    ridge = minimum(maximum(ridge, 10 * RIDGE_RANGE[0] * scale), RIDGE_RANGE[1] * scale)
    gram, share = copy(band(field.gram, s * size, size)), 1 / sweep.matrices
    rows, weights = band(field.rows, s * table.rows, table.rows), empty(policy, size, 1)
    if sweep.model == c.BY_CAPACITY:
        forms = _forms(rows, whitener(gram, ridge), band(weights, 0, 0))
    else:
        inverse = shifted_inverse(gram, ridge)
        plain = 1.0 / trace(inverse)
        for k in range(size):
            even = 1.0 / (size * inverse[k, k].real)
            weights[k, 0] = plain + policy[0, c.EVENNESS] * (even - plain)
            if sweep.model == c.BY_FIRST_USER:
                weights[k, 0] = zero if k else even * size
        forms = _forms(rows, inverse, weights)
    for g in range(table.rows):
        quadratic = maximum(forms[g, 0].real, 0.0)
        rest = share / (1.0 + quadratic)
        table[g, GAIN] += (
            share * log1p(quadratic) if sweep.model == c.BY_CAPACITY else forms[g, 0].imag * rest
        )
        table[g, SECOND_CUE] += quadratic * rest


@unit
def _forms(rows: Matrix, matrix: Matrix, weights: Matrix) -> Matrix:
    """For each row h, h R h^H + j sum_k w_k |(h R)_k|^2, where `matrix` is R.

    Without `weights` it is R's `whitener`, which halves the work, and only the real part is found.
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
            for j in range(size if weights.rows else k + 1):
                entry = by[j * size + k]
                a, b = a + h[p + j] * entry, b + h[q + j] * entry
                d, e = d + h[r + j] * entry, e + h[s + j] * entry
            if weights.rows:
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
        if any_lane(table[g, BARRED] == 0.0):
            assign(band(H, m, 1), band(field.rows, s * points.rows + g, 1))
            own[m, 0], tuning = points[g, 0], (zero + 1.0, zero + 0.5)
            outputs = evaluate(value, scene, index, H.T if sweep.side else H, layout, tuning)
            table[g, GAIN] += outputs[Output.QUALITY.value, 0] * (1 / sweep.matrices)
            table[g, VIOLATION] = maximum(table[g, VIOLATION], outputs[Output.LARGEST.value, 0])
            release(layout, position)
