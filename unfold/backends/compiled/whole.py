"""Runs the programs of `WholeBuilder`: for each scenario it forms H, and runs a whole program."""

import math
from typing import Any

from unfold.backends.compiled.link import chain_rule, mixing_of, responses_of, side_of, vectors_of
from unfold.backends.compiled.scene import (
    Scene,
    Tuning,
    fill,
    fill_data,
    fill_state,
    is_finite,
    neutral_tuning,
)
from unfold.backends.compiler.instructions import Header, Output
from unfold.backends.machine.hand_written import execute
from unfold.backends.machine.interpreter import Code, field
from unfold.constants import SETTLED, SETTLING_ROUNDS
from unfold.kernels.caching import kernel, unit
from unfold.kernels.lanes.linalg import matmul
from unfold.kernels.lanes.making import assign, band, empty, filled
from unfold.kernels.lanes.matrix import Matrix, mark, release, view, zero_of
from unfold.kernels.lanes.numbers import Real, absolute, any_lane, where

_OBJECTIVE, _LARGEST, _SCORES = Output.OBJECTIVE.value, Output.LARGEST.value, Output.SCORES.value


@unit
def evaluate(
    code: Code, scene: Scene, index: int, H: Matrix, layout: Matrix, tuning: Tuning
) -> Matrix:
    """A program's outputs for one scenario, whose H has the first side along its rows."""
    H = H.T if scene.link.sizes.is_transposed else H
    slots = empty(scene.extras, field(code, Header.SLOTS), 1)
    assign(view(slots, zero_of(H), 0, H.rows, H.cols), H)
    fill(slots, field(code, Header.VARIABLES_SLOT), layout)
    fill_data(code, slots, scene, index)
    fill_state(code, slots, scene, index, tuning)
    return execute(code, slots)


@kernel
def _keep_state(scene: Scene, index: int, outputs: Matrix) -> None:
    for k in range(scene.state.cols):
        scene.state[index, k] = outputs[outputs.rows - scene.state.cols + k, 0]


@kernel
def _responses(scene: Scene, index: int, layout: Matrix, first: Any) -> tuple[Matrix, Matrix]:
    """Those of scenario `index`. They are the `first` scenario's if all have the same angles."""
    if index == 0 or scene.link.wavevectors[0].rows == scene.link.sizes.paths[0]:
        return first
    return responses_of(scene.link, index, layout)


@unit
def scores(
    code: Code, settle: Code, settles: bool, scene: Scene, layout: Matrix, count: int
) -> Matrix:
    """The first `count` outputs of `code`, with a row for each scenario. The state moves on.

    If it `settles`, that program is then repeated until each lane's objective stands still.
    """
    result, tuning = empty(scene.extras, scene.pool.scenarios, count), neutral_tuning(scene.extras)
    first, position = responses_of(scene.link, 0, layout), mark(layout)
    for index in range(result.rows):
        rows, cols = _responses(scene, index, layout, first)
        H = matmul(rows, mixing_of(scene.link, 0, index, cols))
        outputs = evaluate(code, scene, index, H, layout, tuning)
        _keep_state(scene, index, outputs)
        unsettled, kept = zero_of(result) == 0.0, mark(layout)
        for _ in range(SETTLING_ROUNDS if settles else 0):
            updated = evaluate(settle, scene, index, H, layout, tuning)
            before = outputs[_OBJECTIVE, 0]
            for k in range(outputs.rows):
                outputs[k, 0] = where(unsettled, updated[k, 0], outputs[k, 0])
            unsettled &= absolute(updated[_OBJECTIVE, 0] - before) > SETTLED * absolute(before)
            _keep_state(scene, index, outputs)
            release(layout, kept)
            if not any_lane(unsettled):
                break
        assign(band(result, index, 1), band(outputs, 0, count).T)
        release(layout, position)
    return result


@unit
def _gradient_at(
    code: Code, scene: Scene, index: int, layout: Matrix, tuning: Tuning, first: Any
) -> tuple[Matrix, Matrix]:
    """For one scenario, the outputs, and within them the gradient with its part through H added."""
    link, sizes, responses = scene.link, scene.link.sizes, _responses(scene, index, layout, first)
    mixed = mixing_of(link, 0, index, responses[1])
    H = matmul(responses[0], mixed)
    outputs = evaluate(code, scene, index, H, layout, tuning)
    by_H = view(outputs, zero_of(H), _SCORES, H.rows, H.cols)
    if sizes.is_transposed:
        by_H = view(outputs, zero_of(H), _SCORES, H.cols, H.rows).T
    gradient = band(outputs, _SCORES + field(code, Header.VARIABLES_SLOT), layout.rows)
    for side in range(sizes.sides):
        if side:
            by_H, mixed = by_H.T, mixing_of(link, 1, index, responses[0])
        vectors, points = vectors_of(link, side, index), side_of(sizes, layout, side)
        through_H = chain_rule(by_H, mixed, responses[side], vectors, points)
        own = side_of(sizes, gradient, side)
        for m in range(own.rows):
            own[m, 0] += through_H[m, 0]
    return outputs, gradient


@unit
def gradient(code: Code, scene: Scene, layout: Matrix, tuning: Tuning) -> tuple[Matrix, Real, Real]:
    """See `evaluator.gradient`. The scene's weights must be up to date."""
    zero, weights = zero_of(layout), scene.weights
    total, value, undefined = filled(layout, zero, layout.rows, 1), zero, zero
    first, position = responses_of(scene.link, 0, layout), mark(layout)
    for index in range(weights.rows):
        outputs, slopes = _gradient_at(code, scene, index, layout, tuning, first)
        _keep_state(scene, index, outputs)
        counts = is_finite(slopes)
        undefined += where(counts, zero, 1 / weights.rows)
        value += outputs[_OBJECTIVE, 0] * weights[index, 0]
        for k in range(total.rows):
            total[k, 0] += where(counts, slopes[k, 0] * weights[index, 0], 0.0)
        release(layout, position)
    return total, value, undefined


@unit
def worst_constraint(
    code: Code, scene: Scene, layout: Matrix, tuning: Tuning
) -> tuple[Matrix, Real]:
    """The gradient of the largest constraint of all scenarios, and its value."""
    steepest, largest = filled(layout, zero_of(layout), layout.rows, 1), zero_of(layout) - math.inf
    first, position = responses_of(scene.link, 0, layout), mark(layout)
    for index in range(scene.pool.scenarios):
        outputs, slopes = _gradient_at(code, scene, index, layout, tuning, first)
        worse = (outputs[_LARGEST, 0] > largest) & is_finite(slopes)
        largest = where(worse, outputs[_LARGEST, 0], largest)
        for k in range(layout.rows):
            steepest[k, 0] = where(worse, slopes[k, 0], steepest[k, 0])
        release(layout, position)
    return steepest, largest
