"""Upper bounds on the capacity of every subset of an array, from determinants alone."""

import math
from collections.abc import Sequence
from itertools import combinations

import torch
from torch import Tensor

from unfold.problems.gram import squared_magnitude

# By duality, capacity <= P / level + sum_i phi(level gain_i) nats for any level, where
# phi(x) = ln x - 1 + 1 / x above 1 and 0 below. With this z, phi(x) <= ln|1 + z x| for all x >= 0.
MAJORANT = 0.137 + 0.342j
_ROUNDING = 1e-9
_WIDEST_RANGE = 1e6  # of level times gain; beyond it, elimination loses too many digits


def capacity_bounds(H: Tensor, shape: Sequence[int], level: Tensor, power: float) -> Tensor:
    """In bits, [B, rx subsets, tx subsets], for H's submatrices of `shape`, and any `level` [B].

    Subsets are in the order of itertools.combinations.
    """
    rows = torch.tensor(list(combinations(range(H.shape[1]), shape[0])), device=H.device)
    chosen = H[:, rows]
    shifted = chosen.mH @ chosen * (MAJORANT * level)[:, None, None, None]
    shifted.diagonal(dim1=2, dim2=3).add_(1)
    matrices = shifted.permute(2, 3, 0, 1).contiguous()
    minors = torch.cat(_log_minors(matrices, shape[1], torch.zeros_like(matrices[0, 0].real)))
    bounds = (minors.permute(1, 2, 0) + (power / level + _ROUNDING)[:, None, None]) / math.log(2)
    safe = level * H.abs().amax((1, 2)).square() < _WIDEST_RANGE
    return bounds.where(safe[:, None, None] & bounds.isfinite(), torch.inf)


def _log_minors(matrix: Tensor, size: int, offset: Tensor) -> list[Tensor]:
    """offset + ln|det| of all principal minors of this size, for `matrix` [n, n, ...].

    Subsets with the same first index share one Schur complement.
    """
    pivots = matrix.diagonal().movedim(-1, 0)
    if size == 1:
        return [offset + _log_abs(pivots)]
    if size == 2:
        i, j = torch.triu_indices(len(matrix), len(matrix), 1, device=matrix.device)
        return [offset + _log_abs(pivots[i] * pivots[j] - matrix[i, j] * matrix[j, i])]
    minors = []
    for first in range(len(matrix) - size + 1):
        rest = slice(first + 1, None)
        column = matrix[rest, first, None] / -pivots[first]
        complement = torch.addcmul(matrix[rest, rest], column, matrix[first, rest])
        minors += _log_minors(complement, size - 1, offset + _log_abs(pivots[first]))
    return minors


def _log_abs(values: Tensor) -> Tensor:
    return 0.5 * squared_magnitude(values).log()
