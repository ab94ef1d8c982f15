"""Linear algebra on Values [..., rows, columns]. Three operations are primitives of their own."""

from typing import Any

import numpy as np

from unfold.backends.compiler.instructions import Op
from unfold.backends.compiler.primitives import (
    LONGEST_CHAIN,
    ONE,
    ZERO,
    Value,
    from_interleaved,
    joined,
)

# A dense complex product is a loop from this many terms on, if none of its sides is short.
_SMALLEST_LOOPED, _SHORTEST_LOOP = 250, 5
# Beyond this many terms a product is a loop whatever its shape: a dense one, and a real or sparse.
MOST_DENSE_TERMS, MOST_SPARSE_TERMS = 2**11, 2**16
_SPARSE = 0.6  # the share of entries that are the constant 0 or 1
_LARGEST_FACTORED = 64  # rows


def _blocks(operation: int, operands: list[Value], count: int, sizes: tuple[int, ...]) -> Value:
    """`count` complex results [..., count] for each matrix of a batch."""
    graph, batch = operands[0].graph, np.broadcast_shapes(*(x.shape[:-2] for x in operands))
    whole = [x.arranged(lambda ids: np.broadcast_to(ids, batch + ids.shape[-2:])) for x in operands]
    results = [
        graph.emit(operation, (np.hstack([x[at].interleaved() for x in whole]),), 2 * count, sizes)
        for at in np.ndindex(batch)
    ]
    return from_interleaved(graph, np.hstack(results), *batch, count)


def _like_input(result: Value, *inputs: Value) -> Value:
    return result.real if all(each.is_real for each in inputs) else result


def _as_matrix(flat: Value, rows: int, cols: int) -> Value:
    return flat[..., : rows * cols].arranged(lambda x: x.reshape(*x.shape[:-1], rows, cols))


def identity(like: Value, size: int) -> Value:
    """[size, size], in the graph of `like`."""
    return like.like(np.eye(size))


def matmul(a: Value, b: Value) -> Value:
    """a b. Small, real or sparse products are written out, so that their zeros fold."""
    (rows, inner), cols = a.shape[-2:], b.shape[-1]
    if inner <= 1 or not _is_looped(a, b):
        if a.graph.written_out and rows * inner * cols:
            return _chained_product(a, b)
        return (a[..., :, None, :] * b.T[..., None, :, :]).sum()
    flat = _blocks(Op.MATMUL, [a, b.T], rows * cols, (rows, inner, cols))
    product = _like_input(_as_matrix(flat, rows, cols), a, b)
    return _hermitian(product) if is_gram(a, b) else product


def _is_looped(a: Value, b: Value) -> bool:
    (rows, inner), cols = a.shape[-2:], b.shape[-1]
    terms = rows * inner * cols
    if not terms or any(x.is_real or _is_sparse(x) for x in (a, b)):
        return terms > MOST_SPARSE_TERMS
    if terms > MOST_DENSE_TERMS or not a.graph.written_out:
        return True
    fills_loop = min(rows, inner, cols) >= _SHORTEST_LOOP
    return fills_loop and terms / (2 if is_gram(a, b) else 1) >= _SMALLEST_LOOPED


def _is_sparse(a: Value) -> bool:
    return bool((np.isin(a.re, (ZERO, ONE)) & np.isin(a.im, (ZERO, ONE))).mean() > _SPARSE)


def is_gram(a: Value, b: Value) -> bool:
    """Whether `a` is known to be b^H."""
    return np.array_equal(a.re, b.T.re) and a.graph.are_opposite(a.im, b.T.im)


def _chained_product(a: Value, b: Value) -> Value:
    """Four fused operations for each term, in several chains if the sums are long."""
    inner = a.shape[-1]
    if inner > LONGEST_CHAIN:
        half = inner // 2
        first = _chained_product(a[..., :half], b[..., :half, :])
        return first + _chained_product(a[..., half:], b[..., half:, :])
    product = a.like(0)
    for k in range(inner):
        product = _plus_product(product, a[..., :, k, None], b[..., None, k, :])
    return _hermitian(product) if is_gram(a, b) else product


