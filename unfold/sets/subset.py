"""Zeros and ones, with a given number of ones. The projection takes the largest entries."""

import math
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from unfold.errors import InputError, require_count
from unfold.sets.decisions import Decisions
from unfold.sets.declaration import Declaration, Form, Per, checked_shape

_SHIFT = 2**20  # after this factor, the fraction of a number holds only its last digits


@dataclass(frozen=True, eq=False)
class Subset(Declaration):
    """Zeros and ones [*shape], as float64, with `count` ones along the last axis.

    `count` may be a pair (least, most). With 1, each row picks one entry: `Subset((5, 3), 1)` gives
    each of five users one of three access points. At the start, row 0 has its first `count` entries
    on, row 1 the next ones, and so on. A pair starts with `most`.
    """

    shape: Any
    count: Any
    start: Any = None
    per: Per = field(default="subcarrier", kw_only=True)

    def form(self) -> Form:
        if not (shape := checked_shape(self.shape)):
            raise InputError("A Subset needs an axis to choose from. Give it a shape such as 8.")
        return Form(shape, False, 1)

    def domain(self) -> "Selections":
        size = self.form().shape[-1]
        counts = self.count if isinstance(self.count, tuple | list) else [self.count] * 2
        if len(counts) != 2:
            raise InputError(f"count must be a number or a pair (least, most), not {self.count!r}.")
        least, most = (require_count("count", each, 0) for each in counts)
        if least > most:
            raise InputError(f"count is {self.count!r}. Give the smaller number first.")
        if most > size:
            raise InputError(
                f"count is {self.count!r}, but the last axis has {size} entries. Give at most that "
                "many."
            )
        return Selections(size, least, most)

    def usual_start(self) -> Tensor:
        domain = self.domain()
        rows = torch.arange(self.form().elements // domain.group, device="cpu")[:, None]
        turns = (torch.arange(domain.group, device="cpu") - rows * domain.most) % domain.group
        return (turns < domain.most).double().view(-1, 1)


class Selections(Decisions):
    """Each `group` elements have from `least` to `most` ones.

    The first moves exchange a one and a zero. If the count may vary, further ones flip an entry.
    """

    kind = "subset"

    def __init__(self, group: int, least: int, most: int) -> None:
        self.group, self.least, self.most = group, least, most
        self._exchanges = max(ones * (group - ones) for ones in range(least, most + 1))
        self.moves = self._exchanges + (group if least < most else 0)

    @property
    def members(self) -> int:  # type: ignore[override]
        return sum(math.comb(self.group, ones) for ones in range(self.least, self.most + 1))

    def _largest(self, copies: Tensor, counts: Tensor | int) -> Tensor:
        places = copies.argsort(dim=1, descending=True, stable=True).argsort(1)
        return (places < counts).to(copies)

    def _nearest(self, copies: Tensor) -> Tensor:
        wanted = (copies > 0.5).sum(1, keepdim=True)
        return self._largest(copies, wanted.clamp(self.least, self.most))

    def _moved(self, copies: Tensor, numbers: Tensor) -> Tensor:
        is_one, numbers = copies[:, :, 0] > 0, numbers[:, None]
        ones = is_one.sum(1, keepdim=True).clamp_min(1)
        zeros = (~is_one).sum(1, keepdim=True).clamp_min(1)
        leaves = is_one & (is_one.cumsum(1) - 1 == numbers % ones)
        enters = ~is_one & ((~is_one).cumsum(1) - 1 == numbers // ones % zeros)
        flips = torch.arange(self.group, device=copies.device) == numbers - self._exchanges
        changes = torch.where(numbers < self._exchanges, leaves | enters, flips)
        # A changed entry aims beyond 1 or 0, so that others give way if the count leaves its range.
        targets = torch.where(changes, torch.where(is_one, -1, 2), is_one)
        return self._nearest(targets[:, :, None].to(copies))

    def listed(self) -> Tensor:
        parts = []
        for ones in range(self.least, self.most + 1):
            places = list(combinations(range(self.group), ones))
            rows = torch.zeros(len(places), self.group, dtype=torch.float64, device="cpu")
            parts.append(rows.scatter(1, torch.tensor(places, dtype=torch.long, device="cpu"), 1))
        return torch.cat(parts)[:, :, None]

    def fullest(self, values: Tensor) -> Tensor:
        return self.confine(values + 1)

    def scattered(self, draws: Tensor) -> Tensor:
        """The first draw's last digits pick the count, evenly. The largest draws get the ones."""
        copies = self.copies(draws).flatten(0, 1)
        last_digits = copies[:, :1] * _SHIFT % 1  # uniform, whatever the draws' order
        counts = self.least + (last_digits * (self.most - self.least + 1)).long()
        return self._largest(copies, counts).reshape(draws.shape)
