"""Variables that stand in for one of the user's, and whose steps fit the solution and not the set.

A budget may be a thousand times the need. So each substitution has a *size* for each channel: the
share of its set's extent at which the variable works best at the start.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.channels.chunk import DERIVED, Arguments, Positions
from unfold.constants import TINY
from unfold.model.parts import Variable
from unfold.model.samples import irregular_like
from unfold.reformulation.following import Following
from unfold.sets.ball import Balls
from unfold.sets.box import Intervals
from unfold.sets.declaration import Form

_LEVELS_BELOW, _LEVELS_ABOVE = 3.0, 3.0  # how far the logarithm of a norm may go from its size
_LOG_RIDGES, _FIRST_LOG_RIDGE = (-9.0, 1.0), -4.0
_FIRST_FOR_FLOORS = -8.5  # zero-forcing meets any floor, given the power
# Below this share of its size, a number that cannot be negative moves linearly, and above it in dB.
_KNEE = 0.03
_INSIDE = 1e-6  # keeps a stretched number off its bounds, which float32 would round across


@dataclass(frozen=True, eq=False)
class Substitution(ABC):
    """For the user's variable `name`."""

    name: str
    original: Variable

    @abstractmethod
    def variables(self) -> dict[str, Variable]:
        """Those that take its place."""

    def measured(self, args: Arguments) -> dict[str, Tensor]:
        """Data that the other methods need, from `args` at the start in the user's variables."""
        return {}

    @abstractmethod
    def extras(self, size: Tensor) -> dict[str, Tensor]:
        """The rest of that data, for a `size` [B] of at most 1."""

    @abstractmethod
    def start(self, args: Arguments, size: Tensor) -> Positions:
        """Their first values, for `args` that have those extras."""

    @abstractmethod
    def outward(self, own: Positions, args: Arguments) -> Tensor:
        """The user's variable [B, elements, width]. `args` has the user's other variables."""

    @abstractmethod
    def inward(self, args: Arguments) -> Positions:
        """The inverse, as nearly as there is one, for `args` in the user's variables."""

    def _key(self, what: str) -> str:
        return f"{DERIVED}{what}/{self.name}"


def _numbers(count: int, low: float, high: float, start: float, role: str) -> Variable:
    form = Form((count,), False, 1)
    domain = Intervals(form.filled([low]), form.filled([high]))
    return Variable(form, domain, form.filled([start]), per="subcarrier", role=role)


class Stretched(Substitution):
    """A Box as x = knee sinh(t), where t runs evenly between its ends as u goes from 0 to 1."""

    def variables(self) -> dict[str, Variable]:
        return {self.name: _numbers(len(self.original.start), 0.0, 1.0, 0.5, "stretched")}

    def _first(self, size: Tensor) -> Tensor:
        """[B, elements, 1]. A start at 0 has no size, so scattered numbers take its place."""
        start, (low, high) = self.original.start.to(size), self.original.domain.bounds(size)
        if not start.any():
            start = torch.lerp(low, high, 0.5 + irregular_like(start) / 4)
        return torch.clamp(start * size[:, None, None], low, high)

    def extras(self, size: Tensor) -> dict[str, Tensor]:
        low, high = self.original.domain.bounds(size)
        extent = torch.maximum(-low, high).where(low < 0, _KNEE * high)
        knee = size[:, None, None] * extent
        first, last = (low / knee).asinh(), (high / knee).asinh()
        ends = torch.lerp(first, last, _INSIDE), torch.lerp(last, first, _INSIDE)
        return {self._key("stretch"): torch.stack([knee, *ends], 1)}

    def start(self, args: Arguments, size: Tensor) -> Positions:
        return self.inward(args.replaced(positions={self.name: self._first(size)}))

    def outward(self, own: Positions, args: Arguments) -> Tensor:
        knee, first, last = args.extras[self._key("stretch")].unbind(1)
        growth = (first + (last - first) * own[self.name]).exp()
        return knee / 2 * (growth - 1 / growth)

    def inward(self, args: Arguments) -> Positions:
        knee, first, last = args.extras[self._key("stretch")].unbind(1)
        share = ((args.positions[self.name] / knee).asinh() - first) / (last - first)
        return {self.name: share.nan_to_num(0.5).clamp(0, 1)}


