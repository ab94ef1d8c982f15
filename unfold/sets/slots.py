"""What the sets with a time axis share: `Path`, and `Antennas` with slots."""

import math
from abc import abstractmethod
from typing import Any

from torch import Tensor

from unfold.errors import require_count, require_number
from unfold.geometry.domain import Domain
from unfold.geometry.tracks import step_lengths
from unfold.limits import MAX_SLOTS


class Slotted(Domain):
    """The elements are slot 0's, then slot 1's, and so on. They do not jump one by one.

    Attributes:
        step: how far each may move from one slot to the next. It may be infinite.
    """

    is_position = moves_by_tries = True
    step: float

    @property
    def fixed_ends(self) -> tuple[bool, bool]:
        """Whether the first and the last slot are given."""
        return False, False

    def tracks(self, values: Tensor) -> Tensor:
        """Each antenna's or point's way through the slots, [B, tracks, slots, width], as a view."""
        return values.unflatten(1, (self.slots, -1)).transpose(1, 2)

    def from_tracks(self, tracks: Tensor) -> Tensor:
        """The inverse of `tracks`."""
        return tracks.transpose(1, 2).flatten(1, 2)

    def excess(self, values: Tensor) -> Tensor:
        """In squares, since a root has no gradient where an element hovers."""
        if self.step == math.inf:
            return super().excess(values)
        return self.tracks(values).diff(dim=2).square().sum(3).flatten(1) - self.step**2

    def keeps_step(self, values: Tensor, tolerance: float) -> Tensor:
        """[B]."""
        return (step_lengths(self.tracks(values)) <= self.step + tolerance).flatten(1).all(1)

    @abstractmethod
    def box(self, like: Tensor) -> Tensor:
        """The lower and upper corners [2, width] of the space in which the elements move."""

    @abstractmethod
    def clip(self, points: Tensor) -> Tensor:
        """The nearest place in that space to each of `points` [..., width]."""


def checked_slots(slots: Any) -> int:
    """A number of slots."""
    return require_count("slots", slots, most=MAX_SLOTS)


def checked_step(step: Any) -> float:
    """A step, where None means that there is no limit."""
    return math.inf if step is None else require_number("step", step, 0)
