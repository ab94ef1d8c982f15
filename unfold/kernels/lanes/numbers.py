"""A Numba type that holds one number for each of 8 or 16 channels, in SIMD registers.

Kernels written with it read like scalar code and are vectorised whatever the problem's sizes, so
one compilation serves them all. LLVM maps the vectors to the CPU at hand.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr
from numba.core.typing.templates import infer_global as register_typing
from numba.extending import intrinsic, lower_builtin, lower_getattr, models, register_model

from unfold.kernels.width import WIDTH

# What these are exists only at compile time; the names say what a kernel expects.
Real: TypeAlias = Any
Complex: TypeAlias = Any
Mask: TypeAlias = Any

_FUSE = ("contract",)  # allow fused multiply-add, and no other liberty


class LanesType(types.Type):
    """WIDTH real or complex numbers of 32 or 64 bits, or WIDTH truth values (1 bit)."""

    def __init__(self, bits: int, is_complex: bool = False) -> None:
        self.bits, self.is_complex = bits, is_complex
        super().__init__(f"{'complex' if is_complex else 'real'}_lanes{bits}")

    @property
    def vector(self) -> Any:
        element = {1: ir.IntType(1), 32: ir.FloatType(), 64: ir.DoubleType()}[self.bits]
        return ir.VectorType(element, WIDTH)


MASK = LanesType(1)


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        pair = ir.LiteralStructType([lanes.vector] * 2)
        super().__init__(manager, lanes, pair if lanes.is_complex else lanes.vector)


def split(context: Any, builder: Any, kind: Any, value: Any, bits: int) -> list[Any]:
    """The real and, if there is one, the imaginary vector of lanes or of a broadcast scalar."""
    if isinstance(kind, LanesType):
        return [builder.extract_value(value, i) for i in (0, 1)] if kind.is_complex else [value]
    scalar = context.cast(builder, value, kind, types.float32 if bits == 32 else types.float64)
    vector = builder.insert_element(LanesType(bits).vector(None), scalar, ir.IntType(32)(0))
    return [builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), WIDTH)(None))]


def join(builder: Any, parts: list[Any]) -> Any:
    """The inverse of `split`."""
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


def _common(kinds: Any) -> LanesType | None:
    """The type in which lanes of one precision and real scalars combine."""
    lanes = [kind for kind in kinds if isinstance(kind, LanesType)]
    numeric = all(isinstance(kind, LanesType | types.Float | types.Integer) for kind in kinds)
    if not numeric or len({kind.bits for kind in lanes}) != 1:
        return None
    return LanesType(lanes[0].bits, any(kind.is_complex for kind in lanes))


def _elementwise(emit: Callable[..., list[Any]]) -> Callable[..., Any]:
    """A Numba code generator that applies `emit` to the split arguments."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = max(kind.bits for kind in signature.args if isinstance(kind, LanesType))
        pairs = zip(signature.args, values, strict=True)
        return join(builder, emit(builder, *(split(context, builder, *p, bits) for p in pairs)))

    return generate


def _define_operator(keys: list[Any], emit: Callable[..., Any], result: Any = None) -> None:
    for key in keys:

        @register_typing(key)
        class Template(AbstractTemplate):
            def generic(self, kinds: Any, keywords: Any) -> Any:
                common = _common(kinds)
                return None if common is None else (result or common)(*kinds)

        one, scalar = LanesType, types.Number
        for pattern in ([one], [one, one], [one, scalar], [scalar, one]):
            lower_builtin(key, *pattern)(_elementwise(emit))


def _padded(parts: list[Any], length: int) -> list[Any]:
    return parts + [parts[0].type(None)] * (length - len(parts))


