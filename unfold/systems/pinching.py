"""Pinching antennas on lossy waveguides (Ding, Schober and Poor, arXiv 2412.02376)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold import blocks
from unfold.errors import InputError, require_number, require_positive
from unfold.geometry.panel import MAX_SIDE, Panel
from unfold.model.system import Values
from unfold.sets.antennas import Antennas
from unfold.sets.box import Box
from unfold.sets.declaration import Declaration
from unfold.sets.subset import Subset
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
        sites: each waveguide has this many fixed sites, of which up to `antennas` are on and share
            its power equally. The switches `active` [B, waveguides, sites] replace the arrays,
            and `sites_m` [B, waveguides, sites, 3] replaces `antennas_m`.
        uplink: the users send, each with its share `level` [B, users] of `snr_db`, in place of `X`.
            The feeds receive y = H^T diag(sqrt(powers)) s + noise, where H is the downlink's. Noise
            is added once at each feed, however many antennas it has. In place of `W`, the resources
            are the `powers` [B, users] over the noise, and the MMSE `combiner` V
            [B, waveguides, users], which is applied without conjugation: V^T y.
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
    sites: int | None = None
    uplink: bool = False

    metric_name = "sum rate (bit/s/Hz)"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("carrier_ghz, in GHz,", self.carrier_ghz, 0.01, 3000)
        require_number("length_m, at this carrier,", self.length_m, 0, MAX_SIDE * self.wavelength_m)
        require_number("loss_db_per_m", self.loss_db_per_m, 0)
        require_positive("height_m", self.height_m)
        if self.sites is not None:
            self._check_sites(self.sites)

    def _check_sites(self, sites: int) -> None:
        if self.antennas > sites:
            raise InputError(
                f"Up to antennas={self.antennas} are on, but a waveguide has {sites} sites. Lower "
                "antennas, or raise sites."
            )
        if self.min_distance != Pinching.min_distance:
            raise InputError("Sites are evenly spaced, so they take no min_distance. Drop it.")
        if self.length_m / sites < self.min_distance * self.wavelength_m:
            raise InputError(
                "The sites are closer than half a wavelength. Lower sites, or raise length_m."
            )

    @property
    def power(self) -> float:
        """The linear SNR."""
        return float(10 ** (self.snr_db / 10))

    @property
    def wavelength_m(self) -> float:
        """In free space."""
        return _LIGHT_SPEED / (1e9 * self.carrier_ghz)

    def offsets_m(self) -> list[float]:
        """Each waveguide's y. They share the hall's width evenly."""
        return _centres(self.waveguides, self.width_m)

    def sites_m(self) -> list[float]:
        """Each site's x. They share a waveguide's length evenly."""
        return _centres(self.sites or 0, self.length_m)

    def variables(self) -> dict[str, Declaration]:
        variables: dict[str, Declaration]
        if self.sites is None:
            line = Panel(self.length_m / self.wavelength_m, 0, self.min_distance)
            variables = {f"guide{k}": Antennas(self.antennas, line) for k in range(self.waveguides)}
        else:
            variables = {"active": Subset((self.waveguides, self.sites), (0, self.antennas))}
        if self.uplink:
            return variables | {"level": Box(self.users, 0, 1, torch.ones(self.users))}
        return variables | {"X": blocks.following_beams(self.users)}

    def sample(self, count: int, generator: torch.Generator) -> dict[str, Tensor]:
        shares = blocks.draw_uniform(generator, -0.5, 0.5, count, self.users, 2)
        return {"users": shares * shares.new_tensor([self.length_m, self.width_m])}

    def points(self, x: Values) -> Tensor:
        """The (x, y, z) of the n antennas or sites, [B, waveguides, n, 3], in wavelengths."""
        if self.sites is None:
            along = torch.stack([x[f"guide{k}"][:, :, :1] for k in range(self.waveguides)], 1)
        else:
            sites = x["active"].new_tensor(self.sites_m()) / self.wavelength_m
            along = sites.expand(x["active"].shape)[..., None]
        across = (
            along.new_tensor([[[y, self.height_m]] for y in self.offsets_m()]) / self.wavelength_m
        )
        return torch.cat([along, across.expand(*along.shape[:3], 2)], 3)

    def channel(self, x: Values, data: Any) -> Tensor:
        """H [B, users, waveguides], between the users and the feeds."""
        points = self.points(x)
        users = torch.nn.functional.pad(data["users"], (0, 1)) / self.wavelength_m
        lengths = points[..., 0] + self.length_m / self.wavelength_m / 2
        loss_db = self.loss_db_per_m * self.wavelength_m
        fed = blocks.waveguide(lengths, self.index, loss_db, x.get("active"))
        through_air = blocks.line_of_sight(users, points.flatten(1, 2)).unflatten(2, fed.shape[1:])
        return (through_air * fed[:, None]).sum(3)

    def sent(self, x: Values, data: Any) -> tuple[Tensor, Tensor]:
        """H and W of the downlink."""
        H = self.channel(x, data)
        return H, blocks.beams(H, x["X"], self.power)

    def errors(self, H: Tensor, powers: Tensor) -> Tensor:
        """E = (I + diag(powers) H H^H)^-1 of the uplink, [B, users, users].

        E_kk is user k's least mean square error, 1 / (1 + SINR_k). This form takes no root of a
        power, which would have no gradient at 0.
        """
        identity = torch.eye(self.users, dtype=H.dtype, device=H.device)
        return torch.linalg.inv_ex(identity + powers[:, :, None] * (H @ H.mH)).inverse

    def objective(self, x: Values, data: Any) -> Tensor:
        if self.uplink:
            errors = self.errors(self.channel(x, data), self.power * x["level"])
            return errors.diagonal(dim1=1, dim2=2).real.log2().sum(1)
        H, W = self.sent(x, data)
        return -blocks.rate(blocks.sinr(H @ W)).sum(1)

    def resources(self, x: Values, data: Any) -> dict[str, Tensor]:
        places = {"sites_m" if self.sites else "antennas_m": self.points(x) * self.wavelength_m}
        if not self.uplink:
            return {"W": self.sent(x, data)[1]} | places
        H, powers = self.channel(x, data), self.power * x["level"]
        combiner = H.mH @ self.errors(H, powers) * powers.sqrt()[:, None]
        return {"powers": powers, "combiner": combiner} | places


def _centres(count: int, length: float) -> list[float]:
    """Of `count` equal parts of a length, from its middle."""
    return [length * ((k + 0.5) / count - 0.5) for k in range(count)]
