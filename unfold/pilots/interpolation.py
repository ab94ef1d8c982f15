"""Gaussian-process interpolation of the field, for waves that come from all sides alike.

The correlation at a distance d is then sinc(2 d), and with two ends the product of two of those.
The process is written as fixed plane waves with independent gains, whose posterior mean is found.
"""

import math

import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.geometry.lattice import unit_lattices
from unfold.geometry.region import distances
from unfold.limits import MAX_ENTRIES
from unfold.pilots.soundings import Measured, Paths, Soundings, phasors

_GAPS = 0.01, 0.25  # wavelengths


def interpolation(soundings: Soundings) -> Paths:
    """The same directions for every link, and each link's gains."""
    rx, tx = (_from_all_sides(each).to(soundings.noise) for each in soundings.widths)
    if len(rx) * len(tx) * max(soundings.size, len(soundings)) > MAX_ENTRIES:
        raise InputError(
            "The region is too large for the estimator gp, which needs a wave for every "
            "direction. Use unfolded or nomp."
        )
    directions = torch.cat([rx.repeat_interleave(len(tx), 0), tx.repeat(len(rx), 1)], 1)[None]
    every = torch.arange(len(soundings), device=directions.device)
    parts = [every] if len(soundings.points) == 1 else every.split(1)
    gains = torch.cat([_gains(soundings.select(rows), directions) for rows in parts])
    return Paths(directions.expand(len(gains), -1, -1), gains)


def _gains(soundings: Soundings, directions: Tensor) -> Tensor:
    """[n, L], for links with the same positions. One factorisation serves every noise power."""
    waves = soundings.waves(directions)[0].T
    left, sizes, right = torch.linalg.svd(waves, full_matrices=False)
    shrunk = sizes / (sizes.square() + waves.shape[1] * soundings.noise[:, None])
    return (soundings.values @ left.conj() * shrunk) @ right.conj()


def _from_all_sides(widths: tuple[float, ...]) -> Tensor:
    """Directions [G, axes] that are even on the sphere, and enough for these apertures."""
    if len(widths) < 2:
        count = math.ceil(8 * widths[0]) + 4 if widths else 1
        middles = (2 * torch.arange(count, dtype=torch.float64, device="cpu") + 1) / count - 1
        return middles[:, None][:, : len(widths)]
    count = math.ceil(2 * math.prod(2 * x + 1 for x in widths))
    height, azimuth = (unit_lattices(1, count)[0] % 1).unbind(1)
    up = 2 * height - 1
    return torch.stack([(1 - up.square()).sqrt() * (math.pi * azimuth).cos(), up], 1)


def through_values(measured: Measured) -> Paths:
    """Plane waves whose field is the measured one, and means nothing at any other position.

    They are twice as many as the values, and vary fast enough to tell the closest positions apart.
    Values that were measured at the same place get their mean.
    """
    values, generator = measured.values.flatten(1), torch.Generator().manual_seed(0)
    draws = torch.rand(2 * values.shape[1] + 4, 4, generator=generator, dtype=torch.float64)
    fastest = [2 / _least_gap(end) for end in (measured.rx, measured.tx) for _ in "xz"]
    directions = (draws.new_tensor(fastest) * (2 * draws - 1)).to(values.device)
    rx, tx = phasors(-measured.rx @ directions[:, :2].T), phasors(measured.tx @ directions[:, 2:].T)
    waves = (rx[:, :, :, None] * tx[:, :, None]).flatten(1, 3)
    gains = (torch.linalg.pinv(waves, rtol=1e-6) @ values[..., None])[..., 0]
    return Paths(directions.expand(len(gains), -1, -1), gains)


def _least_gap(positions: Tensor) -> float:
    """Between two distinct ones of a link's, and within `_GAPS`."""
    points = positions.flatten(1, 2)
    gaps = distances(points, points)
    return float(gaps.where(gaps > 1e-9, torch.inf).min().clamp(*_GAPS))
