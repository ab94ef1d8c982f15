"""Channels that are given port by port, and not as paths."""

from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from unfold.channels.model import Channels, as_tensor
from unfold.errors import InputError
from unfold.geometry.lattice import unit_lattices
from unfold.limits import require_channel_size

_MATCH = 1e-6  # wavelengths


def from_ports(values: Any, points: Any) -> Channels:
    """From each user's channel at each port, complex [B, users, P] or [B, P].

    `points` is [P, 2], or [P] along x, in wavelengths. The values are kept as plane waves that
    match them at the ports, to 1e-8. Between ports they mean nothing, and a solver that leaves the
    ports is refused.
    """
    given, ports = (
        as_tensor("port_channels", values, torch.complex128),
        as_tensor("port_positions", points),
    )
    given = given[:, None] if given.ndim == 2 else given
    if given.ndim == 3 and ports.numel() == given.shape[2]:
        ports = torch.stack([ports.flatten(), 0 * ports.flatten()], 1)
    if (
        given.ndim != 3
        or ports.shape != (given.shape[2], 2)
        or ports.is_complex()
        or len(ports) < 2
    ):
        raise InputError(
            f"port_channels is {list(given.shape)} and port_positions {list(ports.shape)}. "
            "Give them as [channels, users, ports] and [ports, 2]."
        )
    count, users = given.shape[:2]
    ports = ports.detach().cpu()
    waves = _waves(ports.numpy())
    require_channel_size(count, users * len(waves), users * len(waves))
    basis = torch.exp(2j * torch.pi * (waves @ ports.T)).to(given)
    gains = given @ torch.linalg.pinv(basis)
    if (gains @ basis - given).abs().max() > 1e-8 * given.abs().max():
        raise InputError("These ports are too unevenly spaced. Drop those that nearly coincide.")
    directions = waves.to(given.device).repeat(users, 1).expand(count, -1, -1)
    owner = torch.arange(users, device=given.device).repeat_interleave(len(waves)).expand(count, -1)
    return Channels(-directions, directions, gains.flatten(1), owner, ports=ports.numpy())


def _waves(ports: Any) -> Tensor:
    """Spatial frequencies [L, 2]: the DFT's for an even grid, and else twice as many as ports."""
    gaps = KDTree(ports).query(ports, 2)[0][:, 1]
    if gaps.min() < _MATCH:
        raise InputError("Two ports have the same position. Remove one.")
    axes = [np.unique(x.round(9)) for x in ports.T]
    steps = [np.diff(x) if len(x) > 1 else np.ones(1) for x in axes]
    if len(axes[0]) * len(axes[1]) == len(ports) and all(
        np.ptp(x) < 1e-3 * x.mean() for x in steps
    ):
        rates = [np.fft.fftfreq(len(x), step.mean()) for x, step in zip(axes, steps, strict=True)]
        return torch.from_numpy(np.stack(np.meshgrid(*rates), -1).reshape(-1, 2))
    return unit_lattices(1, 2 * len(ports))[0] * (2 / gaps.min())


def port_values(channels: Channels) -> Tensor:
    """What `from_ports` was given, [B, users, P]."""
    users = channels.link_powers().shape[1]
    waves = channels.tx_directions[0].chunk(users)[0]
    basis = torch.exp(2j * torch.pi * (waves @ waves.new_tensor(channels.ports).T))
    return channels.gains.unflatten(1, (users, -1)) @ basis


def are_known_at(channels: Channels, layouts: Tensor) -> bool:
    """Whether all of `layouts` [..., 2] are points at which the channels are defined."""
    if channels.ports is None:
        return True
    return bool(KDTree(channels.ports).query(layouts.numpy(force=True))[0].max() <= _MATCH)
