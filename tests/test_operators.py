"""Every rule of the compiler, against PyTorch's value and gradient."""

import math

import pytest
import torch
import torch.nn.functional as F
from test_compiler import (
    as_a_system,
    assert_same_as_autograd,
    assert_written_out_as_autograd,
    problem_of,
)
from torch import linalg

from unfold.backends.compiler.rules import RULES
from unfold.backends.compiler.trace import Tape

EYE = torch.eye(3, dtype=torch.float64)
PICKS = torch.tensor([2, 0])


def square(x):
    return x[:, :3]


def positive(x):
    return x.mH @ x + EYE


def each(function, *tensors):
    """For the operators that take no batch."""
    return torch.stack([function(*row) for row in zip(*tensors, strict=True)])


def written(x, write):
    x = x.clone()
    write(x)
    return x


def weakest(x, dim=1):
    return x.abs().argmin(dim, keepdim=True)


# Of a [B, 4, 3] that is real or complex.
ANY = {
    "arithmetic": lambda x: (2 - x) * x.flip(1) / (x + 3) - (-x).reciprocal().add(x, alpha=2),
    "fused": lambda x: x.addcmul(x, x, value=2) + x.addcdiv(x, x + 3) + x.lerp(x * x, 0.3),
    "powers": lambda x: x**3 + x**-2 + (x * x) ** 0.3 + 2**x + (x * x + 1) ** x,
    "powers of a size": lambda x: (
        sum(x.abs() ** k for k in (2, 3, 4, -2)) + x.norm(dim=1)[:, None] ** 2
    ),
    "roots": lambda x: (x + 5).sqrt() + (x + 5).rsqrt() + (x + 5).log() + (x + 5).log1p(),
    "logarithms": lambda x: (x + 5).log2() + (x + 5).log10() + x.exp() + x.exp2(),
    "circular": lambda x: x.sin() + x.cos() * x.tan() + x.sinh() + x.cosh() * x.tanh() + x.expm1(),
    "phase": lambda x: x.sgn() * x.conj_physical() + x.angle(),
    "reductions": lambda x: x.prod(1) + x.mean(1) + x.var(1) + x.std(1, correction=0),
    "with the mean": lambda x: torch.mul(*torch.var_mean(x, 1)) + torch.mul(*torch.std_mean(x, 1)),
    "running": lambda x: x.cumsum(1) + x.cumprod(2),
    "norms": lambda x: sum(linalg.vector_norm(x, k, 1) for k in (1, 2, 3, torch.inf, -torch.inf)),
    "matrix norms": lambda x: sum(linalg.matrix_norm(x, k) for k in ("fro", "nuc", 2, 1)),
    "padding": lambda x: F.pad(x, (1, 0, 0, 2), value=0.5),
    "moves": lambda x: x.roll(1, 1).repeat(1, 1, 2).tril() + torch.cat([x, x.triu(1)], 2),
    "diagonals": lambda x: (
        torch.diag_embed(x[:, 0]) + each(torch.block_diag, x[:, :2, :1], x[:, :1, 1:])
    ),
    "fixed indices": lambda x: x[:, PICKS] * x.index_select(1, PICKS.flip(0)),
    "assignment": lambda x: written(
        x, lambda y: (y[:, 0].zero_(), y[:, 1].fill_(2), y[:, 2].copy_(x[:, 3]))
    ),
    "masked assignment": lambda x: written(x, lambda y: y.__setitem__(x.abs() > 1, 0.5)),
    "masks": lambda x: x.masked_fill(x.abs() < 0.7, 2),
    "gather": lambda x: x.gather(1, weakest(x)),
    "scatter": lambda x: x.scatter(1, weakest(x), x[:, :1] * 2),
    "computed index": lambda x: x[torch.arange(len(x)), x[:, :, 0].abs().argmax(1)],
    "products": lambda x: torch.baddbmm(square(x), x.mH, x, beta=2, alpha=3),
    "single products": lambda x: each(
        lambda y: y.addmm(y, y).mm(y).mv(y[0]) * y.trace(), square(x)
    ),
    "dots": lambda x: each(torch.dot, x[:, 0], x[:, 1]) + each(torch.vdot, x[:, 1], x[:, 2]),
    "inverse": lambda x: linalg.inv(square(x)),
    "pseudo-inverse": lambda x: linalg.pinv(x) + linalg.pinv(x.mT).mH,
    "solve": lambda x: linalg.solve(square(x), x.mH) + linalg.solve(square(x), x, left=False).mT,
    "solve for a vector": lambda x: linalg.solve(square(x), x[:, 3]),
    "triangular": lambda x: linalg.solve_triangular(square(x), x.mT, upper=True),
    "unit triangular": lambda x: linalg.solve_triangular(
        square(x), x, upper=False, left=False, unitriangular=True
    ),
    "cholesky": lambda x: linalg.cholesky(positive(x), upper=True) + linalg.cholesky(positive(x)),
    "cholesky solves": lambda x: sum(
        torch.cholesky_solve(square(x), factor, upper) + torch.cholesky_inverse(factor, upper)
        for upper in (False, True)
        for factor in [linalg.cholesky(positive(x), upper=upper)]
    ),
    "determinants": lambda x: linalg.det(square(x)) + torch.mul(*linalg.slogdet(x[:, 1:])),
    "hermitian inverse": lambda x: linalg.inv(positive(x)) + linalg.inv(positive(x) - 4.5 * EYE),
    "hermitian solve": lambda x: (
        linalg.solve(positive(x), x.mT) + linalg.solve(positive(x), x[:, 3])[:, :, None]
    ),
    "hermitian determinants": lambda x: (
        linalg.det(positive(x)) + torch.mul(*linalg.slogdet(positive(x) - 4.5 * EYE))
    ),
    "eigenvectors": lambda x: (lambda d, v: (v * d[:, None].log()) @ v.mH)(
        *linalg.eigh(positive(x), "U")
    ),
    "singular vectors": lambda x: (lambda u, s, v: (u * s[:, None] ** 2) @ v)(
        *linalg.svd(x, False)
    ),
    "wide singular vectors": lambda x: (lambda u, s, v: u @ v)(*linalg.svd(x.mT, False)),
    "tall qr": lambda x: torch.cat(linalg.qr(x), 1),
    "square qr": lambda x: torch.cat(linalg.qr(square(x)), 1),
    "wide qr": lambda x: torch.cat(linalg.qr(x.mT), 2),
}
REAL = {
    "to complex": lambda x: torch.complex(x, x * x) * torch.polar(x.abs(), 2 * x),
    "rounding": lambda x: (
        x * (x.floor() + 2 * x.ceil() + 3 * x.trunc() + x.round(decimals=1) + x.sign())
    ),
    "whole division": lambda x: x % 0.7 + x.detach() // 0.3 + x.div(0.4, rounding_mode="trunc"),
    "arcs": lambda x: x.tanh().asin() + x.sigmoid().acos() + x.atan() + x.atan2(x.flip(1)),
    "degrees": lambda x: (
        x.deg2rad() + x.rad2deg().sin() + x.sinc() + x.hypot(x.flip(2)) + x.copysign(x.flip(1))
    ),
    "smooth": lambda x: x.erf() + 2 * x.erfc() + F.softplus(x, 3) + F.logsigmoid(x),
    "logarithmic": lambda x: x.logaddexp(x.flip(1)) + x.xlogy(x * x) + x.logsumexp(1, True),
    "softmax": lambda x: x.softmax(1) + x.log_softmax(2),
    "kinks": lambda x: x.relu() + F.leaky_relu(x, 0.2) + F.hardtanh(x) + x.clamp(-0.3, 0.2),
    "bounds": lambda x: (
        x.clamp_min(0.1) + x.clamp_max(-0.2) + x.minimum(x.flip(1)) * x.maximum(x * x)
    ),
    "comparisons": lambda x: (
        x * ((x <= 0.3) * 1.0 + 2 * (x >= 1) + 4 * (x.relu() == 0) + (x.floor() != 0))
    ),
    "logic": lambda x: torch.where((x > 0) & ~(x > 1) | (x < -1) ^ (x < -2), x, x * x),
    "named logic": lambda x: (
        x * x.relu().logical_not().logical_or(x > 1).logical_and(x > -1).logical_xor(x > 0.5)
    ),
    "not finite": lambda x: (
        x * (x.detach().log().isnan() + 2.0 * (1 / x.detach().relu()).isinf())
        + x.detach().log().nan_to_num(3)
    ),
    "truth": lambda x: x.sum(1) * ((x > 1).any(1) + 2.0 * (x > -1).all(1)),
    "extremes": lambda x: x.amin(1) + 2 * x.amax(1) + torch.mul(*x.min(1)) + torch.mul(*x.max(1)),
    "order": lambda x: torch.mul(*x.sort(1, True)) + torch.mul(*x.topk(2, 1, False))[:, 1:],
    "ranks": lambda x: torch.mul(*x.kthvalue(3, 1)) + torch.mul(*x.median(1)),
    "distances": lambda x: torch.cdist(x, x[:, :2] + 1) + torch.cdist(x, x[:, 2:] + 1, 1),
    "distances by products": lambda x: torch.cdist(x, x + 1, compute_mode="use_mm_for_euclid_dist"),
    "pair distances": lambda x: each(torch.pdist, x),
}


