"""Measured links, as the estimators see them, and the plane waves that are fitted to them.

A *sounding* is one link's M measured values. With p_m = (-rx position, tx position) of value m,

    y_m = sum_l g_l exp(2 pi j u_l . p_m) + noise.

An axis along which all values were measured at the same place says nothing about u, and is left
out. So u has 1 entry on a line, 2 on a panel, and up to 4 if both ends move.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.problems.gram import squared_magnitude

_FLAT = 1e-6  # wavelengths: positions that spread less along an axis do not span it
_LEAST_SIGNAL = 0.1  # of the noise: a link's power is taken as no less
_LEAST_NOISE = 1e-14  # of the measured power, which keeps every matrix invertible


class Paths(NamedTuple):
    """Plane waves for n links: directions [n, L, d], and complex gains [n, L]."""

    directions: Tensor
    gains: Tensor

    @classmethod
    def joined(cls, parts: list["Paths"]) -> "Paths":
        """The links of all `parts`, in turn."""
        most = max(each.gains.shape[1] for each in parts)
        directions, gains = zip(*(each.with_length(most) for each in parts), strict=True)
        return cls(torch.cat(directions), torch.cat(gains))

    def with_length(self, count: int) -> "Paths":
        """Cut, or filled up with gains of 0."""
        added = count - self.gains.shape[1]
        return Paths(pad(self.directions, (0, 0, 0, added)), pad(self.gains, (0, added)))

    def select(self, rows: Tensor | slice) -> "Paths":
        """Some of the links."""
        return Paths(self.directions[rows], self.gains[rows])

    def field(self, rx: Tensor, tx: Tensor) -> Tensor:
        """The values [n, moves, R, T] between the positions of a `Measured`, for d = 4."""
        arriving, leaving = self.directions[:, None].mT.split(2, 2)
        return (phasors(-rx @ arriving) * self.gains[:, None, None]) @ phasors(tx @ leaving).mT


class Measured(NamedTuple):
    """n links in the user's units. Positions are in wavelengths, for each link or [1, ...] for all.

    An end with one fixed antenna has it at the origin.
    """

    values: Tensor  # complex [n, moves, R, T]
    rx: Tensor  # [n or 1, moves, R, 2]
    tx: Tensor  # [n or 1, moves, T, 2]
    noise: Tensor  # its power, [n]

    @classmethod
    def of(cls, H: Tensor, rx: Tensor | None, tx: Tensor | None, users: int | None) -> "Measured":
        """Without noise, from H [B, moves, rows, columns] and positions [B or 1, moves, n, 2].

        Each of the `users` becomes a link. They are the end without positions, or the rows if both
        have none. If users have arrays, `rx` is [B or 1, moves, users, n, 2].
        """
        count, each = len(H), users or 1
        origin = H.real.new_zeros(1, H.shape[1], 1, 2)
        if tx is None and rx is not None and rx.ndim == 4:
            values = H.unflatten(3, (each, -1)).movedim(3, 1)
        else:
            values = H.unflatten(2, (each, -1)).movedim(2, 1)

        def by_link(points: Tensor | None) -> Tensor:
            if points is None or (len(points) == 1 and points.ndim == 4):
                return origin if points is None else points
            by_user = points.movedim(2, 1) if points.ndim == 5 else points[:, None]
            return by_user.expand(count, each, -1, -1, -1).flatten(0, 1)

        return cls(values.flatten(0, 1), by_link(rx), by_link(tx), H.real.new_zeros(count * each))

    def select(self, rows: Tensor | slice) -> "Measured":
        """Some of the links."""
        rx, tx = (_rows_of(x, rows) for x in (self.rx, self.tx))
        return Measured(self.values[rows], rx, tx, self.noise[rows])

    def with_noise(self, power: float, draws: Tensor) -> "Measured":
        """With noise of this `power` added, from two standard normal `draws` for each value."""
        noise = math.sqrt(power / 2) * torch.view_as_complex(draws).view(self.values.shape)
        return self._replace(values=self.values + noise, noise=self.noise + power)

    def repeated(self, times: int) -> "Measured":
        """With all moves this many times."""
        values, rx, tx = (x.repeat(1, times, 1, 1) for x in (self.values, self.rx, self.tx))
        return Measured(values, rx, tx, self.noise)

    def signal_powers(self) -> Tensor:
        """Of each link's values without their noise, [n]."""
        total = squared_magnitude(self.values).flatten(1).mean(1)
        return (total - self.noise).maximum(_LEAST_SIGNAL * self.noise)

    def widths(self) -> Tensor:
        """For rx x, rx z, tx x and tx z, the width [n, 4] of an even spread like the positions'."""
        ends = [x.flatten(1, 2).std(1, correction=0) for x in (self.rx, self.tx)]
        spreads = torch.cat([x.expand(len(self.values), 2) for x in ends], 1)
        return math.sqrt(12) * spreads.where(spreads > _FLAT, 0)


def _rows_of(values: Tensor, rows: Tensor | slice) -> Tensor:
    return values if len(values) == 1 else values[rows]


def phasors(turns: Tensor) -> Tensor:
    """exp(2 pi j turns)."""
    angles = 2 * math.pi * turns
    return torch.complex(angles.cos(), angles.sin())  # twice as fast as torch.polar


