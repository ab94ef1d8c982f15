"""Which of two results is better: the one that breaks the constraints less, then the quality."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold.constants import CONSTRAINT_TOLERANCE
from unfold.tensors import map_tensors


def nan_as_worst(values: Tensor) -> Tensor:
    """With NaN as the worst."""
    return values.nan_to_num(-torch.inf, torch.inf, -torch.inf)


def largest_of(constraints: Tensor) -> Tensor:
    """[B] from [B, C]. Without constraints it is -1, which counts as met."""
    count, size = constraints.shape
    return constraints.amax(1) if size else constraints.new_full((count,), -1)


@dataclass(frozen=True, eq=False)
class Rank:
    """Of results that have one shape. It is indexed as a tensor of that shape is."""

    violation: Tensor  # 0 where the constraints are met, and infinite without a quality
    quality: Tensor

    @classmethod
    def of(cls, quality: Tensor, largest: Tensor) -> "Rank":
        """From the quality and the largest constraint. NaN in either ranks last."""
        quality, violation = nan_as_worst(quality), -nan_as_worst(-largest)
        met = torch.where(quality > -torch.inf, 0, torch.inf).to(violation)
        return cls(violation.where(violation > CONSTRAINT_TOLERANCE, met), quality)

    def __getitem__(self, index: Any) -> "Rank":
        return Rank(self.violation[index], self.quality[index])

    def __setitem__(self, index: Any, other: "Rank") -> None:
        self.violation[index], self.quality[index] = other.violation, other.quality

    def in_rows(self, count: int) -> "Rank":
        """As [count, ...]."""
        return Rank(self.violation.view(count, -1), self.quality.view(count, -1))

    def beats(self, other: "Rank") -> Tensor:
        """Where this is strictly better."""
        tie = self.violation == other.violation
        return (self.violation < other.violation) | (tie & (self.quality > other.quality))

    def where(self, mask: Tensor, other: "Rank") -> "Rank":
        """This where `mask` holds, and `other` elsewhere."""
        return map_tensors(lambda own, theirs: own.where(mask, theirs), self, other)

    def order(self, size: int) -> Tensor:
        """In each run of `size`, the places from the best to the worst, [runs, size]."""
        by_quality = self.quality.view(-1, size).argsort(dim=1, descending=True, stable=True)
        violations = self.violation.view(-1, size).gather(1, by_quality)
        return by_quality.gather(1, violations.argsort(dim=1, stable=True))

    def winners(self, size: int) -> Tensor:
        """The index of the best in each run of `size`, [runs]."""
        places = self.order(size)[:, 0]
        return places + size * torch.arange(len(places), device=places.device)

    def best(self) -> tuple["Rank", Tensor]:
        """In each row of [B, G], the best and its place. The first wins a tie."""
        is_least = self.violation == self.violation.amin(1, keepdim=True)
        top = self.quality.where(is_least, -torch.inf).amax(1, keepdim=True)
        place = (is_least & (self.quality == top)).byte().argmax(1)
        return self[torch.arange(len(place), device=place.device), place], place

    def gains(self, allowed: Tensor) -> Tensor:
        """Numbers [B, G] that order each row: the quality of those that meet the constraints.

        In a row where no `allowed` one does, they are minus the violations.
        """
        meets = self.violation == 0
        any_meets = (allowed & meets).any(1, keepdim=True)
        return self.quality.where(meets, -torch.inf).where(any_meets, -self.violation)
