"""Means and medians with their 95% intervals."""

import math

import numpy as np
from scipy import stats
from torch import Tensor


def mean_and_interval(values: Tensor, units: Tensor | None = None) -> tuple[float, float]:
    """The mean, and the half-width of its 95% Student interval (NaN for a single unit).

    Values with the same number in `units` depend on each other, and count as one observation.
    """
    mean = float(values.mean())
    deviations = values - mean
    if units is not None:
        deviations = units.unique(return_inverse=True)[1].bincount(deviations)
    if (count := len(deviations)) < 2:
        return mean, math.nan
    error = math.sqrt(count / (count - 1)) * deviations.norm() / len(values)
    return mean, float(stats.t.ppf(0.975, count - 1) * error)


def median_and_interval(values: Tensor, units: Tensor | None = None) -> tuple[float, float, float]:
    """The median, and two order statistics that hold it with 95% or more (NaN below 6 units)."""
    ordered = np.sort(values.numpy(force=True))
    count = len(ordered) if units is None else len(units.unique())
    if not count:
        return math.nan, math.nan, math.nan
    rank = int(stats.binom.ppf(0.025, count, 0.5)) * len(ordered) // count
    low, high = (ordered[rank - 1], ordered[-rank]) if rank else (math.nan, math.nan)
    return float(np.median(ordered)), float(low), float(high)
