"""Paths as ray tracers give them, and the channels that they make."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
import torch

from unfold.channels.model import Channels
from unfold.channels.plausibility import check_decibel_padding
from unfold.errors import InputError, require_count, warn
from unfold.formats.conventions import Array, Format
from unfold.limits import MAX_ANTENNAS, require_channel_size

ANGLES = ("aod_zenith", "aod_azimuth", "aoa_zenith", "aoa_azimuth")
_ROUNDING = 1e-12


def beyond_unit_disc(channels: Channels, side: str) -> torch.Tensor:
    """The paths [B, L] whose direction cosines no angles can give."""
    return channels.directions(side).norm(dim=2) > 1 + _ROUNDING


def check_zero_padding(name: str, decibels: Array, angles: Iterable[Array]) -> None:
    """Zero angles tell padding from a real path of 0 dB, even where the others are as strong."""
    own = [x for x in angles if x.shape == decibels.shape]
    is_zeros = np.all([x == 0 for x in (decibels, *own)], 0)
    if own and is_zeros.any() and not is_zeros.all():
        warn(
            f"{name} has entries of 0 dB whose angles are all 0, like padding, and they count as "
            "paths of gain 1. Pad with NaN."
        )
    else:
        check_decibel_padding(name, decibels)


def channels_of_rays(
    rays: Mapping[str, Array], channel: Array, user: Array | None, format: Format, usual: str
) -> Channels:
    """From a value for each of P paths by quantity; angles are in the `usual` unit if not stated.

    `channel` and `user` [P] count from 0 without a gap. A path adds gain exp(2 pi j aoa . r)
    exp(2 pi j aod . t) to H. Channels are padded with paths of zero gain.
    """
    delays = format.seconds(rays["delay"]) if "delay" in rays else None
    if "power" in rays:
        gains = format.amplitudes("power", rays["power"], "db")
    else:
        gains = rays["real"] + 1j * rays["imag"]
    live = gains != 0
    zeniths = [rays[name][live].max(initial=0) for name in ANGLES[::2]]
    in_degrees = all(format.unit(name, usual) == "deg" for name in ANGLES[::2])
    # No link leaves and arrives within a few degrees of straight up.
    if in_degrees and not format.elevation and all(0 < x <= math.pi + 1e-3 for x in zeniths):
        raise InputError(
            "No zenith exceeds 3.15, like radians. Convert the angles to degrees, or set "
            "channels.format.angle_unit=rad for a file."
        )
    gains = format.with_phases(gains, rays.get("phase"), delays, usual)
    tx, rx = (
        format.directions(side, (a, b), (rays[a], rays[b]), live, usual)
        for side, (a, b) in (("tx", ANGLES[:2]), ("rx", ANGLES[2:]))
    )
    order = np.argsort(channel, kind="stable")
    slot = np.empty_like(channel)
    slot[order] = np.arange(len(order)) - np.searchsorted(channel[order], channel[order])
    count, paths = int(channel.max()) + 1, int(slot.max()) + 1
    require_channel_size(count, paths, paths)

    def padded(values: Array) -> torch.Tensor:
        table = np.zeros((count, paths, *values.shape[1:]), values.dtype)
        table[channel, slot] = values
        return torch.from_numpy(table)

    # The model conjugates the receive response, so it takes the opposite direction and curvature.
    sign = 1 if format.arrival == "paper" else -1
    extras = {} if delays is None else {"delays": padded(delays)}
    for name, factor in (("distance_rx", sign), ("distance_tx", 1)):
        if name in rays:
            extras[name] = padded(factor * format.wavelengths(rays[name]))
    return Channels(
        padded(sign * rx[:, ::2]),
        padded(tx[:, ::2]),
        padded(gains),
        None if user is None else padded(user),
        extras,
        depths={"rx": padded(rx[:, 1]), "tx": padded(tx[:, 1])},
    )


def as_users(
    link: Array, names: Array, users: int | None
) -> tuple[Array, Array | None, dict[str, Array]]:
    """Each path's channel and user, and their labels, if each run of `users` links is a channel."""
    if users is None:
        return link, None, {"channel": names}
    size = require_count("users", users, most=MAX_ANTENNAS)
    if len(names) % size:
        raise InputError(
            f"{len(names)} links do not make channels of {size}. Change the selection."
        )
    labels = {"channel": np.arange(len(names) // size).astype(str), "user": names.reshape(-1, size)}
    return link // size, link % size, labels
