"""Directional antennas that each turn their boresight (after arXiv 2501.02595)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold import blocks
from unfold.channels.model import Channels
from unfold.errors import require_number
from unfold.geometry.panel import Panel
from unfold.model.system import Values
from unfold.sets.antennas import Antennas
from unfold.sets.cone import Cone
from unfold.sets.declaration import Declaration
from unfold.systems.directional import Directional


@dataclass(kw_only=True)
class Rotatable(Directional):
    """Maximise the sum rate over the `boresight`s, the beams `X`, and a movable array `bs`.

    The resources are the precoder as sent, `W` [B, antennas, users], and the `positions`.
    Boresights turn on what is known, and are shared as the array is.

    P limits |W|_F^2, and coupling is left out. Where elements stand closer than their gain allows,
    the array therefore radiates more than P, and the rate is too high: up to 3.2 P for a large
    half-wavelength grid at exponent 4. `radiated(solution)` measures it, and tables note it.

    Args:
        turn_deg: how far a boresight may turn from the panel's normal.
        exponent: of the power gain 2 (exponent + 1) cos^exponent, which is 2 p in that paper.
        movable: otherwise the antennas are a grid, half a wavelength or `min_distance` apart.
    """

    antennas: int = 6
    users: int = 4
    side: float = 2.5
    min_distance: float = 0.5
    turn_deg: float = 45.0
    movable: bool = True
    paths: int = 4

    metric_name = "sum rate (bit/s/Hz)"

    def variables(self) -> dict[str, Declaration]:
        turn = math.radians(require_number("turn_deg", self.turn_deg, 0, 180))
        variables = {
            "boresight": Cone(self.antennas, turn, per="layout"),
            "X": blocks.following_beams(self.users),
        }
        if self.movable:
            variables["bs"] = Antennas(
                self.antennas, Panel(self.side, self.side, self.min_distance)
            )
        return variables

    def sample(self, count: int, generator: torch.Generator) -> Channels:
        return self.link(count, generator, self.users)

    def points(self, x: Values) -> Tensor:
        """[B, antennas, 2]."""
        return x.get(
            "bs",
            blocks.planar_grid(self.antennas, max(0.5, self.min_distance))
            .to(x["X"].device)
            .expand(len(x["X"]), -1, -1),
        )

    def antennas_in_space(self, x: Values) -> tuple[Tensor, Tensor]:
        across, up = self.points(x).unbind(2)
        return torch.stack([across, 0 * across, up], 2), x["boresight"]

    def channel(self, x: Values, data: Channels) -> Tensor:
        """H, [B, users, antennas]."""
        gain = blocks.element_gain(data.sources("tx"), x["boresight"], self.exponent)
        return blocks.channel_matrix(data, tx=self.points(x), tx_gain=gain)

    def objective(self, x: Values, data: Any) -> Tensor:
        H = self.channel(x, data)
        return -blocks.rate(blocks.sinr(H @ blocks.beams(H, x["X"], self.power))).sum(1)

    def resources(self, x: Values, data: Any) -> dict[str, Tensor]:
        return {
            "W": blocks.beams(self.channel(x, data), x["X"], self.power),
            "positions": self.points(x),
        }
