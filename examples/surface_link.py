"""A system of one's own: a movable array serves two users over a surface."""

from dataclasses import dataclass

import torch

import unfold
from unfold import blocks


@dataclass
class SurfaceLink(unfold.System):
    """The direct links are blocked."""

    antennas: int = 4
    elements: int = 16
    snr_db: float = -10.0

    metric_name = "sum rate (bit/s/Hz)"
    surface_ends = ("feed.rx", "users.tx")  # which channels.tx and channels.rx leave alone

    def variables(self) -> dict:
        return {
            "bs": unfold.Antennas(self.antennas, unfold.Panel(3, 3)),
            "phases": unfold.Phases(self.elements),
            "X": blocks.following_beams(2),
        }

    def sample(self, count: int, generator: torch.Generator) -> dict:
        return {
            "feed": blocks.draw_channels(count, 6, generator),
            "users": blocks.draw_channels(count, 6, generator, users=2),
        }

    def objective(self, x: dict, data: dict) -> torch.Tensor:
        surface = blocks.planar_grid(self.elements)
        feed = blocks.channel_matrix(data["feed"], rx=surface, tx=x["bs"])
        H = (blocks.channel_matrix(data["users"], tx=surface) * x["phases"][:, None]) @ feed
        W = blocks.beams(H, x["X"], 10 ** (self.snr_db / 10))
        return -blocks.rate(blocks.sinr(H @ W)).sum(1)
