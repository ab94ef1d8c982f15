"""The channel matrices that share a layout, and a model's programs run on all of them.

Twin of `problems.pooled`. A layout is the real column of all variables. On a built-in link these
are its one or two sides; without one, H has no entries.
"""

import math
from typing import Any, NamedTuple

from unfold.backends.compiled.propagation import chain_rule, mixing, response
from unfold.backends.compiler.instructions import Header, Output, Segment, own_gradient_segment
from unfold.backends.machine.interpreter import Code, field, output, run_segments
from unfold.backends.machine.twins import execute
from unfold.constants import QUANTILE_SOFTNESS, SETTLED, SETTLING_ROUNDS
from unfold.kernels.caching import unit
from unfold.kernels.lanes.elementary import sigmoid
from unfold.kernels.lanes.linalg import matmul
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
    view,
    zero_of,
)
from unfold.kernels.lanes.numbers import (
    Real,
    absolute,
    any_lane,
    complex_from,
    maximum,
    minimum,
    sqrt,
    where,
)

Tuning = tuple[Real, Real]  # `smoothing` and `blend`
_OBJECTIVE, _LARGEST, _QUALITY = Output.OBJECTIVE.value, Output.LARGEST.value, Output.QUALITY.value
_SCORES = Output.SCORES.value


class Sizes(NamedTuple):
    """Of one channel."""

    antennas: tuple[int, int]  # of the built-in link's sides; 0 for one that does not move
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
    slots: Matrix  # of a segmented program, which keep their values from run to run


@kernel
def has_link(scene: Scene) -> bool:
    """Whether H is built in."""
    return scene.sizes.antennas[0] > 0


@kernel
def side_of(sizes: Sizes, layout: Matrix, side: int) -> Matrix:
    """One side's points x + j z, as a view."""
    like = complex_from(zero_of(layout), zero_of(layout))
    return view(layout, like, 2 * side * sizes.antennas[0], sizes.antennas[side], 1)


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
    code: Code, scene: Scene, index: int, H: Matrix, layout: Matrix, tuning: Tuning
) -> Matrix:
    """A program's outputs for one matrix, whose H has the first side along its rows."""
    H = H.T if scene.sizes.is_transposed else H
    slots = empty(scene.extras, field(code, Header.SLOTS), 1)
    assign(view(slots, zero_of(H), 0, H.rows, H.cols), H)
    _fill(slots, field(code, Header.DATA_SLOT), band(scene.extras, index, 1))
    _fill_changing(code, slots, layout, tuning, band(scene.state, index, 1))
    return execute(code, slots)


@kernel
def _fill(slots: Matrix, at: int, values: Matrix) -> None:
    for k in range(values.rows * values.cols):
        entries_of(slots)[at + k] = entries_of(values)[k]


@kernel
def _fill_changing(
    code: Code, slots: Matrix, layout: Matrix, tuning: Tuning, state: Matrix
) -> None:
    at = field(code, Header.TUNING_SLOT)
    slots[at, 0], slots[at + 1, 0] = tuning
    _fill(slots, field(code, Header.VARIABLES_SLOT), layout)
    _fill(slots, field(code, Header.STATE_SLOT), state)


