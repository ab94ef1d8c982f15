"""The format of a program, which `code` writes, `listing` prints and `backends.machine` runs.

A program is an array of int32: the `Header`, the constants as float64, the instructions, where
each segment of them begins, and the slots of the outputs. A slot holds one real number for each
lane. The inputs are in the first slots.
"""

from enum import IntEnum
from typing import Any, NamedTuple


class Op(IntEnum):
    """Truth values are 0 and 1.

    An elementwise instruction is the operation, a count, and for each number the slot of its
    result and those of its arguments. `MatrixField` describes the others.
    """

    ADD = 0
    SUB = 1
    MUL = 2
    DIV = 3
    MIN = 4
    MAX = 5
    LESS = 6
    EQUAL = 7
    ATAN2 = 8
    SELECT = 9  # the first with three arguments
    MULTIPLY_ADD = 10
    MULTIPLY_SUB = 11
    NEG = 12  # the first with one
    ABS = 13
    SQRT = 14
    LOG = 15
    LOG1P = 16
    SIN = 17
    COS = 18
    EXP = 19
    EXPM1 = 20
    ERF = 21
    ERFC = 22
    FLOOR = 23
    CONSTANT = 24  # its argument counts the program's constants, and is no slot
    NATIVE = 25  # a count of 1, then the 64-bit address of machine code that takes the slots
    MATMUL = 26  # the first on complex matrices
    INVERSE = 27
    EIGH = 28
    HOLD = 29  # stops the gradient. It and the rest leave no instruction
    LINE = 30  # see `products`
    DOT = 31


ELEMENTWISE_PREFIX = 2  # the operation and the count


def words_per_number(operation: int) -> int:
    """Of an elementwise instruction: the result's slot and the arguments'."""
    return 3 if operation < Op.SELECT else 4 if operation < Op.NEG else 2


class MatrixField(IntEnum):
    """An instruction on matrices, which are listed row by row, real part before imaginary part.

    The second factor of a product is listed column by column.
    """

    OPERATION = 0
    ARGUMENTS = 1  # how many slots
    RESULTS = 2
    ROWS = 3
    INNER = 4
    COLS = 5
    SLOTS = 6  # of the arguments, then of the results


class HandWritten(IntEnum):
    """The hand-written kernel that stands in for a program's instructions."""

    NONE = 0
    CAPACITY = 1
    LATENCY = 2


class Header(IntEnum):
    """The first words of a program."""

    SLOTS = 0
    GRADIENTS = 1  # outputs after the scores
    STATES = 2  # outputs after those: the new resources or multipliers
    HAND_WRITTEN = 3  # which of `HandWritten`
    ROWS = 4  # of H, which is in the first slots
    COLS = 5
    VARIABLES_SLOT = 6
    TUNING_SLOT = 7
    DATA_SLOT = 8
    STATE_SLOT = 9
    INPUTS = 10  # how many slots all those take
    ELEMENTS = 11  # antennas and points that have segments of their own
    SEGMENTS_AT = 12
    OUTPUTS_AT = 13
    LENGTH = 14


class Output(IntEnum):
    """The scores with which every program's outputs begin."""

    OBJECTIVE = 0
    METRIC = 1
    LARGEST = 2  # constraint
    QUALITY = 3
    SCORES = 4


class Segment(IntEnum):
    """The order of the instructions, by what they depend on. With E elements, it is:

    ONCE, FREE, E for one element each, the joint value, the joint gradient, E for the gradient in
    one element each. So a moved antenna needs four segments run again, and not all.
    """

    ONCE = 0  # the constants, and what depends on the data alone
    FREE = 1  # what depends on no antenna or point
    FIRST_ELEMENT = 2


def joint_segment(elements: int) -> int:
    """The joint value's segment. The joint gradient's is the next."""
    return Segment.FIRST_ELEMENT.value + elements


def own_gradient_segment(elements: int, element: int) -> int:
    """Of one element; with `element` = `elements`, the number of segments."""
    return joint_segment(elements) + 2 + element


class Inputs(NamedTuple):
    """How many real numbers a program takes, in the order of their slots."""

    shape: tuple[int, int]  # of the complex H
    variables: int
    data: int
    state: int  # the resources or multipliers so far

    def header(self) -> dict[Header, int]:
        """The first slot of each input. `smoothing` and `blend` follow the variables."""
        variables = 2 * self.shape[0] * self.shape[1]
        tuning = variables + self.variables
        return {
            Header.ROWS: self.shape[0],
            Header.COLS: self.shape[1],
            Header.VARIABLES_SLOT: variables,
            Header.TUNING_SLOT: tuning,
            Header.DATA_SLOT: tuning + 2,
            Header.STATE_SLOT: tuning + 2 + self.data,
            Header.INPUTS: tuning + 2 + self.data + self.state,
        }


class Programs(NamedTuple):
    """Those of one model. The outputs of each are the scores, any gradient, and the new state.

    The kernels need an array in every field, so `value` fills in where a flag says there is none.
    """

    value: Any  # the objective, largest constraint and quality, after one update of X
    direction: Any  # the gradient that steps follow, and its value if there is one
    finish: Any  # all scores, with the first X
    begin: Any  # the first X
    settle: Any  # as `finish`, after one more update of X
    violation: Any  # the largest constraint and its gradient, to correct a step
    is_iterative: bool = False  # it has `begin` and `settle`
    corrects: bool = False  # it has `violation`
    is_segmented: bool = False
    is_hand_written: bool = False

    @classmethod
    def of(cls, value: Any, direction: Any, finish: Any, **flags: bool) -> "Programs":
        """With the three that every model has."""
        return cls(value, direction, finish, value, value, value, **flags)
