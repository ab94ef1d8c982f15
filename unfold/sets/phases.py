"""Complex numbers of modulus 1. The projection divides each by its modulus."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from unfold.errors import InputError, require_count
from unfold.geometry.domain import Domain
from unfold.limits import MAX_OPTIONS
from unfold.sets.choice import Options
from unfold.sets.declaration import Declaration, Form, Per, checked_shape
from unfold.sets.vectors import dot, normal_from, of_length_one


@dataclass(frozen=True, eq=False)
class Phases(Declaration):
    """Complex numbers [*shape] of modulus 1, such as a surface's coefficients. They start at 1.

    With `bits`, each is one of the 2^bits phases exp(2 pi j k / 2^bits), as in a `Choice`.
    """

    shape: Any
    start: Any = None
    bits: int | None = field(default=None, kw_only=True)
    per: Per = field(default="subcarrier", kw_only=True)

    def form(self) -> Form:
        if isinstance(self.start, int) and self.start > 1:
            raise InputError(f"The second argument is the start. Write bits={self.start}.")
        return Form(checked_shape(self.shape), True, 2)

    def domain(self) -> Domain:
        if self.bits is None:
            return Circles()
        count = 2 ** require_count("bits", self.bits, most=MAX_OPTIONS.bit_length() - 1)
        angles = torch.arange(count, dtype=torch.float64, device="cpu") * (2 * torch.pi / count)
        options = torch.stack([angles.cos(), angles.sin()], 1)
        return Options(options.where(options.abs() > 1e-15, 0))  # so that -1 and j are exact

    def usual_start(self) -> Tensor:
        return self.form().filled([1, 0])


@dataclass(frozen=True)
class Circles(Domain):
    """Each element has length 1."""

    kind = "phases"

    def confine(self, values: Tensor) -> Tensor:
        return of_length_one(values, 0)

    def coordinates(self, values: Tensor) -> Tensor:
        return values[..., 1:].atan2(values[..., :1])

    def from_coordinates(self, coordinates: Tensor) -> Tensor:
        return torch.cat([coordinates.cos(), coordinates.sin()], -1)

    def units(self, like: Tensor) -> Tensor:
        return like.new_tensor(2.5)

    def natural_lengths(self, values: Tensor) -> Tensor:
        return values.new_tensor(1.0)

    def along(self, values: Tensor, gradient: Tensor) -> Tensor:
        return gradient - dot(values, gradient) * values

    def scattered(self, draws: Tensor) -> Tensor:
        return self.confine(normal_from(draws))


def lane_form(lanes: Any) -> tuple[Any, Any]:
    """`confine` and `along` for the kernels; see `catalogue`."""

    def confine(x: Any, variable: Any, table: Any) -> None:
        for begin in range(variable.first, variable.end, variable.run):
            lanes.to_length_one(x, begin, begin + variable.run, 0)

    def along(x: Any, slope: Any, variable: Any, table: Any) -> None:
        for begin in range(variable.first, variable.end, variable.run):
            outward = lanes.dot(x, slope, begin, begin + variable.run)
            for k in range(begin, begin + variable.run):
                slope[k] = slope[k] - outward * x[k]

    return confine, along
