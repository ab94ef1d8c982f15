"""The channel matrices that share a layout, and a problem's programs run on all of them.

Twin of `problems.pooled`. A layout is one column with the first side's points above the second's.
"""

import math
from typing import Any, NamedTuple

from unfold.compiler import instructions as op
from unfold.constants import QUANTILE_SOFTNESS, SETTLED, SETTLING_ROUNDS
from unfold.kernels.caching import unit
from unfold.kernels.elementary import sigmoid
from unfold.kernels.lanes import Real, abs2, absolute, any_lane, maximum, minimum, sqrt, where
from unfold.kernels.linalg import matmul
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
    release,
    view,
    zero_of,
)
from unfold.kernels.propagation import chain_rule, mixing, response
from unfold.kernels.twins import execute


class Sizes(NamedTuple):
    """Of one channel."""

    antennas: tuple[int, int]  # the second is 0 if only one side moves
    paths: tuple[int, int]
    is_diagonal: bool
    is_transposed: bool  # the first side is tx
    matrices: int
    members: int
    rank: int  # of the member that counts, from the worst at 1; 0 for their mean


class Scene(NamedTuple):
    """Each matrix has a band of rows in each of these. All may share the wavevectors."""

    sizes: Sizes
    core: Matrix  # the first side's paths along the rows
    wavevectors: tuple[Matrix, Matrix]
    extras: Matrix  # a row each
    state: Matrix  # the resources so far, a row each


@kernel
def side_of(sizes: Sizes, layout: Matrix, side: int) -> Matrix:
    """One side's rows of a layout."""
    return band(layout, side * sizes.antennas[0], sizes.antennas[side])


@kernel
def vectors_of(scene: Scene, side: int, index: int) -> Matrix:
    """The wavevectors of one matrix."""
    vectors, paths = scene.wavevectors[side], scene.sizes.paths[side]
    return band(vectors, index * paths if vectors.rows > paths else 0, paths)


@kernel
def core_of(scene: Scene, side: int, index: int) -> Matrix:
    """The core of one matrix, with this side's paths along its rows."""
    core = band(scene.core, index * scene.sizes.paths[0], scene.sizes.paths[0])
    return core.T if side else core


@unit
def response_of(scene: Scene, side: int, index: int, layout: Matrix) -> Matrix:
    """[antennas, paths], without rows for a side that does not move."""
    return response(vectors_of(scene, side, index), side_of(scene.sizes, layout, side))


@unit
def mixing_of(scene: Scene, side: int, index: int, other_response: Matrix) -> Matrix:
    """What turns the response of an antenna of this side into its row."""
    core = core_of(scene, side, index)
    return mixing(core, scene.sizes.is_diagonal, other_response) if other_response.rows else core


@unit
def evaluate(
    code: Code, scene: Scene, index: int, H: Matrix, layout: Matrix, tuning: tuple[Real, Real]
) -> Matrix:
    """A program's outputs for one matrix, whose H has the first side along its rows."""
    H = H.T if scene.sizes.is_transposed else H
    slots, at = empty(scene.extras, code[op.SLOTS], 1), 2 * H.rows * H.cols
    assign(view(slots, zero_of(H), 0, H.rows, H.cols), H)
    assign(view(slots, zero_of(H), at, layout.rows, 1), layout)
    at += 2 * layout.rows
    slots[at, 0], slots[at + 1, 0] = tuning
    at += 2
    for given in (scene.extras, scene.state):
        for k in range(given.cols):
            slots[at + k, 0] = given[index, k]
        at += given.cols
    return execute(code, slots)


@kernel
def _keep_state(scene: Scene, index: int, outputs: Matrix) -> None:
    for k in range(scene.state.cols):
        scene.state[index, k] = outputs[outputs.rows - scene.state.cols + k, 0]


@kernel
def _responses(scene: Scene, index: int, layout: Matrix, first: Any) -> tuple[Matrix, Matrix]:
    """Both sides' responses, which are those of the `first` matrix if all share them."""
    if index == 0 or scene.wavevectors[0].rows == scene.sizes.paths[0]:
        return first
    return response_of(scene, 0, index, layout), response_of(scene, 1, index, layout)


@unit
def scores(code: Code, settle: Code, scene: Scene, layout: Matrix, resources: Matrix) -> Matrix:
    """[matrices, SCORES]. The state is updated, by `settle` too unless that has no slots.

    The first matrix's resources go into the column `resources`, as far as it has room.
    """
    zero = zero_of(scene.extras)
    result = empty(scene.extras, scene.sizes.matrices, op.SCORES)
    first = response_of(scene, 0, 0, layout), response_of(scene, 1, 0, layout)
    position = mark(layout)
    for index in range(result.rows):
        rows, cols = _responses(scene, index, layout, first)
        H = matmul(rows, mixing_of(scene, 0, index, cols))
        outputs = evaluate(code, scene, index, H, layout, (zero + 1.0, zero + 0.5))
        _keep_state(scene, index, outputs)
        unsettled, kept = zero == 0.0, mark(layout)
        for _ in range(SETTLING_ROUNDS if settle[op.SLOTS] else 0):
            updated = evaluate(settle, scene, index, H, layout, (zero + 1.0, zero + 0.5))
            before = outputs[op.OBJECTIVE, 0]
            for k in range(outputs.rows):
                outputs[k, 0] = where(unsettled, updated[k, 0], outputs[k, 0])
            unsettled &= absolute(updated[op.OBJECTIVE, 0] - before) > SETTLED * absolute(before)
            _keep_state(scene, index, outputs)
            release(layout, kept)
            if not any_lane(unsettled):
                break
        assign(band(result, index, 1), band(outputs, 0, op.SCORES).T)
        if index == 0:
            assign(resources, band(outputs, op.SCORES, resources.rows))
        release(layout, position)
    return result


