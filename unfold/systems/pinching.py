"""Pinching antennas on lossy waveguides (Ding, Schober and Poor, arXiv 2412.02376)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from scipy.constants import speed_of_light
from torch import Tensor

from unfold import blocks
from unfold.errors import InputError, require_choice, require_number, require_positive
from unfold.geometry.panel import MAX_SIDE, Panel
from unfold.model.system import Values
from unfold.sets.antennas import Antennas
from unfold.sets.box import Box
from unfold.sets.declaration import Declaration
from unfold.sets.subset import Subset
from unfold.systems.common import CheckedSystem

_LAYOUTS = ("movable", "conventional", "above_users")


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
        layout: "movable", or one of two baselines, which have no `guide` arrays.
            "above_users": each waveguide's antennas stand around the point nearest to one user,
            where their signals reach that user in phase. The variable `serves`
            [B, waveguides, users] has a 1 for that user.
            "conventional": all waveguides x antennas stand in one line along y, `min_distance`
            apart, at the hall's centre and `height_m`. Each has its own RF chain, and so its own
            row of `W` or `combiner`. No waveguide feeds them, so neither `index` nor loss applies.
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
    layout: str = "movable"

    metric_name = "sum rate (bit/s/Hz)"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("carrier_ghz, in GHz,", self.carrier_ghz, 0.01, 3000)
        require_number("length_m, at this carrier,", self.length_m, 0, MAX_SIDE * self.wavelength_m)
        require_number("loss_db_per_m", self.loss_db_per_m, 0)
        require_positive("height_m", self.height_m)
        require_choice("layout", self.layout, _LAYOUTS)
        if self.sites is not None:
            self._check_sites(self.sites)
        if self.layout == "conventional":
            self._check_line()
        if self.layout == "above_users":
            self._check_room_to_align()

    def _check_sites(self, sites: int) -> None:
        if self.layout != "movable":
            raise InputError(
                f"layout={self.layout} places the antennas itself, so it takes no sites. Set "
                "sites=null."
            )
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

    def _check_line(self) -> None:
        require_positive("min_distance", self.min_distance)
        count = self.waveguides * self.antennas
        if (count - 1) * self.min_distance * self.wavelength_m > self.width_m:
            raise InputError(
                f"A line of {count} antennas is wider than the hall. Lower antennas or "
                "min_distance, or raise width_m."
            )

    def _check_room_to_align(self) -> None:
        """Antennas in phase stand a whole number of turns apart, so the guide needs enough turns.

        Moving an antenna by a wavelength turns its phase at a user by `index` inside the guide,
        and by at most 1 either way in the air.
        """
        require_positive("min_distance", self.min_distance)
        most_turns = self.antennas * math.ceil((self.index + 1) * self.min_distance)
        if (self.index - 1) * self.length_m / self.wavelength_m < most_turns:
            raise InputError(
                f"With layout=above_users, {self.antennas} antennas in phase may not fit on a "
                "waveguide. Raise length_m, or index (it must exceed 1), or lower antennas or "
                "min_distance."
            )

    @property
    def power(self) -> float:
        """The linear SNR."""
        return float(10 ** (self.snr_db / 10))

    @property
    def wavelength_m(self) -> float:
        """In free space."""
        return speed_of_light / (1e9 * self.carrier_ghz)

    def offsets_m(self) -> list[float]:
        """Each waveguide's y. They share the hall's width evenly."""
        return _centres(self.waveguides, self.width_m)

    def sites_m(self) -> list[float]:
        """Each site's x. They share a waveguide's length evenly."""
        return _centres(self.sites or 0, self.length_m)

    def variables(self) -> dict[str, Declaration]:
        variables: dict[str, Declaration] = {}
        if self.sites is not None:
            variables = {"active": Subset((self.waveguides, self.sites), (0, self.antennas))}
        elif self.layout == "above_users":
            variables = {"serves": Subset((self.waveguides, self.users), 1)}
        elif self.layout == "movable":
            line = Panel(self.length_m / self.wavelength_m, 0, self.min_distance)
            variables = {f"guide{k}": Antennas(self.antennas, line) for k in range(self.waveguides)}
        if self.uplink:
            return variables | {"level": Box(self.users, 0, 1, torch.ones(self.users))}
        return variables | {"X": blocks.following_beams(self.users)}

    def sample(self, count: int, generator: torch.Generator) -> dict[str, Tensor]:
        shares = blocks.draw_uniform(generator, -0.5, 0.5, count, self.users, 2)
        return {"users": shares * shares.new_tensor([self.length_m, self.width_m])}

    def points(self, x: Values, data: Any = None) -> Tensor:
        """The (x, y, z) of the n antennas or sites, [B, waveguides, n, 3], in wavelengths.

        Only the baselines' layouts need the `data`.
        """
        if self.layout == "conventional":
            return self._line(data["users"])
        if self.layout == "above_users":
            return (self._rows_above(data["users"]) * x["serves"].mT[..., None, None]).sum(1)
        if self.sites is None:
            along = torch.stack([x[f"guide{k}"][:, :, 0] for k in range(self.waveguides)], 1)
        else:
            sites = x["active"].new_tensor(self.sites_m()) / self.wavelength_m
            along = sites.expand(x["active"].shape)
        return self._on_waveguides(along)

    def _on_waveguides(self, along: Tensor) -> Tensor:
        """The points [..., waveguides, n, 3] that have these x."""
        across = (
            along.new_tensor([[[y, self.height_m]] for y in self.offsets_m()]) / self.wavelength_m
        )
        return torch.cat([along[..., None], across.expand(*along.shape, 2)], -1)

    def _line(self, users_m: Tensor) -> Tensor:
        """The conventional array's points, for each channel of `users_m`."""
        count, height = self.waveguides * self.antennas, self.height_m / self.wavelength_m
        line = [[0, y, height] for y in _centres(count, count * self.min_distance)]
        points = users_m.new_tensor(line).reshape(self.waveguides, self.antennas, 3)
        return points.expand(len(users_m), *points.shape)

    def _rows_above(self, users_m: Tensor) -> Tensor:
        """Each waveguide's points if it serves each user, [B, users, waveguides, antennas, 3]."""
        aside_m = users_m[:, :, 1:] - users_m.new_tensor(self.offsets_m())
        distance = (aside_m.square() + self.height_m**2).sqrt() / self.wavelength_m
        foot = (users_m[:, :, :1] / self.wavelength_m).expand_as(distance)
        end = self.length_m / self.wavelength_m / 2
        row = _in_phase(
            self.antennas, distance, (-end - foot, end - foot), self.index, self.min_distance
        )
        return self._on_waveguides(foot[..., None] + row)

    def channel(self, x: Values, data: Any) -> Tensor:
        """H [B, users, feeds]. Each waveguide has a feed, or each conventional antenna."""
        users = torch.nn.functional.pad(data["users"], (0, 1)) / self.wavelength_m
        if self.layout == "conventional":
            return blocks.line_of_sight(users, self.points(x, data).flatten(1, 2))
        if self.layout == "above_users":  # linear in `serves`, so that its gradient means something
            rows = self._rows_above(data["users"]).unbind(1)
            options = torch.stack([self._through_waveguides(users, row) for row in rows], 3)
            return (options * x["serves"][:, None]).sum(3)
        return self._through_waveguides(users, self.points(x), x.get("active"))

    def _through_waveguides(
        self, users: Tensor, points: Tensor, active: Tensor | None = None
    ) -> Tensor:
        lengths = points[..., 0] + self.length_m / self.wavelength_m / 2
        loss_db = self.loss_db_per_m * self.wavelength_m
        fed = blocks.waveguide(lengths, self.index, loss_db, active)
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
        points_m = self.points(x, data) * self.wavelength_m
        places = {"sites_m" if self.sites else "antennas_m": points_m}
        if not self.uplink:
            return {"W": self.sent(x, data)[1]} | places
        H, powers = self.channel(x, data), self.power * x["level"]
        combiner = H.mH @ self.errors(H, powers) * powers.sqrt()[:, None]
        return {"powers": powers, "combiner": combiner} | places


