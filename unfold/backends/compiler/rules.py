"""Each of PyTorch's operators in primitives. A new operator is one more entry here.

A rule takes the operator's arguments, with Values for tensors, and its results are cast and
reshaped to PyTorch's. Views need no rule, and an in-place or out= form uses the plain one's.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from unfold.backends.compiler import functions as f
from unfold.backends.compiler import matrices as m
from unfold.backends.compiler.instructions import Op
from unfold.backends.compiler.primitives import UnsupportedError, Value, joined

Rule = Callable[..., Any]

# These only move numbers, so they are run on the ids. Listed: the arguments that are indices.
MOVES: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed"), ()),
    **dict.fromkeys(("block_diag", "diagonal_copy", "slice_scatter", "select_scatter"), ()),
    **dict.fromkeys(("index", "index_put", "_index_put_impl", "take", "masked_select"), (1,)),
    **dict.fromkeys(("index_select", "gather", "scatter", "index_copy"), (2,)),
}
# These read no more of their tensor than its shape.
FACTORIES = {f"{kind}_like" for kind in ("zeros", "ones", "full", "empty")} | {
    f"new_{kind}" for kind in ("zeros", "ones", "full", "empty")
}


# These are compiled for truth values, and not for the bits of integers.
BITWISE = {f"bitwise_{kind}" for kind in ("not", "and", "or", "xor")}


def _reduction(function: Callable[[Value], Value]) -> Rule:
    return lambda x, dim=None, keepdim=False, dtype=None: f.over(x, dim, function)


def _spread(finish: Callable[[Value], Value], with_mean: bool = False) -> Rule:
    def rule(x: Value, dim: Any = None, correction: Any = None, keepdim: bool = False) -> Any:
        spread = finish(f.over(x, dim, lambda flat: f.variance(flat, correction)))
        return (spread, f.over(x, dim, f.mean)) if with_mean else spread

    return rule


def _both(packed: Value) -> tuple[Value, Value]:
    return packed.real, packed.imag


def _extreme(operation: int) -> Rule:
    def rule(x: Value, dim: Any = None, keepdim: bool = False) -> Any:
        if isinstance(dim, Value):
            return x.apply(operation, dim)
        if dim is None:
            return f.over(x, None, lambda flat: f.extreme(flat, operation))
        return _both(f.over(x, dim, lambda flat: f.extreme_and_place(flat, operation)))

    return rule


def _sorted(x: Value, dim: int, descending: bool, kept: slice) -> tuple[Value, Value]:
    return _both(f.along(x, dim, lambda row: f.sorted_with_places(row, descending)[..., kept]))


def _median(x: Value, dim: int | None = None, keepdim: bool = False) -> Any:
    if dim is None:
        return _median(x.arranged(np.ravel), 0)[0]
    middle = (x.shape[dim] - 1) // 2
    median, last = (_sorted(x, dim, False, slice(k, k + 1)) for k in (middle, x.shape[dim] - 1))
    return last[0].where(f.is_nan(last[0]), median[0]), median[1]


def _divide(a: Value, b: Any, rounding_mode: str | None = None) -> Value:
    return {None: lambda x: x, "floor": f.floor, "trunc": f.truncate}[rounding_mode](a / b)


def _solve(a: Value, b: Value, left: bool = True, check_errors: bool = False) -> Value:
    if len(b.shape) == 1 or b.shape == a.shape[:-1]:
        return m.solve(a, b[..., None])
    return m.solve(a, b) if left else m.matmul(b, m.inverse(a)[0])


def _solve_triangular(
    a: Value, b: Value, upper: bool, left: bool = True, unitriangular: bool = False
) -> Value:
    kept = m.triangle(a, upper, unitriangular) + m.identity(a, a.shape[-1]) * unitriangular
    return m.matmul(m.inverse(kept)[0], b) if left else m.matmul(b, m.inverse(kept)[0])


def _cholesky_inverse(factor: Value, upper: bool = False) -> Value:
    undone = m.inverse(m.triangle(factor.H if upper else factor, False))[0]
    return m.matmul(undone.H, undone)


def _determinant(a: Value) -> Value:
    _, size, sign = m.inverse(a)
    return sign * f.exp(size)


def _svd(a: Value, full_matrices: bool = False, compute_uv: bool = True, driver: Any = None) -> Any:
    if full_matrices and compute_uv and a.shape[-1] != a.shape[-2]:
        raise UnsupportedError("svd without full_matrices=False")
    return m.svd(a)


def _pseudo_inverse(a: Value, atol: Any = None, rtol: Any = None, hermitian: bool = False) -> Value:
    if hermitian:
        raise UnsupportedError("pinv with hermitian=True")
    if atol is None and rtol is None:
        return m.pseudo_inverse(a)
    return m.truncated_inverse(a, 0 if atol is None else atol, 0 if rtol is None else rtol)


def _distances(a: Value, b: Value, order: float = 2, mode: Any = None) -> Value:
    return f.norm(a[..., :, None, :] - b[..., None, :, :], order)


def _pair_distances(x: Value, order: float = 2) -> Value:
    first, second = np.triu_indices(x.shape[0], 1)
    return f.norm(x[first] - x[second], order)


def _pad(x: Value, widths: list[int], value: float = 0) -> Value:
    for axis, (before, after) in enumerate(zip(widths[::2], widths[1::2], strict=True), 1):
        if min(before, after) < 0:
            raise UnsupportedError("a negative padding")
        shapes = (
            [*x.shape[:-axis], n, *x.shape[len(x.shape) + 1 - axis :]] for n in (before, after)
        )
        first, last = (x.like(np.full(shape, value)) for shape in shapes)
        x = joined([first, x, last], -axis)
    return x


def _gather(x: Value, dim: int, index: Value, sparse_grad: bool = False) -> Value:
    x = x[tuple(slice(None if k == dim % len(x.shape) else n) for k, n in enumerate(index.shape))]
    result = x.like(0)
    for k in range(x.shape[dim]):
        result = x.arranged(lambda ids, k=k: ids.take([k], dim)).where(index.equals(k), result)  # type: ignore[misc]
    return result


def _scatter(x: Value, dim: int, index: Value, source: Any) -> Value:
    shape = [-1 if k == dim % len(x.shape) else 1 for k in range(len(x.shape))]
    places = np.arange(x.shape[dim]).reshape(shape)
    source = x.like(source).arranged(lambda ids: np.broadcast_to(ids, index.shape))
    for k in range(index.shape[dim]):
        at, new = (each.arranged(lambda ids, k=k: ids.take([k], dim)) for each in (index, source))  # type: ignore[misc]
        x = new.where(at.equals(places), x)
    return x


def _index(x: Value, indices: list[Value | None]) -> Value:
    """x[rows, chosen] or x[chosen], where `rows` is the batch of one."""
    *before, chosen = indices
    if chosen is None or any(each is None or each.re.any() for each in before):
        raise UnsupportedError("this form of indexing by computed values (gather works)")
    rows = x[(0,) * len(before)]
    flat = rows.arranged(lambda ids: ids.reshape(len(ids), -1))
    width, chosen = flat.shape[1], (chosen + len(flat.re)).where(chosen < 0, chosen)
    return _gather(flat, 0, chosen.arranged(lambda ids: ids.reshape(-1, 1).repeat(width, 1)))


def _put_masked(x: Value, masks: list[Value], value: Value, accumulate: bool = False) -> Value:
    if len(masks) != 1 or masks[0].shape != x.shape or value.re.size != 1 or accumulate:
        raise UnsupportedError("assigning at computed indices (torch.where works)")
    return value.where(masks[0], x)


def _truth(x: Any) -> Any:
    return 1 - x.equals(0) if isinstance(x, Value) else float(bool(x))


def _at_most(a: Value, b: Any) -> Value:
    return (a < b) + a.equals(b)


def _log_add_exp(a: Value, b: Value) -> Value:
    gap = a.like(0).where(a.equals(b), f.absolute(a - b))  # also for two infinities
    return a.apply(Op.MAX, b) + f.log1p(f.exp(-gap))


RULES: dict[str, Rule] = {
    **dict.fromkeys(("clone", "_to_copy", "alias_copy"), lambda x, **_: x),
    "detach": lambda x: x.by_parts(Op.HOLD),
    "copy": lambda x, source, non_blocking=False: source,
    "fill": lambda x, value: x.like(value),
    "zero": lambda x: x.like(0),
    "constant_pad_nd": _pad,
    # With computed indices. With constant ones these are MOVES.
    "gather": _gather,
    "scatter": _scatter,
    "index": _index,
    "index_put": _put_masked,
    # Arithmetic
    "add": lambda a, b, alpha=1: a + a.like(b) * alpha,
    "sub": lambda a, b, alpha=1: a - a.like(b) * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "div": _divide,
    "floor_divide": lambda a, b: f.floor(a / b),
    "remainder": lambda a, b: a - f.floor(a / b) * b,
    "neg": lambda x: -x,
    "reciprocal": lambda x: 1 / x,
    "addcmul": lambda x, a, b, value=1: x + a * b * value,
    "addcdiv": lambda x, a, b, value=1: x + a / b * value,
    "lerp": lambda a, b, weight: a + (b - a) * weight,
    "pow": lambda x, y: f.power(x if isinstance(x, Value) else y.like(x), y),
    **dict.fromkeys(("conj_physical", "_conj_physical"), Value.conj),
    "complex": Value.plus_j,
    "polar": f.polar,
    "angle": f.angle,
    "abs": f.absolute,
    **dict.fromkeys(("sign", "sgn"), f.sign),
    "copysign": lambda a, b: (-f.absolute(a)).where(
        (1 / a.like(b)).by_parts(Op.HOLD) + b < 0, f.absolute(a)
    ),
    "hypot": lambda a, b: f.absolute(a.plus_j(b)),
    "floor": f.floor,
    "ceil": lambda x: -f.floor(-x),
    "trunc": f.truncate,
    "round": lambda x, decimals=0: f.nearest_even(x * 10.0**decimals) / 10.0**decimals,
    # Elementary functions
    "sqrt": f.sqrt,
    "rsqrt": lambda x: 1 / f.sqrt(x),
    "exp": f.exp,
    "exp2": lambda x: f.exp(x * math.log(2)),
    "expm1": f.expm1,
    "log": f.log,
    "log2": lambda x: f.log(x) * (1 / math.log(2)),
    "log10": lambda x: f.log(x) * (1 / math.log(10)),
    "log1p": f.log1p,
    "logaddexp": _log_add_exp,
    "xlogy": lambda x, y: x.like(0).where(x.equals(0), x * f.log(x.like(y))),
    "sin": f.sin,
    "cos": f.cos,
    "tan": lambda x: f.sin(x) / f.cos(x),
    "sinc": lambda x: x.like(1).where(
        x.equals(0), f.sin(math.pi * x) / (math.pi * x + x.equals(0))
    ),
    "asin": lambda x: x.apply(Op.ATAN2, f.sqrt(1 - x * x)),
    "acos": lambda x: f.sqrt(1 - x * x).apply(Op.ATAN2, x),
    "atan": lambda x: x.apply(Op.ATAN2, 1),
    "atan2": lambda y, x: y.apply(Op.ATAN2, x),
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "sinh": lambda x: 0.5 * (f.expm1(x) - f.expm1(-x)),
    "cosh": lambda x: 0.5 * (f.exp(x) + f.exp(-x)),
    "tanh": f.tanh,
    "erf": lambda x: x.apply(Op.ERF),
    "erfc": lambda x: x.apply(Op.ERFC),
    "sigmoid": f.sigmoid,
    "softplus": f.softplus,
    "log_sigmoid_forward": lambda x: -f.softplus(-x, threshold=40),
    # Choices
    "relu": lambda x: x.like(0).where(_at_most(x, 0), x),
    "leaky_relu": lambda x, negative_slope=0.01: x.where(x > 0, x * negative_slope),
    **dict.fromkeys(("clamp", "hardtanh"), lambda x, min=None, max=None: f.clamp(x, min, max)),
    "clamp_min": f.clamp,
    "clamp_max": lambda x, high: f.clamp(x, None, high),
    "minimum": lambda a, b: a.apply(Op.MIN, b),
    "maximum": lambda a, b: a.apply(Op.MAX, b),
    "where": lambda condition, a, b: condition.like(a).where(condition, b),
    "masked_fill": lambda x, mask, value: x.like(value).where(mask, x),
    "nan_to_num": f.nan_to_num,
    "lt": lambda a, b: a < b,
    "gt": lambda a, b: a > b,
    "le": _at_most,
    "ge": lambda a, b: _at_most(a.like(b), a),
    "eq": Value.equals,
    "ne": lambda a, b: 1 - a.equals(b),
    "isnan": f.is_nan,
    "isinf": lambda x: f.absolute(x).equals(math.inf),
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda x: x.equals(0)),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: _truth(a) * _truth(b)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: _truth(a) + _truth(b)),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), lambda a, b: _truth(a) - _truth(b)),
    # Reductions
    "sum": _reduction(Value.sum),
    "mean": _reduction(f.mean),
    "prod": _reduction(lambda x: x.folded(Value.__mul__)),
    "any": _reduction(lambda x: _truth(x).sum()),
    "all": _reduction(lambda x: x.equals(0).sum().equals(0)),
    "amin": _reduction(lambda x: f.extreme(x, Op.MIN)),
    "amax": _reduction(lambda x: f.extreme(x, Op.MAX)),
    "argmin": _reduction(lambda x: f.extreme_and_place(x, Op.MIN).imag),
    "argmax": _reduction(lambda x: f.extreme_and_place(x, Op.MAX).imag),
    "logsumexp": _reduction(f.logsumexp),
    "min": _extreme(Op.MIN),
    "max": _extreme(Op.MAX),
    "var": _spread(lambda x: x),
    "std": _spread(f.root),
    "var_mean": _spread(lambda x: x, with_mean=True),
    "std_mean": _spread(f.root, with_mean=True),
    "linalg_vector_norm": lambda x, ord=2, dim=None, keepdim=False, dtype=None: f.over(
        x, dim, lambda flat: f.norm(flat, ord)
    ),
    "_softmax": lambda x, dim, half_to_float: f.exp(f.along(x, dim, f.log_softmax)),
    "_log_softmax": lambda x, dim, half_to_float: f.along(x, dim, f.log_softmax),
    "cumsum": lambda x, dim, dtype=None: f.along(x, dim, lambda y: f.running(y, Value.__add__)),
    "cumprod": lambda x, dim, dtype=None: f.along(x, dim, lambda y: f.running(y, Value.__mul__)),
    "sort": lambda x, dim=-1, descending=False, stable=None: _sorted(
        x, dim, descending, slice(None)
    ),
    "topk": lambda x, k, dim=-1, largest=True, sorted=True: _sorted(x, dim, largest, slice(k)),
    "kthvalue": lambda x, k, dim=-1, keepdim=False: _sorted(x, dim, False, slice(k - 1, k)),
    "median": _median,
    **dict.fromkeys(("_cdist_forward", "_euclidean_dist"), _distances),
    "_pdist_forward": _pair_distances,
    # Linear algebra
    **dict.fromkeys(("mm", "bmm"), m.matmul),
    **dict.fromkeys(
        ("addmm", "baddbmm"), lambda x, a, b, beta=1, alpha=1: x * beta + m.matmul(a, b) * alpha
    ),
    **dict.fromkeys(("mv", "dot"), lambda a, b: (a * b).sum()),
    "vdot": lambda a, b: (a.conj() * b).sum(),
    "trace": lambda x: x.arranged(np.diagonal).sum(),
    "linalg_inv_ex": lambda a, check_errors=False: m.inverse(a)[0],
    "linalg_pinv": _pseudo_inverse,
    "_linalg_solve_ex": _solve,
    "linalg_solve_triangular": _solve_triangular,
    **dict.fromkeys(
        ("cholesky", "linalg_cholesky_ex"),
        lambda a, upper=False, check_errors=False: m.cholesky(a.H).H if upper else m.cholesky(a),
    ),
    "cholesky_inverse": _cholesky_inverse,
    "cholesky_solve": lambda b, a, upper=False: m.matmul(_cholesky_inverse(a, upper), b),
    "_linalg_det": _determinant,
    "_linalg_slogdet": lambda a: m.inverse(a)[:0:-1],
    "_linalg_eigh": lambda a, UPLO="L", compute_v=True: m.eigh(a, UPLO == "U"),
    "_linalg_svd": _svd,
    "linalg_qr": lambda a, mode="reduced": m.qr(a),
}
