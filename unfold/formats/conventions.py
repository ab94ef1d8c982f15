"""What a user can say about a file, and the conversions that follow from it."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light
from scipy.spatial.transform import Rotation

from unfold.channels import plausibility
from unfold.errors import (
    InputError,
    require_choice,
    require_count,
    require_flag,
    require_number,
    warn,
)

Array = NDArray[Any]

_ANGLES = {"deg": math.pi / 180, "rad": 1.0}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_POWERS = ("db", "loss_db", "linear", "amplitude")
_ENDS = ("aod_zenith", "aod_azimuth", "aoa_zenith", "aoa_azimuth")
_UNITS = (
    dict.fromkeys(("phase", *_ENDS, "theta_rx", "phi_rx", "theta_tx", "phi_tx"), tuple(_ANGLES))
    | dict.fromkeys(("power", "gains"), _POWERS)
    | {"delay": tuple(_SECONDS), "distance": ("wavelengths", *_METRES)}
)
# The world axes, of x, y and z, along which a panel's own x, its normal and its z lie.
_PLANES = {"xz": (0, 1, 2), "yz": (1, 0, 2), "xy": (0, 2, 1)}
TOOLS = ("qd", "winprop", "nyusim", "quadriga", "raymobtime", "deepmimo")
_NODES = ("tx", "rx", "tx_array", "rx_array")
# What the paper's arrays call the quantities of a table. A unit may be given under either name.
ARRAY_NAMES = dict(
    zip((*_ENDS, "power"), ("theta_tx", "phi_tx", "theta_rx", "phi_rx", "gains"), strict=True)
)
_OTHER_NAME = ARRAY_NAMES | {array: table for table, array in ARRAY_NAMES.items()}


@dataclass(frozen=True)
class Format:
    """How a channel file is to be read. None is usual for its kind; see docs/channel-files.md.

    Args:
        columns: {quantity: its column's or variable's name, or its column counted from 1}; or the
            quantities in the order of the columns, with None for one to skip. A list of names is
            one id, and a dotted name reaches into structs. In an array file, a list names the last
            axis of its only array. If a row is a whole link, give each quantity a list with a
            column for each path, or a name with * for the path's number.
        units: {quantity: unit}, such as {"phase": "rad", "power": "linear", "delay": "ns"}.
        angle_unit: "deg" or "rad", for all angles that `units` does not name.
        elevation: vertical angles count from the horizon, and not from the zenith. False leaves
            it to the `tool`, if there is one.
        axes: of arrays, "channels_first" or "channels_last".
        users_from: the first user's number in `path_user`, 0 or 1.
        users: make each run of this many links of a path table the users of one channel.
        arrival: "physical", pointing at the source, or the "paper"'s, which is the opposite.
        phases: from the "file"; exp(-2 pi j carrier_hz delay) for "delay"; their product for
            "file+delay"; or "random", from `seed`. With `carrier_hz`, "file" corrects Q-D's phases.
        rx_panel, tx_panel: the world plane "xz", "yz" or "xy", which faces the third axis; or
            three angles in radians, which turn the "yz" panel about z, y and x.
        tool: the simulator that wrote the file, which settles the keys that are not given.
        phase_lag: whether a gain is exp(-j phase) times its size, or complex gains are conjugated.
        tx_power_dbm: the transmit power of a file that lists received power. It is subtracted,
            and links are then not scaled to unit power.
        nodes: which links of Q-D's JSON are read, such as {"tx": 0, "rx": [1, 2]}. `tx_array` and
            `rx_array` choose among a node's phased arrays. All count from 0.
    """

    columns: Mapping[str, Any] | Sequence[str | None] | None = None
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
    tool: str | None = None
    phase_lag: bool | None = None
    tx_power_dbm: float | None = None
    nodes: Mapping[str, int | Sequence[int]] | None = None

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
            "tool": TOOLS,
        }
        for name, known in choices.items():
            if getattr(self, name) is not None:
                require_choice(name, getattr(self, name), known)
        require_flag("elevation", self.elevation)
        require_flag("phase_lag", False if self.phase_lag is None else self.phase_lag)
        require_count("users_from", self.users_from or 0, 0, 1)
        require_count("seed", self.seed, 0)
        require_choice("phases", self.phases, ("file", "delay", "file+delay", "random"))
        if self.carrier_hz is not None:
            require_number("carrier_hz, in Hz,", self.carrier_hz, 1e3)
        elif "delay" in self.phases or self.unit("distance", "") in _METRES:
            raise InputError("That needs the carrier. Set carrier_hz, such as 28e9.")
        if self.phase_lag and "file" not in self.phases:
            raise InputError(f"phase_lag has no effect with phases={self.phases}. Drop it.")
        if self.tx_power_dbm is not None:
            require_number("tx_power_dbm", self.tx_power_dbm, -200, 200)
        if not isinstance(self.nodes, Mapping | None):
            raise InputError("nodes must be a mapping such as {tx:0,rx:[1,2]}.")
        for end in self.nodes or ():
            self.nodes_at(require_choice("key of nodes", end, _NODES))
        self.panel_axes("rx")
        self.panel_axes("tx")

    def nodes_at(self, end: str) -> list[int]:
        """The numbers that `nodes` gives for this end."""
        given = (self.nodes or {})[end]
        numbers = given if isinstance(given, list | tuple | range) and given else [given]
        return [require_count(f"nodes.{end}", each, 0) for each in numbers]

    def unit(self, quantity: str, usual: str) -> str:
        """The unit that was stated, or else `usual`."""
        stated = self.angle_unit if usual in _ANGLES else None
        units = self.units or {}
        return units.get(quantity) or units.get(_OTHER_NAME.get(quantity, "")) or stated or usual

    def given_keys(self) -> list[str]:
        """Those that differ from their defaults."""
        return [
            x.name
            for x in fields(self)
            if repr(getattr(self, x.name)) not in (repr(x.default), "{}")
        ]

    def require_applied(self, what: str, unused: Iterable[str], quantities: Iterable[str]) -> None:
        """That none of the `unused` keys is set, and that each unit is for one of `quantities`."""
        present = {
            name.split("_")[0] if name.startswith("distance") else name for name in quantities
        }
        present |= {_OTHER_NAME.get(name, name) for name in present}
        ignored = [key for key in self.given_keys() if key in unused]
        ignored += [f"units.{name}" for name in self.units or {} if name not in present]
        if ignored:
            raise InputError(f"channels.format.{ignored[0]} has no effect on {what}. Drop it.")

    def with_defaults(self, units: Mapping[str, str], **keys: Any) -> "Format":
        """With a tool's conventions for the keys that are at their defaults.

        Saved configs spell out elevation=False and phases="file", so those two yield to the tool.
        """
        given = self.given_keys()
        for key in ("arrival", "phase_lag"):  # no number would show a wrong one
            if key in given and key in keys and getattr(self, key) != keys[key]:
                warn(
                    f"channels.format.{key}={str(getattr(self, key)).lower()} is applied, but this "
                    f"file's tool needs {str(keys[key]).lower()}. A wrong sign mirrors the "
                    "layouts. Drop the key, unless the file was converted."
                )
        units = {
            name: unit
            for name, unit in units.items()
            if not self.unit(name, "") and not (unit in _ANGLES and self.angle_unit)
        }
        keys = {key: value for key, value in keys.items() if key not in given}
        return replace(self, units=units | dict(self.units or {}), **keys)

    def conventions(self, is_list: bool) -> dict[str, str]:
        """In words. `is_list` is whether the file lists paths, and is not the paper's arrays."""
        angles = "deg" if is_list else "rad"
        is_physical = (self.arrival or ("physical" if is_list else "paper")) == "physical"
        units = {name: self.unit(name, angles) for name in (*_ENDS, "phase")}
        units |= {
            "power": self.unit("power", "db" if is_list else "amplitude"),
            "delay": self.unit("delay", "s"),
        }
        lines = {
            "tool": self.tool or "none",
            "units": ", ".join(f"{name} {unit}" for name, unit in units.items()),
            "vertical angles": "elevations, from the horizon"
            if self.elevation
            else "zeniths, from +z",
            "azimuths": f"from {'+y towards +x' if self.tool == 'nyusim' else '+x towards +y'}",
            "arrival": "physical: towards the source"
            if is_physical
            else "paper: away from the source",
            "phases": f"{self.phases}, as exp({'-' if self.phase_lag else '+'}j phase)",
        }
        for side in ("tx", "rx"):
            x, normal, z = (
                np.array2string(x.round(3) + 0, separator=", ") for x in self.panel_axes(side).T
            )
            lines[f"{side} panel"] = f"boresight {normal}, x {x}, z {z} in the file's axes"
        return lines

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
        if unit == "db" and not self.unit(quantity, ""):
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
        gains = gains.conj() if self.phase_lag else gains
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
        if self.carrier_hz is None or self.unit("distance", "") not in _METRES:
            return distances
        return distances * (_METRES[self.unit("distance", "")] * self.carrier_hz / speed_of_light)


