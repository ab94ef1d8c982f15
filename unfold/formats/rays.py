"""Paths as ray tracers give them, and the channels that they make."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from unfold.channels.model import Channels
from unfold.limits import require_channel_size


class Rays(NamedTuple):
    """P paths. Each adds gain exp(2 pi j aoa . r) exp(2 pi j aod . t) to its channel's H."""

    channel: NDArray[np.int64]  # [P], from 0 without a gap
    user: NDArray[np.int64] | None  # [P], likewise within each channel
    gain: NDArray[np.inexact]  # complex [P]
    aoa: NDArray[np.float64]  # [P, 2]: the direction's components along the panel's x and z
    aod: NDArray[np.float64]


def channels_of_rays(rays: Rays, normalize: bool) -> Channels:
    """Padded with paths of zero gain. `normalize` gives unit power to each link that has any."""
    channel, gain = rays.channel, rays.gain
    if normalize:
        link = channel if rays.user is None else channel * (rays.user.max() + 1) + rays.user
        power = np.bincount(link, np.abs(gain) ** 2)[link]
        gain = gain / np.sqrt(np.where(power > 0, power, 1))
    order = np.argsort(channel, kind="stable")
    slot = np.empty_like(channel)
    slot[order] = np.arange(len(order)) - np.searchsorted(channel[order], channel[order])
    count, paths = int(channel.max()) + 1, int(slot.max()) + 1
    require_channel_size(count, paths, paths)

    def padded(values: NDArray[np.generic]) -> torch.Tensor:
        table = np.zeros((count, paths, *values.shape[1:]), values.dtype)
        table[channel, slot] = values
        return torch.from_numpy(table)

    users = None if rays.user is None else padded(rays.user)
    # The model conjugates the receive response, so it takes the opposite direction.
    return Channels(padded(-rays.aoa), padded(rays.aod), padded(gain), users)
