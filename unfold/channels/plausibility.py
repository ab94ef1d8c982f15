"""Checks for slips of unit and convention. Every way in for channels passes through them.

What cannot be right is refused, and what probably is not gets a warning. A check that needs a
distribution stays quiet below `_ENOUGH` values. Callers pass only paths that carry power.
"""

import math
from typing import Any

import numpy as np

from unfold.errors import InputError, warn

_ENOUGH = 8
_ROUNDING = 0.05  # of radians that were printed with one decimal


def check_angle(name: str, values: Any, unit: str, is_zenith: bool = False) -> None:
    """For angles that are said to be in `unit`, "deg" or "rad"."""
    if unit == "deg":
        check_degrees(
            name,
            values,
            *((math.pi + _ROUNDING, 3) if is_zenith else (2 * math.pi + _ROUNDING, _ENOUGH)),
        )
    elif (largest := np.abs(values).max(initial=0)) > 4 * math.pi:
        raise InputError(
            f"{name} reaches {largest:.4g}, like degrees. Convert it to radians, or set "
            "channels.format.angle_unit=deg for a file."
        )


def check_zenith(name: str, zenith: Any, azimuth: Any) -> None:
    """For one end's angles, in radians."""
    if zenith.size < 2:
        return
    fix = "Give the zenith, 90 degrees minus the elevation, or set channels.format.elevation=true."
    lowest, highest = np.rad2deg([zenith.min(), zenith.max()])
    if not zenith.any() and np.ptp(azimuth) > 0:
        warn(f"{name} is always 0, which is straight up, like a 2-D model's elevation. {fix}")
    elif -90.01 < lowest < -0.01 and highest < 90.01:
        warn(f"{name} has negative values and stays within 90 degrees, like an elevation. {fix}")
    elif zenith.size >= 4 * _ENOUGH and 0 <= lowest < 5 and 4.5 < highest < 45:
        warn(f"{name} stays within 45 degrees of straight up, like an elevation. {fix}")


def check_degrees(name: str, values: Any, bound: float, least: int = _ENOUGH) -> None:
    """Varied angles in degrees do not all stay within `bound`, the range that radians have."""
    if np.abs(values).max(initial=0) <= bound + 1e-3 and len(np.unique(values)) >= least:
        warn(
            f"{name} stays within {bound:.2f}, like radians, but is read as degrees. Convert it, "
            f"or set channels.format.units={{{name}:rad}}."
        )


def check_phase(name: str, phase: Any, unit: str) -> None:
    """For the paths' phases."""
    if unit == "deg":
        check_degrees(name, phase, 2 * math.pi + _ROUNDING, least=4)
    elif np.abs(phase).max(initial=0) > 4 * math.pi and np.abs(phase).max() <= 360:
        warn(f"{name} reaches {np.abs(phase).max():.4g}, like degrees, but is read as radians.")
    if phase.size >= _ENOUGH and np.ptp(phase) == 0:
        warn(
            f"{name} is the same for every path, as if missing. Set "
            "channels.format.phases to random, or to delay with carrier_hz."
        )


def check_power_db(name: str, power_db: Any) -> None:
    """For finite path powers that are said to be in dB."""
    if len(np.unique(power_db)) < 2 or power_db.min() < 0:
        return
    fix = "Convert it, or set channels.format.units"
    if power_db.max() <= 1 or (power_db.min() < 1e-2 and np.median(power_db) < 1):
        warn(f"{name} is mostly between 0 and 1, like linear power. {fix}={{power:linear}}.")
    elif power_db.min() >= 30:
        warn(f"{name} is {power_db.min():.4g} or more, like a path loss. {fix}={{power:loss_db}}.")


def check_decibel_padding(name: str, decibels: Any) -> None:
    """For values in dB, where 0 is a path of gain 1."""
    others = decibels[np.isfinite(decibels) & (decibels != 0)]
    if (decibels == 0).any() and others.size and np.abs(others).min() > 20:
        warn(
            f"{name} has entries of exactly 0 dB, like padding, and they count as paths of gain 1. "
            "Pad with NaN."
        )