_UNIT_IN_NAME = re.compile(r"(.+?)(?:_?[(\[](?:in_)?([^)\]]+)[)\]]|[_/](?:in_)?([^\W\d_]+))_?")
_UNIT_WORDS = {
    **dict.fromkeys(("deg", "degs", "degree", "degrees", "\N{DEGREE SIGN}"), "deg"),
    **dict.fromkeys(("rad", "rads", "radian", "radians"), "rad"),
    **dict.fromkeys(("db", "dbm", "dbw"), "db"),
    **dict.fromkeys(("w", "mw", "watt", "watts", "linear", "lin"), "linear"),
    **dict.fromkeys(
        ("wavelengths", "wavelength", "lambda", "\N{GREEK SMALL LETTER LAMDA}"), "wavelengths"
    ),
    **dict.fromkeys(("\N{MICRO SIGN}s", "\N{GREEK SMALL LETTER MU}s"), "us"),
    **{unit: unit for unit in (*_SECONDS, *_METRES)},
    "sec": "s",
}


_LENGTH_WORD = re.compile(
    r"[xyz]?([mcdknu\N{GREEK SMALL LETTER MU}]?m|(milli|centi|kilo|micro|nano)?met(er|re)s?"
    r"|microns?|inch(es)?|ft|f(oo|ee)t|mils?)"
)


