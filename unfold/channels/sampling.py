"""Random channels of the paper's geometric model."""

import numpy as np

from unfold.channels.model import Channels
from unfold.errors import InputError, require_count, require_flag, require_number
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
) -> Channels:
    """Draw `count` channels of unit mean power. A larger count keeps the earlier channels.

    Angles are uniform on [0, pi). With kappa = `rician_factor`, the first gain is
    CN(0, kappa / (kappa + 1)) and the others share the remaining power equally.

    Args:
        paths: paths per link, L.
        angular_spread: narrows the angles to a random window of this share of [0, pi).
        full_gains: fill all L x L entries of Sigma instead of its diagonal.
        users: give each of this many users L paths and unit power of its own.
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
    streams = np.random.default_rng(require_count("seed", seed, 0)).spawn(3)
    angle_rng, window_rng, gain_rng = streams

    window = (1 - spread) * window_rng.random((count, 4, links, 1))
    angles = np.pi * (window + spread * angle_rng.random((count, 4, links, paths)))
    power = np.full(entries, 1 / ((kappa + 1) * max(entries - 1, 1)))
    power[0] = kappa / (kappa + 1) if entries > 1 else 1
    noise = gain_rng.standard_normal((count, links, entries, 2)).view(complex)[..., 0]
    gains = noise * np.sqrt(power / 2)

    theta_rx, phi_rx, theta_tx, phi_tx = angles.reshape(count, 4, -1).swapaxes(0, 1)
    return Channels.unchecked(
        theta_rx,
        phi_rx,
        theta_tx,
        phi_tx,
        gains.reshape(count, paths, paths) if full_gains else gains.reshape(count, -1),
        path_user=None if users is None else np.tile(np.arange(links).repeat(paths), (count, 1)),
    )
