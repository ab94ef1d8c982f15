"""Which column of a path table holds which quantity."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from unfold.errors import InputError, require_choice, require_count
from unfold.formats.conventions import Format
from unfold.formats.delimited import Sheet, column_name, with_header, without_header
from unfold.formats.rays import ANGLES

IDS = ("channel", "user", "group")
OPTIONAL = ("delay", "distance_rx", "distance_tx", "group")
_QUANTITIES = (*IDS, "power", "real", "imag", "phase", *ANGLES, *OPTIONAL[:3])
# Names that say what they hold: the quantity and its unit. The first that a header has counts.
_SPELLINGS: dict[str, tuple[str, str | None]] = {
    **{name: (name, None) for name in (*IDS, "distance_rx", "distance_tx")},
    **{f"{name}_{unit}": (name, unit) for unit in ("deg", "rad") for name in ("phase", *ANGLES)},
    **dict.fromkeys(("power_db", "power_dbm", "power_dbw"), ("power", None)),
    **dict.fromkeys(("pathloss_db", "path_loss_db"), ("power", "loss_db")),
    **dict.fromkeys(("power_w", "power_mw", "power_linear"), ("power", "linear")),
    **{f"delay_{unit}": ("delay", unit) for unit in ("s", "ms", "us", "ns")},
    "delay": ("delay", None),
}
_USER = re.compile(r"(user|ue|usr)_?(id|idx|index|no|nr|num|number|name)?")
# Other columns that may tell links apart, which must not be merged in silence.
_LINK = re.compile(
    r"(user|ue|rx|tx|receiver|transmitter|terminal|ms|bs|sta|station|node|device|link|mobile|cell"
    r"|snapshot|frame|time|sample|trial|drop|run|scene|freq|frequency|pol|polari[sz]ation)s?"
    r"_?(id|idx|index|no|nr|num|number|name|step)?"
)
_FIX = "Name the columns in the first row, or say which is which in channels.format.columns."


class Columns(NamedTuple):
    """A sheet's columns, counted from 0."""

    sheet: Sheet
    places: dict[str, int]  # by quantity
    stated: set[str]  # the quantities that the user has placed
    suspects: dict[str, int]  # by name
    format: Format  # with the units that the names give


def find_columns(text: str, format: Format) -> Columns:
    """From the header, and from what `format` says."""
    stated = _stated(format)
    numbered = {k: x - 1 for k, x in stated.items() if isinstance(x, int)}
    if not isinstance(format.columns, Mapping | None) or not _lacking(numbered, format, True):
        if missing := _lacking(numbered, format, True):
            raise InputError(f"The list of columns lacks {', '.join(missing)}. {_advice(missing)}")
        if not any(isinstance(x, str) for x in stated.values()):
            sheet = without_header(text, [x for k, x in numbered.items() if k not in IDS])
            return Columns(sheet, numbered, set(stated), {}, format)

    def matched(names: list[str]) -> tuple[dict[str, int], dict[str, str]]:
        places, units = dict(numbered), dict[str, str]()
        for quantity, name in stated.items():
            if isinstance(name, str) and column_name(name) in names:
                places[quantity] = names.index(column_name(name))
        for name, (quantity, unit) in _SPELLINGS.items():
            free = name in names and names.index(name) not in places.values()
            if free and quantity not in places and quantity not in stated:
                places[quantity] = names.index(name)
                units |= {quantity: unit} if unit and unit != "deg" else {}
        return places, units

    def lacking(names: list[str]) -> list[str]:
        places = matched(names)[0]
        absent = [x for k, x in stated.items() if isinstance(x, str) and k not in places]
        return absent or _lacking(places, format, "channel" in stated)

    try:
        sheet = with_header(text, lacking, _FIX)
    except InputError as error:
        if str(error).startswith("The header lacks phase_deg."):
            raise InputError(f"The header lacks phase_deg. {_advice(['phase_deg'])}") from None
        raise
    places, units = matched(sheet.names)
    unread = {name: k for k, name in enumerate(sheet.names) if k not in places.values()}
    suspects = {} if "user" in stated else {n: k for n, k in unread.items() if _LINK.fullmatch(n)}
    suspects = {name: k for name, k in suspects.items() if sheet.names.count(name) == 1}
    format = replace(format, units=units | dict(format.units or {}))
    return Columns(sheet, places, set(stated), suspects, format)


def names_a_user(name: str) -> bool:
    """Whether a column of this name can only be the user's id."""
    return _USER.fullmatch(name) is not None


def _stated(format: Format) -> dict[str, str | int | None]:
    given = format.columns or {}
    pairs = (
        given.items() if isinstance(given, Mapping) else zip(given, range(1, 10**6), strict=False)
    )
    stated: dict[str, str | int | None] = {}
    for name, place in pairs:
        if name is None or name == "_":
            continue
        quantity, unit = _SPELLINGS.get(str(name), (name, None))
        quantity = require_choice(
            "quantity", quantity if unit in (None, "deg", "s") else name, _QUANTITIES
        )
        if quantity in stated:
            raise InputError(f"columns names {quantity} twice. Remove one.")
        is_number = not isinstance(place, str | None)
        stated[quantity] = require_count(f"The column of {name}", place) if is_number else place
    return stated


def _lacking(places: Mapping[str, int], format: Format, may_be_one: bool) -> list[str]:
    needed = [] if may_be_one else ["channel"]
    if not {"real", "imag"} <= places.keys():
        needed += ["power", "phase"] if "file" in format.phases else ["power"]
    needed += [*ANGLES, *(["delay"] if "delay" in format.phases else [])]
    suffixes = {"channel": "", "power": "_db", "delay": "_s"}
    return [name + suffixes.get(name, "_deg") for name in needed if name not in places]


def _advice(missing: list[str]) -> str:
    if missing != ["phase_deg"]:
        return "Add them."
    return (
        "Name it in channels.format.columns. If there is none, set channels.format.phases=random, "
        "or phases=delay with carrier_hz."
    )