def _plus_product(total: Value, x: Value, y: Value) -> Value:
    real = total.real + x.real * y.real - x.imag * y.imag
    return real.plus_j(total.imag + x.real * y.imag + x.imag * y.real)


def _hermitian(a: Value, upper: bool = False) -> Value:
    """The Hermitian matrix that has this triangle of `a`."""
    outside = triangle(a, upper, 1)
    return outside + outside.H + a.real * identity(a, a.shape[-1])


def _needs_no_pivoting(a: Value) -> bool:
    """Whether `a` is small, and Hermitian by the way in which it was made.

    Such a matrix is nearly always a covariance. If one is indefinite and meets a pivot of 0,
    PyTorch disagrees with the result and takes over.
    """
    is_small, is_hermitian = a.shape[-1] <= _LARGEST_FACTORED, is_gram(a, a)
    return is_small and is_hermitian and (a.re.diagonal(0, -2, -1) != ZERO).all()


def _factors(a: Value) -> tuple[Value, Value]:
    """L with a diagonal of ones, and the real d [..., size], for which a = L diag(d) L^H."""
    if (half := a.shape[-1] // 2) ** 3 >= _SMALLEST_LOOPED:  # by halves, with products as loops
        first, first_pivots = _factors(a[..., :half, :half])
        solved = _substituted(first, a[..., half:, :half].H)
        below = (solved * (1 / first_pivots)[..., None]).H
        second, second_pivots = _factors(a[..., half:, half:] - matmul(below, solved))
        rows = joined([first, a.like(np.zeros(solved.shape))]), joined([below, second])
        return joined([*rows], -2), joined([first_pivots, second_pivots])
    columns, pivots = [], []
    for k in range(a.shape[-1]):
        pivot, below = a[..., :1, :1].real, a[..., 1:, :1]
        scaled = below * (1 / pivot)
        a = _plus_product(a[..., 1:, 1:], -scaled, below.H)
        above = a.like(np.broadcast_to(np.eye(k + 1)[:, k:], (*a.shape[:-2], k + 1, 1)))
        columns.append(joined([above, scaled], -2))
        pivots.append(pivot[..., 0])
    return joined(columns), joined(pivots)


def _substituted(lower: Value, b: Value) -> Value:
    """L^-1 b, for a lower triangle with a diagonal of ones."""
    rest, rows = b + lower.like(np.zeros((*lower.shape[:-1], 1))), []  # which broadcasts
    half = lower.shape[-1] // 2
    if half >= _SHORTEST_LOOP and half * half * b.shape[-1] >= _SMALLEST_LOOPED:  # as `_factors`
        first = _substituted(lower[..., :half, :half], rest[..., :half, :])
        rest = rest[..., half:, :] - matmul(lower[..., half:, :half], first)
        return joined([first, _substituted(lower[..., half:, half:], rest)], -2)
    for k in range(lower.shape[-1]):
        rows.append(rest[..., :1, :])
        rest = _plus_product(rest[..., 1:, :], -lower[..., k + 1 :, k, None], rows[-1])
    return joined(rows, -2)


def solve(a: Value, b: Value) -> Value:
    """a^-1 b."""
    if not _needs_no_pivoting(a):
        return matmul(inverse(a)[0], b)
    lower, pivots = _factors(a)
    halfway = _substituted(lower, b) * (1 / pivots)[..., None]
    return _substituted(lower.H[..., ::-1, ::-1], halfway[..., ::-1, :])[..., ::-1, :]


def inverse(a: Value) -> tuple[Value, Value, Value]:
    """The inverse, log |det| and det / |det|."""
    size = a.shape[-1]
    if _needs_no_pivoting(a):
        lower, pivots = _factors(a)
        undone = _substituted(lower, identity(a, size))
        whole = _hermitian(matmul(undone.H, undone * (1 / pivots)[..., None]))
        signs = (pivots > 0) - (pivots < 0)
        return whole, pivots.apply(Op.ABS).apply(Op.LOG).sum(), signs.folded(Value.__mul__)
    flat = _blocks(Op.INVERSE, [a], size**2 + 2, (size,))
    sign = _like_input(flat[..., -1], a)
    return _like_input(_as_matrix(flat, size, size), a), flat[..., -2].real, sign


def triangle(a: Value, upper: bool, offset: int = 0) -> Value:
    """With zeros outside a triangle, which lies `offset` away from the diagonal."""
    return a.arranged(lambda x: np.triu(x, offset) if upper else np.tril(x, -offset))


def eigh(a: Value, upper: bool = False) -> tuple[Value, Value]:
    """Rising eigenvalues, and eigenvectors, of the Hermitian matrix in a triangle of `a`."""
    size = a.shape[-1]
    flat = _blocks(Op.EIGH, [_hermitian(a, upper)], size**2 + size, (size,))
    return flat[..., size**2 :].real, _like_input(_as_matrix(flat, size, size), a)


def svd(a: Value) -> tuple[Value, Value, Value]:
    """The thin U, the falling singular values and V^H, from the smaller Gram matrix."""
    if a.shape[-2] < a.shape[-1]:
        left, values, right = svd(a.H)
        return right.H, values, left.H
    squares, right = (each[..., ::-1] for each in eigh(matmul(a.H, a)))
    values = squares.apply(Op.MAX, 1e-36).apply(Op.SQRT)
    return matmul(a, right) / values[..., None, :], values, right.H


def pseudo_inverse(a: Value) -> Value:
    """Of a matrix of full rank. For any other, PyTorch disagrees with the result and takes over."""
    if a.shape[-2] < a.shape[-1]:
        return pseudo_inverse(a.H).H
    return solve(matmul(a.H, a), a.H)


def truncated_inverse(a: Value, absolute: Any, relative: Any) -> Value:
    """The pseudo-inverse without the singular values that are within either tolerance."""
    left, values, right = svd(a)
    absolute, relative = (a.like(x)[..., None] for x in (absolute, relative))
    kept = values > absolute.apply(Op.MAX, relative * values[..., :1])
    return matmul(right.H * (1 / values.where(kept, 1)).where(kept, 0)[..., None, :], left.H)


def cholesky(a: Value) -> Value:
    """The lower factor, from the lower triangle, column by column."""
    factor = a[..., :0]
    for k in range(a.shape[-1]):
        column = a[..., k:, k] - (factor[..., k:, :] * factor[..., k : k + 1, :].conj()).sum()
        root = column[..., :1].real.apply(Op.SQRT)
        above = a.like(np.zeros((*a.shape[:-2], k)))
        factor = joined([factor, joined([above, root, column[..., 1:] * (1 / root)])[..., None]])
    return factor


def qr(a: Value) -> tuple[Value, Value]:
    """The thin factors, by Householder reflections with LAPACK's signs."""
    (rows, cols), rest, done = a.shape[-2:], a, []
    for k in range(min(rows, cols)):
        column = rest[..., 0]
        length = column.abs2().sum().apply(Op.SQRT)[..., None]
        pivot = length.where(column[..., :1].real < 0, -length)
        if k == rows - 1 and a.is_real:
            done.append(
                joined([a.like(np.zeros((*a.shape[:-2], k))), rest[..., 0, :]])[..., None, :]
            )
            break
        normal = joined([column[..., :1] - pivot, column[..., 1:]])[..., None]
        others = rest[..., 1:]
        overlap = (others.T * normal.H).sum()[..., None, :]
        others = others + normal * (overlap / (normal[..., :1, :] * pivot[..., None]))
        zeros = a.like(np.zeros((*a.shape[:-2], k)))
        done.append(joined([zeros, pivot, others[..., 0, :]])[..., None, :])
        rest = others[..., 1:, :]
    upper = joined(done, -2)
    return matmul(a[..., : len(done)], inverse(upper[..., : len(done)])[0]), upper
