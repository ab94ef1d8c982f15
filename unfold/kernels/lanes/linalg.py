"""Small dense linear algebra on lanes. Twin of `problems.gram` and of torch.linalg."""

from unfold.constants import POWER_FLOOR, RIDGE_RANGE
from unfold.kernels.caching import kernel, unit
from unfold.kernels.lanes.making import empty
from unfold.kernels.lanes.matrix import Matrix
from unfold.kernels.lanes.numbers import (
    Real,
    abs2,
    complex_from,
    conj,
    maximum,
    minimum,
    sqrt,
    zero_like,
)


@unit
def matmul(a: Matrix, b: Matrix) -> Matrix:
    """a b, in 2 x 2 blocks so that each load feeds two products."""
    zero = zero_like(a[0, 0])
    product = empty(a, a.rows, b.cols)
    for i in range(0, a.rows, 2):
        below = min(i + 1, a.rows - 1)
        for j in range(0, b.cols, 2):
            right = min(j + 1, b.cols - 1)
            top_left = top_right = bottom_left = bottom_right = zero
            for k in range(a.cols):
                top_left += a[i, k] * b[k, j]
                top_right += a[i, k] * b[k, right]
                bottom_left += a[below, k] * b[k, j]
                bottom_right += a[below, k] * b[k, right]
            product[i, j], product[i, right] = top_left, top_right
            product[below, j], product[below, right] = bottom_left, bottom_right
    return product


@unit
def hermitian_product(a: Matrix, b: Matrix) -> Matrix:
    """a^H b, where that is known to be Hermitian."""
    zero = zero_like(a[0, 0])
    product = empty(a, a.cols, a.cols)
    for i in range(a.cols):
        for j in range(i + 1):
            total = zero
            for k in range(a.rows):
                total += conj(a[k, i]) * b[k, j]
            product[j, i], product[i, j] = conj(total), total
    return product


@kernel
def trace(matrix: Matrix) -> Real:
    """The real part of the trace."""
    total = matrix[0, 0].real
    for i in range(1, matrix.rows):
        total += matrix[i, i].real
    return total


@kernel
def column_energy(matrix: Matrix, col: int) -> Real:
    """The squared norm of one column."""
    total = abs2(matrix[0, col])
    for i in range(1, matrix.rows):
        total += abs2(matrix[i, col])
    return total


@kernel
def energy(matrix: Matrix) -> Real:
    """The squared Frobenius norm."""
    total = column_energy(matrix, 0)
    for j in range(1, matrix.cols):
        total += column_energy(matrix, j)
    return total


@kernel
def scale_and_shift(matrix: Matrix, scale: Real, shift: Real) -> None:
    """matrix <- scale matrix + shift I."""
    for i in range(matrix.rows):
        for j in range(matrix.cols):
            matrix[i, j] *= scale
        matrix[i, i] += shift


@unit
def shifted_inverse(gram: Matrix, shift: Real) -> Matrix:
    """(gram + shift I)^-1, positive definite, by sweeping each pivot in turn. Overwrites gram."""
    size = gram.rows
    for i in range(size):
        gram[i, i] += shift
    column = empty(gram, size, 1)
    for k in range(size):
        pivot = 1.0 / gram[k, k].real
        for i in range(size):
            column[i, 0] = gram[i, k] if i >= k else conj(gram[k, i])
        for i in range(size):
            factor = column[i, 0] * pivot
            for j in range(i + 1):
                gram[i, j] -= factor * conj(column[j, 0])
        for i in range(k):
            gram[k, i] = conj(column[i, 0]) * pivot
        for i in range(k + 1, size):
            gram[i, k] = column[i, 0] * pivot
        gram[k, k] = complex_from(-pivot, 0.0)
    for i in range(size):
        for j in range(i + 1):
            entry = -gram[i, j]
            gram[j, i], gram[i, j] = conj(entry), entry
    return gram


@unit
def whitener(gram: Matrix, shift: Real) -> Matrix:
    """The upper triangle U with U U^H = (gram + shift I)^-1, from gram's lower one.

    It takes the place of `gram`, whose entries below the diagonal then mean nothing.
    """
    size = gram.rows
    for k in range(size):
        # Row k of the Cholesky factor L. The finished columns of U = L^-H give it without a solve.
        pivot = gram[k, k].real + shift
        for j in range(k - 1, -1, -1):
            total = zero_like(gram[0, 0])
            for i in range(j + 1):
                total += gram[k, i] * gram[i, j]
            gram[k, j], pivot = total, pivot - abs2(total)
        scale = 1.0 / sqrt(pivot)
        for i in range(k):
            total = zero_like(gram[0, 0])
            for j in range(i, k):
                total += gram[i, j] * conj(gram[k, j])
            gram[i, k] = total * -scale
        gram[k, k] = complex_from(scale, 0.0)
    return gram


@kernel
def ridge_inverse(H: Matrix, ridge: Real) -> tuple[Matrix, Real]:
    """(H^H H + ridge I)^-1 and the ridge, kept within RIDGE_RANGE."""
    gram = hermitian_product(H, H)
    mean_power = trace(gram) * (1 / gram.rows) + POWER_FLOOR
    ridge = minimum(maximum(ridge, RIDGE_RANGE[0] * mean_power), RIDGE_RANGE[1] * mean_power)
    return shifted_inverse(gram, ridge), ridge


@kernel
def weighted_inverse_gradient(H: Matrix, inverse: Matrix, weights: Matrix, blend: Real) -> Matrix:
    """Half the gradient in H of log sum_k w_k R_kk, for weights [K, 1]."""
    users = inverse.rows
    total = zero_like(blend) + POWER_FLOOR
    for k in range(users):
        total += weights[k, 0] * inverse[k, k].real
    weighted = empty(inverse, users, users)
    for k in range(users):
        weight = (blend - 1.0) * weights[k, 0] / total - blend / (users * inverse[k, k].real)
        for j in range(users):
            weighted[k, j] = inverse[k, j] * weight
    return matmul(H, hermitian_product(inverse, weighted))
