"""Directions near a panel's normal. The projection normalises one, and turns it onto the rim."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from unfold.constants import AT_BOUND, SMALLEST_SQUARE
from unfold.errors import require_number
from unfold.geometry.domain import Domain
from unfold.sets.declaration import Declaration, Form, Per, checked_shape
from unfold.sets.vectors import dot, normal_from, of_length_one


@dataclass(frozen=True, eq=False)
class Cone(Declaration):
    """Unit vectors [count, 3], (x, y, z), within `half_angle` radians of +y, a panel's normal.

    They start along +y.
    """

    count: int
    half_angle: float
    start: Any = None
    per: Per = field(default="subcarrier", kw_only=True)

    def form(self) -> Form:
        return Form(checked_shape((self.count, 3)), False, 3)

    def domain(self) -> Domain:
        return Caps(require_number("half_angle, in radians,", self.half_angle, 0, math.pi))

    def usual_start(self) -> Tensor:
        return self.form().filled([0, 1, 0])


@dataclass(frozen=True)
class Caps(Domain):
    """Unit vectors (x, y, z) within `half_angle` radians of +y."""

    half_angle: float

    kind = "cone"

    def _at(self, angle: Tensor, across: Tensor) -> Tensor:
        x, z = (angle.sin() * of_length_one(across, 0)).unbind(-1)
        return torch.stack([x, angle.cos()[..., 0].expand_as(x), z], -1)

    def confine(self, values: Tensor) -> Tensor:
        unit = of_length_one(values, 1)
        rim = self._at(values.new_tensor([self.half_angle]), unit[..., ::2])
        return rim.where(unit[..., 1:2] < math.cos(self.half_angle), unit)

    def excess(self, values: Tensor) -> Tensor:
        return math.cos(self.half_angle) - values[..., 1]

    def from_coordinates(self, coordinates: Tensor) -> Tensor:
        return coordinates * dot(coordinates, coordinates).rsqrt()

    def lane_constants(self) -> tuple[int, float]:
        return 1, self.half_angle

    def units(self, like: Tensor) -> Tensor:
        return like.new_tensor(1.5 * min(self.half_angle, 1.0))

    def natural_lengths(self, values: Tensor) -> Tensor:
        return values.new_tensor(0.5)

    def along(self, values: Tensor, gradient: Tensor) -> Tensor:
        gradient, ahead = gradient - dot(values, gradient) * values, values[..., 1:2]
        inward = values.new_tensor([0, 1, 0]) - ahead * values
        on_rim = ahead < math.cos(self.half_angle * (1 - AT_BOUND))
        leaving = dot(gradient, inward).clamp_min(0) * on_rim
        return gradient - inward * leaving / dot(inward, inward).clamp_min(SMALLEST_SQUARE)

    def scattered(self, draws: Tensor) -> Tensor:
        ahead = 1 - (1 - math.cos(self.half_angle)) * (draws[..., 1:2] + 1) / 2
        return self._at(ahead.acos(), normal_from(draws[..., ::2]))


def lane_form(lanes: Any) -> tuple[Any, Any]:
    """`confine` and `along` for the kernels; see `catalogue`."""

    def confine(x: Any, variable: Any, table: Any) -> None:
        cosine, sine = math.cos(variable.size), math.sin(variable.size)
        for across in range(variable.first, variable.end, variable.run):
            ahead, up = across + 1, across + 2
            lanes.to_length_one(x, across, up + 1, 1)
            outside, square = x[ahead] < cosine, x[across] * x[across] + x[up] * x[up]
            has_side, scale = square > SMALLEST_SQUARE, sine / lanes.sqrt(square)
            rim_across = lanes.where(has_side, x[across] * scale, sine)
            x[across] = lanes.where(outside, rim_across, x[across])
            x[up] = lanes.where(outside, lanes.where(has_side, x[up] * scale, 0.0), x[up])
            x[ahead] = lanes.where(outside, cosine, x[ahead])

    def along(x: Any, slope: Any, variable: Any, table: Any) -> None:
        for begin in range(variable.first, variable.end, variable.run):
            ahead, end = begin + 1, begin + variable.run
            outward, y = lanes.dot(x, slope, begin, end), x[ahead]
            for k in range(begin, end):
                slope[k] = slope[k] - outward * x[k]
            # On the rim, the part along the tangent towards +y, (0, 1, 0) - y x, must go too.
            leaving = lanes.maximum(slope[ahead], 0.0) / lanes.maximum(1.0 - y * y, SMALLEST_SQUARE)
            leaving = lanes.where(y < math.cos(variable.size * (1 - AT_BOUND)), leaving, 0.0)
            for k in range(begin, end):
                slope[k] = slope[k] + leaving * y * x[k]
            slope[ahead] = slope[ahead] - leaving

    return confine, along
