"""The data of the channels that are in the lanes, and how it gets into a program's input slots."""

from typing import Any, NamedTuple

from unfold.backends.compiled.link import Link
from unfold.backends.compiled.pool import PoolSizes
from unfold.backends.compiler.instructions import Header
from unfold.backends.machine.interpreter import Code, field
from unfold.constants import NEUTRAL_TUNING
from unfold.kernels.caching import kernel
from unfold.kernels.lanes.exchange import Array
from unfold.kernels.lanes.making import band, copy
from unfold.kernels.lanes.matrix import Matrix, entries_of, zero_of
from unfold.kernels.lanes.numbers import Real

Tuning = tuple[Real, Real]  # the learned `smoothing` and `blend`


class Scene(NamedTuple):
    """In float32 for steps, or in float64 for scores. The matrices have a row for each scenario."""

    pool: PoolSizes
    link: Link
    extras: Matrix
    state: Matrix  # its resources or multipliers so far
    weights: Matrix  # how much its gradient counts
    slots: Matrix  # those of a segmented direction, which keep their values between runs
    variables: Array  # of the `Table`


@kernel
def with_own_state(scene: Scene) -> Scene:
    """For a try that is to leave no trace."""
    pool, link, extras, state, weights, slots, variables = scene
    return Scene(pool, link, extras, copy(state), weights, slots, variables)


@kernel
def neutral_tuning(like: Matrix) -> Tuning:
    """For a program that does not read it."""
    return zero_of(like) + NEUTRAL_TUNING[0], zero_of(like) + NEUTRAL_TUNING[1]


@kernel
def fill(slots: Matrix, at: int, values: Matrix) -> None:
    """Copy all `values` into the slots from `at` on."""
    for k in range(values.rows * values.cols):
        entries_of(slots)[at + k] = entries_of(values)[k]


@kernel
def fill_data(code: Code, slots: Matrix, scene: Scene, index: int) -> None:
    """Those of scenario `index`."""
    fill(slots, field(code, Header.DATA_SLOT), band(scene.extras, index, 1))


@kernel
def fill_state(code: Code, slots: Matrix, scene: Scene, index: int, tuning: Tuning) -> None:
    """That of scenario `index`, and the tuning."""
    at = field(code, Header.TUNING_SLOT)
    slots[at, 0], slots[at + 1, 0] = tuning
    fill(slots, field(code, Header.STATE_SLOT), band(scene.state, index, 1))


@kernel
def is_finite(column: Matrix) -> Any:
    """The lanes in which all its numbers are."""
    total = zero_of(column)
    for k in range(column.rows):
        total += entries_of(column)[k]
    return 0.0 * total == 0.0
