"""The sets besides an array's region, each with its exact projection."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.constants import AT_BOUND, SMALLEST_SQUARE
from unfold.geometry.domain import Domain, Kind, nonnegative_lengths, within_box


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


def _normal(draws: Tensor) -> Tensor:
    return torch.special.ndtri(((draws + 1) / 2).clamp(1e-12, 1 - 1e-12))


def _of_length_one(vectors: Tensor, axis: int) -> Tensor:
    """A vector of length 0 becomes the one along `axis`."""
    fallback = torch.eye(vectors.shape[-1], dtype=vectors.dtype, device=vectors.device)[axis]
    vectors = vectors.where(_dot(vectors, vectors) > SMALLEST_SQUARE, fallback)
    return vectors / _dot(vectors, vectors).sqrt()


@dataclass(frozen=True, eq=False)
class Intervals(Domain):
    """Each number between its own `low` and `high`, which are [elements or 1, width]."""

    low: Tensor
    high: Tensor

    kind = Kind.BOX

    def confine(self, values: Tensor) -> Tensor:
        return torch.clamp(values, self.low.to(values), self.high.to(values))

    def units(self, like: Tensor) -> Tensor:
        return (self.high - self.low).to(like) / 2

    def natural_lengths(self, values: Tensor) -> Tensor:
        widths = (self.high - self.low).to(values)
        return nonnegative_lengths(values, widths) if (self.low >= 0).all() else widths / 6

    def _tolerance_scale(self, values: Tensor) -> Tensor:
        """Each number stands alone, so a small one is held to its own size: no power is below 0."""
        units = self.units(values)
        return torch.minimum(units, values.abs() + 1e-9 * units)

    def along(self, values: Tensor, gradient: Tensor) -> Tensor:
        low, high = self.low.to(values), self.high.to(values)
        return within_box(values, gradient, low, high, self.units(values))

    def scattered(self, draws: Tensor) -> Tensor:
        return torch.lerp(self.low.to(draws), self.high.to(draws), (draws + 1) / 2)

    def repeated(self, times: int) -> Domain:
        return Intervals(self.low.repeat(times, 1), self.high.repeat(times, 1))


class Space(Intervals):
    """Points that share one box."""

    kind = Kind.POINTS

    def natural_lengths(self, values: Tensor) -> Tensor:
        return (self.high - self.low).to(values) / 6

    def _tolerance_scale(self, values: Tensor) -> Tensor:
        """A point's coordinates are rounded together, as when it is turned."""
        return torch.minimum(self.units(values).max(), values.abs().clamp_min(1))

    def box(self, like: Tensor) -> Tensor:
        """The lower and upper corner [2, width], with the type and device of `like`."""
        return torch.cat([self.low, self.high]).to(like)


@dataclass(frozen=True)
class Balls(Domain):
    """Each run of `group` elements has a norm of at most `radius`."""

    radius: float
    group: int

    kind = Kind.BALL

    def _grouped(self, values: Tensor) -> Tensor:
        return values.reshape(len(values), -1, 2 * self.group) / self.radius

    def confine(self, values: Tensor) -> Tensor:
        grouped = self._grouped(values)
        shrink = _dot(grouped, grouped).clamp_min(1).rsqrt()
        return values * shrink.repeat_interleave(self.group, 1)

    def units(self, like: Tensor) -> Tensor:
        return like.new_tensor(1.5 * self.radius / math.sqrt(self.group))

    def natural_lengths(self, values: Tensor) -> Tensor:
        norms = self._grouped(values).norm(dim=2, keepdim=True)
        return self.radius * (norms / 2 + 1e-9).repeat_interleave(self.group, 1)

    def along(self, values: Tensor, gradient: Tensor) -> Tensor:
        x, slope = self._grouped(values), gradient.reshape(len(values), -1, 2 * self.group)
        outward = _dot(x, slope).clamp_max(0) * (_dot(x, x) > 1 - AT_BOUND)
        return (slope - outward * x).view_as(gradient)

    def scattered(self, draws: Tensor) -> Tensor:
        return self.radius * _of_length_one(self._grouped(_normal(draws) * self.radius), 0).view_as(
            draws
        )


