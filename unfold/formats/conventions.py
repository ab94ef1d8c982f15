"""What a user can say about a file, and the conversions that follow from it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from unfold.channels import plausibility
from unfold.errors import InputError, require_choice, require_count, require_flag, require_number

Array = NDArray[Any]

_ANGLES = {"deg": math.pi / 180, "rad": 1.0}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_POWERS = ("db", "loss_db", "linear", "amplitude")
_ENDS = ("aod_zenith", "aod_azimuth", "aoa_zenith", "aoa_azimuth")
_UNITS = (
    dict.fromkeys(("phase", *_ENDS, "theta_rx", "phi_rx", "theta_tx", "phi_tx"), tuple(_ANGLES))
    | dict.fromkeys(("power", "gains"), _POWERS)
    | {"delay": tuple(_SECONDS), "distance": ("wavelengths", "m")}
)
# The world axes, of x, y and z, along which a panel's own x, its normal and its z lie.
_PLANES = {"xz": (0, 1, 2), "yz": (1, 0, 2), "xy": (0, 2, 1)}
_LIGHT_SPEED = 299_792_458.0


@dataclass(frozen=True)
class Format:
    """How a channel file is to be read. None is usual for its kind; see docs/channel-files.md.

    Args:
        columns: {quantity: its column's or variable's name, or its column counted from 1}; or the
            quantities in the order of the columns, with None for one to skip.
        units: {quantity: unit}, such as {"phase": "rad", "power": "linear", "delay": "ns"}.
        angle_unit: "deg" or "rad", for all angles that `units` does not name.
        elevation: vertical angles count from the horizon, and not from the zenith.
        axes: of arrays, "channels_first" or "channels_last".
        users_from: the first user's number in `path_user`, 0 or 1.
        users: make each run of this many links of a path table the users of one channel.
        arrival: "physical", pointing at the source, or the "paper"'s, which is the opposite.
        phases: from the "file"; exp(-2 pi j carrier_hz delay) for "delay"; their product for
            "file+delay"; or "random", from `seed`.
        rx_panel, tx_panel: the world plane "xz", "yz" or "xy", which faces the third axis; or
            three angles in radians, which turn the "yz" panel about z, y and x.
    """

    columns: Mapping[str, str | int | None] | Sequence[str | None] | None = None
    units: Mapping[str, str] | None = None
    angle_unit: str | None = None
    elevation: bool = False
    axes: str | None = None
    users_from: int | None = None
    users: int | None = None
    arrival: str | None = None
    phases: str = "file"
    carrier_hz: float | None = None
    seed: int = 0
    rx_panel: Any = "xz"
    tx_panel: Any = "xz"

    def __post_init__(self) -> None:
        if not isinstance(self.columns, Mapping | list | tuple | None):
            raise InputError("columns must be a list, or a mapping such as {power:gain_db}.")
        if not isinstance(self.units, Mapping | None):
            raise InputError("units must be a mapping such as {phase:rad}.")
        for name, unit in (self.units or {}).items():
            require_choice(
                f"unit of {name}", unit, _UNITS[require_choice("quantity", name, _UNITS)]
            )
        choices = {
            "angle_unit": tuple(_ANGLES),
            "axes": ("channels_first", "channels_last"),
            "arrival": ("physical", "paper"),
        }
        for name, known in choices.items():
            if getattr(self, name) is not None:
                require_choice(name, getattr(self, name), known)
        require_flag("elevation", self.elevation)
        require_count("users_from", self.users_from or 0, 0, 1)
        require_count("seed", self.seed, 0)
        require_choice("phases", self.phases, ("file", "delay", "file+delay", "random"))
        if self.carrier_hz is not None:
            require_number("carrier_hz, in Hz,", self.carrier_hz, 1e3)
        elif "delay" in self.phases or self.unit("distance", "") == "m":
            raise InputError("That needs the carrier. Set carrier_hz, such as 28e9.")
        self.panel_axes("rx")
        self.panel_axes("tx")

    def unit(self, quantity: str, usual: str) -> str:
        """The unit that was stated, or else `usual`."""
        stated = self.angle_unit if usual in _ANGLES else None
        return (self.units or {}).get(quantity, stated or usual)

    def panel_axes(self, side: str) -> Array:
        """The panel's x, normal and z in world coordinates, as the columns of [3, 3]."""
        name = f"{side}_panel"
        if isinstance(given := getattr(self, name), str):
            return np.eye(3)[:, _PLANES[require_choice(name, given, _PLANES)]]
        try:
            turns = np.asarray(given, float).reshape(3)
        except (TypeError, ValueError):
            turns = np.full(3, np.nan)
        if not (np.abs(turns) <= 2 * np.pi + 1e-6).all():
            raise InputError(f"{name} must be 'xz', 'yz', 'xy' or three angles in radians.")
        return np.asarray(Rotation.from_euler("ZYX", turns).as_matrix()[:, [1, 0, 2]])

    def directions(
        self, side: str, names: tuple[str, str], angles: Sequence[Array], live: Array, usual: str
    ) -> Array:
        """Unit vectors [..., 3] along the panel's x, normal and z, from one end's two angles."""
        units = [self.unit(name, usual) for name in names]
        vertical, azimuth = (x * _ANGLES[unit] for x, unit in zip(angles, units, strict=True))
        for name, values, unit, kind in zip(
            names, angles, units, ("zenith", "azimuth"), strict=True
        ):
            plausibility.check_angle(
                name, values[live], unit, kind == "zenith" and not self.elevation
            )
        zenith = math.pi / 2 - vertical if self.elevation else vertical
        if not self.elevation:
            plausibility.check_zenith(names[0], zenith[live], azimuth[live])
        across = np.sin(zenith)
        world = np.stack([across * np.cos(azimuth), across * np.sin(azimuth), np.cos(zenith)], -1)
        return world @ self.panel_axes(side)

    def amplitudes(self, quantity: str, values: Array, usual: str) -> Array:
        """From real `values` in this quantity's unit."""
        unit = self.unit(quantity, usual)
        if unit in ("linear", "amplitude"):
            if unit == "linear" and (values < 0).any():
                raise InputError(
                    f"{quantity} is negative, so it is not linear. Give its unit as db."
                )
            return np.sqrt(values) if unit == "linear" else values
        if unit == "db" and quantity not in (self.units or {}):
            plausibility.check_power_db(quantity, values[np.isfinite(values)])
        return 10 ** (values / (20 if unit == "db" else -20))

    def with_phases(
        self, gains: Array, phase: Array | None, delays: Array | None, usual: str
    ) -> Array:
        """Complex gains. `phase` is as the file has it, and `delays` are in seconds."""
        if "file" not in self.phases:
            gains = np.abs(gains)
        elif phase is not None:
            unit = self.unit("phase", usual)
            if self.phases == "file":
                plausibility.check_phase("phase", phase[gains != 0], unit)
            gains = gains * np.exp(1j * _ANGLES[unit] * phase)
        if self.phases == "random":
            return gains * np.exp(2j * np.pi * np.random.default_rng(self.seed).random(gains.shape))
        if self.carrier_hz is None or "delay" not in self.phases:
            return gains.astype(complex)
        if delays is None or delays.shape != gains.shape:
            raise InputError(
                "Phases from delays need a delay for each path. Add them, or use random."
            )
        plausibility.check_delay_digits(delays[gains != 0], self.carrier_hz)
        return gains * np.exp(-2j * np.pi * self.carrier_hz * delays)

    def seconds(self, delays: Array) -> Array:
        """From delays in their unit."""
        seconds = delays * _SECONDS[self.unit("delay", "s")]
        plausibility.check_delays("delay", seconds)
        return seconds

    def wavelengths(self, distances: Array) -> Array:
        """From distances in their unit."""
        if self.carrier_hz is None or self.unit("distance", "") != "m":
            return distances
        return distances * (self.carrier_hz / _LIGHT_SPEED)
