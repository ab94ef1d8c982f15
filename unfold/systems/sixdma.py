"""Surfaces that move and turn in space (after DOI 10.1109/TWC.2024.3492195)."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfold import blocks
from unfold.channels.model import Channels
from unfold.problems.system import Values
from unfold.problems.variables import Cone, Points, Variable
from unfold.systems.common import Multipath


def tangents(normals: Tensor) -> Tensor:
    """A surface's own horizontal and vertical axis, [..., 2, 3], for its unit normal [..., 3]."""
    x, y, z = normals.unbind(-1)
    level = (x * x + y * y + 1e-12).sqrt()
    across, up = [y / level, -x / level, 0 * z], [-z * x / level, -z * y / level, level]
    return torch.stack([torch.stack(across, -1), torch.stack(up, -1)], -2)


@dataclass(kw_only=True)
class SixDMA(Multipath):
    """Maximise the sum rate over the surfaces' `centres` q and `normals` n, and the beams `X`.

    Each surface is a half-wavelength grid of directional antennas, whose rows stay horizontal. The
    centres lie in a cube, and keep `min_distance`. No surface faces another, n_b . (q_j - q_b) <=
    0, or the mast at the origin, n_b . q_b >= 0. They start on a ring, facing outwards. Drawn paths
    come from all around. The resource `W` [B, surfaces x antennas, users] is the precoder as sent.

    Args:
        antennas: on each surface.
        exponent: of the power gain 2 (exponent + 1) cos^exponent.
    """

    surfaces: int = 4
    antennas: int = 2
    users: int = 4
    side: float = 5.0
    min_distance: float = 1.3
    exponent: float = 4.0
    paths: int = 3

    metric_name = "sum rate (bit/s/Hz)"

    def variables(self) -> dict[str, Variable]:
        angles = torch.arange(self.surfaces, dtype=torch.float64) * (2 * math.pi / self.surfaces)
        outwards, half = torch.stack([angles.sin(), angles.cos(), 0 * angles], 1), self.side / 2
        return {
            "centres": Points(self.surfaces, [-half] * 3, [half] * 3, 0.9 * half * outwards),
            "normals": Cone(self.surfaces, math.pi, outwards),
            "X": blocks.following_beams(self.users),
        }

    def sample(self, count: int, generator: torch.Generator) -> Channels:
        link = self.link(count, generator, self.users)
        behind = blocks.draw_uniform(generator, -1, 1, *link.gains.shape)
        return replace(link, depths={**link.depths, "tx": link.depth("tx").copysign(behind)})

    def channel(self, x: Values, data: Channels) -> Tensor:
        """H, [B, users, surfaces x antennas]."""
        offsets = blocks.planar_grid(self.antennas).to(x["normals"]) @ tangents(x["normals"])
        gain = blocks.element_gain(data.sources("tx"), x["normals"], self.exponent)
        points = (x["centres"][:, :, None] + offsets).flatten(1, 2)
        return blocks.channel_matrix(
            data, tx=points, tx_gain=gain.repeat_interleave(self.antennas, 2)
        )

    def objective(self, x: Values, data: Any) -> Tensor:
        H = self.channel(x, data)
        return -blocks.rate(blocks.sinr(H @ blocks.beams(H, x["X"], self.power))).sum(1)

    def constraints(self, x: Values, data: Any) -> Tensor:
        centres, normals = x["centres"], x["normals"]
        first, second = torch.triu_indices(self.surfaces, self.surfaces, 1)
        between = centres[:, second] - centres[:, first]
        facing = (normals[:, first] * between).sum(2), -(normals[:, second] * between).sum(2)
        return torch.cat(
            [self.min_distance - between.norm(dim=2), *facing, -(normals * centres).sum(2)], 1
        )

    def resources(self, x: Values, data: Any) -> dict[str, Tensor]:
        return {"W": blocks.beams(self.channel(x, data), x["X"], self.power)}
