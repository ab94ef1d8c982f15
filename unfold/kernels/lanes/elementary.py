"""Elementary functions on lanes, as polynomials, since the C library's take one number."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from unfold.kernels.caching import kernel
from unfold.kernels.lanes.numbers import (
    Complex,
    Real,
    absolute,
    by_precision,
    complex_from,
    exponent_and_fraction,
    maximum,
    minimum,
    multiply_add,
    power_of_two,
    rint,
    where,
    zero_like,
)

# Taylor series in x^2, highest power first. Float32 needs only the last few terms.
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in reversed(range(11)))
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in reversed(range(11)))
_ATANH = tuple(1 / (2 * n + 1) for n in reversed(range(11)))
_EXPM1 = tuple(1 / math.factorial(n + 1) for n in reversed(range(7)))
_COSINE_SHORT, _SINE_SHORT, _ATANH_SHORT = _COSINE[-6:], _SINE[-6:], _ATANH[-5:]
_EXP = tuple(1 / math.factorial(n) for n in reversed(range(14)))
_EXP_SHORT = _EXP[-8:]
_LOG_TWO_HIGH = 0.693359375  # so few digits that its whole multiples are exact


def _interpolated(function: Any, largest: float, degree: int) -> tuple[float, ...]:
    """The Chebyshev interpolant of function(x) as a polynomial in x^2, for x up to `largest`."""
    series = Chebyshev.interpolate(
        lambda square: function(np.sqrt(square)), degree, [0, largest**2]
    )
    return tuple(series.convert(kind=Polynomial).coef[::-1].tolist())


def _taylor_in_turns(powers: range) -> tuple[float, ...]:
    return tuple((-1) ** (n // 2) * (2 * math.pi) ** n / math.factorial(n) for n in powers[::-1])


# cos(2 pi t) and sin(2 pi t) / t for |t| <= 1/2, for numbers of 32 and of 64 bits.
COSINE_OF_TURNS = {
    32: _interpolated(lambda t: np.cos(2 * np.pi * t), 0.5, 6),
    64: _taylor_in_turns(range(0, 28, 2)),
}
SINE_OF_TURNS = {
    32: _interpolated(lambda t: np.sin(2 * np.pi * t) / t, 0.5, 5),
    64: _taylor_in_turns(range(1, 28, 2)),
}
_COSINE_32, _COSINE_64 = COSINE_OF_TURNS.values()  # Numba reads no dictionary
_SINE_32, _SINE_64 = SINE_OF_TURNS.values()
# atan(t) / t for |t| <= 1, to single precision.
_ARCTANGENT = _interpolated(lambda t: np.arctan(t) / t, 1.0, 8)
TURNS_PER_RADIAN = 0.5 / math.pi
_ROOT_TWO, _LOG_TWO = math.sqrt(2), math.log(2)


@kernel
def _polynomial(x: Real, coefficients: tuple[float, ...]) -> Real:
    value = zero_like(x) + coefficients[0]
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value


@kernel
def phasor(phase: Real) -> Complex:
    """exp(j phase): the series at half the reduced angle, squared."""
    half = 0.5 * phase - math.pi * rint(phase * (0.5 / math.pi))
    square = half * half
    cosine = _polynomial(square, by_precision(phase, _COSINE_SHORT, _COSINE))
    sine = half * _polynomial(square, by_precision(phase, _SINE_SHORT, _SINE))
    return complex_from(1.0 - 2.0 * sine * sine, 2.0 * sine * cosine)


@kernel
def _fused_polynomial(x: Real, coefficients: tuple[float, ...]) -> Real:
    value = zero_like(x) + coefficients[0]
    for coefficient in coefficients[1:]:
        value = multiply_add(value, x, coefficient)
    return value


@kernel
def fused_phasor(phase: Real) -> Complex:
    """exp(j phase), with the very roundings that `machine.emitting` emits."""
    turns = multiply_add(phase, TURNS_PER_RADIAN, -rint(phase * TURNS_PER_RADIAN))
    square = turns * turns
    sine = turns * _fused_polynomial(square, by_precision(phase, _SINE_32, _SINE_64))
    cosine = _fused_polynomial(square, by_precision(phase, _COSINE_32, _COSINE_64))
    return complex_from(cosine, sine)


@kernel
def exp(x: Real) -> Real:
    """exp x, for |x| up to 87 in float32 and 708 in float64."""
    doublings = rint(x * (1 / _LOG_TWO))
    rest = (x - doublings * _LOG_TWO_HIGH) - doublings * (_LOG_TWO - _LOG_TWO_HIGH)
    return _polynomial(rest, by_precision(x, _EXP_SHORT, _EXP)) * power_of_two(doublings)


@kernel
def coarse_atan2(y: Real, x: Real) -> Real:
    """The angle of x + j y to single precision, where both are finite and y is not 0."""
    steep = absolute(y) > absolute(x)
    ratio = minimum(absolute(x), absolute(y)) / maximum(absolute(x), absolute(y))
    angle = ratio * _polynomial(ratio * ratio, _ARCTANGENT)
    angle = where(steep, math.pi / 2 - angle, angle)
    angle = where(x < 0.0, math.pi - angle, angle)
    return where(y < 0.0, -angle, angle)


@kernel
def log(x: Real) -> Real:
    """log x for positive normal x."""
    return _log(x, x - 1.0)


@kernel
def log1p(x: Real) -> Real:
    """log(1 + x) for x >= 0."""
    return _log(1.0 + x, x)


@kernel
def _log(x: Real, less_one: Real) -> Real:
    """2 atanh of a small ratio, plus a multiple of log 2. `less_one` keeps the digits near 1."""
    parts = exponent_and_fraction(x * _ROOT_TWO)
    exponent, fraction = parts.real, parts.imag * (1 / _ROOT_TWO)
    excess = where(exponent * exponent < 0.5, less_one, fraction - 1.0)
    ratio = excess / (excess + 2.0)
    series = _polynomial(ratio * ratio, by_precision(x, _ATANH_SHORT, _ATANH))
    return 2.0 * ratio * series + exponent * _LOG_TWO


@kernel
def sigmoid(x: Real) -> Real:
    """1 / (1 + exp(-x)) to single precision: expm1 of a 64th of -x, doubled six times."""
    small = minimum(maximum(x, -30.0), 30.0) * (-1 / 64)
    less_one = small * _polynomial(small, _EXPM1)
    for _ in range(6):
        less_one *= less_one + 2.0
    return 1.0 / (2.0 + less_one)
