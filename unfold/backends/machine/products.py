"""A program's complex matrix products, which read their factors straight from the slots."""

from typing import Any

from unfold.backends.compiler.instructions import MatrixField
from unfold.kernels.caching import kernel
from unfold.kernels.lanes.matrix import Matrix, entries_of, zero_of
from unfold.kernels.lanes.numbers import Complex, by_precision, complex_from, multiply_add

_ROWS, _INNER, _COLS = MatrixField.ROWS.value, MatrixField.INNER.value, MatrixField.COLS.value
_SLOTS = MatrixField.SLOTS.value


@kernel
def _read(code: Any, at: int, memory: Any) -> Complex:
    return complex_from(memory[code[at]], memory[code[at + 1]])


@kernel
def _write(code: Any, at: int, memory: Any, value: Complex) -> None:
    memory[code[at]], memory[code[at + 1]] = value.real, value.imag


@kernel
def _plus_product(total: Complex, a: Complex, b: Complex) -> Complex:
    real = multiply_add(-a.imag, b.imag, multiply_add(a.real, b.real, total.real))
    imag = multiply_add(a.imag, b.real, multiply_add(a.real, b.imag, total.imag))
    return complex_from(real, imag)


@kernel
def multiply(code: Any, at: int, slots: Matrix) -> int:
    """Run the MATMUL that begins `at` this word. Returns where the next instruction is.

    As many entries are summed at once as the registers hold: 2 x 2, or 2 x 1 in float64.
    """
    memory, zero = entries_of(slots), complex_from(zero_of(slots), zero_of(slots))
    rows, cols, line = int(code[at + _ROWS]), int(code[at + _COLS]), 2 * code[at + _INNER]
    first_row, width = at + _SLOTS, by_precision(zero, 2, 1)
    first_col, first_result = first_row + rows * line, first_row + (rows + cols) * line
    for top in range(0, rows, 2):
        bottom = min(top + 1, rows - 1)
        upper_row, lower_row = first_row + top * line, first_row + bottom * line
        upper, lower = first_result + 2 * top * cols, first_result + 2 * bottom * cols
        for left in range(0, cols, width):
            right = min(left + 1, cols - 1)
            left_col, right_col = first_col + left * line, first_col + right * line
            top_left = top_right = bottom_left = bottom_right = zero
            for k in range(0, line, 2):
                a, b = _read(code, upper_row + k, memory), _read(code, lower_row + k, memory)
                x = _read(code, left_col + k, memory)
                top_left = _plus_product(top_left, a, x)
                bottom_left = _plus_product(bottom_left, b, x)
                if width == 2:
                    y = _read(code, right_col + k, memory)
                    top_right = _plus_product(top_right, a, y)
                    bottom_right = _plus_product(bottom_right, b, y)
            _write(code, upper + 2 * left, memory, top_left)
            _write(code, lower + 2 * left, memory, bottom_left)
            if width == 2:
                _write(code, upper + 2 * right, memory, top_right)
                _write(code, lower + 2 * right, memory, bottom_right)
    return first_result + 2 * rows * cols
