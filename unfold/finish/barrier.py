"""An elastic barrier: one smooth term for each constraint c <= 0, defined on both sides of it.

The term is the least value of  price s - weight log(s) - weight log(s - c)  over s. Well inside it
is a logarithmic barrier, and outside it rises by `price` for each unit of violation. So the
iteration may start anywhere, and c <= 0 with -c <= 0 is a valid way to write an equality. The idea
is that of Gould, Orban and Toint's interior-point l1-penalty method (2003).

A linear term is added, so that the push ends at a depth of _RANGE. Without it, a constraint that
is far from binding would drive away any variable that the objective leaves free.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_RANGE = 1.5  # from this far inside, a constraint no longer pushes
_LEAST_KEPT = 0.005  # in one step, the share of a multiplier that stays at least


class Barrier(NamedTuple):
    """Each field broadcasts to the constraints [B, ..., m].

    A constraint is measured in what it changes by in a typical move, and the terms in what the
    objective changes by.
    """

    weight: Tensor
    price: Tensor

    def _gaps(self, c: Tensor) -> tuple[Tensor, Tensor]:
        """s - c and s, for the best s. Neither is found by cancellation."""
        least, half = self.weight / self.price, c.abs() / 2
        square = least.square()
        smaller = least + square / (half + square.addcmul(half, half).sqrt())
        return smaller - c.clamp_max(0), smaller + c.clamp_min(0)

    def value(self, c: Tensor) -> Tensor:
        """The sum of the terms."""
        c = c.clamp_min(-_RANGE)
        room, excess = self._gaps(c)
        return (self.price * excess - self.weight * ((room * excess).log() + c / _RANGE)).sum(-1)

    def slope(self, c: Tensor) -> Tensor:
        """Each term's derivative."""
        return (self.balanced(c) - self.weight / _RANGE).where(c > -_RANGE, 0)

    def balanced(self, c: Tensor) -> Tensor:
        """The multipliers that belong to c, between 0 and the price."""
        return self.weight / self._gaps(c)[0]

    def admissible(self, c: Tensor, multipliers: Tensor) -> Tensor:
        """The `multipliers`, kept clear of 0 and of the price."""
        least = _LEAST_KEPT * self.balanced(c).minimum(self.weight)
        return torch.clamp(multipliers, least, (1 - _LEAST_KEPT) * self.price)

    def stiffness(self, c: Tensor, multipliers: Tensor) -> Tensor:
        """The second derivative in its primal-dual form, which stays useful as the weight falls."""
        room, excess = self._gaps(c)
        return 1 / (room / multipliers + excess / (self.price - multipliers))

    def next_multipliers(self, c: Tensor, multipliers: Tensor, change: Tensor) -> Tensor:
        """After a Newton step that is predicted to `change` c by this much."""
        wanted = self.balanced(c) + self.stiffness(c, multipliers) * change
        highest = self.price - _LEAST_KEPT * (self.price - multipliers)
        return torch.clamp(wanted, _LEAST_KEPT * multipliers, highest)
