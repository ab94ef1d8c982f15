"""Path tables: one row a path, as ray tracers list them."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from unfold.channels.model import Channels, angles_of, direction
from unfold.errors import InputError
from unfold.files import write_csv
from unfold.formats.delimited import Labels, Table, read_table
from unfold.formats.labels import ranked
from unfold.formats.rays import Rays, channels_of_rays
from unfold.limits import MAX_ANTENNAS

_ANGLES = ("aod_zenith_deg", "aod_azimuth_deg", "aoa_zenith_deg", "aoa_azimuth_deg")
_NUMERIC = ("power_db", "phase_deg", *_ANGLES)


def read_path_table(path: Path, normalize: bool) -> Channels:
    """Channels and users in the order of their ids."""
    table = read_table(path, _NUMERIC, ids=("channel", "user"))
    _check_values(table)
    names, channel = ranked("channel", table.labels["channel"])
    labels, user = {"channel": names}, None
    if "user" in table.labels:
        labels["user"], user = _rank_users(table.labels["user"], channel, names)
    power_db, phase = table.numbers["power_db"], np.deg2rad(table.numbers["phase_deg"])
    angles = [torch.from_numpy(np.deg2rad(table.numbers[name])) for name in _ANGLES]
    aod, aoa = direction(*angles[:2]).numpy(), direction(*angles[2:]).numpy()
    rays = Rays(channel, user, 10 ** (power_db / 20) * np.exp(1j * phase), aoa, aod)
    return replace(channels_of_rays(rays, normalize), labels=labels)


def _check_values(table: Table) -> None:
    for name, values in table.numbers.items():
        valid, fix = np.isfinite(values), "Write a finite number."
        if name == "power_db":  # -inf is a path without power
            valid, fix = values <= 300, "Give the path's power in dB."
        elif "zenith" in name:
            valid = (values >= 0) & (values <= 180)
            fix = "A zenith is 0 to 180 degrees; from an elevation, use 90 - elevation."
        if not valid.all():
            row = np.argmin(valid)
            raise InputError(f"Line {table.lines[row]} has {values[row]:g} for {name}. {fix}")
    # No link leaves and arrives within a few degrees of straight up.
    if all(0 < table.numbers[name].max() <= math.pi + 1e-3 for name in _ANGLES[::2]):
        raise InputError("No zenith exceeds 3.15, like radians. Convert the angles to degrees.")


def _rank_users(
    labels: Labels, channel: NDArray[np.int64], channel_names: NDArray[np.str_]
) -> tuple[NDArray[np.str_], NDArray[np.int64]]:
    """The ids [B, users] of each channel's users, and each row's user, counted from 0."""
    names, place = ranked("user", labels)
    links, link = np.unique(channel * len(names) + place, return_inverse=True)
    counts = np.bincount(links // len(names))
    if (counts != counts[0]).any():
        odd = np.argmax(counts != counts[0])
        raise InputError(
            f"Channel {str(channel_names[odd])!r} has {counts[odd]} users, and channel "
            f"{str(channel_names[0])!r} has {counts[0]}. Check the ids, and give a user without a "
            "path one row with power_db -inf."
        )
    if counts[0] > MAX_ANTENNAS:
        raise InputError(f"{counts[0]} users exceed {MAX_ANTENNAS}. Split them into channels.")
    return names[links % len(names)].reshape(len(counts), -1), link - channel * counts[0]


def write_path_table(path: Path, channels: Channels) -> None:
    """Paths of zero gain are left out, except that a link without a path keeps one row."""
    if channels.gains.ndim == 3 or channels.extras:
        raise InputError("A path table holds neither a full Sigma nor extras. Use .npz or .mat.")
    gains, own = channels.gains, channels.path_user
    angles = (*angles_of(channels.tx_directions), *angles_of(-channels.rx_directions))
    columns = [20 * gains.abs().log10(), *(x.rad2deg() for x in (gains.angle(), *angles))]
    values, live = torch.stack(columns, 2).numpy(force=True), (gains != 0).numpy(force=True)
    users = np.zeros(gains.shape, int) if own is None else own.numpy(force=True)
    names = channels.labels.get("channel", np.arange(len(gains)))
    if len(set(names)) < len(names):  # a selection may hold a channel twice
        names = np.arange(len(gains))
    user_names = channels.labels.get("user", np.tile(np.arange(users.max() + 1), (len(gains), 1)))
    rows = []
    for index, name in enumerate(names):
        for user, user_name in enumerate(user_names[index]):
            ids = [str(name)] if own is None else [str(name), str(user_name)]
            paths = values[index, live[index] & (users[index] == user)].tolist()
            rows += [[*ids, *each] for each in paths or [[-math.inf, 0, 90, 0, 90, 0]]]
    write_csv(path, ["channel", *([] if own is None else ["user"]), *_NUMERIC], rows)