@unit
def slopes(
    code: Code, scene: Scene, layout: Matrix, tuning: tuple[Real, Real], weights: Matrix
) -> tuple[Matrix, Real]:
    """The gradient in the layout, and the largest constraint or the share of undefined gradients.

    With `weights` [matrices, 1] it is their weighted sum. Without rows there, `code` gives
    constraints, and the matrix with the largest one decides.
    """
    sizes, zero, like = scene.sizes, zero_of(weights), zero_of(layout)
    total, figure = filled(layout, like, layout.rows, 1), zero if weights.rows else zero - math.inf
    first = response_of(scene, 0, 0, layout), response_of(scene, 1, 0, layout)
    position = mark(layout)
    for index in range(sizes.matrices):
        responses = _responses(scene, index, layout, first)
        mixed = mixing_of(scene, 0, index, responses[1])
        H = matmul(responses[0], mixed)
        outputs = evaluate(code, scene, index, H, layout, tuning)
        by_H = view(outputs, like, op.SCORES, H.rows, H.cols)
        if sizes.is_transposed:
            by_H = view(outputs, like, op.SCORES, H.cols, H.rows).T
        gradient = view(outputs, like, op.SCORES + 2 * H.rows * H.cols, layout.rows, 1)
        size = zero
        for side in range(2 if sizes.antennas[1] else 1):
            if side:
                by_H, mixed = by_H.T, mixing_of(scene, 1, index, responses[0])
            vectors, points = vectors_of(scene, side, index), side_of(sizes, layout, side)
            through_H = chain_rule(by_H, mixed, responses[side], vectors, points)
            own = side_of(sizes, gradient, side)
            for m in range(own.rows):
                own[m, 0] += through_H[m, 0]
                size += abs2(own[m, 0] * 0.0)
        if weights.rows:
            _keep_state(scene, index, outputs)
            figure += where(size == 0.0, zero, 1 / sizes.matrices)
            for m in range(total.rows):
                total[m, 0] += where(size == 0.0, gradient[m, 0] * weights[index, 0], 0.0)
        else:
            worse = (outputs[op.LARGEST, 0] > figure) & (size == 0.0)
            figure = where(worse, outputs[op.LARGEST, 0], figure)
            for m in range(total.rows):
                total[m, 0] = where(worse, gradient[m, 0], total[m, 0])
        release(layout, position)
    return total, figure


@kernel
def _by_member(sizes: Sizes, values: Matrix, col: int, sign: float) -> Matrix:
    means, each = filled(values, zero_of(values), sizes.members, 1), values.rows // sizes.members
    for index in range(values.rows):
        means[index // each, 0] += values[index, col] * (sign / each)
    return means


@unit
def pooled(sizes: Sizes, values: Matrix, col: int, sign: float) -> Real:
    """The mean or the quantile of sign values[:, col], times that sign."""
    means, total = _by_member(sizes, values, col, sign), zero_of(values)
    low = high = means[0, 0]
    for k in range(means.rows):
        total += means[k, 0] * (1 / means.rows)
        low, high = minimum(low, means[k, 0]), maximum(high, means[k, 0])
    if sizes.rank == 0:
        return sign * total
    # Bisection, with both ends moved on to values that occur.
    for _ in range(200):
        if not any_lane((low < high) & (0.0 * total == 0.0)):
            break
        middle, count, below, above = 0.5 * (low + high), zero_of(values), low, high
        middle = where(middle < high, middle, low)
        for k in range(means.rows):
            under = means[k, 0] <= middle
            count += where(under, 1.0, zero_of(values))
            below = where(under, maximum(below, means[k, 0]), below)
            above = where(under, above, minimum(above, means[k, 0]))
        low, high = where(count < sizes.rank, above, low), where(count < sizes.rank, high, below)
    return sign * low + 0.0 * total


@unit
def pull_weights(value: Code, nothing: Code, scene: Scene, layout: Matrix) -> Matrix:
    """How much each matrix [matrices, 1] counts in a step."""
    sizes, zero = scene.sizes, zero_of(scene.extras)
    weights = filled(scene.extras, zero + 1 / sizes.matrices, sizes.matrices, 1)
    if sizes.rank == 0:
        return weights
    apart = Scene(sizes, scene.core, scene.wavevectors, scene.extras, copy(scene.state))
    values = scores(value, nothing, apart, layout, empty(weights, 0, 1))
    means, level = _by_member(sizes, values, op.MERIT, 1.0), pooled(sizes, values, op.MERIT, 1.0)
    mean = variance = total = zero
    for k in range(means.rows):
        mean += means[k, 0] * (1 / means.rows)
    for k in range(means.rows):
        variance += (means[k, 0] - mean) * (means[k, 0] - mean) * (1 / means.rows)
    for index in range(weights.rows):
        gap = level - means[index * means.rows // weights.rows, 0]
        weights[index, 0] = sigmoid(gap / (QUANTILE_SOFTNESS * sqrt(variance) + 1e-12))
        total += weights[index, 0]
    for index in range(weights.rows):
        weights[index, 0] = weights[index, 0] / total
    return weights