@kernel
def run_once(code: Code, scene: Scene) -> None:
    """The part of a segmented program that depends on the data alone."""
    _fill(scene.slots, field(code, Header.DATA_SLOT), scene.extras)
    run_segments(code, scene.slots, Segment.ONCE.value, Segment.FREE.value)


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

    Each matrix's resources go into a row of `resources`, unless that has no rows.
    """
    zero = zero_of(scene.extras)
    result = empty(scene.extras, scene.sizes.matrices, _SCORES)
    first = response_of(scene, 0, 0, layout), response_of(scene, 1, 0, layout)
    position = mark(layout)
    for index in range(result.rows):
        rows, cols = _responses(scene, index, layout, first)
        H = matmul(rows, mixing_of(scene, 0, index, cols))
        outputs = evaluate(code, scene, index, H, layout, (zero + 1.0, zero + 0.5))
        _keep_state(scene, index, outputs)
        unsettled, kept = zero == 0.0, mark(layout)
        for _ in range(SETTLING_ROUNDS if field(settle, Header.SLOTS) else 0):
            updated = evaluate(settle, scene, index, H, layout, (zero + 1.0, zero + 0.5))
            before = outputs[_OBJECTIVE, 0]
            for k in range(outputs.rows):
                outputs[k, 0] = where(unsettled, updated[k, 0], outputs[k, 0])
            unsettled &= absolute(updated[_OBJECTIVE, 0] - before) > SETTLED * absolute(before)
            _keep_state(scene, index, outputs)
            release(layout, kept)
            if not any_lane(unsettled):
                break
        assign(band(result, index, 1), band(outputs, 0, _SCORES).T)
        if resources.rows:
            assign(band(resources, index, 1), band(outputs, _SCORES, resources.cols).T)
        release(layout, position)
    return result


@unit
def _gradient_at(
    code: Code, scene: Scene, index: int, layout: Matrix, tuning: Tuning, first: Any
) -> tuple[Matrix, Matrix]:
    """For one matrix, the outputs, and within them the gradient with its part through H added."""
    sizes, responses = scene.sizes, _responses(scene, index, layout, first)
    mixed = mixing_of(scene, 0, index, responses[1])
    H = matmul(responses[0], mixed)
    outputs = evaluate(code, scene, index, H, layout, tuning)
    by_H = view(outputs, zero_of(H), _SCORES, H.rows, H.cols)
    if sizes.is_transposed:
        by_H = view(outputs, zero_of(H), _SCORES, H.cols, H.rows).T
    gradient = band(outputs, _SCORES + field(code, Header.VARIABLES_SLOT), layout.rows)
    for side in range(2 if sizes.antennas[1] else 1):
        if side:
            by_H, mixed = by_H.T, mixing_of(scene, 1, index, responses[0])
        vectors, points = vectors_of(scene, side, index), side_of(sizes, layout, side)
        through_H = chain_rule(by_H, mixed, responses[side], vectors, points)
        own = side_of(sizes, gradient, side)
        for m in range(own.rows):
            own[m, 0] += through_H[m, 0]
    return outputs, gradient


@kernel
def _is_finite(column: Matrix) -> Any:
    total = zero_of(column)
    for k in range(column.rows):
        total += entries_of(column)[k]
    return 0.0 * total == 0.0


@unit
def descent(
    code: Code, scene: Scene, layout: Matrix, tuning: Tuning, weights: Matrix
) -> tuple[Matrix, Real, Real]:
    """The gradient and the value, summed with `weights` [matrices, 1], and the share of the
    gradients that were not finite and were left out. The state moves on."""
    zero = zero_of(layout)
    if not has_link(scene):
        return _segmented_descent(code, scene, layout, tuning)
    total, value, undefined = filled(layout, zero, layout.rows, 1), zero, zero
    first = response_of(scene, 0, 0, layout), response_of(scene, 1, 0, layout)
    position = mark(layout)
    for index in range(scene.sizes.matrices):
        outputs, gradient = _gradient_at(code, scene, index, layout, tuning, first)
        _keep_state(scene, index, outputs)
        is_finite = _is_finite(gradient)
        undefined += where(is_finite, zero, 1 / scene.sizes.matrices)
        value += outputs[_OBJECTIVE, 0] * weights[index, 0]
        for k in range(total.rows):
            total[k, 0] += where(is_finite, gradient[k, 0] * weights[index, 0], 0.0)
        release(layout, position)
    return total, value, undefined


@kernel
def _segmented_descent(
    code: Code, scene: Scene, layout: Matrix, tuning: Tuning
) -> tuple[Matrix, Real, Real]:
    slots = scene.slots
    elements = field(code, Header.ELEMENTS)
    gradient = empty(layout, layout.rows, 1)
    _fill_changing(code, slots, layout, tuning, scene.state)
    run_segments(code, slots, Segment.FREE.value, own_gradient_segment(elements, elements))
    for k in range(layout.rows):
        entries_of(gradient)[k] = output(code, slots, _SCORES + k)
    for k in range(scene.state.cols):
        scene.state[0, k] = output(code, slots, _SCORES + layout.rows + k)
    is_finite = _is_finite(gradient)
    for k in range(layout.rows if any_lane(~is_finite) else 0):
        gradient[k, 0] = where(is_finite, gradient[k, 0], 0.0)
    return gradient, output(code, slots, _OBJECTIVE), where(is_finite, zero_of(layout), 1.0)


@unit
def worst_constraint(
    code: Code, scene: Scene, layout: Matrix, tuning: Tuning
) -> tuple[Matrix, Real]:
    """The gradient of the largest constraint of all matrices, and its value."""
    steepest, largest = filled(layout, zero_of(layout), layout.rows, 1), zero_of(layout) - math.inf
    first = response_of(scene, 0, 0, layout), response_of(scene, 1, 0, layout)
    position = mark(layout)
    for index in range(scene.sizes.matrices):
        outputs, gradient = _gradient_at(code, scene, index, layout, tuning, first)
        worse = (outputs[_LARGEST, 0] > largest) & _is_finite(gradient)
        largest = where(worse, outputs[_LARGEST, 0], largest)
        for k in range(layout.rows):
            steepest[k, 0] = where(worse, gradient[k, 0], steepest[k, 0])
        release(layout, position)
    return steepest, largest


@kernel
def largest_in(values: Matrix) -> Real:
    """The largest constraint of all matrices, from `scores`."""
    largest = values[0, _LARGEST]
    for index in range(values.rows):
        largest = maximum(values[index, _LARGEST], largest)
    return largest


@kernel
def apart(scene: Scene) -> Scene:
    """With a copy of the state."""
    return Scene(
        scene.sizes, scene.core, scene.wavevectors, scene.extras, copy(scene.state), scene.slots
    )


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
    values = scores(value, nothing, apart(scene), layout, empty(weights, 0, 1))
    means, level = _by_member(sizes, values, _QUALITY, 1.0), pooled(sizes, values, _QUALITY, 1.0)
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
