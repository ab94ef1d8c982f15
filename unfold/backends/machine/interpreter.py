"""Runs the compiler's programs on lanes, in either precision. See `compiler.instructions`."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from unfold.backends.compiler.instructions import (
    ELEMENTWISE_PREFIX,
    Header,
    MatrixField,
    Op,
    Output,
    joint_segment,
    own_gradient_segment,
    words_per_number,
)
from unfold.backends.machine.products import multiply
from unfold.kernels.caching import kernel, unit
from unfold.kernels.lanes.elementary import coarse_atan2, exp, fused_phasor, log, log1p
from unfold.kernels.lanes.factorisations import eigh, invert
from unfold.kernels.lanes.making import empty
from unfold.kernels.lanes.matrix import (
    Matrix,
    empty_of,
    entries_of,
    mark,
    numbers_in,
    numbers_of,
    release,
    view,
    zero_of,
)
from unfold.kernels.lanes.numbers import (
    absolute,
    any_lane,
    by_precision,
    complex_from,
    floor,
    maximum,
    minimum,
    multiply_add,
    sqrt,
    where,
)
from unfold.kernels.width import WIDTH

Code = Any  # a pointer to int32

for _function in (joint_segment, own_gradient_segment, words_per_number):
    kernel(_function)


@intrinsic
def code_of(_: Any, array: Any) -> Any:
    """The address of a program. Indexing it checks nothing."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(types.int32)(array), generate


