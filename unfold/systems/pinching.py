"""Pinching antennas on lossy waveguides (Ding, Schober and Poor, arXiv 2412.02376)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold import blocks
from unfold.errors import require_number, require_positive
from unfold.geometry.panel import MAX_SIDE, Panel
from unfold.model.system import Values
from unfold.sets.antennas import Antennas
from unfold.sets.declaration import Declaration
from unfold.systems.common import CheckedSystem

_LIGHT_SPEED = 299_792_458.0


@dataclass(kw_only=True)
class Pinching(CheckedSystem):
    """Maximise the sum rate of users on the floor of a hall, below parallel waveguides.

    Each waveguide runs along x, is fed at its left end, and carries one signal. The variables are
    the arrays `guide0`, `guide1`, ..., in wavelengths from the middle, and the beams `X`. The
    resources are the precoder as sent, `W` [B, waveguides, users], and `antennas_m`
    [B, waveguides, antennas, 3], in metres. The data is the `users`' (x, y) in metres.

    Args:
        antennas: on each waveguide, at least `min_distance` wavelengths apart.
        index: the waveguides' effective refractive index.
        snr_db: the transmit power over the noise. 100 dB is 10 dBm over -90 dBm.
    """

    waveguides: int = 2
    antennas: int = 4
    users: int = 2
    length_m: float = 20.0
    width_m: float = 8.0
    height_m: float = 3.0
    carrier_ghz: float = 28.0
    index: float = 1.4
    loss_db_per_m: float = 0.08
    min_distance: float = 0.5
    snr_db: float = 90.0

    metric_name = "sum rate (bit/s/Hz)"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("carrier_ghz, in GHz,", self.carrier_ghz, 0.01, 3000)
        require_number("length_m, at this carrier,", self.length_m, 0, MAX_SIDE * self.wavelength_m)
        require_number("loss_db_per_m", self.loss_db_per_m, 0)
        require_positive("height_m", self.height_m)

    @property
    def wavelength_m(self) -> float:
        """In free space."""
        return _LIGHT_SPEED / (1e9 * self.carrier_ghz)

    def offsets_m(self) -> list[float]:
        """Each waveguide's y. They share the hall's width evenly."""
        return [self.width_m * ((k + 0.5) / self.waveguides - 0.5) for k in range(self.waveguides)]

    def variables(self) -> dict[str, Declaration]:
        line = Panel(self.length_m / self.wavelength_m, 0, self.min_distance)
        guides: dict[str, Declaration] = {
            f"guide{k}": Antennas(self.antennas, line) for k in range(self.waveguides)
        }
        return guides | {"X": blocks.following_beams(self.users)}

    def sample(self, count: int, generator: torch.Generator) -> dict[str, Tensor]:
        shares = blocks.draw_uniform(generator, -0.5, 0.5, count, self.users, 2)
        return {"users": shares * shares.new_tensor([self.length_m, self.width_m])}

    def points(self, x: Values) -> Tensor:
        """The antennas' (x, y, z), [B, waveguides, antennas, 3], in wavelengths."""
        along = torch.stack([x[f"guide{k}"][:, :, :1] for k in range(self.waveguides)], 1)
        across = (
            along.new_tensor([[[y, self.height_m]] for y in self.offsets_m()]) / self.wavelength_m
        )
        return torch.cat([along, across.expand(*along.shape[:3], 2)], 3)

    def sent(self, x: Values, data: Any) -> tuple[Tensor, Tensor]:
        """H [B, users, waveguides] and W."""
        points = self.points(x)
        users = torch.nn.functional.pad(data["users"], (0, 1)) / self.wavelength_m
        lengths = points[..., 0] + self.length_m / self.wavelength_m / 2
        fed = blocks.waveguide(lengths, self.index, self.loss_db_per_m * self.wavelength_m)
        through_air = blocks.line_of_sight(users, points.flatten(1, 2)).unflatten(2, fed.shape[1:])
        H = (through_air * fed[:, None]).sum(3)
        return H, blocks.beams(H, x["X"], 10 ** (self.snr_db / 10))

    def objective(self, x: Values, data: Any) -> Tensor:
        H, W = self.sent(x, data)
        return -blocks.rate(blocks.sinr(H @ W)).sum(1)

    def resources(self, x: Values, data: Any) -> dict[str, Tensor]:
        return {"W": self.sent(x, data)[1], "antennas_m": self.points(x) * self.wavelength_m}
