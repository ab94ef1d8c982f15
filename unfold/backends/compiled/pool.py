"""How the scenarios that share a layout count. Twin of `model.pool`."""

from typing import NamedTuple

from unfold.constants import QUANTILE_SOFTNESS, SMALLEST_WIDTH
from unfold.kernels.caching import kernel, unit
from unfold.kernels.lanes.elementary import sigmoid
from unfold.kernels.lanes.making import filled
from unfold.kernels.lanes.matrix import Matrix, zero_of
from unfold.kernels.lanes.numbers import Real, any_lane, maximum, minimum, sqrt, where

_MOST_BISECTIONS = 200


class PoolSizes(NamedTuple):
    """Of one layout. Each member has equally many scenarios in a row."""

    scenarios: int
    members: int
    is_quantile: bool  # or else the mean
    rank: int  # of the member that is the quantile, if the worst is number 1
    least_weight: float  # of a scenario's gradient under a quantile


@kernel
def _by_member(pool: PoolSizes, values: Matrix, col: int, sign: float) -> Matrix:
    means, each = filled(values, zero_of(values), pool.members, 1), values.rows // pool.members
    for index in range(values.rows):
        means[index // each, 0] += values[index, col] * (sign / each)
    return means


@unit
def pooled(pool: PoolSizes, values: Matrix, col: int, sign: float) -> Real:
    """The layout's value from `values[:, col]`. `sign` is 1 if higher is better, and else -1."""
    means, total = _by_member(pool, values, col, sign), zero_of(values)
    low = high = means[0, 0]
    for k in range(means.rows):
        total += means[k, 0] * (1 / means.rows)
        low, high = minimum(low, means[k, 0]), maximum(high, means[k, 0])
    if not pool.is_quantile:
        return sign * total
    # Lanes cannot sort. So this bisects, and moves both ends on to values that occur.
    for _ in range(_MOST_BISECTIONS):
        if not any_lane((low < high) & (0.0 * total == 0.0)):
            break
        middle, count, below, above = 0.5 * (low + high), zero_of(values), low, high
        middle = where(middle < high, middle, low)
        for k in range(means.rows):
            under = means[k, 0] <= middle
            count += where(under, 1.0, zero_of(values))
            below = where(under, maximum(below, means[k, 0]), below)
            above = where(under, above, minimum(above, means[k, 0]))
        low, high = where(count < pool.rank, above, low), where(count < pool.rank, high, below)
    return sign * low + 0.0 * total  # NaN if any value is not finite


@kernel
def largest_in(values: Matrix, col: int) -> Real:
    """Of `values[:, col]`."""
    largest = values[0, col]
    for index in range(values.rows):
        largest = maximum(values[index, col], largest)
    return largest


@unit
def weigh_by_quantile(pool: PoolSizes, values: Matrix, col: int, weights: Matrix) -> None:
    """Set the scenarios' `weights` [scenarios, 1], from their qualities `values[:, col]`."""
    means, level = _by_member(pool, values, col, 1.0), pooled(pool, values, col, 1.0)
    mean = variance = total = zero_of(values)
    for k in range(means.rows):
        mean += means[k, 0] * (1 / means.rows)
    for k in range(means.rows):
        variance += (means[k, 0] - mean) * (means[k, 0] - mean) * (1 / means.rows)
    width = QUANTILE_SOFTNESS * sqrt(variance) + SMALLEST_WIDTH
    for index in range(weights.rows):
        gap = level - means[index * means.rows // weights.rows, 0]
        weights[index, 0] = sigmoid(gap / width) + pool.least_weight
        total += weights[index, 0]
    for index in range(weights.rows):
        weights[index, 0] = weights[index, 0] / total