def weighed(values):
    """One real number per channel, to which every entry adds in its own way."""
    values = values.reshape(len(values), -1)
    turns = torch.arange(1.0, values.shape[1] + 1, dtype=torch.float64)
    return (values * torch.exp(1j * turns)).real.sum(1)


def scalar(name, is_real):
    return lambda H: weighed((ANY | REAL)[name](H.real if is_real else H))


@pytest.mark.parametrize("name", ANY | REAL)
def test_on_real_numbers(name):
    assert_same_as_autograd(problem_of(scalar(name, is_real=True), 4, 3))
    assert_written_out_as_autograd(scalar(name, is_real=True), 4, 3)


@pytest.mark.parametrize("name", ANY)
def test_on_complex_numbers(name):
    assert_same_as_autograd(problem_of(scalar(name, is_real=False), 4, 3))
    assert_written_out_as_autograd(scalar(name, is_real=False), 4, 3)


def hard_inputs(seed):
    """Tiny, huge, negative, whole, sparse and of rank one, [6, 4, 3]."""
    x = torch.randn(6, 4, 3, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))
    parts = torch.view_as_real(x)
    negative, whole = (torch.view_as_complex(y) for y in (-parts[2].abs(), (2 * parts[3]).round()))
    sparse, singular = x[4] * (x[4].abs() > 0.8), x[5, :, :1] * x[5, :1].real
    return torch.stack([1e-9 * x[0], 1e9 * x[1], negative, whole, sparse, singular])


