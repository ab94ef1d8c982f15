"""A point in each slot, with a limit on its speed. `geometry.tracks` has the projection."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from unfold.channels.model import as_tensor
from unfold.constants import FEASIBILITY_TOLERANCE
from unfold.errors import InputError, require_count
from unfold.geometry.domain import within_box
from unfold.geometry.tracks import shortened
from unfold.sets.box import checked_bounds
from unfold.sets.declaration import START_TOLERANCE, Declaration, Form, Per
from unfold.sets.slots import Slotted, checked_slots, checked_step

_PRECISION = 1e-15  # relative: beyond coordinates of 1e6, float64 cannot hold a step to 1e-9
_ROUNDING = 1e-13  # relative: ends that are exactly as far apart as the steps allow are taken


@dataclass(frozen=True, eq=False)
class Path(Declaration):
    """Points [slots, d] in the box from `low` to `high`, with |x[t + 1] - x[t]| <= `step`.

    Each has d = 1 to 3 numbers, in any unit. `first` and `last` fix x[0] and x[-1], so there are
    slots - 1 moves between them. It starts on the straight line, at an even speed. With one end it
    starts by staying there, and with none at the centre.
    """

    slots: int
    low: Any
    high: Any
    step: float | None
    first: Any = None
    last: Any = None
    start: Any = None
    per: Per = field(default="layout", kw_only=True)

    def form(self) -> Form:
        given = [x for x in ("low", "high", "first", "last") if getattr(self, x) is not None]
        sizes = [as_tensor(name, getattr(self, name)).numel() for name in given]
        # A single number may bound every axis, so the first that has more says how many there are.
        axes = require_count("The number of axes", next((x for x in sizes if x > 1), 1), most=3)
        return Form((checked_slots(self.slots), axes), False, axes)

    def domain(self) -> "Paths":
        slots, axes = self.form().shape
        box = torch.stack(checked_bounds(self.low, self.high, (axes,)))
        first, last = self._end("first", box), self._end("last", box)
        step = checked_step(self.step)
        if first is not None and last is not None:
            distance, reach = float((last - first).norm()), (slots - 1) * step if slots > 1 else 0
            if distance > reach * (1 + _ROUNDING):
                raise InputError(
                    f"first and last are {distance:.6g} apart, but {slots} slots have {slots - 1} "
                    f"moves, which cover {reach:.6g}. Raise slots or step."
                )
        return Paths(slots, box, step, first, last)

    def _end(self, name: str, box: Tensor) -> Tensor | None:
        if getattr(self, name) is None:
            return None
        point = as_tensor(name, getattr(self, name)).detach().cpu().flatten()
        if point.shape != box[0].shape or point.is_complex():
            raise InputError(f"{name} must be a point of {box.shape[1]} real numbers.")
        if (point < box[0]).any() or (point > box[1]).any():
            raise InputError(f"{name} lies outside the box from low to high. Move it inside.")
        return point

    def usual_start(self) -> Tensor:
        paths = self.domain()
        ends = [x for x in (paths.first, paths.last) if x is not None] or [paths.corners.mean(0)]
        shares = torch.linspace(0, 1, paths.slots, dtype=torch.float64, device="cpu")
        return torch.lerp(ends[0], ends[-1], shares[:, None])


class Paths(Slotted):
    """One track in the box with these `corners` [2, d]. An end that is None is free."""

    kind = "path"

    def __init__(
        self, slots: int, corners: Tensor, step: float, first: Tensor | None, last: Tensor | None
    ) -> None:
        self.slots, self.corners, self.step, self.first, self.last = (
            slots,
            corners,
            step,
            first,
            last,
        )
        self._bounds = corners[:, None].repeat(1, slots, 1)
        for slot, point in ((0, first), (-1, last)):
            if point is not None:
                self._bounds[:, slot] = point

    @property
    def fixed_ends(self) -> tuple[bool, bool]:
        return self.first is not None, self.last is not None

    def box(self, like: Tensor) -> Tensor:
        return self.corners.to(like)

    def clip(self, points: Tensor) -> Tensor:
        return torch.clamp(points, *self.box(points))

    def bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self._bounds.to(like)
        return low, high

    def confine(self, values: Tensor) -> Tensor:
        """Into the box, and then to the nearest track. The last clamp only undoes rounding."""
        inside = torch.clamp(values, *self.bounds(values))
        return torch.clamp(shortened(inside, self.step, self.fixed_ends), *self.bounds(values))

    def is_feasible(self, values: Tensor, /, tolerance: float = FEASIBILITY_TOLERANCE) -> Tensor:
        """The tolerance is absolute. But `START_TOLERANCE` allows for float32, and is relative."""
        size, is_for_start = float(self.corners.abs().max()), tolerance >= START_TOLERANCE
        tolerance = tolerance * size if is_for_start else max(tolerance, _PRECISION * size)
        outside = (torch.clamp(values, *self.bounds(values)) - values).abs()
        return (outside <= tolerance).flatten(1).all(1) & self.keeps_step(values, tolerance)

    def units(self, like: Tensor) -> Tensor:
        """Three steps, but at most a quarter of the box. It is 0 at a fixed end.

        With a step of 0 the path moves as a whole, and the box alone counts.
        """
        low, high = self.bounds(like)
        longest_side = float((self.corners[1] - self.corners[0]).max())
        steps = 3 * self.step if self.step > 0 else math.inf
        return min(longest_side / 4, steps) * (high > low).to(like)

    def natural_lengths(self, values: Tensor) -> Tensor:
        return self.units(values) / 3

    def along(self, values: Tensor, gradient: Tensor) -> Tensor:
        return within_box(values, gradient, *self.bounds(values), self.units(values))

    def scattered(self, draws: Tensor) -> Tensor:
        """Towards three places in turn. One for each slot would only jitter about the centre."""
        low, high = self.box(draws)
        places = torch.lerp(low, high, (draws + 1) / 2)
        leg = 3 * torch.arange(self.slots, device=draws.device) // self.slots
        return self.confine(places if self.step == math.inf or self.slots < 3 else places[:, leg])
