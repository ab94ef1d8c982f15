"""Several access points, each with its own panel and its own power."""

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
from unfold.sets.box import Box
from unfold.sets.declaration import Declaration
from unfold.systems.common import Multipath, users_of


@dataclass(kw_only=True)
class CellFree(Multipath):
    """Maximise the downlink sum rate, with at most the power P at each access point.

    The variables are the arrays `ap0`, `ap1`, ..., each one's share `level` of P, and the beams
    `X`. The resource `W` [B, access_points x antennas, users] is the precoder as sent.
    Each link's departures are in its own access point's axes, so `channels.tx` turns each alike.

    Args:
        joint: all access points serve all users. Otherwise they are interfering cells, and user k
            belongs to access point k modulo their number.
        other_cell_db: the gain of a drawn link to another cell's user, unless they are `joint`.
    """

    access_points: int = 3
    antennas: int = 2
    users: int = 4
    side: float = 2.0
    min_distance: float = 0.5
    joint: bool = True
    other_cell_db: float = -8.0
    near_far: float = 4.0
    snr_db: float = 5.0

    metric_name = "sum rate (bit/s/Hz)"
    surface_ends = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.joint and self.users < self.access_points:
            raise InputError("A cell would have no user. Raise users, or set joint=true.")

    def variables(self) -> dict[str, Declaration]:
        panel, full = Panel(self.side, self.side, self.min_distance), torch.ones(self.access_points)
        arrays: dict[str, Declaration] = {
            name: Antennas(self.antennas, panel) for name in self._names()
        }
        return arrays | {
            "level": Box(self.access_points, 1e-4, 1, full),
            "X": blocks.following_beams(self.users),
        }

    def sample(self, count: int, generator: torch.Generator) -> dict[str, Channels]:
        links = {name: self.link(count, generator, self.users) for name in self._names()}
        for cell, link in enumerate(() if self.joint else links.values()):
            is_other: Any = link.path_user
            link.gains.mul_(
                10 ** (self.other_cell_db / 20 * (is_other % self.access_points != cell).double())
            )
        return links

    def from_links(self, channels: Channels) -> dict[str, Channels]:
        """A channel's links are each access point's to all users, in turn."""
        if channels.num_users != (links := self.access_points * self.users):
            raise InputError(
                f"cell_free needs {links} links a channel. Set channels.format.users={links}."
            )
        return {
            name: users_of(channels, k * self.users, self.users)
            for k, name in enumerate(self._names())
        }

    def sent(self, x: Values, data: Any) -> tuple[Tensor, Tensor]:
        """H [B, users, all antennas] and W."""
        parts = [blocks.channel_matrix(data[name], tx=x[name]) for name in self._names()]
        H = torch.cat(parts, 2)
        cells = torch.arange(self.users, device=x["X"].device) % self.access_points
        if self.joint:
            W = blocks.beams(H, x["X"], self.access_points * self.power)
        else:
            W = torch.cat(
                [blocks.beams(h, x["X"] * (cells == k), self.power) for k, h in enumerate(parts)], 1
            )
        return H, blocks.with_array_powers(W, [self.antennas] * len(parts), self.power * x["level"])

    def objective(self, x: Values, data: Any) -> Tensor:
        H, W = self.sent(x, data)
        return -blocks.rate(blocks.sinr(H @ W)).sum(1)

    def resources(self, x: Values, data: Any) -> dict[str, Tensor]:
        return {"W": self.sent(x, data)[1]}

    def _names(self) -> list[str]:
        return [f"ap{k}" for k in range(self.access_points)]
