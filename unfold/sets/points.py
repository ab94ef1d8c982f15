"""Points in a box of up to three dimensions. They jump as antennas do, but keep no spacing."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from unfold.channels.model import as_tensor
from unfold.errors import require_count
from unfold.limits import MAX_SYSTEM_ANTENNAS
from unfold.sets.box import Intervals, checked_bounds
from unfold.sets.declaration import Declaration, Form, Per


@dataclass(frozen=True, eq=False)
class Points(Declaration):
    """Points [count, d] in the box from `low` to `high`, each d = 1 to 3 numbers in any unit.

    They keep no distance, jump in placement, and start at the centre.
    """

    count: int
    low: Any
    high: Any
    start: Any = None
    per: Per = field(default="layout", kw_only=True)

    def form(self) -> Form:
        axes = max(as_tensor(name, getattr(self, name)).numel() for name in ("low", "high"))
        count = require_count("count", self.count, most=MAX_SYSTEM_ANTENNAS)
        return Form((count, require_count("The number of axes", axes, most=3)), False, axes)

    def domain(self) -> "Space":
        return Space(*checked_bounds(self.low, self.high, (1, self.form().width)))

    def usual_start(self) -> Tensor:
        box = self.domain()
        return ((box.low + box.high) / 2).repeat(self.count, 1)


class Space(Intervals):
    """Points that share one box."""

    kind = "points"
    jumps = is_position = True

    def natural_lengths(self, values: Tensor) -> Tensor:
        return (self.high - self.low).to(values) / 6

    def coordinate_lengths(self, coordinates: Tensor) -> Tensor:
        return self.natural_lengths(coordinates)

    def _tolerance_scale(self, values: Tensor) -> Tensor:
        """A point's coordinates are rounded together, as when it is turned."""
        return torch.minimum(self.units(values).max(), values.abs().clamp_min(1))
