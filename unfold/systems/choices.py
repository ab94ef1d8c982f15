"""Systems with decisions, on which the general model's sieve is trained.

Each has one kind of decision beside an array, beams or powers. Some have floors that bind.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold import blocks
from unfold.channels.model import Channels
from unfold.geometry.panel import Panel
from unfold.model.system import Values
from unfold.sets.antennas import Antennas
from unfold.sets.ball import Ball
from unfold.sets.box import Box
from unfold.sets.choice import Choice
from unfold.sets.declaration import Declaration
from unfold.sets.order import Order
from unfold.sets.simplex import Simplex
from unfold.sets.subset import Subset
from unfold.systems.common import Multipath


@dataclass(kw_only=True)
class _Cell(Multipath):
    """One movable array, and users with one antenna each."""

    antennas: int = 4
    users: int = 6
    side: float = 3.0

    def variables(self) -> dict[str, Declaration]:
        return {"bs": Antennas(self.antennas, Panel(self.side, self.side))}

    def sample(self, count: int, generator: torch.Generator) -> Channels:
        return self.link(count, generator, self.users)

    def channel(self, x: Values, data: Channels) -> Tensor:
        """H, [B, users, antennas]."""
        return blocks.channel_matrix(data, tx=x["bs"])


@dataclass(kw_only=True)
class Admission(_Cell):
    """As many users as can each get the SINR `floor`, and then the least power."""

    floor: float = 4.0

    def variables(self) -> dict[str, Declaration]:
        beams = Ball((self.antennas, self.users), math.sqrt(self.power))
        return super().variables() | {"admitted": Choice(self.users, [0, 1]), "W": beams}

    def objective(self, x: Values, data: Channels) -> Tensor:
        return blocks.power_of(x["W"]).sum((1, 2)) / self.power - x["admitted"].sum(1)

    def constraints(self, x: Values, data: Channels) -> Tensor:
        return self.floor * x["admitted"] - blocks.sinr(self.channel(x, data) @ x["W"])


@dataclass(kw_only=True)
class Selected(_Cell):
    """The least power in dB that gives each user the SINR `floor`, on `chains` of a fixed array."""

    antennas: int = 12
    users: int = 3
    chains: int = 4
    floor: float = 4.0

    def variables(self) -> dict[str, Declaration]:
        beams = Ball((self.antennas, self.users), math.sqrt(1e3 * self.power))
        return {"on": Subset(self.antennas, self.chains), "W": beams}

    def objective(self, x: Values, data: Channels) -> Tensor:
        return 10 * blocks.power_of(x["W"]).sum((1, 2)).log10()

    def constraints(self, x: Values, data: Channels) -> Tensor:
        H = blocks.channel_matrix(data, tx=blocks.planar_grid(self.antennas)) * x["on"][:, None]
        return self.floor - blocks.sinr(H @ x["W"])


@dataclass(kw_only=True)
class Grouped(_Cell):
    """Each user is served in one of several `bands`, for the sum of the rates' logarithms."""

    bands: int = 2

    def variables(self) -> dict[str, Declaration]:
        own = {"band": Subset((self.users, self.bands), 1), "share": Simplex(self.bands)}
        return super().variables() | own | {"weight": Box(self.users, 0.3, 1.0)}

    def objective(self, x: Values, data: Channels) -> Tensor:
        H, wanted = self.channel(x, data), torch.diag_embed(x["weight"]) + 0j
        own = [H * members[:, :, None] for members in x["band"].unbind(2)]
        rates = [blocks.rate(blocks.sinr(G @ blocks.beams(G, wanted, self.power))) for G in own]
        return -((torch.stack(rates, 2) * x["share"][:, None]).sum(2) + 0.1).log().sum(1)


@dataclass(kw_only=True)
class Successive(_Cell):
    """An uplink with one combiner, which decodes in some order, for the roots of the rates."""

    users: int = 5

    def variables(self) -> dict[str, Declaration]:
        own = {"order": Order(self.users), "power": Box(self.users, 0, self.power)}
        return super().variables() | own | {"combiner": Ball((self.antennas, 1), 1.0)}

    def objective(self, x: Values, data: Channels) -> Tensor:
        heard = blocks.power_of(self.channel(x, data) @ x["combiner"]) * x["power"][:, :, None]
        in_order = (x["order"] @ heard)[:, :, 0]
        later = in_order.sum(1, keepdim=True) - in_order.cumsum(1)
        urgency = x["order"] @ torch.linspace(0.5, 1.5, self.users).to(heard)
        return -(urgency * (blocks.rate(in_order / (later + 1)) + 0.02).sqrt()).sum(1)


@dataclass(kw_only=True)
class Stepped(_Cell):
    """Hybrid beams whose analog weights have `phases` values, for the sum rate."""

    antennas: int = 8
    users: int = 2
    phases: int = 4

    def variables(self) -> dict[str, Declaration]:
        options = [1j ** (4 * k / self.phases) for k in range(self.phases)]
        analog = Choice((self.antennas, self.users), options)
        return super().variables() | {"analog": analog, "X": blocks.following_beams(self.users)}

    def objective(self, x: Values, data: Channels) -> Tensor:
        H = self.channel(x, data)
        W = x["analog"] @ blocks.beams(H @ x["analog"], x["X"], self.power)
        return -blocks.rate(blocks.sinr(H @ blocks.with_power(W, self.power))).sum(1)
