"""From where antennas stand and face to channel matrices."""

import math

import torch
from torch import Tensor

from unfold.blocks.taps import tappable
from unfold.channels.model import Channels
from unfold.channels.propagation import response, wavevectors_of
from unfold.errors import InputError
from unfold.geometry.layouts import half_wavelength_grid
from unfold.problems.gram import identity_like


def planar_grid(count: int, spacing: float = 0.5) -> Tensor:
    """A fixed array [count, 2] of (x, z): centred, and as square as the count allows."""
    return half_wavelength_grid(count) * (2 * spacing)


def _phasor(turns: Tensor) -> Tensor:
    return torch.complex((2 * math.pi * turns).cos(), (2 * math.pi * turns).sin())


def steering(directions: Tensor, points: Tensor) -> Tensor:
    """exp(2 pi j u . p), [B, L, N], for cosines [B, L, d] and points [B, N, d] or [N, d]."""
    return _phasor(directions @ points.to(directions).mT)


def element_gain(sources: Tensor, boresights: Tensor, exponent: float = 2.0) -> Tensor:
    """The amplitude [B, L, N] of elements with the power gain 2 (exponent + 1) cos^exponent.

    The cosine is that between the unit vectors `sources` [B, L, 3] and `boresights` [B, N, 3], and
    the gain is 0 behind. It is the "cosine" pattern of `Element`, turned.
    """
    ahead = sources @ boresights.mT
    lobe = ahead.clamp_min(1e-12) ** (exponent / 2)
    return math.sqrt(2 * (exponent + 1)) * lobe.where(ahead > 0, 0)


@tappable
def channel_matrix(
    channels: Channels,
    rx: Tensor | None = None,
    tx: Tensor | None = None,
    *,
    rx_gain: Tensor | None = None,
    tx_gain: Tensor | None = None,
) -> Tensor:
    """H = F^H Sigma G, complex [B, M, N], between antennas at the points `rx` and `tx`.

    Points are [B, n, 2] or [n, 2], (x, z) on the panel; or [., n, 3], (x, y, z) with y along its
    normal, which also serves a turned panel. An end without points is one antenna at the origin.
    Spherical waves apply where the channels have `near_field`.

    Where each of K users has paths of its own, the users are the end without points, and H has a
    row or a column for each. If both ends have points, `rx` is the users' [B, K, M, 2 or 3], and H
    is [B, K M, N].

    Args:
        rx_gain, tx_gain: each path's amplitude at each antenna, [B, L, n], as from
            `element_gain(channels.sources("tx"), boresights)`.
    """
    users, gains = channels.num_users, channels.gains
    if users is None or channels.path_user is None:
        left, right = (
            _responses(channels, *end) for end in (("rx", rx, rx_gain), ("tx", tx, tx_gain))
        )
        return (left * gains[:, None] if gains.ndim == 2 else left @ gains) @ right.mT
    owns = channels.path_user[:, None] == torch.arange(users, device=gains.device)[:, None]
    if tx is None and rx is not None and rx.ndim < 4:
        return _responses(channels, "rx", rx, rx_gain) @ (owns * gains[:, None]).mT
    left = owns * gains[:, None]
    if rx is not None:
        if rx.ndim != 4 or rx.shape[1] != users:
            raise InputError(
                f"These channels have {users} users, so rx must be [B, {users}, antennas, 2 or 3], "
                f"not {list(rx.shape)}. Leave it out for users with one fixed antenna."
            )
        left = left.repeat_interleave(rx.shape[2], 1) * _responses(
            channels, "rx", rx.flatten(1, 2), rx_gain
        )
    return left @ _responses(channels, "tx", tx, tx_gain).mT