@dataclass(frozen=True, eq=False)
class Levelled(Substitution):
    """A Ball as W = radius exp(level) V / |V|, so that its norm moves in dB."""

    @property
    def _level(self) -> str:
        return f"{self.name}, level"

    @property
    def _groups(self) -> int:
        """The balls of the set."""
        return len(self.original.start) // self.original.domain.group

    def _norms(self, V: Tensor) -> Tensor:
        """[B, levels], of V [B, elements, 2]."""
        return (V.reshape(len(V), self._groups, -1).square().sum(2) + TINY).sqrt()

    def _directions(self) -> dict[str, Variable]:
        unit = Balls(1.0, self.original.domain.group)
        start = self.original.start / self.original.domain.radius
        return {self.name: replace(self.original, domain=unit, start=start)}

    def _direction(self, own: Positions, args: Arguments) -> Tensor:
        return own[self.name]

    def _inward_direction(self, args: Arguments, V: Tensor) -> Positions:
        return {self.name: V}

    def variables(self) -> dict[str, Variable]:
        levels = self._norms(self.original.start[None]).shape[1]
        span = _LEVELS_BELOW + _LEVELS_ABOVE
        return self._directions() | {self._level: _numbers(levels, -span, 0.0, 0.0, "level")}

    def extras(self, size: Tensor) -> dict[str, Tensor]:
        largest = self.original.domain.radius * (size * math.exp(_LEVELS_ABOVE)).clamp_max(1)
        return {self._key("largest norm"): largest[:, None]}

    def start(self, args: Arguments, size: Tensor) -> Positions:
        starts = {k: x.start.to(size).repeat(len(size), 1, 1) for k, x in self.variables().items()}
        level = (self.original.domain.radius * size[:, None] / self._largest(args)).log()
        return starts | {self._level: starts[self._level] + level[:, :, None]}

    def _largest(self, args: Arguments) -> Tensor:
        return args.extras[self._key("largest norm")]

    def outward(self, own: Positions, args: Arguments) -> Tensor:
        V = self._direction(own, args)
        factors = self._largest(args) * own[self._level][:, :, 0].exp() / self._norms(V)
        return (V.reshape(*factors.shape, -1) * factors[:, :, None]).reshape(V.shape)

    def inward(self, args: Arguments) -> Positions:
        W = args.positions[self.name] / self.original.domain.radius
        norms = self._norms(W)
        V = (W.reshape(*norms.shape, -1) / norms[:, :, None]).reshape(W.shape)
        level = (self.original.domain.radius * norms / self._largest(args)).log()
        level = level.clamp(-_LEVELS_BELOW - _LEVELS_ABOVE, 0)[:, :, None]
        return self._inward_direction(args, V) | {self._level: level}


@dataclass(frozen=True, eq=False)
class Followed(Levelled):
    """The same, with a V that follows its channel."""

    following: Following

    @property
    def _ridge(self) -> str:
        return f"{self.name}, ridge"

    def _norms(self, V: Tensor) -> Tensor:
        """Balls that share a beam, such as one for each antenna, must be scaled together."""
        owners = (x.beams // self.original.domain.group for x in self.following.groups)
        share_a_beam = any((x != x[:, :1]).any() for x in owners)
        norms = super()._norms(V)
        return norms.amax(1, keepdim=True) if share_a_beam else norms

    def measured(self, args: Arguments) -> dict[str, Tensor]:
        strengths = self.following.usual_strengths(self.following.channels(args))
        return {self._key("strengths"): strengths}

    def _directions(self) -> dict[str, Variable]:
        X = self.following.start()
        first = (
            _FIRST_FOR_FLOORS
            if any(x.has_floor.any() for x in self.following.groups)
            else _FIRST_LOG_RIDGE
        )
        form, ball = Form((len(X),), True, 2), Balls(float(X.norm()), len(X))
        wanted = Variable(form, ball, torch.view_as_real(X), per="subcarrier", role="followed")
        return {
            self.name: wanted,
            self._ridge: _numbers(1, *_LOG_RIDGES, first, "ridge"),
        }

    def _direction(self, own: Positions, args: Arguments) -> Tensor:
        X, ridge = torch.complex(*own[self.name].unbind(2)), own[self._ridge][:, 0, 0].exp()
        V = self.following.beams(
            self.following.channels(args), args.extras[self._key("strengths")], X, ridge
        )
        return torch.stack([V.real, V.imag], 2)

    def _inward_direction(self, args: Arguments, V: Tensor) -> Positions:
        X = self.following.variable(
            self.following.channels(args),
            args.extras[self._key("strengths")],
            torch.complex(*V.unbind(2)),
        )
        X = X * (self.following.start().norm() / (X.norm(dim=1, keepdim=True) + TINY))
        ridge = torch.full_like(V[:, :1, :1], _LOG_RIDGES[0])
        return {self.name: torch.view_as_real(X), self._ridge: ridge}
