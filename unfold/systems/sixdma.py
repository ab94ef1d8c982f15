"""Surfaces that move and turn in space (after DOI 10.1109/TWC.2024.3492195)."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from unfold import blocks
from unfold.channels.model import Channels
from unfold.errors import InputError, warn
from unfold.geometry.cube import spacing_bound, spread_on_cube
from unfold.geometry.packing import spacing
from unfold.model.system import Values
from unfold.sets.cone import Cone
from unfold.sets.declaration import Declaration
from unfold.sets.points import Points
from unfold.systems.directional import Directional, on_sphere

_ANTENNA_GAP = 0.5  # in wavelengths, between antennas of different surfaces
_RING_SHARE = 0.9  # the start's diameter over the cube's side


def tangents(normals: Tensor) -> Tensor:
    """A surface's own horizontal and vertical axis, [..., 2, 3], for its unit normal [..., 3]."""
    x, y, z = normals.unbind(-1)
    y = y.where(x * x + y * y > 1e-18, 1e-9)  # facing straight up or down, the rows run along x
    level = (x * x + y * y).sqrt()
    across, up = [y / level, -x / level, 0 * z], [-z * x / level, -z * y / level, level]
    return torch.stack([torch.stack(across, -1), torch.stack(up, -1)], -2)


@lru_cache
def _diameter(antennas: int) -> float:
    """Of the smallest ball about a surface's centre that holds its antennas, in wavelengths."""
    return 2 * float(blocks.planar_grid(antennas).norm(dim=1).max())


@dataclass(kw_only=True)
class SixDMA(Directional):
    """Maximise the sum rate over the surfaces' `centres` q and `normals` n, and the beams `X`.

    Each surface is a half-wavelength grid of directional antennas, whose rows stay horizontal. The
    centres lie in a cube, and keep `centre_distance`. No surface faces another, n_b . (q_j - q_b)
    <= 0, or the mast at the origin, n_b . q_b >= 0. They start facing outwards: on a ring, or on
    the cube's faces if a ring has no room. Drawn paths leave isotropically. The resource `W`
    [B, surfaces x antennas, users] is the precoder as sent. Centres and normals have
    per="layout".

    P limits |W|_F^2, and coupling is left out. A surface's elements stand closer than a high gain
    allows, so it radiates more than P, and the rate is too high: up to 3.2 P for a large surface at
    exponent 4. `radiated(solution)` measures it, and tables note it.

    Args:
        antennas: on each surface.
        min_distance: between centres, unless the surfaces' size needs more.
        exponent: of the power gain 2 (exponent + 1) cos^exponent.
    """

    surfaces: int = 4
    antennas: int = 2
    users: int = 4
    side: float = 5.0
    min_distance: float = 1.3
    paths: int = 3

    metric_name = "sum rate (bit/s/Hz)"

    def __post_init__(self) -> None:
        super().__post_init__()
        distance = self.centre_distance
        if self.min_distance not in (distance, SixDMA.min_distance):
            warn(
                f"min_distance={self.min_distance:g} would let surfaces of {self.antennas} "
                f"antennas come too close, so their centres keep {distance:.3f} wavelengths."
            )
        if (gap := spacing(self._start()[0].numpy())) >= distance:
            return
        enough = math.ceil(100 * distance / spacing(spread_on_cube(self.surfaces))) / 100
        cause = (
            f"room for {self.surfaces} surfaces whose centres keep {distance:.3f} wavelengths in a "
            f"cube of side {self.side:g}"
        )
        fix = f"Use side={enough:g}, or fewer surfaces or antennas."
        if distance > self.side * spacing_bound(self.surfaces):
            raise InputError(f"There is no {cause}. {fix}")
        warn(f"Found no {cause}, only for {gap:.3f}, so results may be infeasible. {fix}")

    @property
    def centre_distance(self) -> float:
        """The least distance between two centres, in wavelengths.

        It is `min_distance`, or a surface's diameter plus half a wavelength if that is more. So
        antennas of different surfaces keep half a wavelength, however these are turned.
        """
        return max(self.min_distance, _diameter(self.antennas) + _ANTENNA_GAP)

    def _start(self) -> tuple[Tensor, Tensor]:
        """The centres and normals, each [surfaces, 3]."""
        angles = torch.arange(self.surfaces, dtype=torch.float64, device="cpu")
        angles = angles * (2 * math.pi / self.surfaces)
        outwards = torch.stack([angles.sin(), angles.cos(), 0 * angles], 1)
        ring = _RING_SHARE * (self.side / 2) * outwards
        if spacing(ring.numpy()) >= self.centre_distance:
            return ring, outwards
        unit = torch.from_numpy(spread_on_cube(self.surfaces))
        faces = (2 * unit).trunc()  # the sum of the normals of the faces on which a point lies
        return self.side * unit, faces / faces.norm(dim=1, keepdim=True)

    def variables(self) -> dict[str, Declaration]:
        (centres, outwards), half = self._start(), self.side / 2
        return {
            "centres": Points(self.surfaces, [-half] * 3, [half] * 3, centres),
            "normals": Cone(self.surfaces, math.pi, outwards, per="layout"),
            "X": blocks.following_beams(self.users),
        }

    def sample(self, count: int, generator: torch.Generator) -> Channels:
        link = self.link(count, generator, self.users)
        leaving = on_sphere(*blocks.draw_uniform(generator, -1, 1, 2, *link.gains.shape))
        depths = {**link.depths, "tx": leaving[..., 1]}
        return replace(link, tx_directions=leaving[..., ::2].contiguous(), depths=depths)

    def points(self, x: Values) -> Tensor:
        """The antennas' (x, y, z), [B, surfaces x antennas, 3], in wavelengths."""
        offsets = blocks.planar_grid(self.antennas).to(x["normals"]) @ tangents(x["normals"])
        return (x["centres"][:, :, None] + offsets).flatten(1, 2)

    def antennas_in_space(self, x: Values) -> tuple[Tensor, Tensor]:
        return self.points(x), x["normals"].repeat_interleave(self.antennas, 1)

    def channel(self, x: Values, data: Channels) -> Tensor:
        """H, [B, users, surfaces x antennas]."""
        gain = blocks.element_gain(data.sources("tx"), x["normals"], self.exponent)
        return blocks.channel_matrix(
            data, tx=self.points(x), tx_gain=gain.repeat_interleave(self.antennas, 2)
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
            [self.centre_distance - between.norm(dim=2), *facing, -(normals * centres).sum(2)], 1
        )

    def resources(self, x: Values, data: Any) -> dict[str, Tensor]:
        return {"W": blocks.beams(self.channel(x, data), x["X"], self.power)}