def defined(function, H):
    try:
        return float(function(H[None]))
    except linalg.LinAlgError:
        return math.nan


@pytest.mark.parametrize("name", ANY | REAL)
def test_on_hard_numbers(name):
    function, checked = scalar(name, is_real=name in REAL), 0
    # At a tie, PyTorch promises no result.
    kinds = [0, 1, 2, 5] if name in ("order", "ranks", "whole division") else slice(None)
    inputs = torch.cat([hard_inputs(seed)[kinds] for seed in (0, 19)])
    noise = 1e-13 * torch.randn(4, 3, generator=torch.Generator().manual_seed(1)).double()
    for H, found in zip(inputs, as_a_system(function, inputs)[0], strict=True):
        expected = defined(function, H)  # next to overflow, the order of a sum decides
        # Near a singular matrix PyTorch's own digits are rounding errors.
        doubt = abs(defined(function, H + noise * H.abs().max()) - expected) * (name in ANY)
        if abs(expected) < 1e300 and doubt <= 1e-7 * abs(expected):
            assert found == pytest.approx(expected, rel=1e-5, abs=1e-12)
            checked += 1
    assert checked >= (6 if name == "powers" else 8)  # of 12; the others overflow or are singular


def test_no_rule_goes_untested():
    tape, H = Tape(), torch.randn(1, 4, 3, dtype=torch.complex128)
    tape.watch(H)
    with tape.recording():
        for name, function in (ANY | REAL).items():
            function(H if name in ANY else H.real)
    reached = {step.operator.overloadpacket.__name__.removesuffix("_") for step in tape.steps}
    rules = [RULES[name] for name in reached & RULES.keys()]
    assert {name for name, rule in RULES.items() if rule not in rules} == set()
