"""Complex numbers with a bounded norm. The projection shrinks them onto the boundary."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from unfold.constants import AT_BOUND
from unfold.errors import require_count, require_positive
from unfold.geometry.domain import Domain
from unfold.sets.declaration import Declaration, Form, Per, checked_shape
from unfold.sets.vectors import dot, normal_from, of_length_one


@dataclass(frozen=True, eq=False)
class Ball(Declaration):
    """Complex numbers [*shape] with a Frobenius norm of at most `radius`, such as a precoder.

    With `leading`, each index of that many first axes has a ball of its own: `Ball((3, 4, 2), r,
    leading=1)` gives three access points the power r^2 each.

    It starts on the boundary, with entries of one size and scattered phases, so that no two
    columns are alike.
    """

    shape: Any
    radius: float
    start: Any = None
    leading: int = field(default=0, kw_only=True)
    per: Per = field(default="subcarrier", kw_only=True)

    def form(self) -> Form:
        return Form(checked_shape(self.shape), True, 2)

    def domain(self) -> "Balls":
        shape = self.form().shape
        leading = require_count("leading, a number of axes,", self.leading, 0, len(shape))
        return Balls(require_positive("radius", self.radius), math.prod(shape[leading:]))

    def usual_start(self) -> Tensor:
        count, group = self.form().elements, self.domain().group
        angles = torch.arange(count, dtype=torch.float64, device="cpu").square() * (1 + 5**0.5)
        return torch.stack([angles.cos(), angles.sin()], 1) * (self.radius / math.sqrt(group))


@dataclass(frozen=True)
class Balls(Domain):
    """Each run of `group` elements has a norm of at most `radius`."""

    radius: float
    group: int

    kind = "ball"

    def _grouped(self, values: Tensor) -> Tensor:
        return values.reshape(len(values), -1, 2 * self.group) / self.radius

    def confine(self, values: Tensor) -> Tensor:
        grouped = self._grouped(values)
        shrink = dot(grouped, grouped).clamp_min(1).rsqrt()
        return values * shrink.repeat_interleave(self.group, 1)

    def excess(self, values: Tensor) -> Tensor:
        return self._grouped(values).square().sum(2) - 1

    def lane_constants(self) -> tuple[int, float]:
        return self.group, self.radius

    def units(self, like: Tensor) -> Tensor:
        return like.new_tensor(1.5 * self.radius / math.sqrt(self.group))

    def natural_lengths(self, values: Tensor) -> Tensor:
        norms = self._grouped(values).norm(dim=2, keepdim=True)
        return self.radius * (norms / 2 + 1e-9).repeat_interleave(self.group, 1)

    def along(self, values: Tensor, gradient: Tensor) -> Tensor:
        x, slope = self._grouped(values), gradient.reshape(len(values), -1, 2 * self.group)
        outward = dot(x, slope).clamp_max(0) * (dot(x, x) > 1 - AT_BOUND)
        return (slope - outward * x).view_as(gradient)

    def scattered(self, draws: Tensor) -> Tensor:
        directions = of_length_one(self._grouped(normal_from(draws) * self.radius), 0)
        return self.radius * directions.view_as(draws)


def lane_form(lanes: Any) -> tuple[Any, Any]:
    """`confine` and `along` for the kernels; see `catalogue`."""

    def confine(x: Any, variable: Any, table: Any) -> None:
        radius = variable.size
        for begin in range(variable.first, variable.end, variable.run):
            end = begin + variable.run
            shrink = radius / lanes.maximum(lanes.sqrt(lanes.dot(x, x, begin, end)), radius)
            for k in range(begin, end):
                x[k] = x[k] * shrink

    def along(x: Any, slope: Any, variable: Any, table: Any) -> None:
        radius = variable.size
        for begin in range(variable.first, variable.end, variable.run):
            end = begin + variable.run
            on_boundary = lanes.dot(x, x, begin, end) > (1 - AT_BOUND) * radius * radius
            outward = lanes.minimum(lanes.dot(x, slope, begin, end), 0.0) / (radius * radius)
            outward = lanes.where(on_boundary, outward, 0.0)
            for k in range(begin, end):
                slope[k] = slope[k] - outward * x[k]

    return confine, along