@dataclass(frozen=True)
class Circles(Domain):
    """Each element has length 1."""

    kind = Kind.PHASES

    def confine(self, values: Tensor) -> Tensor:
        return _of_length_one(values, 0)

    def units(self, like: Tensor) -> Tensor:
        return like.new_tensor(2.5)

    def natural_lengths(self, values: Tensor) -> Tensor:
        return values.new_tensor(1.0)

    def along(self, values: Tensor, gradient: Tensor) -> Tensor:
        return gradient - _dot(values, gradient) * values

    def scattered(self, draws: Tensor) -> Tensor:
        return self.confine(_normal(draws))


@dataclass(frozen=True)
class Simplices(Domain):
    """Each run of `group` elements is not negative, and sums to `total`."""

    total: float
    group: int

    kind = Kind.SIMPLEX

    def confine(self, values: Tensor) -> Tensor:
        grouped = values.reshape(len(values), -1, self.group)
        counts = torch.arange(1, self.group + 1, device=values.device)
        levels = (grouped.sort(2, descending=True).values.cumsum(2) - self.total) / counts
        return (grouped - levels.amax(2, keepdim=True)).clamp_min(0).view_as(values)

    def units(self, like: Tensor) -> Tensor:
        return like.new_tensor(1.5 * self.total / self.group)

    def natural_lengths(self, values: Tensor) -> Tensor:
        return nonnegative_lengths(values, self.total)

    def along(self, values: Tensor, gradient: Tensor) -> Tensor:
        x, slope = (each.reshape(len(values), -1, self.group) for each in (values, gradient))
        used = x > AT_BOUND * self.units(values)
        slope = slope - _dot(slope, used) / used.sum(2, keepdim=True).clamp_min(1)
        return slope.where(used | (slope < 0), 0).view_as(gradient)

    def scattered(self, draws: Tensor) -> Tensor:
        weights = -((1 - draws) / 2).log().view(len(draws), -1, self.group) + 1e-12
        return (self.total * weights / weights.sum(2, keepdim=True)).view_as(draws)


@dataclass(frozen=True)
class Caps(Domain):
    """Unit vectors (x, y, z) within `half_angle` radians of +y."""

    half_angle: float

    kind = Kind.CONE

    def _at(self, angle: Tensor, across: Tensor) -> Tensor:
        x, z = (angle.sin() * _of_length_one(across, 0)).unbind(-1)
        return torch.stack([x, angle.cos()[..., 0].expand_as(x), z], -1)

    def confine(self, values: Tensor) -> Tensor:
        unit = _of_length_one(values, 1)
        rim = self._at(values.new_tensor([self.half_angle]), unit[..., ::2])
        return rim.where(unit[..., 1:2] < math.cos(self.half_angle), unit)

    def units(self, like: Tensor) -> Tensor:
        return like.new_tensor(1.5 * min(self.half_angle, 1.0))

    def natural_lengths(self, values: Tensor) -> Tensor:
        return values.new_tensor(0.5)

    def along(self, values: Tensor, gradient: Tensor) -> Tensor:
        gradient, ahead = gradient - _dot(values, gradient) * values, values[..., 1:2]
        inward = values.new_tensor([0, 1, 0]) - ahead * values
        on_rim = ahead < math.cos(self.half_angle * (1 - AT_BOUND))
        leaving = _dot(gradient, inward).clamp_min(0) * on_rim
        return gradient - inward * leaving / _dot(inward, inward).clamp_min(SMALLEST_SQUARE)

    def scattered(self, draws: Tensor) -> Tensor:
        ahead = 1 - (1 - math.cos(self.half_angle)) * (draws[..., 1:2] + 1) / 2
        return self._at(ahead.acos(), _normal(draws[..., ::2]))
