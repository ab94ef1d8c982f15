"""Shares of a total. The projection subtracts one level from all, and cuts them off at 0."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from unfold.constants import AT_BOUND
from unfold.errors import InputError, require_positive
from unfold.geometry.domain import OWN_SIZES, Domain, no_longer_than, nonnegative_lengths
from unfold.sets.declaration import Declaration, Form, Per, checked_shape
from unfold.sets.vectors import dot


@dataclass(frozen=True, eq=False)
class Simplex(Declaration):
    """Real numbers [size] that are not negative and sum to `total`. They start equal.

    `size` may be a shape, and then the sum along its last axis is `total` at every other index.
    """

    size: Any
    total: float = 1.0
    start: Any = None
    per: Per = field(default="subcarrier", kw_only=True)

    def form(self) -> Form:
        if not (shape := checked_shape(self.size)):
            raise InputError("A Simplex needs an axis to sum along. Give it a size such as 4.")
        return Form(shape, False, 1)

    def domain(self) -> Domain:
        return Simplices(require_positive("total", self.total), self.form().shape[-1])

    def usual_start(self) -> Tensor:
        return self.form().filled([self.total / self.form().shape[-1]])


@dataclass(frozen=True)
class Simplices(Domain):
    """Each run of `group` elements is not negative, and sums to `total`."""

    total: float
    group: int

    kind = "simplex"

    def confine(self, values: Tensor) -> Tensor:
        grouped = values.reshape(len(values), -1, self.group)
        counts = torch.arange(1, self.group + 1, device=values.device)
        levels = (grouped.sort(2, descending=True).values.cumsum(2) - self.total) / counts
        return (grouped - levels.amax(2, keepdim=True)).clamp_min(0).view_as(values)

    def bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return like.new_tensor(0.0), like.new_tensor(torch.inf)

    def excess(self, values: Tensor) -> Tensor:
        surplus = values.reshape(len(values), -1, self.group).sum(2) - self.total
        return torch.cat([surplus, -surplus], 1)

    def lane_constants(self) -> tuple[int, float]:
        return self.group, self.total

    def units(self, like: Tensor) -> Tensor:
        return like.new_tensor(1.5 * self.total / self.group)

    def natural_lengths(self, values: Tensor) -> Tensor:
        return nonnegative_lengths(values, self.total)

    def coordinate_lengths(self, coordinates: Tensor) -> Tensor:
        return no_longer_than(self.natural_lengths(coordinates), OWN_SIZES * coordinates.abs())

    def along(self, values: Tensor, gradient: Tensor) -> Tensor:
        x, slope = (each.reshape(len(values), -1, self.group) for each in (values, gradient))
        used = x > AT_BOUND * self.units(values)
        slope = slope - dot(slope, used) / used.sum(2, keepdim=True).clamp_min(1)
        return slope.where(used | (slope < 0), 0).view_as(gradient)

    def scattered(self, draws: Tensor) -> Tensor:
        weights = -((1 - draws) / 2).log().view(len(draws), -1, self.group) + 1e-12
        return (self.total * weights / weights.sum(2, keepdim=True)).view_as(draws)


def lane_form(lanes: Any) -> tuple[Any, Any]:
    """`confine` and `along` for the kernels; see `catalogue`."""

    def confine(x: Any, variable: Any, table: Any) -> None:
        for begin in range(variable.first, variable.end, variable.run):
            # The level rises over the numbers above it until none drops out. That needs no sorting.
            end, level = begin + variable.run, lanes.zero_like(x[begin]) - math.inf
            for _ in range(variable.run):
                excess, above = lanes.zero_like(level) - variable.size, lanes.zero_like(level)
                for k in range(begin, end):
                    excess += lanes.where(x[k] > level, x[k], 0.0)
                    above = lanes.where(x[k] > level, above + 1.0, above)
                if not lanes.any_lane(excess / above > level):
                    break
                level = lanes.maximum(excess / above, level)
            for k in range(begin, end):
                x[k] = lanes.maximum(x[k] - level, 0.0)

    def along(x: Any, slope: Any, variable: Any, table: Any) -> None:
        for begin in range(variable.first, variable.end, variable.run):
            end, least = begin + variable.run, AT_BOUND * table.units[begin]
            total = used = lanes.zero_like(x[begin])
            for k in range(begin, end):
                total += lanes.where(x[k] > least, slope[k], 0.0)
                used = lanes.where(x[k] > least, used + 1.0, used)
            for k in range(begin, end):
                centred = slope[k] - total / lanes.maximum(used, 1.0)
                slope[k] = lanes.where((x[k] > least) | (centred < 0.0), centred, 0.0)

    return confine, along
