"""What the finite sets share: `Choice`, `Subset` and `Order`. Their variables are *decisions*.

No gradient step changes a decision. It changes by *tries*, which `network.tries` makes of the
set's moves and its projection. So the user's code sees members of the set alone, but in
`network.tries.relaxing` and in the baseline `relax_round`.
"""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from unfold.constants import FEASIBILITY_TOLERANCE
from unfold.geometry.domain import Domain


class Decisions(Domain):
    """A variable is made of independent *copies* of one finite set, each of `group` elements.

    A copy is one entry of a `Choice`, one row of a `Subset`, or a whole `Order`.

    Attributes:
        members: how many values a copy can take.
        moves: how many smallest changes of a copy `moved` knows.
        gap: the least distance between two values of one element.
    """

    is_decision = moves_by_tries = True
    group: int
    members: int
    moves: int
    gap: float = 1.0

    @abstractmethod
    def _nearest(self, copies: Tensor) -> Tensor:
        """The nearest member to each of `copies` [N, group, width]."""

    @abstractmethod
    def _moved(self, copies: Tensor, numbers: Tensor) -> Tensor:
        """Those members, each after the move that has its one of `numbers` [N]."""

    @abstractmethod
    def listed(self) -> Tensor:
        """All values of one copy, [members, group, width]. Look at `members` first."""

    def copies(self, values: Tensor) -> Tensor:
        """[B, copies, group, width], as a view."""
        return values.unflatten(1, (-1, self.group))

    def all_values(self, copies: int) -> Tensor:
        """Of a variable of this many copies, [members^copies, elements, width]."""
        numbers = torch.arange(self.members**copies, device="cpu")
        return numbered_values(self.listed(), copies, numbers)

    def confine(self, values: Tensor) -> Tensor:
        return self._nearest(self.copies(values.detach()).flatten(0, 1)).reshape(values.shape)

    def moves_in(self, elements: int) -> int:
        """The number of moves of a variable with this many elements."""
        return elements // self.group * self.moves

    def moved(self, values: Tensor, numbers: Tensor) -> Tensor:
        """Each channel's value after one move. `numbers` [B] count from 0 up to `moves_in`."""
        copies, rows = self.copies(values).clone(), torch.arange(len(values), device=values.device)
        if self.moves:
            which = numbers // self.moves
            copies[rows, which] = self._moved(copies[rows, which], numbers % self.moves)
        return copies.flatten(1, 2)

    def codes(self, values: Tensor) -> Tensor:
        """A small whole number in place of each number of `values`. Equal values get equal ones."""
        return values

    def fullest(self, values: Tensor) -> Tensor:
        """With as much switched on as can be. At a start with all off, nothing can be measured."""
        return values

    def repaired(self, values: Tensor) -> Tensor:
        return self.confine(values)

    def is_feasible(self, values: Tensor, /, tolerance: float = FEASIBILITY_TOLERANCE) -> Tensor:
        slack = tolerance * (self.gap + values.abs())
        return ((self.confine(values) - values).abs() <= slack).flatten(1).all(1)

    def units(self, like: Tensor) -> Tensor:
        return like.new_tensor(0.0)

    def natural_lengths(self, values: Tensor) -> Tensor:
        return values.new_tensor(self.gap)

    def along(self, values: Tensor, gradient: Tensor) -> Tensor:
        return torch.zeros_like(gradient)

    @property
    def discrete(self) -> bool:
        return True

    def is_all_sites(self) -> bool:
        """As on ports, gradient steps cannot help."""
        return True


def numbered_values(members: Tensor, copies: int, numbers: Tensor) -> Tensor:
    """The values [N, elements, width] whose copies are `members` by the digits of `numbers` [N]."""
    base = len(members)
    digits = numbers[:, None] // base ** torch.arange(copies, device=numbers.device) % base
    return members[digits].flatten(1, 2)


def lane_form(lanes: Any) -> tuple[Any, Any]:
    """`confine` and `along` for the kernels, in which a decision stays as it is given."""

    def confine(x: Any, variable: Any, table: Any) -> None:
        pass

    def along(x: Any, slope: Any, variable: Any, table: Any) -> None:
        for k in range(variable.first, variable.end):
            slope[k] = lanes.zero_like(slope[k])

    return confine, along
