"""A Numba matrix whose entries are lanes.

Matrices are cut from one scratch buffer per thread, since malloc and reference counting would cost
more than the arithmetic. A new matrix takes its buffer from an existing one, and lives until
`release` is called with an earlier `mark`.
"""

import operator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr
from numba.core.typing.templates import infer_global as register_typing
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr,
    make_attribute_wrapper,
    models,
    register_model,
)

from unfold.kernels.lanes.numbers import LanesType
from unfold.kernels.width import WIDTH

Matrix = Any

_ALIGNMENT = WIDTH * 8


class ScratchExhaustedError(Exception):
    """The scratch buffer is too small for this problem's sizes."""


class MatrixType(types.Type):
    """Indexed as m[i, j], with `rows`, `cols` and the transposed view `T`."""

    def __init__(self, entry: LanesType) -> None:
        self.entry = entry
        super().__init__(f"matrix({entry})")


@register_model(MatrixType)
class _MatrixModel(models.StructModel):
    def __init__(self, manager: Any, matrix: MatrixType) -> None:
        sizes = [(name, types.intp) for name in ("rows", "cols", "row_step", "col_step")]
        memory = [("scratch", types.CPointer(types.intp)), ("data", types.CPointer(matrix.entry))]
        super().__init__(manager, matrix, memory + sizes)


make_attribute_wrapper(MatrixType, "rows", "rows")
make_attribute_wrapper(MatrixType, "cols", "cols")


def _fields(context: Any, builder: Any, kind: MatrixType, value: Any = None) -> Any:
    return cgutils.create_struct_proxy(kind)(context, builder, value)


@intrinsic
def open_scratch(_: Any, buffer: Any) -> Any:
    """A real matrix without entries, from which others are made in the byte array `buffer`."""
    kind = MatrixType(LanesType(64))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, matrix = (
            context.make_array(buffer)(context, builder, *values),
            _fields(context, builder, kind),
        )
        # The buffer begins with two addresses: the first free one, and its end.
        matrix.scratch = builder.bitcast(array.data, cgutils.intp_t.as_pointer())
        begin = builder.ptrtoint(array.data, cgutils.intp_t)
        builder.store(builder.add(begin, begin.type(_ALIGNMENT)), matrix.scratch)
        builder.store(builder.add(begin, array.nitems), cgutils.gep(builder, matrix.scratch, 1))
        return matrix._getvalue()

    return kind(buffer), generate


@intrinsic
def empty_of(_: Any, source: Any, like: Any, rows: Any, cols: Any) -> Any:
    """An uninitialised matrix in the buffer of `source`, with entries of the type of `like`."""
    kind = MatrixType(like)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        matrix, number = _fields(context, builder, kind), cgutils.intp_t
        matrix.scratch = _fields(context, builder, source, values[0]).scratch
        matrix.rows, matrix.cols = values[2:]
        matrix.row_step, matrix.col_step = matrix.cols, number(1)
        entry = context.get_data_type(like)
        size = builder.mul(builder.mul(*values[2:]), number(context.get_abi_sizeof(entry)))
        padded = builder.add(builder.load(matrix.scratch), number(_ALIGNMENT - 1))
        begin = builder.and_(padded, number(-_ALIGNMENT))
        end, limit = builder.add(begin, size), builder.load(cgutils.gep(builder, matrix.scratch, 1))
        with builder.if_then(builder.icmp_unsigned(">", end, limit), likely=False):
            context.call_conv.return_user_exc(builder, ScratchExhaustedError)
        builder.store(end, matrix.scratch)
        matrix.data = builder.inttoptr(begin, entry.as_pointer())
        return matrix._getvalue()

    return kind(source, like, types.intp, types.intp), generate


