"""The inverse and the eigenvectors of any matrix. No lane's choices affect another lane."""

from unfold.kernels.caching import kernel, unit
from unfold.kernels.lanes.elementary import log
from unfold.kernels.lanes.making import filled
from unfold.kernels.lanes.matrix import Matrix, empty_of, zero_of
from unfold.kernels.lanes.numbers import (
    Complex,
    Mask,
    Real,
    abs2,
    absolute,
    any_lane,
    by_precision,
    complex_from,
    conj,
    maximum,
    sqrt,
    where,
)

_MAX_SWEEPS = 40
_PIVOT_ADVANTAGE = 4.0  # rows are exchanged only for a pivot this much larger, which is rare


@kernel
def _size(value: Complex) -> Real:
    return maximum(absolute(value.real), absolute(value.imag))


@kernel
def _exchange_rows(matrix: Matrix, first: int, second: int, mask: Mask) -> None:
    for j in range(matrix.cols):
        a, b = matrix[first, j], matrix[second, j]
        matrix[first, j], matrix[second, j] = where(mask, b, a), where(mask, a, b)


@unit
def invert(matrix: Matrix) -> tuple[Real, Complex]:
    """Gauss-Jordan elimination in place. Returns log |det| and det / |det|."""
    size, zero = matrix.rows, zero_of(matrix).real
    exchanged = empty_of(matrix, zero, size, size)
    log_size, sign = zero, complex_from(zero + 1.0, zero)
    any_exchange = False
    for k in range(size):
        for i in range(k + 1, size):
            better = _size(matrix[i, k]) > _PIVOT_ADVANTAGE * _size(matrix[k, k])
            exchanged[k, i] = where(better, 1.0, zero)
            if any_lane(better):
                _exchange_rows(matrix, k, i, better)
                sign, any_exchange = where(better, -sign, sign), True
        scale = _size(matrix[k, k])
        pivot = matrix[k, k] * (1.0 / scale)
        length = sqrt(abs2(pivot))
        phase, length = pivot * (1.0 / length), length * scale
        log_size, sign = log_size + log(length) + 0.0 * length, sign * phase
        reciprocal = conj(phase) * (1.0 / length)
        matrix[k, k] = complex_from(zero + 1.0, zero)
        for j in range(size):
            matrix[k, j] *= reciprocal
        for i in range(size):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], zero_of(matrix)
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]
    if any_exchange:
        for k in range(size - 1, -1, -1):
            for i in range(size - 1, k, -1):
                _exchange_rows(matrix.T, k, i, exchanged[k, i] > 0.5)
    return log_size, sign


@unit
def eigh(matrix: Matrix) -> Matrix:
    """Cyclic Jacobi rotations. Returns the eigenvectors, above a row of rising eigenvalues."""
    size, zero = matrix.rows, zero_of(matrix).real
    result, scale = filled(matrix, zero_of(matrix), size + 1, size), zero + 1e-37
    for i in range(size):
        result[i, i] += 1.0
        for j in range(size):
            scale = maximum(scale, _size(matrix[i, j])) + 0.0 * matrix[i, j].real
    for i in range(size):
        for j in range(size):
            matrix[i, j] *= 1.0 / scale
    for _ in range(_MAX_SWEEPS):
        rotated = False
        for q in range(size):
            for p in range(q):
                wanted = abs2(matrix[p, q]) > by_precision(zero, 1e-14, 1e-32)
                if any_lane(wanted):
                    _rotate(matrix, result, p, q, wanted)
                    rotated = True
        if not rotated:
            break
    for i in range(size):
        result[size, i] = complex_from(matrix[i, i].real * scale, zero)
    for turn in range(size):
        for i in range(turn % 2, size - 1, 2):
            unsorted = result[size, i].real > result[size, i + 1].real
            if any_lane(unsorted):
                _exchange_rows(result.T, i, i + 1, unsorted)
    return result


@kernel
def _rotate(matrix: Matrix, vectors: Matrix, p: int, q: int, wanted: Mask) -> None:
    first, second, overlap = matrix[p, p].real, matrix[q, q].real, matrix[p, q]
    half_gap = 0.5 * (second - first)
    root = absolute(half_gap) + sqrt(half_gap * half_gap + abs2(overlap))
    tangent = where(wanted, overlap * (1.0 / where(half_gap < 0.0, -root, root)), 0.0)
    cosine = 1.0 / sqrt(1.0 + abs2(tangent))
    sine, shift = tangent * cosine, (conj(tangent) * overlap).real
    for n in range(matrix.rows):
        a, b = vectors[n, p], vectors[n, q]
        vectors[n, p], vectors[n, q] = cosine * a - conj(sine) * b, sine * a + cosine * b
        a, b = matrix[n, p], matrix[n, q]
        a, b = cosine * a - conj(sine) * b, sine * a + cosine * b
        if n != p and n != q:
            matrix[n, p], matrix[n, q], matrix[p, n], matrix[q, n] = a, b, conj(a), conj(b)
    matrix[p, p], matrix[q, q] = complex_from(first - shift, 0.0), complex_from(second + shift, 0.0)
    matrix[p, q], matrix[q, p] = where(wanted, 0.0, overlap), where(wanted, 0.0, conj(overlap))
