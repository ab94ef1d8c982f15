"""Runs a program, or the hand-written kernel that takes its place.

`capacity` and `latency` have one, since generated code is over a quarter slower for them. Their
programs are then a header alone, which names the kernel.
"""

from typing import Any, NamedTuple

from numba.extending import overload

from unfold.backends.compiler.instructions import HandWritten, Header, Output
from unfold.backends.machine import capacity, latency
from unfold.backends.machine.interpreter import Code, code_of, field, run
from unfold.kernels.caching import KERNEL_OPTIONS, entry, kernel, unit
from unfold.kernels.lanes.elementary import log
from unfold.kernels.lanes.exchange import Array, Lanes, load, store
from unfold.kernels.lanes.making import assign, empty, filled
from unfold.kernels.lanes.matrix import Matrix, open_scratch, view, zero_of
from unfold.kernels.lanes.numbers import complex_from, single
from unfold.kernels.width import WIDTH


@kernel
def execute(code: Code, slots: Matrix) -> Matrix:
    """As `interpreter.run`, for either kind of program."""
    is_generated = field(code, Header.HAND_WRITTEN) == HandWritten.NONE
    return run(code, slots) if is_generated else _hand_written(code, slots)


def _hand_written(code: Code, slots: Matrix) -> Matrix:
    """Numba takes the overload below: the direction in float32, or the scores in float64."""


@overload(_hand_written, jit_options=KERNEL_OPTIONS, strict=False)
def _by_precision(code: Any, slots: Any) -> Any:
    chosen = _direction if slots.entry.bits == 32 else _finish
    return lambda code, slots: chosen(code, slots)


@kernel
def _inputs(code: Code, slots: Matrix) -> tuple[Matrix, Matrix]:
    """H and the constants."""
    zero, rows, cols = zero_of(slots), field(code, Header.ROWS), field(code, Header.COLS)
    is_latency = field(code, Header.HAND_WRITTEN) == HandWritten.LATENCY
    users, numbers = (cols, latency.CONSTANTS_PER_USER) if is_latency else (1, 1)
    constants = view(slots, zero, field(code, Header.DATA_SLOT), users, numbers)
    return view(slots, complex_from(zero, zero), 0, rows, cols), constants


@unit
def _direction(code: Code, slots: Matrix) -> Matrix:
    (H, constants), tuning = _inputs(code, slots), field(code, Header.TUNING_SLOT)
    smoothing, blend = slots[tuning, 0], slots[tuning + 1, 0]
    outputs = filled(slots, zero_of(slots), Output.SCORES.value + field(code, Header.GRADIENTS), 1)
    if field(code, Header.HAND_WRITTEN) == HandWritten.CAPACITY:
        by_H = capacity.stand_in(H, constants, smoothing, blend)
    else:
        by_H = latency.stand_in(H, constants, smoothing, blend)
    assign(view(outputs, zero_of(H), Output.SCORES.value, H.rows, H.cols), by_H)
    return outputs


@unit
def _finish(code: Code, slots: Matrix) -> Matrix:
    (H, constants), states = _inputs(code, slots), field(code, Header.STATES)
    outputs = empty(slots, Output.SCORES.value + states, 1)
    if field(code, Header.HAND_WRITTEN) == HandWritten.CAPACITY:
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


class Rows(NamedTuple):
    """A program to try out, with a row of `inputs` and of `outputs` for each channel."""

    program: Array
    inputs: Array
    outputs: Array
    in_float64: bool


@kernel
def _on_rows(like: Any, scratch: Matrix, job: Rows, first: int) -> None:
    code, inputs, outputs = code_of(job.program), job.inputs, job.outputs
    given = load(scratch, like, inputs, Lanes(first, 1), 0, inputs.shape[1], 1)
    slots = empty(given, field(code, Header.SLOTS), 1)
    assign(slots, given)
    store(outputs, first, 0, execute(code, slots))


@entry
def execute_rows(job: Rows, buffer: Array, begin: int, end: int, cancelled: Array) -> None:
    """Fill in the outputs of these rows."""
    for first in range(begin, end, WIDTH):
        scratch = open_scratch(buffer)
        if job.in_float64:
            _on_rows(zero_of(scratch), scratch, job, first)
        else:
            _on_rows(single(zero_of(scratch)), scratch, job, first)