def _centres(count: int, length: float) -> list[float]:
    """Of `count` equal parts of a length, from its middle."""
    return [length * ((k + 0.5) / count - 0.5) for k in range(count)]


def _in_phase(
    count: int, distance: Tensor, ends: tuple[Tensor, Tensor], index: float, spacing: float
) -> Tensor:
    """`count` places t [..., count] on a waveguide, whose signals reach a user in phase.

    The user is `distance` away from t = 0, and the waveguide lies between its `ends`, all in
    wavelengths. The phase at the user is index t + sqrt(t^2 + distance^2) turns. The first place is
    the nearest to the user. Each further one is the nearer of the next two, to the left and right,
    that keep the `spacing` and differ by whole turns.
    """

    def turns_at(t: Tensor) -> Tensor:
        return index * t + (t.square() + distance.square()).sqrt()

    def next_from(t: Tensor, direction: int) -> Tensor:
        least = direction * (turns_at(t + direction * spacing) - turns_at(t))
        turns = turns_at(t) + direction * least.ceil()
        root = (turns.square() + (index**2 - 1) * distance.square()).sqrt()
        return (index * turns - root) / (index**2 - 1)  # the inverse of `turns_at`

    left = right = ends[0].clamp_min(0) + ends[1].clamp_max(0)
    places = [left]
    for _ in range(count - 1):
        before, after = next_from(left, -1), next_from(right, 1)
        goes_left = (before >= ends[0]) & ((after > ends[1]) | (before.abs() < after.abs()))
        places.append(before.where(goes_left, after))
        left, right = before.where(goes_left, left), right.where(goes_left, after)
    return torch.stack(places, -1)
