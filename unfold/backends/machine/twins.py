"""Runs a program, or the hand-written twin that stands in for it."""

from typing import Any

from numba.extending import overload

from unfold.backends.compiler.instructions import Header, Output, Twin
from unfold.backends.machine import capacity, latency
from unfold.backends.machine.interpreter import Code, code_of, field, run
from unfold.kernels.caching import entry, unit
from unfold.kernels.lanes.elementary import log
from unfold.kernels.lanes.exchange import Array, Lanes, load, store
from unfold.kernels.lanes.matrix import (
    KERNEL_OPTIONS,
    Matrix,
    assign,
    empty,
    filled,
    kernel,
    open_scratch,
    view,
    zero_of,
)
from unfold.kernels.lanes.numbers import complex_from, single
from unfold.kernels.width import WIDTH


@kernel
def execute(code: Code, slots: Matrix) -> Matrix:
    """See `machine.run`."""
    return run(code, slots) if field(code, Header.TWIN) == Twin.NONE else _twin(code, slots)


def _twin(code: Code, slots: Matrix) -> Matrix:
    """A twin gives the search direction in float32, and the scores in float64."""


@overload(_twin, jit_options=KERNEL_OPTIONS, strict=False)
def _by_precision(code: Any, slots: Any) -> Any:
    chosen = _direction if slots.entry.bits == 32 else _finish
    return lambda code, slots: chosen(code, slots)


@kernel
def _inputs(code: Code, slots: Matrix) -> tuple[Matrix, Matrix]:
    """H and the constants."""
    zero, rows, cols = zero_of(slots), field(code, Header.ROWS), field(code, Header.COLS)
    is_latency = field(code, Header.TWIN) == Twin.LATENCY
    users, numbers = (cols, latency.CONSTANTS_PER_USER) if is_latency else (1, 1)
    constants = view(slots, zero, field(code, Header.DATA_SLOT), users, numbers)
    return view(slots, complex_from(zero, zero), 0, rows, cols), constants


@unit
def _direction(code: Code, slots: Matrix) -> Matrix:
    (H, constants), tuning = _inputs(code, slots), field(code, Header.TUNING_SLOT)
    smoothing, blend = slots[tuning, 0], slots[tuning + 1, 0]
    outputs = filled(slots, zero_of(slots), Output.SCORES.value + field(code, Header.GRADIENTS), 1)
    if field(code, Header.TWIN) == Twin.CAPACITY:
        by_H = capacity.stand_in(H, constants, smoothing, blend)
    else:
        by_H = latency.stand_in(H, constants, smoothing, blend)
    assign(view(outputs, zero_of(H), Output.SCORES.value, H.rows, H.cols), by_H)
    return outputs


@unit
def _finish(code: Code, slots: Matrix) -> Matrix:
    (H, constants), states = _inputs(code, slots), field(code, Header.STATES)
    outputs = empty(slots, Output.SCORES.value + states, 1)
    if field(code, Header.TWIN) == Twin.CAPACITY:
        objective, metric, resource = capacity.finish(H, constants)
        quality = metric
    else:
        objective, metric, resource = latency.finish(H, constants)
        quality = 0.0 * metric - log(metric)
    outputs[Output.OBJECTIVE.value, 0], outputs[Output.METRIC.value, 0] = objective, metric
    outputs[Output.LARGEST.value, 0] = zero_of(slots) - 1.0
    outputs[Output.QUALITY.value, 0] = quality
    if states:
        at = Output.SCORES.value
        assign(view(outputs, zero_of(H), at, resource.rows, resource.cols), resource)
    return outputs


@kernel
def _on_rows(like: Any, scratch: Matrix, job: Any, first: int) -> None:
    code, inputs, outputs = code_of(job[0]), job[1], job[2]
    given = load(scratch, like, inputs, Lanes(first, 1), 0, inputs.shape[1], 1)
    slots = empty(given, field(code, Header.SLOTS), 1)
    assign(slots, given)
    store(outputs, first, 0, execute(code, slots))


@entry
def execute_rows(
    job: tuple[Array, Array, Array, bool], buffer: Array, begin: int, end: int, cancelled: Array
) -> None:
    """For a job of a program, its inputs and outputs [B, numbers], and whether in float64."""
    for first in range(begin, end, WIDTH):
        scratch = open_scratch(buffer)
        if job[3]:
            _on_rows(zero_of(scratch), scratch, job, first)
        else:
            _on_rows(single(zero_of(scratch)), scratch, job, first)