def _add(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    shared = [builder.fadd(x, y, flags=_FUSE) for x, y in zip(a, b, strict=False)]
    return shared + a[len(shared) :] + b[len(shared) :]


def _negate(builder: Any, a: list[Any]) -> list[Any]:
    return [builder.fneg(x) for x in a]


def _multiply(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    terms = [builder.fmul(x, y, flags=_FUSE) for x in a for y in b]
    if len(terms) < 4:
        return terms
    return _add(builder, terms[:2], [builder.fneg(terms[3]), terms[2]])


def _divide(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    (real_divisor,) = b
    return [builder.fdiv(x, real_divisor) for x in a]


def _compare(symbol: str) -> Callable[..., list[Any]]:
    return lambda builder, a, b: [builder.fcmp_ordered(symbol, *a, *b)]


def _select(builder: Any, mask: list[Any], a: list[Any], b: list[Any]) -> list[Any]:
    length = max(len(a), len(b))
    pairs = zip(_padded(a, length), _padded(b, length), strict=True)
    return [builder.select(*mask, x, y) for x, y in pairs]


def _llvm_function(name: str) -> Callable[..., list[Any]]:
    def emit(builder: Any, *arguments: list[Any]) -> list[Any]:
        a = [each for (each,) in arguments]
        vector = a[0].type
        suffix = f"v{WIDTH}{vector.element.intrinsic_name}"
        kind = ir.FunctionType(vector, [vector] * len(a))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
        return [builder.call(function, a)]

    return emit


_define_operator([operator.add, operator.iadd], _add)
_define_operator([operator.sub, operator.isub], lambda b, x, y: _add(b, x, _negate(b, y)))
_define_operator([operator.mul, operator.imul], _multiply)
_define_operator([operator.truediv], _divide)
_define_operator([operator.neg], _negate)
_define_operator([operator.and_, operator.iand], lambda b, x, y: [b.and_(*x, *y)])
_define_operator([operator.or_, operator.ior], lambda b, x, y: [b.or_(*x, *y)])
_define_operator([operator.invert], lambda b, x: [b.xor(*x, MASK.vector([1] * WIDTH))])
_define_operator([operator.lt], _compare("<"), MASK)
_define_operator([operator.le], _compare("<="), MASK)
_define_operator([operator.gt], _compare(">"), MASK)
_define_operator([operator.ge], _compare(">="), MASK)
_define_operator([operator.eq], _compare("=="), MASK)


@infer_getattr
class _Parts(AttributeTemplate):
    key = LanesType

    def resolve_real(self, lanes: LanesType) -> LanesType:
        return LanesType(lanes.bits)

    resolve_imag = resolve_real


@lower_getattr(LanesType, "real")
def _real(context: Any, builder: Any, kind: LanesType, value: Any) -> Any:
    return split(context, builder, kind, value, kind.bits)[0]


@lower_getattr(LanesType, "imag")
def _imag(context: Any, builder: Any, kind: LanesType, value: Any) -> Any:
    return _padded(split(context, builder, kind, value, kind.bits), 2)[1]


def _unary(emit: Callable[..., list[Any]], result: Callable[[Any], Any] = lambda x: x) -> Any:
    return intrinsic(lambda _, x: (result(x)(x), _elementwise(emit)))


def _binary(emit: Callable[..., list[Any]], result: Callable[[Any], Any] = lambda x: x) -> Any:
    return intrinsic(lambda _, x, y: (result(_common([x, y]))(x, y), _elementwise(emit)))


def _conversion(bits: int) -> Any:
    def emit(builder: Any, a: list[Any]) -> list[Any]:
        convert = builder.fptrunc if bits == 32 else builder.fpext
        return [convert(x, LanesType(bits).vector) for x in a]

    return _unary(emit, lambda x: LanesType(bits, x.is_complex))


def _squared_magnitude(builder: Any, a: list[Any]) -> list[Any]:
    return _add(builder, *(_multiply(builder, [x], [x]) for x in a))


def _any(builder: Any, mask: list[Any]) -> list[Any]:
    bits = builder.bitcast(mask[0], ir.IntType(WIDTH))
    return [builder.icmp_unsigned("!=", bits, bits.type(0))]


def _exponent(builder: Any, a: list[Any]) -> list[Any]:
    """floor(log2 x) and x divided by that power of two, for positive normal x."""
    bits, fraction = (32, 23) if a[0].type.element == ir.FloatType() else (64, 52)
    integers = ir.VectorType(ir.IntType(bits), WIDTH)
    bias, raw = (1 << (bits - fraction - 2)) - 1, builder.bitcast(a[0], integers)
    shift = integers([fraction] * WIDTH)
    power = builder.sub(builder.lshr(raw, shift), integers([bias] * WIDTH))
    rest = builder.bitcast(builder.sub(raw, builder.shl(power, shift)), a[0].type)
    return [builder.sitofp(power, a[0].type), rest]


def _power_of_two(builder: Any, a: list[Any]) -> list[Any]:
    """2^n, for a whole n within the normal range."""
    bits, fraction = (32, 23) if a[0].type.element == ir.FloatType() else (64, 52)
    integers, bias = ir.VectorType(ir.IntType(bits), WIDTH), (1 << (bits - fraction - 2)) - 1
    biased = builder.add(builder.fptosi(a[0], integers), integers([bias] * WIDTH))
    return [builder.bitcast(builder.shl(biased, integers([fraction] * WIDTH)), a[0].type)]


def _as_complex(lanes: LanesType) -> LanesType:
    return LanesType(lanes.bits, is_complex=True)


sqrt = _unary(_llvm_function("sqrt"))
rint = _unary(_llvm_function("rint"))
floor = _unary(_llvm_function("floor"))
absolute = _unary(_llvm_function("fabs"))
conj = _unary(lambda b, x: [x[0], b.fneg(x[1])])
abs2 = _unary(_squared_magnitude, lambda x: LanesType(x.bits))
zero_like = _unary(lambda b, x: [part.type(None) for part in x])
any_lane = _unary(_any, lambda x: types.boolean)
exponent_and_fraction = _unary(_exponent, _as_complex)  # as the real and the imaginary part
power_of_two = _unary(_power_of_two)
single, double = _conversion(32), _conversion(64)
minimum = _binary(lambda b, x, y: _select(b, _compare("<")(b, x, y), x, y))
maximum = _binary(lambda b, x, y: _select(b, _compare(">")(b, x, y), x, y))
complex_from = _binary(lambda b, x, y: x + y, _as_complex)


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    """`a` in the lanes where `mask` holds, else `b`."""
    common = _common([a, b])
    return None if common is None else (common(mask, a, b), _elementwise(_select))


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c for real numbers. Unlike the operators, it leaves no choice of what is fused."""
    kind: Any = _common([a, b, c])
    return kind(a, b, c), _elementwise(_llvm_function("fmuladd"))


@intrinsic
def by_precision(_: Any, lanes: Any, for_single: Any, for_double: Any) -> Any:
    """One of two constants, chosen at compile time by the precision of `lanes`."""
    index = 1 if lanes.bits == 32 else 2
    kinds = (lanes, for_single, for_double)
    return kinds[index](*kinds), lambda context, builder, signature, values: values[index]
