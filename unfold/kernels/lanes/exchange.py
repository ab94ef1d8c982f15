"""Between float64 arrays with a row for each channel, and matrices of lanes."""

from typing import Any, NamedTuple

from unfold.kernels.caching import kernel, unit
from unfold.kernels.lanes.making import filled
from unfold.kernels.lanes.matrix import Matrix, empty_of, numbers_in, numbers_of
from unfold.kernels.width import WIDTH

Array = Any


class Lanes(NamedTuple):
    """Lane k works on row (first + k) // share. Rows past an array's end are its last."""

    first: int
    share: int


@unit
def load(
    source: Matrix, like: Any, array: Array, lanes: Lanes, begin: int, rows: int, cols: int
) -> Matrix:
    """A matrix of the type of `like`, from the column `begin` on. Zeros if there are no columns."""
    if array.shape[1] == 0:
        return filled(source, like * 0.0, rows, cols)
    matrix = empty_of(source, like, rows, cols)
    for lane in range(WIDTH):
        fill_lane(
            matrix, lane, array, min((lanes.first + lane) // lanes.share, len(array) - 1), begin
        )
    return matrix


@kernel
def fill_lane(matrix: Matrix, lane: int, array: Array, row: int, begin: int) -> None:
    """One lane of a matrix that is no view."""
    memory, given = numbers_of(matrix), array[row, begin:]
    for k in range(numbers_in(matrix)):
        memory[k * WIDTH + lane] = given[k]


@unit
def store(array: Array, first: int, begin: int, matrix: Matrix) -> None:
    """A matrix that is no view, into the rows from `first` and the columns from `begin` on."""
    memory = numbers_of(matrix)
    for lane in range(min(WIDTH, len(array) - first)):
        target = array[first + lane, begin:]
        for k in range(numbers_in(matrix)):
            target[k] = memory[k * WIDTH + lane]