def unit_in(name: str) -> tuple[str, str | None]:
    """A name without its unit, and that unit: phase_(rad), delay[ns], x/mm or power_dbm."""
    found = _UNIT_IN_NAME.fullmatch(name)
    unit = found and _UNIT_WORDS.get(found[2] or found[3])
    if not found or not unit:
        return name, None
    return found[1].rstrip("_"), "loss_db" if unit == "db" and "loss" in name else unit


def unknown_length_in(name: str) -> str | None:
    """A unit of length in this name that `unit_in` does not find, as in x_um, x_(in) or xmm."""
    words = [] if unit_in(name)[1] else re.findall(r"[^\W\d_]+", name)
    if words[-1:] == ["in"]:  # elsewhere it is the preposition
        return "in"
    return next((found[1] for found in map(_LENGTH_WORD.fullmatch, words) if found), None)


def with_named_units(format: Format, names: Mapping[str, str]) -> Format:
    """With the units that the `names` of these quantities state. The user's own keys come first."""
    units = {}
    if not format.unit("distance", ""):
        _require_one_length([name for quantity, name in names.items() if "distance" in quantity])
    for quantity, name in names.items():
        key, unit = (
            quantity.removesuffix("_rx").removesuffix("_tx")
            if "distance" in quantity
            else quantity,
            unit_in(name)[1],
        )
        if unit is None or unit not in _UNITS.get(key, ()):
            continue
        if (stated := format.unit(key, "")) and stated != unit:
            warn(f"{name} is read as {stated}, as channels.format.units says, and not as {unit}.")
        if not stated and unit not in ("deg", "db"):  # those are usual, and stay under suspicion
            units[key] = unit
    return replace(format, units=units | dict(format.units or {}))


def _require_one_length(names: list[str]) -> None:
    """Both ends' distances are converted by one unit."""
    for name in filter(unknown_length_in, names):
        raise InputError(
            f"The unit of {name} is unknown. Give it in wavelengths, m, cm or mm, and name that in "
            "channels.format.units={distance:...}."
        )
    units = {unit_in(name)[1] for name in names}
    if len(units - {None}) > 1:
        raise InputError(f"{' and '.join(names)} name different units. Give both in one.")
    if None in units and units & _METRES.keys():
        warn(f"Of {' and '.join(names)}, one names a unit, and both are read in it. Name it twice.")