@intrinsic
def mark(_: Any, source: Any) -> Any:
    """How far the buffer of `source` is in use."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_fields(context, builder, source, values[0]).scratch)

    return types.intp(source), generate


@intrinsic
def release(_: Any, source: Any, position: Any) -> Any:
    """Free every matrix made since `mark` gave `position`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[1], _fields(context, builder, source, values[0]).scratch)
        return context.get_dummy_value()

    return types.none(source, types.intp), generate


@infer_getattr
class _Transpose(AttributeTemplate):
    key = MatrixType

    def resolve_T(self, matrix: MatrixType) -> MatrixType:
        return matrix


@lower_getattr(MatrixType, "T")
def _transpose(context: Any, builder: Any, kind: MatrixType, value: Any) -> Any:
    matrix = _fields(context, builder, kind, value)
    matrix.rows, matrix.cols = matrix.cols, matrix.rows
    matrix.row_step, matrix.col_step = matrix.col_step, matrix.row_step
    return matrix._getvalue()


_INDEX = types.UniTuple(types.intp, 2)


@register_typing(operator.getitem)
class _Get(AbstractTemplate):
    def generic(self, kinds: Any, keywords: Any) -> Any:
        matrix = kinds[0]
        return matrix.entry(matrix, _INDEX) if isinstance(matrix, MatrixType) else None


@register_typing(operator.setitem)
class _Set(AbstractTemplate):
    def generic(self, kinds: Any, keywords: Any) -> Any:
        matrix = kinds[0]
        return types.none(matrix, _INDEX, matrix.entry) if isinstance(matrix, MatrixType) else None


def _address(context: Any, builder: Any, kind: MatrixType, value: Any, index: Any) -> Any:
    matrix = _fields(context, builder, kind, value)
    row, col = cgutils.unpack_tuple(builder, index)
    offset = builder.add(builder.mul(row, matrix.row_step), builder.mul(col, matrix.col_step))
    return builder.gep(matrix.data, [offset])


@lower_builtin(operator.getitem, MatrixType, types.UniTuple)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature.args[0], *values))


@lower_builtin(operator.setitem, MatrixType, types.UniTuple, LanesType)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _address(context, builder, signature.args[0], *values[:2]))
    return context.get_dummy_value()


@intrinsic
def view(_: Any, source: Any, like: Any, begin: Any, rows: Any, cols: Any) -> Any:
    """The memory of `source` from its entry `begin` on, as a matrix of the type of `like`."""
    kind = MatrixType(like)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given, matrix = (
            _fields(context, builder, source, values[0]),
            _fields(context, builder, kind),
        )
        matrix.scratch, matrix.rows, matrix.cols = given.scratch, values[3], values[4]
        matrix.row_step, matrix.col_step = matrix.cols, cgutils.intp_t(1)
        matrix.data = builder.bitcast(builder.gep(given.data, [values[2]]), matrix.data.type)
        return matrix._getvalue()

    return kind(source, like, types.intp, types.intp, types.intp), generate


def _pointer(element: Any) -> Any:
    def typed(_: Any, source: Any) -> Any:
        kind = types.CPointer(element(source.entry))

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            data = _fields(context, builder, source, values[0]).data
            return builder.bitcast(data, context.get_value_type(kind))

        return kind(source), generate

    return intrinsic(typed)


entries_of = _pointer(lambda entry: entry)
# Real number k of lane l is at k WIDTH + l.
numbers_of = _pointer(lambda entry: types.float32 if entry.bits == 32 else types.float64)


@intrinsic
def numbers_in(_: Any, source: Any) -> Any:
    """The real numbers in one lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        matrix = _fields(context, builder, source, values[0])
        parts = cgutils.intp_t(1 + source.entry.is_complex)
        return builder.mul(builder.mul(matrix.rows, matrix.cols), parts)

    return types.intp(source), generate


@intrinsic
def zero_of(_: Any, source: Any) -> Any:
    """A zero of the type of the entries, of which there need be none."""
    return source.entry(source), lambda context, *_: context.get_constant_null(source.entry)
