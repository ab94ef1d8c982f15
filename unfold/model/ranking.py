"""Which of two results is better: the one that breaks the constraints less, then the quality."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.constants import CONSTRAINT_TOLERANCE

# `Rank.as_number` puts a broken constraint this far below any ordinary quality.
VIOLATED = 1e12


def ranked(values: Tensor) -> Tensor:
    """With NaN as the worst."""
    return values.nan_to_num(-torch.inf, torch.inf, -torch.inf)


def largest_of(constraints: Tensor) -> Tensor:
    """[B] from [B, C]. Without constraints it is -1, which counts as met."""
    count, size = constraints.shape
    return constraints.amax(1) if size else constraints.new_full((count,), -1)


class Rank(NamedTuple):
    """Of results that have one shape."""

    violation: Tensor  # 0 where the constraints are met, and infinite without a quality
    quality: Tensor

    @classmethod
    def of(cls, quality: Tensor, largest: Tensor) -> "Rank":
        """From the quality and the largest constraint. NaN in either ranks last."""
        quality, violation = ranked(quality), -ranked(-largest)
        met = torch.where(quality > -torch.inf, 0, torch.inf).to(violation)
        return cls(violation.where(violation > CONSTRAINT_TOLERANCE, met), quality)

    def beats(self, other: "Rank") -> Tensor:
        """Where this is strictly better."""
        tie = self.violation == other.violation
        return (self.violation < other.violation) | (tie & (self.quality > other.quality))

    def where(self, mask: Tensor, other: "Rank") -> "Rank":
        """This where `mask` holds, and `other` elsewhere."""
        return Rank(
            self.violation.where(mask, other.violation), self.quality.where(mask, other.quality)
        )

    def order(self, size: int) -> Tensor:
        """In each run of `size`, the places from the best to the worst, [runs, size]."""
        by_quality = self.quality.view(-1, size).argsort(dim=1, descending=True, stable=True)
        violations = self.violation.view(-1, size).gather(1, by_quality)
        return by_quality.gather(1, violations.argsort(dim=1, stable=True))

    def as_number(self) -> Tensor:
        """For baselines that do arithmetic on a fitness. Higher is better."""
        return self.quality.where(self.violation == 0, -VIOLATED * (1 + self.violation))
