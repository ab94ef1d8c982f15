"""A base station and users who all have movable arrays, with several streams each."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold import blocks
from unfold.channels.model import Channels
from unfold.errors import InputError
from unfold.geometry.panel import Panel
from unfold.model.system import Values
from unfold.sets.antennas import Antennas
from unfold.sets.ball import Ball
from unfold.sets.declaration import Declaration
from unfold.systems.common import Multipath


@dataclass(kw_only=True)
class MuMimo(Multipath):
    """Maximise the sum of the users' rates, each with the other users' streams as noise.

    The variables are the arrays `bs` and `user0`, `user1`, ..., and the beams `X`. The resource `W`
    [B, antennas, users x streams] is the precoder as sent.
    """

    antennas: int = 8
    users: int = 3
    user_antennas: int = 2
    streams: int = 2
    side: float = 3.0
    user_side: float = 1.5
    min_distance: float = 0.5

    metric_name = "sum rate (bit/s/Hz)"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.streams > self.user_antennas:
            raise InputError("A user takes no more streams than it has antennas. Lower streams.")

    def variables(self) -> dict[str, Declaration]:
        small = Panel(self.user_side, self.user_side, self.min_distance)
        start = torch.block_diag(*[torch.eye(self.user_antennas, self.streams)] * self.users)
        return {
            "bs": Antennas(self.antennas, Panel(self.side, self.side, self.min_distance)),
            **{f"user{k}": Antennas(self.user_antennas, small) for k in range(self.users)},
            "X": Ball(start.shape, math.sqrt(self.users * self.streams), start),
        }

    def sample(self, count: int, generator: torch.Generator) -> Channels:
        return self.link(count, generator, self.users)

    def channel(self, x: Values, data: Channels) -> Tensor:
        """H, [B, users x user_antennas, antennas]."""
        users = torch.stack([x[f"user{k}"] for k in range(self.users)], 1)
        return blocks.channel_matrix(data, rx=users, tx=x["bs"])

    def objective(self, x: Values, data: Any) -> Tensor:
        H = self.channel(x, data)
        return -blocks.stream_rates(H @ blocks.beams(H, x["X"], self.power), self.users).sum(1)

    def resources(self, x: Values, data: Any) -> dict[str, Tensor]:
        return {"W": blocks.beams(self.channel(x, data), x["X"], self.power)}