def _responses(channels: Channels, side: str, points: Tensor | None, gain: Tensor | None) -> Tensor:
    """[B, n, L], conjugated at the receiver."""
    directions = channels.directions(side)
    points = directions.new_zeros(1, 2) if points is None else points.to(directions)
    if points.ndim not in (2, 3) or points.shape[-1] not in (2, 3):
        raise InputError(
            f"channel_matrix got {side} of shape {list(points.shape)}. Give points [B, n, 2] as "
            "(x, z), or [B, n, 3] as (x, y, z)."
        )
    points = points.expand(len(directions), *points.shape[-2:])
    if points.shape[2] == 2:
        result = response(wavevectors_of(channels, side), points)
    else:
        lead = points @ (channels.sources(side) * channels.squint).mT
        if channels.near_field and f"distance_{side}" in channels.extras:
            # The receiver's distance is stored with the sign of its conjugated response.
            distance = channels.extras[f"distance_{side}"][:, None] * (-1 if side == "rx" else 1)
            bend = (1 / distance.where(distance != 0, 1)).where(distance != 0, 0)
            twice = 2 * lead - bend * points.square().sum(2, keepdim=True)
            lead = twice / (1 + (1 - bend * twice).clamp_min(1e-12).sqrt())
        result = _phasor(lead)
    return result if gain is None else result * gain.mT


def line_of_sight(rx: Tensor, tx: Tensor) -> Tensor:
    """The exact free-space channel exp(-2 pi j r) / (4 pi r), [B, M, N].

    r is the distance between the points `rx` [B, M, 3] and `tx` [B, N, 3], in wavelengths.
    """
    distance = (rx[:, :, None] - tx[:, None]).square().sum(3).sqrt()
    return _phasor(-distance) / (4 * math.pi * distance)


def waveguide(
    lengths: Tensor, index: float = 1.4, loss_db: float = 0.0, on: Tensor | None = None
) -> Tensor:
    """What each of N pinching antennas radiates of its waveguide's signal, complex [..., N].

    It is exp(-2 pi j index l) 10^(-loss_db l / 20) / sqrt(N), for the `lengths` l [..., N] from the
    feed in wavelengths, and `loss_db` per wavelength (Ding, Schober and Poor, arXiv 2412.02376).
    With the switches `on` [..., N], of 0 or 1, only those that are on radiate and share the power.
    """
    fading = torch.exp(lengths * (-loss_db * math.log(10) / 20)) if loss_db else 1
    if on is None:
        return _phasor(-index * lengths) * (fading / math.sqrt(lengths.shape[-1]))
    return _phasor(-index * lengths) * fading * (on * on.sum(-1, keepdim=True).clamp_min(1).rsqrt())


def coupling(points: Tensor, loss: float = 0.0) -> Tensor:
    """C = sin(2 pi d) / (2 pi d) + loss I, [B, N, N], for isotropic `points` [B, N, 2 or 3].

    `loss` is the ohmic over the radiation resistance, which bounds the gain of very close antennas.
    """
    squares = (points[:, :, None] - points[:, None]).square().sum(3)
    identity = identity_like(squares)
    angle = 2 * math.pi * (squares + identity).sqrt()  # the diagonal's root would have no gradient
    return angle.sin() / angle * (1 - identity) + (1 + loss) * identity


def coupled(
    H: Tensor, rx_coupling: Tensor | None = None, tx_coupling: Tensor | None = None
) -> Tensor:
    """H under mutual coupling: L_rx^-1 H L_tx^-T, where L L^T = C is each end's `coupling`.

    It differs from C_rx^(-1/2) H C_tx^(-1/2) by a rotation at each end. So it has the same singular
    values and rates, and its gradient exists also where eigenvalues of C coincide.
    """

    def whitened(matrix: Tensor, C: Tensor | None) -> Tensor:
        if C is None:
            return matrix
        factor = torch.linalg.cholesky_ex(C).L
        return (
            torch.linalg.solve_triangular(factor, identity_like(C).expand_as(C), upper=False).to(
                matrix
            )
            @ matrix
        )

    return whitened(whitened(H, rx_coupling).mT, tx_coupling).mT
