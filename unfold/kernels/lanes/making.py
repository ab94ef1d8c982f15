"""Making, cutting and copying matrices of lanes."""

from typing import Any

from unfold.kernels.caching import kernel
from unfold.kernels.lanes.matrix import Matrix, empty_of, view, zero_of
from unfold.kernels.lanes.numbers import double, single


@kernel
def band(matrix: Matrix, first: int, rows: int) -> Matrix:
    """Some rows of a matrix that is not transposed, as a view."""
    return view(matrix, zero_of(matrix), first * matrix.cols, rows, matrix.cols)


@kernel
def empty(source: Matrix, rows: int, cols: int) -> Matrix:
    """An uninitialised matrix with the buffer and the type of `source`."""
    return empty_of(source, zero_of(source), rows, cols)


@kernel
def filled(source: Matrix, value: Any, rows: int, cols: int) -> Matrix:
    """A matrix with `value` everywhere."""
    matrix = empty_of(source, value, rows, cols)
    for i in range(rows):
        for j in range(cols):
            matrix[i, j] = value
    return matrix


@kernel
def assign(target: Matrix, matrix: Matrix) -> None:
    """target <- matrix."""
    for i in range(matrix.rows):
        for j in range(matrix.cols):
            target[i, j] = matrix[i, j]


@kernel
def copy(matrix: Matrix) -> Matrix:
    """The same entries in memory of their own."""
    result = empty(matrix, matrix.rows, matrix.cols)
    assign(result, matrix)
    return result


@kernel
def in_single(matrix: Matrix) -> Matrix:
    """A float64 matrix rounded to float32."""
    result = empty_of(matrix, single(zero_of(matrix)), matrix.rows, matrix.cols)
    for i in range(matrix.rows):
        for j in range(matrix.cols):
            result[i, j] = single(matrix[i, j])
    return result


@kernel
def in_double(matrix: Matrix) -> Matrix:
    """A float32 matrix in float64."""
    result = empty_of(matrix, double(zero_of(matrix)), matrix.rows, matrix.cols)
    for i in range(matrix.rows):
        for j in range(matrix.cols):
            result[i, j] = double(matrix[i, j])
    return result