@dataclass(frozen=True, eq=False)
class Soundings:
    """n links of about unit power, with centred positions along the same axes.

    Attributes:
        values: complex [n, M], in the order of moves, rx antennas and tx antennas.
        noise: its power, [n].
        ends: -rx [n or 1, moves, R, its axes] and tx [n or 1, moves, T, its axes].
        widths: for each end, the aperture along each of its axes, in wavelengths.
    """

    values: Tensor
    noise: Tensor
    ends: tuple[Tensor, Tensor]
    widths: tuple[tuple[float, ...], tuple[float, ...]]

    def __len__(self) -> int:
        return len(self.values)

    def select(self, rows: Tensor) -> "Soundings":
        """Some of the links."""
        rx, tx = (_rows_of(x, rows) for x in self.ends)
        return replace(self, values=self.values[rows], noise=self.noise[rows], ends=(rx, tx))

    def with_noise(self, noise: Tensor) -> "Soundings":
        """As if the noise had this power [n]."""
        changed = replace(self, noise=noise)
        vars(changed)["points"] = self.points
        return changed

    def in_single_precision(self) -> "Soundings":
        """For work that needs few digits."""
        rx, tx = (x.float() for x in self.ends)
        return Soundings(self.values.to(torch.complex64), self.noise.float(), (rx, tx), self.widths)

    @property
    def size(self) -> int:
        """M."""
        return self.values.shape[1]

    @property
    def axes(self) -> list[int]:
        """How many entries of u belong to each end."""
        return [len(each) for each in self.widths]

    @property
    def has_two_ends(self) -> bool:
        """Whether both have an aperture."""
        return all(self.widths)

    @property
    def resolvable(self) -> float:
        """About how many directions the apertures can tell apart."""
        cells = (math.prod(2 * x + 1 for x in each) for each in self.widths)
        return math.prod(cells) * (math.pi / 4) ** self.axes.count(2)

    @cached_property
    def points(self) -> Tensor:
        """p, [n or 1, d, M]."""
        rx, tx = self.ends[0][:, :, :, None], self.ends[1][:, :, None]
        shape = torch.broadcast_shapes(rx.shape[:4], tx.shape[:4])
        both = torch.cat([rx.expand(*shape, -1), tx.expand(*shape, -1)], 4)
        return both.flatten(1, 3).mT.contiguous()

    def waves(self, directions: Tensor) -> Tensor:
        """exp(2 pi j u . p), [n, L, M], for `directions` [n, L, d]."""
        if not self.has_two_ends:
            return phasors(directions @ self.points)
        rx, tx = (
            phasors(u @ end.flatten(1, 2).mT).unflatten(2, end.shape[1:3])
            for u, end in zip(directions.split(self.axes, 2), self.ends, strict=True)
        )
        return (rx[..., None] * tx[..., None, :]).flatten(2)

    def visible(self, directions: Tensor) -> Tensor:
        """The nearest directions that a wave can have: |u| <= 1 at each end."""
        ends = directions.split(self.axes, 2)
        return torch.cat(
            [u * u.square().sum(2, keepdim=True).clamp_min(1).rsqrt() for u in ends], 2
        )


class Normalised(NamedTuple):
    """The `soundings` of some `rows`, and the way back to the user's units."""

    rows: Tensor
    soundings: Soundings
    amplitude: Tensor  # by which the values were divided, [n]
    centre: Tensor  # of p, [n or 1, 4]
    is_spanned: Tensor  # which of the four axes the soundings have

    def restored(self, paths: Paths) -> Paths:
        """With directions [n, L, 4], of rx and then tx, and the user's origin and scale."""
        directions = self.centre.new_zeros(*paths.gains.shape, 4)
        directions[..., self.is_spanned] = paths.directions.to(directions)
        shift = phasors(-(directions * self.centre[:, None]).sum(2))
        return Paths(directions, paths.gains * shift * self.amplitude[:, None])


def normalised(measured: Measured) -> Iterator[Normalised]:
    """The links, in groups of about the same apertures, so that each group needs one grid."""
    quarters = (4 * measured.widths()).ceil()
    is_common = bool((quarters == quarters[0]).all())
    for each in quarters[:1] if is_common else quarters.unique(dim=0):
        rows = (quarters == each).all(1).nonzero()[:, 0]
        yield _normalised(rows, measured.select(rows), each / 4)


def _normalised(rows: Tensor, measured: Measured, widths: Tensor) -> Normalised:
    values, signed = measured.values.flatten(1), (-measured.rx, measured.tx)
    power = measured.signal_powers()
    noise = measured.noise.maximum(_LEAST_NOISE * power)
    is_silent = power == 0  # no signal and no noise
    power, noise = power.masked_fill(is_silent, 1), noise.masked_fill(is_silent, 1)
    centres = [x.mean((1, 2), keepdim=True) for x in signed]
    spans = (widths > 0).split(2)
    rx, tx = (
        (x - centre)[..., kept] for x, centre, kept in zip(signed, centres, spans, strict=True)
    )
    rx_widths, tx_widths = (tuple(x[x > 0].tolist()) for x in widths.split(2))
    soundings = Soundings(
        values * power.rsqrt()[:, None], noise / power, (rx, tx), (rx_widths, tx_widths)
    )
    centre = torch.cat(torch.broadcast_tensors(*centres), 3).flatten(1)
    return Normalised(rows, soundings, power.sqrt(), centre, widths > 0)
