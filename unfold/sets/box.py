"""Real numbers between bounds. The projection clamps each one."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from unfold.channels.model import as_tensor
from unfold.constants import AT_BOUND
from unfold.errors import InputError
from unfold.geometry.domain import (
    OWN_SIZES,
    Domain,
    no_longer_than,
    nonnegative_lengths,
    within_box,
)
from unfold.sets.declaration import Declaration, Form, Per, checked_shape

_NEAR_ZERO = 1e-4  # share of a natural length: signed numbers may pass through 0 all at once


@dataclass(frozen=True, eq=False)
class Box(Declaration):
    """Real numbers [*shape] from `low` to `high`, which broadcast. They start in the middle."""

    shape: Any
    low: Any
    high: Any
    start: Any = None
    per: Per = field(default="subcarrier", kw_only=True)

    def form(self) -> Form:
        return Form(checked_shape(self.shape), False, 1)

    def domain(self) -> "Intervals":
        low, high = checked_bounds(self.low, self.high, self.form().shape)
        return Intervals(low.reshape(-1, 1), high.reshape(-1, 1))

    def usual_start(self) -> Tensor:
        box = self.domain()
        return (box.low + box.high) / 2


def checked_bounds(low: Any, high: Any, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Both, expanded to `shape`."""
    try:
        given = as_tensor("low", low), as_tensor("high", high)
        ends = [x.cpu().expand(shape) for x in given]
    except RuntimeError:
        raise InputError(f"low and high must be numbers, or fit the shape {list(shape)}.") from None
    if any(each.is_complex() for each in ends) or (ends[0] > ends[1]).any():
        raise InputError("The set is empty. Give real bounds, with low at most high.")
    return ends[0], ends[1]


@dataclass(frozen=True, eq=False)
class Intervals(Domain):
    """Each number between its own `low` and `high`, which are [elements or 1, width]."""

    low: Tensor
    high: Tensor

    kind = "box"

    def confine(self, values: Tensor) -> Tensor:
        return torch.clamp(values, *self.bounds(values))

    def bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return self.low.to(like), self.high.to(like)

    def units(self, like: Tensor) -> Tensor:
        return (self.high - self.low).to(like) / 2

    def natural_lengths(self, values: Tensor) -> Tensor:
        widths = (self.high - self.low).to(values)
        return nonnegative_lengths(values, widths) if (self.low >= 0).all() else widths / 6

    def coordinate_lengths(self, coordinates: Tensor) -> Tensor:
        """No longer than the numbers themselves, since a user's bounds may be far too wide."""
        natural, sizes = self.natural_lengths(coordinates), coordinates.abs()
        largest = sizes.amax((1, 2), keepdim=True)
        if (self.low >= 0).all():
            return no_longer_than(natural, torch.minimum(OWN_SIZES * sizes, largest))
        return no_longer_than(natural, largest + _NEAR_ZERO * natural)

    def _tolerance_scale(self, values: Tensor) -> Tensor:
        """Each number stands alone, so a small one is held to its own size: no power is below 0."""
        units = self.units(values)
        return torch.minimum(units, values.abs() + 1e-9 * units)

    def along(self, values: Tensor, gradient: Tensor) -> Tensor:
        return within_box(values, gradient, *self.bounds(values), self.units(values))

    def scattered(self, draws: Tensor) -> Tensor:
        return torch.lerp(*self.bounds(draws), (draws + 1) / 2)

    def repeated(self, times: int) -> Domain:
        return Intervals(self.low.repeat(times, 1), self.high.repeat(times, 1))


def lane_form(lanes: Any) -> tuple[Any, Any]:
    """`confine` and `along` for the kernels; see `catalogue`."""

    def confine(x: Any, variable: Any, table: Any) -> None:
        for k in range(variable.first, variable.end):
            x[k] = lanes.minimum(lanes.maximum(x[k], table.low[k]), table.high[k])

    def along(x: Any, slope: Any, variable: Any, table: Any) -> None:
        for k in range(variable.first, variable.end):
            margin = AT_BOUND * table.units[k]
            at_low = (x[k] <= table.low[k] + margin) & (slope[k] > 0.0)
            at_high = (x[k] >= table.high[k] - margin) & (slope[k] < 0.0)
            slope[k] = lanes.where(at_low | at_high, 0.0, slope[k])

    return confine, along
