"""Runs a program, or the hand-written twin that stands in for it."""

from typing import Any

from numba.extending import overload

from unfold.compiler import instructions as op
from unfold.kernels import capacity, latency
from unfold.kernels.caching import entry, unit
from unfold.kernels.elementary import log
from unfold.kernels.exchange import Array, Lanes, load, store
from unfold.kernels.lanes import WIDTH, complex_from, single
from unfold.kernels.machine import Code, code_of, run
from unfold.kernels.matrix import (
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


@kernel
def execute(code: Code, slots: Matrix) -> Matrix:
    """See `machine.run`."""
    return run(code, slots) if code[op.CONSTANTS] >= 0 else _twin(code, slots)


def _twin(code: Code, slots: Matrix) -> Matrix:
    """A twin gives the search direction in float32, and the scores in float64."""


@overload(_twin, jit_options=KERNEL_OPTIONS, strict=False)
def _by_precision(code: Any, slots: Any) -> Any:
    chosen = _direction if slots.entry.bits == 32 else _finish
    return lambda code, slots: chosen(code, slots)


@kernel
def _inputs(code: Code, slots: Matrix) -> tuple[Matrix, Matrix]:
    """H and the constants."""
    zero, rows, cols = zero_of(slots), code[op.HEADER], code[op.HEADER + 1]
    shape = (cols + 0, 5) if code[op.CONSTANTS] == op.LATENCY_TWIN else (1, 1)
    constants = view(slots, zero, code[op.HEADER + 2] + 2, shape[0], shape[1])
    return view(slots, complex_from(zero, zero), 0, rows, cols), constants


@unit
def _direction(code: Code, slots: Matrix) -> Matrix:
    (H, constants), tuning = _inputs(code, slots), code[op.HEADER + 2]
    smoothing, blend = slots[tuning, 0], slots[tuning + 1, 0]
    outputs = filled(slots, zero_of(slots), op.SCORES + code[op.GRADIENTS], 1)
    if code[op.CONSTANTS] == op.CAPACITY_TWIN:
        by_H = capacity.search_direction(H, constants, smoothing, blend)
    else:
        by_H = latency.search_direction(H, constants, smoothing, blend)
    assign(view(outputs, zero_of(H), op.SCORES, H.rows, H.cols), by_H)
    return outputs


@unit
def _finish(code: Code, slots: Matrix) -> Matrix:
    (H, constants), outputs = _inputs(code, slots), empty(slots, op.SCORES + code[op.STATES], 1)
    if code[op.CONSTANTS] == op.CAPACITY_TWIN:
        objective, metric, resource = capacity.finish(H, constants)
    else:
        objective, metric, resource = latency.finish(H, constants)
    outputs[op.OBJECTIVE, 0], outputs[op.METRIC, 0] = objective, metric
    outputs[op.LARGEST, 0] = zero_of(slots) - 1.0
    is_time = code[op.CONSTANTS] == op.LATENCY_TWIN
    outputs[op.MERIT, 0] = 0.0 * metric - log(metric) if is_time else metric
    if code[op.STATES]:
        assign(view(outputs, zero_of(H), op.SCORES, resource.rows, resource.cols), resource)
    return outputs


@kernel
def _on_rows(like: Any, scratch: Matrix, job: Any, first: int) -> None:
    code, inputs, outputs = code_of(job[0]), job[1], job[2]
    given = load(scratch, like, inputs, Lanes(first, 1), 0, inputs.shape[1], 1)
    slots = empty(given, code[op.SLOTS], 1)
    assign(slots, given)
    store(outputs, first, 0, execute(code, slots))


@entry
def execute_rows(
    job: tuple[Array, Array, Array, bool], buffer: Array, begin: int, end: int
) -> None:
    """For a job of a program, its inputs and outputs [B, numbers], and whether in float64."""
    for first in range(begin, end, WIDTH):
        scratch = open_scratch(buffer)
        if job[3]:
            _on_rows(zero_of(scratch), scratch, job, first)
        else:
            _on_rows(single(zero_of(scratch)), scratch, job, first)
