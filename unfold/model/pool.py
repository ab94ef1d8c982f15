"""How the scenarios that share a layout count towards its value.

A *scenario* is one channel matrix: a member of a group, a draw of the fading, or a subcarrier.
"""

import math
from typing import NamedTuple

from torch import Tensor

from unfold.constants import QUANTILE_SOFTNESS, SMALLEST_WIDTH


class Pool(NamedTuple):
    """The S scenarios stand in a row, and each of `members` has S / members of them."""

    members: int = 1
    quantile: float | None = None  # of the members' mean values; None for the mean of all
    starts: int = 0  # how many populations of starts it is worth, if it serves a whole deployment
    least_weight: float = 0.0  # of a scenario's gradient under a quantile

    def place_of_quantile(self, members: int) -> int:
        """Which member is the quantile, if the worst is number 1."""
        return max(1, math.ceil((self.quantile or 0) * members - 1e-9))

    def members_among(self, scenarios: int) -> int:
        """In a thinned sample that does not divide evenly, each scenario counts as a member."""
        return self.members if scenarios % self.members == 0 else scenarios

    def by_member(self, values: Tensor) -> Tensor:
        """[B, members] from [B, S]."""
        return values.view(len(values), self.members_among(values.shape[1]), -1).mean(2)

    def value(self, values: Tensor) -> Tensor:
        """[B] from `values` [B, S], of which higher is better."""
        if self.quantile is None:
            return values.mean(1)
        means = self.by_member(values)
        return means.kthvalue(self.place_of_quantile(means.shape[1]), 1).values

    def weights(self, values: Tensor) -> Tensor:
        """How much each scenario's gradient counts, [B, S]: about 1 up to the quantile, then 0."""
        means = self.by_member(values)
        width = QUANTILE_SOFTNESS * means.std(1, correction=0, keepdim=True) + SMALLEST_WIDTH
        weights = ((self.value(values)[:, None] - means) / width).sigmoid()
        return (weights + self.least_weight).repeat_interleave(values.shape[1] // means.shape[1], 1)
