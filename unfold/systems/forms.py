"""Systems in the forms that users write first, on which the general model is also trained.

They have a precoder that is itself the variable, phases that belong to one antenna, powers, no free
variable at all, or constraints that bind.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold import blocks
from unfold.channels.model import Channels
from unfold.geometry.panel import Panel
from unfold.geometry.shapes import Disc
from unfold.model.system import Values
from unfold.sets.antennas import Antennas
from unfold.sets.ball import Ball
from unfold.sets.box import Box
from unfold.sets.declaration import Declaration
from unfold.sets.phases import Phases
from unfold.sets.simplex import Simplex
from unfold.systems.common import Multipath


@dataclass(kw_only=True)
class Downlink(Multipath):
    """One array and single-antenna users, in one of several forms.

    Args:
        precoder: "raw", "analog", "following", zero-forcing that is "regularised" or has "powers",
            a "hybrid" of analog phases and that zero-forcing, or an "uplink".
        aim: the "sum" of the rates, that of their logarithms ("fair"), or a soft minimum, for a
            stream each ("worst") or one for all ("multicast").
    """

    antennas: int = 6
    users: int = 3
    side: float = 3.0
    shape: str = "square"
    precoder: str = "raw"
    aim: str = "sum"
    least_rate: float = 1.5

    def variables(self) -> dict[str, Declaration]:
        regions = {
            "square": Panel(self.side, self.side),
            "line": Panel(self.side**2, 0),
            "disc": Disc(1.2 * self.side),
        }
        shape = self.antennas, 1 if self.aim == "multicast" else self.users
        free = {
            "raw": Ball(shape, math.sqrt(self.power)),
            "analog": Phases(
                shape, torch.exp(1j * torch.arange(math.prod(shape)).double().square()).view(shape)
            ),
            "powers": Simplex(self.users, self.power),
            "uplink": Box(self.users, 0.01 * self.power, self.power),
            "following": blocks.following_beams(self.users),
        }
        free["hybrid"] = free["analog"]
        array: dict[str, Declaration] = {"bs": Antennas(self.antennas, regions[self.shape])}
        return array if self.precoder == "regularised" else array | {"X": free[self.precoder]}

    def sample(self, count: int, generator: torch.Generator) -> Channels:
        return self.link(count, generator, self.users)

    def rates(self, x: Values, data: Channels) -> Tensor:
        """[B, users]."""
        H = blocks.channel_matrix(data, tx=x["bs"])
        identity = torch.eye(self.users, dtype=H.dtype, device=H.device).expand(len(H), -1, -1)
        X = x.get("X", identity)
        if self.precoder == "uplink":
            H = H * X.sqrt()[:, :, None]
            return (
                -torch.linalg.inv_ex(identity + H @ H.mH)
                .inverse.diagonal(dim1=1, dim2=2)
                .real.log2()
            )
        if self.precoder == "powers":
            W = blocks.beams(H, identity, self.power)
            W = W * ((X[:, None] + 1e-9) / blocks.power_of(W).sum(1, keepdim=True)).sqrt()
        elif self.precoder == "hybrid":
            digital = blocks.beams(H @ X / math.sqrt(self.antennas), identity, self.power)
            W = blocks.with_power(X @ digital, self.power)
        elif self.precoder in ("following", "regularised"):
            W = blocks.beams(H, X, self.power)
        else:
            W = X if self.precoder == "raw" else X * math.sqrt(self.power / X[0].numel())
        return blocks.rate(
            blocks.power_of(H @ W).sum(2) if self.aim == "multicast" else blocks.sinr(H @ W)
        )

    def objective(self, x: Values, data: Any) -> Tensor:
        rates = self.rates(x, data)
        if self.aim == "fair":
            return -(rates + 0.05).log().sum(1)
        return (
            (-4 * rates).logsumexp(1) / 4 if self.aim in ("worst", "multicast") else -rates.sum(1)
        )


@dataclass(kw_only=True)
class Guaranteed(Downlink):
    """The first user's rate, while the others get `least_rate`."""

    def objective(self, x: Values, data: Any) -> Tensor:
        return -self.rates(x, data)[:, 0]

    def constraints(self, x: Values, data: Any) -> Tensor:
        return self.least_rate - self.rates(x, data)[:, 1:]


@dataclass(kw_only=True)
class TwoArrays(Multipath):
    """The rate between two movable arrays.

    Args:
        precoder: "equal" powers, "powers" for the antennas, or a "raw" one for two streams.
    """

    antennas: int = 4
    rx_antennas: int = 4
    side: float = 2.0
    precoder: str = "equal"

    def variables(self) -> dict[str, Declaration]:
        panel = Panel(self.side, self.side)
        free: dict[str, dict[str, Declaration]] = {
            "equal": {},
            "powers": {"X": Simplex(self.antennas)},
            "raw": {"X": Ball((self.antennas, 2), 1.0)},
        }
        arrays = {"rx": Antennas(self.rx_antennas, panel), "tx": Antennas(self.antennas, panel)}
        return arrays | free[self.precoder]

    def sample(self, count: int, generator: torch.Generator) -> Channels:
        return self.link(count, generator)

    def objective(self, x: Values, data: Any) -> Tensor:
        H = blocks.channel_matrix(data, x["rx"], x["tx"]) * math.sqrt(self.power)
        if self.precoder == "raw":
            return -blocks.capacity(H @ x["X"])
        shares = x["X"][:, None] + 1e-9 if "X" in x else 1 / self.antennas
        return -blocks.capacity(H * shares**0.5)
