"""Random data for `System.sample`."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfold.channels.model import Channels
from unfold.channels.sampling import sample_channels


def draw_uniform(generator: torch.Generator, low: float, high: float, *shape: int) -> Tensor:
    """Uniform on [low, high), in float64."""
    return low + (high - low) * torch.rand(shape, generator=generator, dtype=torch.float64)


def draw_channels(
    count: int,
    paths: int,
    generator: torch.Generator,
    *,
    gain_db: float | Tensor = 0.0,
    **options: Any,
) -> Channels:
    """`sample_channels` with a seed from `generator`, and with path loss.

    `gain_db` is each link's mean power: one for all, or [count, users]. The `options` are those of
    `sample_channels`, such as `users`.
    """
    seed = int(torch.randint(2**62, (), generator=generator))
    channels = sample_channels(count, paths, seed, **options)
    amplitude = 10 ** (torch.as_tensor(gain_db, dtype=torch.float64) / 20)
    amplitude = (
        amplitude.repeat_interleave(paths, 1)
        if amplitude.ndim == 2 and channels.num_users
        else amplitude
    )
    return replace(
        channels,
        gains=channels.gains * amplitude.view(amplitude.shape + (1,) * (channels.gains.ndim - 2)),
    )
