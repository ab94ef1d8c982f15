"""Synthetic links on which an estimator is trained, each of unit mean power.

A model that has seen only the paper's uniform angles is poor on real sites, whose paths come in
clusters and differ widely in power.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray

from unfold.channels.model import direction
from unfold.channels.sampling import sample_channels
from unfold.pilots.soundings import Paths
from unfold.training.families import seed_from

_KINDS = {"paper": 0.45, "decaying": 0.2, "clustered": 0.35}


def mixed_links(count: int, paths: int, rng: np.random.Generator) -> Paths:
    """Of one kind, which is drawn too."""
    kind = rng.choice(list(_KINDS), p=list(_KINDS.values()))
    if kind == "paper":
        factor = 1.0 if rng.random() < 0.6 else math.exp(rng.uniform(-2.5, 2.5))
        drawn = sample_channels(count, paths, seed_from(rng), rician_factor=factor)
        return Paths(torch.cat([drawn.rx_directions, drawn.tx_directions], 2), drawn.gains)
    return clustered_links(count, paths, 1 if kind == "decaying" else int(rng.integers(2, 7)), rng)


def clustered_links(count: int, clusters: int, rays: int, rng: np.random.Generator) -> Paths:
    """Clusters of `rays` paths, spread by 1 to 12 degrees. The last is 6 to 30 dB below the first.

    The clusters lie around a random direction, closer in zenith than in azimuth.
    """
    shape = count, clusters, rays

    def of_link(low: float, high: float) -> NDArray[np.float64]:
        return rng.uniform(low, high, (count, 1, 1))

    def about(centre: NDArray[np.float64], width: NDArray[np.float64]) -> torch.Tensor:
        within = np.radians(np.exp(of_link(0, 2.5))) * rng.laplace(0, 0.7, shape)
        return torch.from_numpy(centre + width * rng.normal(size=(count, clusters, 1)) + within)

    ends = [
        direction(
            about(np.arccos(of_link(-0.9, 0.9)), of_link(0.05, 0.9)),
            about(of_link(0, math.pi), of_link(0.3, 2.5)),
        )
        for _ in ("rx", "tx")
    ]
    decay_db = of_link(6, 30) * np.linspace(0, 1, clusters)[:, None] ** of_link(0.3, 1)
    first_ray_db = of_link(0, 12) * (np.arange(rays) == 0)
    powers = 10 ** ((first_ray_db - decay_db + 3 * rng.normal(size=shape)) / 10)
    amplitudes = np.sqrt(powers / powers.sum((1, 2), keepdims=True))
    gains = torch.from_numpy(amplitudes * np.exp(2j * np.pi * rng.random(shape)))
    return Paths(torch.cat(ends, 3).flatten(1, 2), gains.flatten(1))
