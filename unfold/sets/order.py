"""Permutation matrices. The projection is a linear assignment."""

import math
from dataclasses import dataclass, field
from itertools import permutations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import require_count
from unfold.limits import MAX_NUMBERS
from unfold.sets.decisions import Decisions
from unfold.sets.declaration import Declaration, Form, Per


@dataclass(frozen=True, eq=False)
class Order(Declaration):
    """A permutation matrix [size, size] of zeros and ones, as float64. It starts as the identity.

    Row i picks what comes i-th, so `order @ values[..., None]` lists `values` [B, size] in that
    order. As an assignment, entry (i, j) is 1 if i gets j.
    """

    size: int
    start: Any = None
    per: Per = field(default="subcarrier", kw_only=True)

    def form(self) -> Form:
        size = require_count("size", self.size, most=math.isqrt(MAX_NUMBERS))
        hint = "An order is a permutation matrix: torch.eye(size)[indices]."
        return Form((size, size), False, 1, hint=hint)

    def domain(self) -> "Permutations":
        return Permutations(self.form().shape[0])

    def usual_start(self) -> Tensor:
        return torch.eye(self.size, dtype=torch.float64, device="cpu").view(-1, 1)


class Permutations(Decisions):
    """Each size x size elements are one. A move swaps two rows, or takes one to another place."""

    kind = "order"

    def __init__(self, size: int) -> None:
        self.size, self.group, self.members = size, size * size, math.factorial(size)
        pairs = [(i, j) for i in range(size) for j in range(size)]
        swaps = [(i, j, True) for i, j in pairs if i < j]
        shifts = [(i, j, False) for i, j in pairs if abs(i - j) > 1]  # by one place, it is a swap
        self._table = torch.tensor(swaps + shifts, dtype=torch.long, device="cpu")
        self.moves = len(self._table)

    def _matrices(self, picks: Tensor) -> Tensor:
        """[N, group, 1] from each row's pick, [N, size]."""
        return torch.nn.functional.one_hot(picks, self.size).double().view(-1, self.group, 1)

    def _nearest(self, copies: Tensor) -> Tensor:
        from scipy.optimize import linear_sum_assignment  # slow to import

        weights = copies.reshape(-1, self.size, self.size).nan_to_num(0, 0, 0)
        picks = weights.argmax(2)
        # Where each row's favourite is another one, those are the answer.
        clashes = (picks.sort(1).values.diff(dim=1) == 0).any(1)
        if clashes.any():
            each = weights[clashes].numpy(force=True)
            solved = np.array([linear_sum_assignment(x, maximize=True)[1] for x in each])
            picks[clashes] = torch.from_numpy(solved).to(picks)
        return self._matrices(picks).to(copies)

    def _moved(self, copies: Tensor, numbers: Tensor) -> Tensor:
        source, target, is_swap = self._table.to(numbers)[numbers].T[:, :, None]
        rows = torch.arange(self.size, device=numbers.device)
        is_between = (rows >= source.minimum(target)) & (rows <= source.maximum(target))
        shifted = rows + is_between * (target - source).sign()
        taken = torch.where(is_swap > 0, torch.where(rows == source, target, rows), shifted)
        picks = copies.view(-1, self.size, self.size).argmax(2)
        return self._matrices(picks.gather(1, taken.where(rows != target, source))).to(copies)

    def listed(self) -> Tensor:
        return self._matrices(torch.tensor(list(permutations(range(self.size))), device="cpu"))

    def scattered(self, draws: Tensor) -> Tensor:
        picks = draws.reshape(-1, self.group)[:, : self.size].argsort(1)
        return self._matrices(picks).to(draws).reshape(draws.shape)
