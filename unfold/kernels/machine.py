"""Runs the compiler's programs on lanes, in either precision. `compiler.code` has their format."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from unfold.compiler import instructions as op
from unfold.kernels.caching import unit
from unfold.kernels.elementary import log, log1p, phasor
from unfold.kernels.factorisations import eigh, invert
from unfold.kernels.lanes import (
    WIDTH,
    absolute,
    any_lane,
    complex_from,
    floor,
    maximum,
    minimum,
    sqrt,
    where,
)
from unfold.kernels.linalg import hermitian_product, matmul
from unfold.kernels.matrix import (
    Matrix,
    empty,
    empty_of,
    entries_of,
    kernel,
    mark,
    numbers_in,
    numbers_of,
    release,
    view,
    zero_of,
)

Code = Any  # a pointer to int32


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


@unit
def run(code: Code, slots: Matrix) -> Matrix:
    """The outputs, as a column. `slots` is a column of code[SLOTS] that begins with the inputs."""
    at, memory, zero = op.HEADER + 2 * code[op.CONSTANTS], entries_of(slots), zero_of(slots)
    while code[at] != op.END:
        operation, count = code[at], code[at + 1]
        if operation >= op.MATMUL:
            at = _on_matrices(code, at, slots)
            continue
        ternary = op.SELECT <= operation <= op.MULTIPLY_SUB
        begin, at = at + 2, at + 2 + count * (4 if ternary else 3 if operation < op.SELECT else 2)
        if operation == op.MULTIPLY_ADD:
            for k in range(begin, at, 4):
                memory[code[k]] = memory[code[k + 1]] + memory[code[k + 2]] * memory[code[k + 3]]
        elif operation == op.MULTIPLY_SUB:
            for k in range(begin, at, 4):
                memory[code[k]] = memory[code[k + 1]] - memory[code[k + 2]] * memory[code[k + 3]]
        elif operation == op.MUL:
            for k in range(begin, at, 3):
                memory[code[k]] = memory[code[k + 1]] * memory[code[k + 2]]
        elif operation == op.ADD:
            for k in range(begin, at, 3):
                memory[code[k]] = memory[code[k + 1]] + memory[code[k + 2]]
        elif operation == op.SUB:
            for k in range(begin, at, 3):
                memory[code[k]] = memory[code[k + 1]] - memory[code[k + 2]]
        elif operation == op.NEG:
            for k in range(begin, at, 2):
                memory[code[k]] = -memory[code[k + 1]]
        elif operation == op.SELECT:
            for k in range(begin, at, 4):
                is_zero = memory[code[k + 1]] == 0.0
                memory[code[k]] = where(is_zero, memory[code[k + 3]], memory[code[k + 2]])
        elif operation == op.CONSTANT:
            for k in range(begin, at, 2):
                memory[code[k]] = zero + _constant(code, op.HEADER + 2 * code[k + 1])
        else:
            for k in range(begin, at, 3 if operation < op.SELECT else 2):
                _rarer(operation, code, k, slots)
    outputs = empty(slots, op.SCORES + code[op.GRADIENTS] + code[op.STATES], 1)
    for k in range(outputs.rows):
        outputs[k, 0] = memory[code[at + 1 + k]]
    return outputs


@kernel
def _rarer(operation: int, code: Code, k: int, slots: Matrix) -> None:
    memory, zero = entries_of(slots), zero_of(slots)
    x = memory[code[k + 1]]
    y = memory[code[k + 2]] if operation < op.SELECT else x
    if operation == op.DIV:
        result = x / y
    elif operation == op.MIN:
        result = where(x == x, minimum(x, y), x)
    elif operation == op.MAX:
        result = where(x == x, maximum(x, y), x)
    elif operation == op.LESS:
        result = where(x < y, 1.0, zero)
    elif operation == op.EQUAL:
        result = where(x == y, 1.0, zero)
    elif operation == op.ABS:
        result = absolute(x)
    elif operation == op.SQRT:
        result = sqrt(x)
    elif operation == op.FLOOR:
        result = floor(x)
    elif operation == op.SIN:
        result = phasor(x).imag
    elif operation == op.COS:
        result = phasor(x).real
    elif operation == op.LOG or operation == op.LOG1P:
        result, whole = (log(x), x) if operation == op.LOG else (log1p(x), 1.0 + x)
        usual = (whole > 1e-37) & (whole < 1e37)
        if any_lane(~usual):
            _lane_by_lane(operation, code, k, slots)
            result = where(usual, result, memory[code[k]])
    else:
        _lane_by_lane(operation, code, k, slots)
        return
    memory[code[k]] = result


@unit
def _lane_by_lane(operation: int, code: Code, k: int, slots: Matrix) -> None:
    numbers = numbers_of(slots)
    for lane in range(WIDTH):
        x = numbers[code[k + 1] * WIDTH + lane]
        if operation == op.EXP:
            result = math.exp(x)
        elif operation == op.EXPM1:
            result = math.expm1(x)
        elif operation == op.ERF:
            result = math.erf(x)
        elif operation == op.ATAN2:
            result = math.atan2(x, numbers[code[k + 2] * WIDTH + lane])
        else:
            result = math.log(x) if operation == op.LOG else math.log1p(x)
        numbers[code[k] * WIDTH + lane] = result


@kernel
def _on_matrices(code: Code, at: int, slots: Matrix) -> int:
    """Returns where the next instruction is."""
    position, memory, zero = mark(slots), entries_of(slots), zero_of(slots)
    operation, given, rows, like = code[at], code[at + 1], code[at + 3], complex_from(zero, zero)
    gathered = empty(slots, given, 1)
    for k in range(given):
        entries_of(gathered)[k] = memory[code[at + 7 + k]]
    if operation == op.MATMUL:
        inner, cols = code[at + 4], code[at + 5]
        b = view(gathered, like, given - 2 * inner * cols, inner, cols)
        if code[at + 6]:
            result = hermitian_product(b, b)
        else:
            result = matmul(view(gathered, like, 0, rows, inner), b)
    elif operation == op.INVERSE:
        result, rest = view(gathered, like, 0, rows, rows), empty_of(slots, like, 2, 1)
        log_size, rest[1, 0] = invert(result)
        rest[0, 0] = complex_from(log_size, zero)
        _scatter(code, at + 7 + 2 * given, slots, rest)
    else:
        result = eigh(view(gathered, like, 0, rows, rows))
    _scatter(code, at + 7 + given, slots, result)
    release(slots, position)
    return at + 7 + given + code[at + 2]


@kernel
def _scatter(code: Code, at: int, slots: Matrix, matrix: Matrix) -> None:
    memory, parts = entries_of(slots), entries_of(view(matrix, zero_of(slots), 0, 1, 1))
    for k in range(numbers_in(matrix)):
        memory[code[at + k]] = parts[k]
