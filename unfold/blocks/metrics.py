"""Rates, gains and bounds."""

import math

import torch
from torch import Tensor

from unfold.blocks.links import steering
from unfold.constants import TINY
from unfold.errors import InputError
from unfold.problems.gram import identity_like, squared_magnitude
from unfold.problems.sensing import angular_spread


def power_of(values: Tensor) -> Tensor:
    """|z|^2 of complex `values`, which unlike abs(z) ** 2 is smooth at 0."""
    return squared_magnitude(values)


def sinr(received: Tensor) -> Tensor:
    """|r_kk|^2 / (sum over j != k of |r_kj|^2 + 1), [B, K].

    `received` = H W is [B, K, streams]. Stream k is user k's, and any further ones interfere.
    """
    if received.ndim != 3 or received.shape[2] < received.shape[1]:
        raise InputError(
            f"sinr takes [B, users, streams] with a stream for each user, not "
            f"{list(received.shape)}. Where users share a stream, use power_of."
        )
    powers = squared_magnitude(received)
    others = 1 - torch.eye(*powers.shape[1:], dtype=powers.dtype, device=powers.device)
    return powers.diagonal(dim1=1, dim2=2) / ((powers * others).sum(2) + 1)


def rate(ratio: Tensor) -> Tensor:
    """log2(1 + ratio), in bit/s/Hz."""
    return ratio.log1p() / math.log(2)


def capacity(received: Tensor) -> Tensor:
    """log2 det(I + R R^H), [...], in bit/s/Hz, for R = H W [..., M, streams]."""
    gram = (
        received @ received.mH
        if received.shape[-2] <= received.shape[-1]
        else received.mH @ received
    )
    return torch.linalg.slogdet(gram + identity_like(gram))[1] / math.log(2)


def stream_rates(received: Tensor, users: int) -> Tensor:
    """Each user's rate [B, users] over several streams, with the others' streams as noise.

    It is log2 det(I + R_k R_k^H) - log2 det(I + I_k I_k^H). R_k is user k's rows of `received` = H
    W, [B, users x antennas, users x streams], and I_k is R_k without its own streams.
    """
    by_user, streams = received.unflatten(1, (users, -1)), received.shape[2] // users
    owner = torch.arange(received.shape[2], device=received.device) // streams
    is_other = owner != torch.arange(users, device=received.device)[:, None, None]
    own = torch.stack([by_user[:, k, :, k * streams : (k + 1) * streams] for k in range(users)], 1)
    interference = by_user * is_other
    noise = interference @ interference.mH + identity_like(own.mT)
    with_signal, without = (torch.linalg.slogdet(x)[1] for x in (noise + own @ own.mH, noise))
    return (with_signal - without) / math.log(2)


def beam_gain(directions: Tensor, points: Tensor, W: Tensor) -> Tensor:
    """The power |a(u) W|^2 [B, L] sent towards `directions` [B, L, d] from `points` [B, N, d].

    a(u) is `steering`, and `W` is [B, N, streams].
    """
    return squared_magnitude(steering(directions, points) @ W).sum(2)


def crb(points: Tensor, snr: float | Tensor) -> Tensor:
    """The Cramer-Rao bound [B] of a direction cosine, 1 / (8 pi^2 N snr s).

    For `points` [B, N, 1] on a line, s is their variance. For [B, N, 2] it is that of `Sensing`,
    for the worse of the two cosines.
    """
    if points.ndim != 3 or points.shape[2] > 2:
        raise InputError(
            f"crb takes points [B, N, 1] on a line or [B, N, 2] in a plane, not "
            f"{list(points.shape)}. For (x, y, z) on a panel, pass points[:, :, ::2]."
        )
    planar = torch.nn.functional.pad(points, (0, 2 - points.shape[2]))
    spread = angular_spread(planar, is_plane=points.shape[2] == 2).clamp_min(TINY)
    return 1 / (8 * math.pi**2 * points.shape[1] * snr * spread)