def check_gains(gains: Any) -> None:
    """For complex amplitudes."""
    live = gains[gains != 0]
    if live.size < 2 or live.imag.any():
        return
    fix = "Give complex amplitudes, or set channels.format.units"
    if live.real.max() < -20 and np.ptp(live.real) > 0:
        raise InputError(f"gains are real and all below -20, like decibels. {fix}={{gains:db}}.")
    if live.size < _ENOUGH or np.ptp(live.real) == 0:
        return
    if live.real.min() >= 30:
        warn(f"gains are real and all above 30, like a path loss in dB. {fix}={{gains:loss_db}}.")
    elif live.real.max() < 0:
        warn(f"gains are real and all negative, like decibels. {fix}={{gains:db}}.")
    elif live.real.min() > 0:
        warn(
            "gains are real and all positive, like powers or magnitudes without their phases. "
            "Give complex amplitudes, or set channels.format.phases=random."
        )


def check_delays(name: str, seconds: Any) -> None:
    """For delays that are said to be in seconds."""
    if seconds.size and np.abs(seconds).max() > 0.5:
        warn(
            f"{name} reaches {np.abs(seconds).max():.4g} seconds, like nanoseconds or samples. "
            "Convert it, or set channels.format.units={delay:ns}."
        )


def check_delay_digits(seconds: Any, carrier_hz: float) -> None:
    """Delays that were printed with few digits do not fix the carrier's phase."""
    given = np.abs(seconds[seconds != 0])
    for digits in range(1, 9) if len(np.unique(given)) >= _ENOUGH else ():
        steps = 10 ** (np.floor(np.log10(given)) + 1 - digits)
        if np.abs(given / steps - np.round(given / steps)).max() < 1e-4:
            if (turns := float(np.median(steps)) * carrier_hz) > 0.1:
                warn(
                    f"The delays have {digits} digits, and fix a phase only to {turns:.2g} turns. "
                    "Export more digits, or treat the phases as random."
                )
            return


def check_orientation(gains: Any, from_matlab: bool) -> None:
    """For diagonal gains [B, L] that may be [L, B]. Paths differ by their place; trials do not."""
    count, paths = gains.shape
    if not (count > 1 and paths >= max(16, 2 * count)) or not gains.all():
        return
    level = np.log(np.abs(gains))
    by_row, by_column = level.mean(1).var() * paths, level.mean(0).var() * count
    rest = (level - level.mean(1, keepdims=True) - level.mean(0)).var()
    if by_column < 2.5 * rest and (from_matlab or 4 * rest < by_row < 1.5 * paths * rest):
        warn(
            f"Read as {count} channels of {paths} paths, but may be {paths} channels of {count}. "
            "Set channels.format.axes to channels_last or channels_first, or add num_channels."
        )


def check_distances(name: str, distances: Any) -> None:
    """For distances to the paths' sources that are said to be in wavelengths."""
    given = np.abs(distances[distances != 0])
    if given.size and given.min() < 1:
        warn(
            f"{name} falls to {given.min():.3g} wavelengths, where a source is almost on the "
            "panel. If it is in metres, divide it by the wavelength."
        )


def check_layout(name: str, points: Any, min_distance: float) -> None:
    """For several antennas' or ports' positions [..., n, 2], said to be in wavelengths."""
    if points.shape[-2] > 1 and 0 < (span := np.ptp(points, axis=-2).max()) < 0.7 * min_distance:
        warn(
            f"{name} spans only {span:.3g}, for antennas {min_distance:g} wavelengths apart. "
            "If it is in metres, divide it by the wavelength."
        )


def check_snr(power: float, snr_db: float) -> None:
    """For the median link's summed path `power`."""
    if power <= 0:
        return
    gain_db = 10 * math.log10(power)
    if abs(gain_db) > 25 and not -30 <= snr_db + gain_db <= 70:
        warn(
            f"The effective SNR is {snr_db + gain_db:.0f} dB: snr_db is {snr_db:g}, and the median "
            f"link's gain is {gain_db:.0f} dB. Set channels.normalize=true, or make snr_db the "
            "transmit power over the noise."
        )
