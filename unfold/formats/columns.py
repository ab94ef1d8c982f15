"""Which column of a path table holds which quantity."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from unfold.errors import InputError, require_choice, require_count
from unfold.formats.conventions import Format, unit_in, with_named_units
from unfold.formats.delimited import (
    PART,
    Sheet,
    column_name,
    find_header,
    first_rows,
    header_above,
    without_header,
)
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
_BASES = {name: name for name in _QUANTITIES} | dict.fromkeys(("pathloss", "path_loss"), "power")
_USER = re.compile(r"(user|ue|usr)_?(id|idx|index|no|nr|num|number|name)?")
# Other columns that may tell links apart, which must not be merged in silence.
_LINK = re.compile(
    r"(user|ue|rx|tx|receiver|transmitter|terminal|ms|bs|sta|station|node|device|link|mobile|cell"
    r"|snapshot|frame|time|sample|trial|drop|run|scene|freq|frequency|pol|polari[sz]ation)s?"
    r"_?(id|idx|index|no|nr|num|number|name|step)?s?"
    r"|.*separation.*|(user|ue|rx|tx|bs)_?(pos|position|loc|location)?_?[xyz](_?[(\[]?m[)\]]?)?"
)
# These tell the paths of one link apart.
_OF_PATH = re.compile(
    r"cluster|path|ray|order|bounce|interaction|reflection|diffraction|los|type|tap|lobe"
)
_LOSS = re.compile(r"(path_?)?loss")  # may be a whole link's
_SAMPLED_ROWS = 2000
_FIX = "Name the columns in the first row, or say which is which in channels.format.columns."


class Columns(NamedTuple):
    """A sheet's columns, counted from 0."""

    sheet: Sheet
    places: dict[str, int]  # by quantity
    stated: set[str]  # the quantities that the user has placed
    suspects: dict[str, int]  # by name
    format: Format  # with the units that the names give
    named: dict[str, str]  # what a header calls the quantities


def find_columns(text: str, format: Format) -> Columns:
    """From the header, and from what `format` says."""
    stated = stated_columns(format)
    numbered = {k: x - 1 for k, x in stated.items() if isinstance(x, int)}
    if not isinstance(format.columns, Mapping | None) or not lacking_in(numbered, format, True):
        require_listed(numbered, format)
        if not any(isinstance(x, str) for x in stated.values()):
            sheet = without_header(text, [x for k, x in numbered.items() if not is_id(k)])
            return _columns(sheet, header_above(sheet), numbered, stated, format)

    def matched(names: list[str]) -> dict[str, int]:
        places, taken = dict(numbered), {name.partition(PART)[0] for name in stated}
        for quantity, name in stated.items():
            if isinstance(name, str) and column_name(name) in names:
                places[quantity] = names.index(column_name(name))
        spelled = [(name, quantity) for name, (quantity, _) in _SPELLINGS.items() if name in names]
        spelled += [
            (x, _BASES[base])
            for x in names
            for base, unit in [unit_in(x)]
            if unit and base in _BASES
        ]
        for name, quantity in spelled:
            if names.index(name) not in places.values() and quantity not in {*places, *taken}:
                places[quantity] = names.index(name)
        return places

    def lacking(names: list[str]) -> list[str]:
        places = matched(names)
        absent = [x for k, x in stated.items() if isinstance(x, str) and k not in places]
        return absent or lacking_in(places, format, any(x.startswith("channel") for x in stated))

    headed, missing = find_header(text, lacking)
    if headed is None:
        fix = _advice(missing) if missing == ["phase_deg"] else _FIX
        raise InputError(f"The header lacks {', '.join(missing)}. {fix}")
    return _columns(headed, headed.names, matched(headed.names), stated, format)


def _columns(
    sheet: Sheet,
    names: list[str],
    places: dict[str, int],
    stated: Mapping[str, Any],
    format: Format,
) -> Columns:
    """Suspects are the unread columns that may be ids, by their name or as their cells repeat."""
    rows, suspects = first_rows(sheet, _SAMPLED_ROWS), {}
    for k, name in enumerate(names) if looks_for_ids(stated) else ():
        if k in places.values() or (name and names.count(name) > 1):
            continue
        cells = [row[k].strip() for row in rows if k < len(row)]
        repeats = len(set(cells)) < len(cells) or (cells and cells[0].isdecimal())
        if names_a_link(name) or (repeats and not _OF_PATH.search(_LOSS.sub("", name))):
            suspects[name or f"column {k + 1}"] = k
    named = {quantity: names[k] for quantity, k in places.items() if k < len(names)}
    return Columns(sheet, places, set(stated), suspects, with_named_units(format, named), named)


def looks_for_ids(stated: Mapping[str, Any]) -> bool:
    """With {user:null}, the user says that no other column tells links apart."""
    return "user" not in stated or stated["user"] is not None


def is_id(name: str) -> bool:
    """Whether this quantity is an id, or a part of one."""
    return name.partition(PART)[0] in IDS


def names_a_link(name: str) -> bool:
    """Whether a column of this name probably tells links apart."""
    return _LINK.fullmatch(name) is not None


def require_listed(places: Mapping[str, Any], format: Format) -> None:
    """That the user's own list has all that a path needs."""
    if missing := lacking_in(places, format, True):
        raise InputError(f"The list of columns lacks {', '.join(missing)}. {_advice(missing)}")


def names_a_user(name: str) -> bool:
    """Whether a column of this name can only be the user's id."""
    return _USER.fullmatch(name) is not None


def stated_columns(format: Format) -> dict[str, str | int | None]:
    """For each quantity, its column's name, its number from 1, or None if it is not to be read."""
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
        parts = place if isinstance(place, list | tuple) else [place]
        if quantity not in IDS and (quantity in stated or len(parts) != 1):
            raise InputError(f"columns names {quantity} twice. Remove one.")
        for part in parts:  # an id that is listed twice is made of both columns
            key = f"{quantity}{PART}{len(stated)}" if quantity in stated else quantity
            is_number = not isinstance(part, str | None)
            stated[key] = require_count(f"The column of {name}", part) if is_number else part
    return stated


def lacking_in(places: Mapping[str, Any], format: Format, may_be_one: bool) -> list[str]:
    """The columns that are missing. With `may_be_one`, the channel's id is not among them."""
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
