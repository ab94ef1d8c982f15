"""What was understood of some channels, in words."""

import numpy as np
from torch import Tensor

from unfold.channels.model import Channels, angles_of, has_power


def describe(channels: Channels, snr_db: float = 15.0) -> str:
    """Counts, the ranges of powers and angles, and each link's effective SNR at `snr_db`."""
    powers, gains = channels.link_powers().numpy(force=True), channels.gains.numpy(force=True)
    users = "one link" if channels.path_user is None else f"{powers.shape[1]} users"
    lines = {"channels": f"{len(channels)}, each of {users}"}
    lines["links without a path"] = str((powers == 0).sum())
    link_db = 10 * np.log10(powers[powers > 0])
    lines |= {"link gain (dB)": _range(link_db), "effective SNR (dB)": _range(link_db + snr_db)}
    if channels.ports is not None:
        lines["ports"] = f"{len(channels.ports)}, x {_range(channels.ports[:, 0])}"
    else:
        lines["paths in a channel"] = _range((gains != 0).reshape(len(gains), -1).sum(1))
        lines["path gain (dB)"] = _range(20 * np.log10(np.abs(gains[gains != 0])))
        for side in ("tx", "rx"):
            zenith, azimuth, _ = path_angles(channels, side)
            lines[f"{side} zenith (deg)"], lines[f"{side} azimuth (deg)"] = (
                _range(zenith),
                _range(azimuth),
            )
            lines[f"{side} paths from behind"] = f"{(azimuth < 0).sum() / max(len(azimuth), 1):.0%}"
    if "delays" in channels.extras and channels.extras["delays"].shape == gains.shape:
        lines["delay (ns)"] = _range(1e9 * channels.extras["delays"].numpy(force=True)[gains != 0])
    lines["extras"] = ", ".join(channels.extras) or "none"
    return "\n".join(f"{name:24}{text}" for name, text in lines.items())


def path_angles(channels: Channels, side: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the paths with power: zenith and azimuth of the source in degrees, and the power.

    They are in the panel's axes, where an azimuth of 90 is straight ahead.
    """
    sources, powers = channels.sources(side), channels.gains.abs().square()
    powers = powers if powers.ndim == 2 else powers.sum(2 if side == "rx" else 1)
    live = has_power(channels.gains.numpy(force=True), side)

    def picked(values: Tensor) -> np.ndarray:
        return values.numpy(force=True)[live]

    zenith, azimuth = angles_of(sources[..., ::2], sources[..., 1])
    return picked(zenith.rad2deg()), picked(azimuth.rad2deg()), picked(powers)


def _range(values: np.ndarray) -> str:
    if not values.size:
        return "none"
    low, middle, high = np.quantile(values, [0, 0.5, 1]).round(6) + 0
    return f"{low:.4g} to {high:.4g}, median {middle:.4g}"
