"""Elementwise functions and reductions on Values, with PyTorch's gradients at the kinks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from unfold.backends.compiler.instructions import Op
from unfold.backends.compiler.primitives import Value, joined


def root(x: Value) -> Value:
    """sqrt x, with the slope 0 at 0 that a norm has."""
    zero = x.equals(0)
    result = x.like(0).where(zero, x.like(1).where(zero, x).apply(Op.SQRT))
    x.graph.radicands.update(zip(result.re.ravel().tolist(), x.re.ravel().tolist(), strict=True))
    return result


def absolute(x: Value) -> Value:
    return x.apply(Op.ABS) if x.is_real else root(x.abs2())


def sign(x: Value) -> Value:
    return (x > 0) - (x < 0) if x.is_real else x / absolute(x).apply(Op.MAX, 1e-37)


def angle(x: Value) -> Value:
    return x.imag.apply(Op.ATAN2, x.real)


def polar(size: Value, phase: Value) -> Value:
    return phase.apply(Op.COS).plus_j(phase.apply(Op.SIN)) * size


def exp(x: Value) -> Value:
    if x.is_real:
        return x.apply(Op.EXP)
    return polar(x.real.apply(Op.EXP) if x.re.any() else x.like(1), x.imag)


def expm1(x: Value) -> Value:
    return x.apply(Op.EXPM1) if x.is_real else exp(x) - 1


def log(x: Value) -> Value:
    return x.apply(Op.LOG) if x.is_real else (0.5 * x.abs2().apply(Op.LOG)).plus_j(angle(x))


def log1p(x: Value) -> Value:
    return x.apply(Op.LOG1P) if x.is_real else log(1 + x)


def sqrt(x: Value) -> Value:
    return x.apply(Op.SQRT) if x.is_real else exp(0.5 * log(x))


def sin(x: Value) -> Value:
    return x.apply(Op.SIN) if x.is_real else (exp(1j * x) - exp(-1j * x)) * -0.5j


def cos(x: Value) -> Value:
    return x.apply(Op.COS) if x.is_real else (exp(1j * x) + exp(-1j * x)) * 0.5


def tanh(x: Value) -> Value:
    less_one = expm1(2 * clamp(x.real, -20, 20).plus_j(x.imag))
    return less_one / (less_one + 2)


def sigmoid(x: Value) -> Value:
    small = exp(-x.where(x > 0, -x))
    return x.like(1).where(x > 0, small) / (1 + small)


def softplus(x: Value, beta: float = 1, threshold: float = 20) -> Value:
    return x.where(x * beta > threshold, log1p(exp(clamp(x * beta, None, threshold))) / beta)


def power(x: Value, exponent: Any) -> Value:
    if isinstance(exponent, Value):
        return _power_of_values(x, exponent)
    if exponent == 0:
        return x.like(1)
    if isinstance(exponent, complex) or 2 * exponent % 1 or abs(exponent) > 64:
        return _power_of_values(x, x.like(exponent))
    if exponent < 0:
        return 1 / power(x, -exponent)
    if exponent % 1:
        return power(x, exponent - 0.5) * sqrt(x)
    if exponent == 2 and x.is_real:  # abs(z) ** 2 needs no root
        radicands = [x.graph.radicands.get(each) for each in x.re.ravel().tolist()]
        if None not in radicands:
            return Value(x.graph, np.array(radicands, np.int64).reshape(x.shape))
    half = power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def _power_of_values(x: Value, exponent: Value) -> Value:
    """A negative real base has a power only for a whole exponent, and 0 has the power 0 or 1."""
    constants = {number: value for value, number in x.graph.constants.items()}
    known = constants.get(int(exponent.re.flat[0]))
    is_uniform = exponent.is_real and (exponent.re == exponent.re.flat[0]).all()
    if is_uniform and known is not None and abs(known) <= 64 and 2 * known % 1 == 0:
        return power(x, known) + exponent * 0  # which broadcasts
    zero = x.equals(0)
    at_zero = x.like(math.inf).where(exponent.real < 0, exponent.equals(0))
    base = x.like(1).where(zero, x)
    if not (x.is_real and exponent.is_real):
        return at_zero.where(zero, exp(exponent * log(base)))
    parity = exponent - 2 * floor(0.5 * exponent)
    negative = (1 - 2 * parity.by_parts(Op.HOLD)).where(parity.equals(floor(parity)), math.nan)
    return at_zero.where(zero, exp(exponent * log(absolute(base))) * negative.where(x < 0, 1))


def clamp(x: Value, low: Any = None, high: Any = None) -> Value:
    x = x if low is None else x.like(low).where(x < low, x)
    return x if high is None else x.like(high).where(x > high, x)


def floor(x: Value) -> Value:
    return x.apply(Op.FLOOR)


def truncate(x: Value) -> Value:
    return sign(x) * floor(absolute(x))


def nearest_even(x: Value) -> Value:
    up = floor(x + 0.5)
    return (2 * floor(0.5 * up)).where((up - x).equals(0.5), up)


def is_nan(x: Value) -> Value:
    return 1 - x.equals(x)


def nan_to_num(x: Value, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Value:
    largest = np.finfo(float).max
    x = x.like(nan or 0).where(is_nan(x), x)
    x = x.like(largest if posinf is None else posinf).where(x.equals(math.inf), x)
    return x.like(-largest if neginf is None else neginf).where(x.equals(-math.inf), x)


def over(x: Value, dim: Any, function: Callable[[Value], Value]) -> Value:
    """`function` of the last axis, applied to the axes `dim`. They stay, with length 1."""
    every = range(len(x.shape))
    chosen = every if dim is None or dim in ([], ()) or not x.shape else np.atleast_1d(dim)
    axes = sorted(int(axis) % len(x.shape) for axis in chosen)
    order = [axis for axis in every if axis not in axes] + axes
    kept = [1 if axis in axes else x.shape[axis] for axis in every]
    length = math.prod(x.shape[axis] for axis in axes)
    flat = x.arranged(lambda ids: ids.transpose(order).reshape(math.prod(kept), length))
    return function(flat).arranged(lambda ids: ids.reshape(kept))


def along(x: Value, dim: int, function: Callable[[Value], Value]) -> Value:
    """`function`, which keeps the length of the last axis, applied to the axis `dim`."""
    moved = function(x.arranged(lambda ids: np.moveaxis(ids, dim, -1)))
    return moved.arranged(lambda ids: np.moveaxis(ids, -1, dim))


def mean(x: Value) -> Value:
    return x.sum() * (1 / x.shape[-1])


def extreme(x: Value, operation: int) -> Value:
    return x.folded(lambda a, b: a.apply(operation, b))


def extreme_and_place(x: Value, operation: int) -> Value:
    """The first NaN, MIN or MAX as the real part, and its index as the imaginary part."""

    def better(a: Value, b: Value) -> Value:
        wins = b.real < a.real if operation == Op.MIN else b.real > a.real
        tie = b.real.equals(a.real) + is_nan(a.real) * is_nan(b.real)
        return b.where(wins + is_nan(b.real) * (1 - is_nan(a.real)) + tie * (b.imag < a.imag), a)

    return x.plus_j(x.like(np.arange(x.shape[-1]))).folded(better)


def sorted_with_places(x: Value, descending: bool) -> Value:
    """Stably sorted by odd-even exchanges, with the old indices as the imaginary part."""
    length = x.shape[-1]
    x = x.plus_j(x.like(np.arange(length))).arranged(np.copy)
    for turn in range(length):
        left, right = slice(turn % 2, length - 1, 2), slice(turn % 2 + 1, length, 2)
        a, b = x[..., left], x[..., right]
        high, low = (b.real, a.real) if descending else (a.real, b.real)
        swap = (high > low) + is_nan(high) * (1 - is_nan(low))  # NaN counts as the largest
        for place, new in ((left, b.where(swap, a)), (right, a.where(swap, b))):
            x.re[..., place], x.im[..., place] = new.re, new.im
    return x


def variance(x: Value, correction: Any) -> Value:
    spare = x.shape[-1] - (1 if correction is None else correction)
    return (x - mean(x)[..., None]).abs2().sum() / max(spare, 0)


def norm(x: Value, order: float) -> Value:
    if order == 2:
        return root(x.abs2().sum())
    if math.isinf(order):
        return extreme(absolute(x), Op.MAX if order > 0 else Op.MIN)
    return (
        (1 - x.equals(0)).sum() if order == 0 else power(power(absolute(x), order).sum(), 1 / order)
    )


def logsumexp(x: Value) -> Value:
    top = extreme(x, Op.MAX).by_parts(Op.HOLD)
    top = top.where(absolute(top) < math.inf, 0)
    return log(exp(x - top[..., None]).sum()) + top


def log_softmax(x: Value) -> Value:
    return x - logsumexp(x)[..., None]


def running(x: Value, combine: Callable[[Value, Value], Value]) -> Value:
    """The cumulative sum or product along the last axis."""
    totals = [x[..., :1]]
    for k in range(1, x.shape[-1]):
        totals.append(combine(totals[-1], x[..., k : k + 1]))
    return joined(totals)