@intrinsic
def _constant(_: Any, code: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(builder.gep(values[0], values[1:]), ir.DoubleType().as_pointer())
        return builder.load(address, align=4)

    return types.float64(code, types.intp), generate


@intrinsic
def _call_native(_: Any, code: Any, index: Any, memory: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [values[2].type]).as_pointer()
        address = builder.bitcast(builder.gep(values[0], [values[1]]), kind.as_pointer())
        builder.call(builder.load(address, align=4), [values[2]])
        return context.get_dummy_value()

    return types.none(code, types.intp, memory), generate


@kernel
def field(code: Code, name: Header) -> int:
    """A word of the header."""
    return int(code[name.value])


@unit
def run(code: Code, slots: Matrix) -> Matrix:
    """All outputs, as a column. `slots` is a column of Header.SLOTS that begins with the inputs."""
    elements = field(code, Header.ELEMENTS)
    run_segments(code, slots, 0, own_gradient_segment(elements, elements))
    return outputs_in(code, slots)


@kernel
def output(code: Code, slots: Matrix, index: int) -> Any:
    """One output, once the segments that it needs have run."""
    return entries_of(slots)[code[field(code, Header.OUTPUTS_AT) + index]]


@kernel
def outputs_in(code: Code, slots: Matrix) -> Matrix:
    """All outputs, as a column."""
    count = Output.SCORES.value + field(code, Header.GRADIENTS) + field(code, Header.STATES)
    outputs = empty(slots, count, 1)
    for k in range(count):
        entries_of(outputs)[k] = output(code, slots, k)
    return outputs


@unit
def run_segments(code: Code, slots: Matrix, first: int, stop: int) -> None:
    """Those from `first` up to, but without, `stop`."""
    bounds, memory, zero = field(code, Header.SEGMENTS_AT), entries_of(slots), zero_of(slots)
    at, end = int(code[bounds + first]), code[bounds + stop]
    while at < end:
        operation, count = code[at], code[at + 1]
        if operation == Op.MATMUL:
            at = multiply(code, at, slots)
            continue
        if operation > Op.MATMUL:
            at = _on_matrices(code, at, slots)
            continue
        begin, words = at + ELEMENTWISE_PREFIX, words_per_number(operation)
        at = begin + count * words
        # Each loop states its stride, so that the compiler knows it.
        if operation == Op.NATIVE:
            _call_native(code, begin, memory)
        elif operation == Op.MULTIPLY_ADD:
            for k in range(begin, at, 4):
                a, b = memory[code[k + 2]], memory[code[k + 3]]
                memory[code[k]] = multiply_add(a, b, memory[code[k + 1]])
        elif operation == Op.MULTIPLY_SUB:
            for k in range(begin, at, 4):
                a, b = memory[code[k + 2]], memory[code[k + 3]]
                memory[code[k]] = multiply_add(-a, b, memory[code[k + 1]])
        elif operation == Op.MUL:
            for k in range(begin, at, 3):
                memory[code[k]] = memory[code[k + 1]] * memory[code[k + 2]]
        elif operation == Op.ADD:
            for k in range(begin, at, 3):
                memory[code[k]] = memory[code[k + 1]] + memory[code[k + 2]]
        elif operation == Op.SUB:
            for k in range(begin, at, 3):
                memory[code[k]] = memory[code[k + 1]] - memory[code[k + 2]]
        elif operation == Op.NEG:
            for k in range(begin, at, 2):
                memory[code[k]] = -memory[code[k + 1]]
        elif operation == Op.SELECT:
            for k in range(begin, at, 4):
                is_zero = memory[code[k + 1]] == 0.0
                memory[code[k]] = where(is_zero, memory[code[k + 3]], memory[code[k + 2]])
        elif operation == Op.CONSTANT:
            for k in range(begin, at, 2):
                memory[code[k]] = zero + _constant(code, Header.LENGTH.value + 2 * code[k + 1])
        else:
            for k in range(begin, at, words):
                _rarer(operation, code, k, slots)


@kernel
def _rarer(operation: int, code: Code, k: int, slots: Matrix) -> None:
    memory, zero = entries_of(slots), zero_of(slots)
    x = memory[code[k + 1]]
    y = memory[code[k + 2]] if operation < Op.SELECT else x
    if operation == Op.DIV:
        result = x / y
    elif operation == Op.MIN:
        result = where(x == x, minimum(x, y), x)
    elif operation == Op.MAX:
        result = where(x == x, maximum(x, y), x)
    elif operation == Op.LESS:
        result = where(x < y, 1.0, zero)
    elif operation == Op.EQUAL:
        result = where(x == y, 1.0, zero)
    elif operation == Op.ABS:
        result = absolute(x)
    elif operation == Op.SQRT:
        result = sqrt(x)
    elif operation == Op.FLOOR:
        result = floor(x)
    elif operation == Op.SIN or operation == Op.COS:
        both = fused_phasor(x)
        result = both.imag if operation == Op.SIN else both.real
    else:
        result, usual = _transcendental(operation, x, y)
        if any_lane(~usual):
            _lane_by_lane(operation, code, k, slots)
            result = where(usual, result, memory[code[k]])
    memory[code[k]] = result


@kernel
def _transcendental(operation: int, x: Any, y: Any) -> Any:
    """The result, and the lanes in which it holds. The C library does the others."""
    if operation == Op.LOG or operation == Op.LOG1P:
        result, whole = (log(x), x) if operation == Op.LOG else (log1p(x), 1.0 + x)
        return result, (whole > 1e-37) & (whole < 1e37)
    if operation == Op.EXP:
        return exp(x), absolute(x) < by_precision(x, 87.0, 708.0)
    if operation == Op.ATAN2 and by_precision(x, True, False):
        return coarse_atan2(x, y), (absolute(x) > 0.0) & (absolute(x) + absolute(y) < math.inf)
    return x, x < -math.inf


@unit
def _lane_by_lane(operation: int, code: Code, k: int, slots: Matrix) -> None:
    numbers = numbers_of(slots)
    for lane in range(WIDTH):
        x = numbers[code[k + 1] * WIDTH + lane]
        if operation == Op.EXP:
            result = math.exp(x)
        elif operation == Op.EXPM1:
            result = math.expm1(x)
        elif operation == Op.ERF:
            result = math.erf(x)
        elif operation == Op.ERFC:
            result = math.erfc(x)
        elif operation == Op.ATAN2:
            result = math.atan2(x, numbers[code[k + 2] * WIDTH + lane])
        else:
            result = math.log(x) if operation == Op.LOG else math.log1p(x)
        numbers[code[k] * WIDTH + lane] = result


@kernel
def _on_matrices(code: Code, at: int, slots: Matrix) -> int:
    """Returns where the next instruction is."""
    position, memory, zero = mark(slots), entries_of(slots), zero_of(slots)
    operation, like = code[at], complex_from(zero, zero)
    given, rows = code[at + MatrixField.ARGUMENTS.value], code[at + MatrixField.ROWS.value]
    arguments_at, gathered = at + MatrixField.SLOTS.value, empty(slots, given, 1)
    results_at = arguments_at + given
    for k in range(given):
        entries_of(gathered)[k] = memory[code[arguments_at + k]]
    if operation == Op.INVERSE:
        result, determinant = view(gathered, like, 0, rows, rows), empty_of(slots, like, 2, 1)
        log_size, determinant[1, 0] = invert(result)
        determinant[0, 0] = complex_from(log_size, zero)
        _scatter(code, results_at + numbers_in(result), slots, determinant)
    else:
        result = eigh(view(gathered, like, 0, rows, rows))
    _scatter(code, results_at, slots, result)
    release(slots, position)
    return results_at + code[at + MatrixField.RESULTS.value]


@kernel
def _scatter(code: Code, at: int, slots: Matrix, matrix: Matrix) -> None:
    memory, parts = entries_of(slots), entries_of(view(matrix, zero_of(slots), 0, 1, 1))
    for k in range(numbers_in(matrix)):
        memory[code[at + k]] = parts[k]
