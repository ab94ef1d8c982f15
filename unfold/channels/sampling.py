"""Synthetic channels: the paper's geometric model, rich scattering, and plain directions."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from unfold.channels.model import Channels
from unfold.channels.plausibility import check_degrees, check_delays
from unfold.channels.randomness import ChannelRandom
from unfold.errors import (
    InputError,
    require_count,
    require_flag,
    require_number,
    require_positive,
    require_range,
)
from unfold.limits import MAX_ANTENNAS, require_channel_size


def sample_channels(
    count: int,
    paths: int = 10,
    seed: int = 0,
    *,
    rician_factor: float = 1.0,
    angular_spread: float = 1.0,
    full_gains: bool = False,
    users: int | None = None,
    delay_spread_s: float | None = None,
    distance: Sequence[float] | None = None,
) -> Channels:
    """Draw `count` channels of unit mean power. A larger count keeps the earlier channels.

    Angles are uniform on [0, pi). With kappa = `rician_factor`, the first gain is
    CN(0, kappa / (kappa + 1)) and the others share the remaining power equally.

    Args:
        paths: paths per link, L.
        angular_spread: narrows the angles to a random window of this share of [0, pi).
        full_gains: fill all L x L entries of Sigma instead of its diagonal.
        users: give each of this many users L paths and unit power of its own.
        delay_spread_s: adds `delays`: 0 for each link's first path, and for the others exponential
            with this mean, in seconds. Their mean power then decays exponentially with delay.
        distance: adds `distance_rx` and `distance_tx`, uniform on [near, far] wavelengths.
    """
    count, paths = require_count("count", count), require_count("paths", paths)
    kappa = require_number("rician_factor", rician_factor, 0)
    spread = require_number("angular_spread", angular_spread, 0, 1)
    links = 1 if users is None else require_count("users", users, most=MAX_ANTENNAS)
    if require_flag("full_gains", full_gains) and users is not None:
        raise InputError("Users with paths of their own need diagonal gains. Drop full_gains.")
    entries = paths**2 if full_gains else paths
    require_channel_size(count, links * paths, links * entries)
    # One stream per quantity, each filled channel by channel, makes the draws a prefix.
    streams = np.random.default_rng(require_count("seed", seed, 0)).spawn(5)
    angle_rng, window_rng, gain_rng, delay_rng, distance_rng = streams

    window = (1 - spread) * window_rng.random((count, 4, links, 1))
    angles = np.pi * (window + spread * angle_rng.random((count, 4, links, paths)))
    power = np.full(entries, 1 / ((kappa + 1) * max(entries - 1, 1)))
    power[0] = kappa / (kappa + 1) if entries > 1 else 1
    noise = gain_rng.standard_normal((count, links, entries, 2)).view(complex)[..., 0]
    gains = noise * np.sqrt(power / 2)

    extras = {}
    if delay_spread_s is not None:
        check_delays(
            "delay_spread_s", np.array(require_number("delay_spread_s", delay_spread_s, 0))
        )
        delays = delay_rng.exponential(delay_spread_s, (count, links, paths))
        extras["delays"] = (delays * (np.arange(paths) > 0)).reshape(count, -1)
    if distance is not None:
        require_range("distance", distance, require_positive)
        both = distance_rng.uniform(distance[0], distance[1], (count, 2, links * paths))
        extras |= {"distance_rx": both[:, 0], "distance_tx": both[:, 1]}
    theta_rx, phi_rx, theta_tx, phi_tx = angles.reshape(count, 4, -1).swapaxes(0, 1)
    return Channels.unchecked(
        theta_rx,
        phi_rx,
        theta_tx,
        phi_tx,
        gains.reshape(count, paths, paths) if full_gains else gains.reshape(count, -1),
        path_user=None if users is None else np.tile(np.arange(links).repeat(paths), (count, 1)),
        extras=extras,
    )


def sample_bessel(
    count: int, aperture: float, seed: int = 0, *, users: int | None = None
) -> Channels:
    """Rayleigh fading of unit power whose correlation at a distance d is J0(2 pi d), as Jakes's.

    It is a ring of equally spaced plane waves with independent CN gains, enough of them for the
    correlation to hold to 1e-6 up to d = `aperture`, in wavelengths. `users` fade independently.
    Without them, both ends are correlated in this way.
    """
    phase = 2 * math.pi * require_number("aperture", aperture, 0)
    paths = math.ceil(phase + 5 * phase ** (1 / 3) + 4)
    links = 1 if users is None else require_count("users", users, most=MAX_ANTENNAS)
    shape = (paths, paths) if users is None else (links * paths,)
    require_channel_size(require_count("count", count), links * paths, math.prod(shape))
    rng = np.random.default_rng(require_count("seed", seed, 0))
    gains = rng.standard_normal((count, *shape, 2)).view(complex)[..., 0]
    turns = torch.arange(paths, dtype=torch.float64).repeat(count, links) * (2 * math.pi / paths)
    ring = torch.stack([turns.cos(), turns.sin()], 2)
    owner = None if users is None else torch.arange(links).repeat_interleave(paths).repeat(count, 1)
    return Channels(
        ring, ring, torch.from_numpy(gains * (links / 2 / math.prod(shape)) ** 0.5), owner
    )


def plane_waves(degrees: Any) -> Channels:
    """One channel in which each user is one path of unit gain, seen from either end.

    `degrees` has for each user an angle from the x axis (90 is broadside), or [zenith, azimuth].
    """
    try:
        angles = np.array(degrees, float)
    except (TypeError, ValueError):
        angles = np.empty(0)
    if not angles.size or angles.ndim == 0 or angles.shape[1:] not in ((), (2,)):
        raise InputError("angles must be degrees [90,30,...], or pairs [[zenith,azimuth],...].")
    check_degrees("angles", angles, math.pi, least=2)
    pairs = angles if angles.ndim == 2 else np.column_stack([np.full(len(angles), 90), angles])
    ends = np.tile(np.deg2rad(pairs).T, (2, 1))
    theta_rx, phi_rx, theta_tx, phi_tx = ends
    channels = Channels.unchecked(
        theta_rx, phi_rx, theta_tx, phi_tx, np.ones(len(pairs)), np.arange(len(pairs))
    )
    return replace(channels, rx_directions=-channels.rx_directions)


def in_motion(channels: Channels, steps: int, travel: float) -> Channels:
    """`steps` channels in a row for each one, between which the far end moves `travel` wavelengths.

    Step t turns each gain by exp(2 pi j t travel cos a), for a uniform angle a of its own.
    """
    steps, travel = require_count("steps", steps), require_number("travel", travel, 0)
    require_channel_size(len(channels) * steps, 1, channels.gains[0].numel())
    rates = (
        2 * math.pi * ChannelRandom(channels.gains, stream=7).uniform(*channels.gains.shape[1:])
    ).cos()
    time = torch.arange(steps, device=channels.device).view(-1, *[1] * (rates.ndim - 1))
    gains = channels.gains[:, None] * torch.exp(2j * math.pi * travel * time * rates[:, None])
    rows = torch.arange(len(channels), device=channels.device).repeat_interleave(steps)
    return replace(channels[rows], gains=gains.flatten(0, 1))
