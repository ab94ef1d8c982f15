"""Ports from a file."""

import re
from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from unfold.errors import InputError, naming_file, require_choice, warn
from unfold.formats.archives import Arrays, read_archive
from unfold.formats.conventions import Array, Format, unit_in, unknown_length_in
from unfold.formats.delimited import (
    Sheet,
    filled_width,
    find_header,
    first_rows,
    header_above,
    read_table,
    read_text,
    without_header,
)

_LENGTHS = ("wavelengths", "m", "cm", "mm")
_FILE_KEYS = ("file", "carrier_hz", "unit", "columns")
_SAMPLED_ROWS = 20
_NAME_THEM = "Name the columns x and z in the first row."
_MAYBE_UNIT = re.compile(r"[(\[/]|^[xyz]_(?!pos|coord)")  # as in x (steps) or x_px
_SUMMARY = re.compile(r'^"?(total|sum|mean|average)"?[\s,;|]+[-+.\d]', re.I | re.M)


def load_ports(
    path: str | PathLike[str],
    carrier_hz: float | None = None,
    unit: str | None = None,
    columns: Sequence[str | None] | None = None,
) -> list[list[float]]:
    """[[x, z], ...] in wavelengths, from a table or the array `port_positions` or `ports`.

    Args:
        carrier_hz: turns metres into wavelengths.
        unit: "wavelengths", "m", "cm" or "mm". By default that of the header, as in x_mm, and
            else wavelengths.
        columns: names the file's first columns in order, such as ["x", "z"], with None for one to
            skip. Further ones are left out. By default a table's header names x and z, or x alone
            for a line.
    """
    file = Path(str(path)).expanduser()
    if unit is not None:
        require_choice("unit", unit, _LENGTHS)
    places = None if columns is None else _places(columns)
    names: dict[str, str] = {}
    with naming_file(file, "port"):
        if file.suffix.lower() in (".npz", ".mat"):
            values = _from_arrays(read_archive(file), places)
        else:
            values, names = _from_table(read_text(file), places)
        if not all(np.isfinite(x).all() for x in values.values()):
            raise InputError("A port's position is infinite or NaN. Remove that row.")
        if "z" in values and np.ptp(values.pop("y", 0)) > 0:
            raise InputError("y varies, but a panel lies in the x-z plane. Give its own x and z.")
        names = {axis: names.get(axis) or axis for axis in values}
        units = _units(values, names, unit)
        axes = {k: _in_wavelengths(x, names[k], units[k], carrier_hz) for k, x in values.items()}
    points = np.column_stack([axes["x"], axes.get("z", axes.get("y", 0 * axes["x"]))])
    if (distinct := len(np.unique(points, axis=0))) < len(points):
        warn(
            f"The {len(points)} ports of {file.name} lie at only {distinct} places. Check which "
            "columns are x and z, or keep one row for each place."
        )
    return list(points.tolist())


def with_files_read(ports: Any, carrier_hz: float | None = None) -> Any:
    """The key `ports`, with the points in the place of any file.

    A file is its name, or a mapping of `file` and other arguments of `load_ports`.
    """
    if isinstance(ports, dict) and ports.keys() & set(_FILE_KEYS):
        options = {require_choice("key of ports", k, _FILE_KEYS): x for k, x in ports.items()}
        if "file" not in options:
            raise InputError("ports names no file. Write it as {file:ports.csv,unit:mm}.")
        options.setdefault("carrier_hz", carrier_hz)
        return load_ports(options.pop("file"), **options)
    if isinstance(ports, dict):
        return {side: with_files_read(each, carrier_hz) for side, each in ports.items()}
    return load_ports(ports, carrier_hz) if isinstance(ports, str | PathLike) else ports


def _places(columns: Any) -> dict[str, int]:
    """Each axis's column, counted from 0."""
    if not isinstance(columns, list | tuple) or "x" not in columns:
        raise InputError("columns must list the file's first columns with x among them, as [x,z].")
    axes = [(name, k) for k, name in enumerate(columns) if name is not None]
    places = {require_choice("column of ports", name, "xyz"): k for name, k in axes}
    if len(places) < len(axes):
        raise InputError("columns names an axis twice. Write null for a column to skip.")
    return places


def _from_arrays(arrays: Arrays, places: dict[str, int] | None) -> dict[str, Array]:
    points = arrays.get("port_positions", arrays.get("ports", np.empty(0)))
    if places is None:
        if points.shape[1:] != (2,) and points.size == max(points.shape, default=0) > 1:
            return {"x": points.ravel()}
        if points.shape[1:] != (2,):
            raise InputError("It needs port_positions, [ports, 2]: x and z in wavelengths.")
        places = {"x": 0, "z": 1}
    if points.ndim != 2 or points.shape[1] <= max(places.values()):
        raise InputError(f"It needs port_positions, [ports, {max(places.values()) + 1} or more].")
    return {axis: points[:, k] for axis, k in places.items()}


def _axes(names: list[str]) -> dict[str, int]:
    bases = [re.sub(r"^pos(ition)?_?|_?pos(ition)?$", "", unit_in(name)[0]) for name in names]
    if doubled := [axis for axis in "xyz" if bases.count(axis) > 1]:
        raise InputError(f"The column {doubled[0]} appears twice. Remove one.")
    # An axis in a unit that cannot be read must still be found, or it would be left out unsaid.
    others = [_axis_in_unknown_unit(name) for name in names]
    return {
        axis: (bases if axis in bases else others).index(axis)
        for axis in "xzy"
        if axis in bases + others
    }


def _axis_in_unknown_unit(name: str) -> str | None:
    if found := re.fullmatch(r"(?:pos(?:ition)?_?)?([xyz])(?:_?pos(?:ition)?)?(.+)", name):
        axis, rest = found.groups()
        is_bracketed = re.fullmatch(r"_?[(\[][^,;|]+[)\]]", rest) is not None
        is_length = re.fullmatch(r"[_/(\[]*(in_)?[^\W\d_]+[)\]]?", rest) and unknown_length_in(rest)
        # A y (S21) is more likely a plotted value than a place.
        return axis if is_length or (is_bracketed and axis != "y") else None
    return None


def _header(text: str) -> Sheet | None:
    """A row that names x and z; or else x and y; or else x alone."""

    def lacking(wanted: str, names: list[str]) -> list[str]:
        return [axis for axis in wanted if axis not in _axes(names)]

    sheets = (find_header(text, partial(lacking, wanted))[0] for wanted in ("xz", "xy", "x"))
    return next(filter(None, sheets), None)


def _from_table(
    text: str, places: dict[str, int] | None
) -> tuple[dict[str, Array], dict[str, str]]:
    """Each axis's values, and what the header calls it."""
    if summary := _SUMMARY.search(text):
        line = text.count("\n", 0, summary.start(1)) + 1
        raise InputError(f"Line {line} is a {summary[1]}, and no port. Remove it.")
    is_guessed = False
    if places is not None:
        sheet = _sheet_by_order(text, places)
        names = header_above(sheet)
    elif (headed := _header(text)) is not None:
        sheet, names, places = headed, headed.names, _axes(headed.names)
        if any(";" in cell for row in first_rows(sheet, 3) for cell in row) or len(names) == 1:
            sheet = sheet._replace(delimiter=";")  # so that a comma is a decimal mark
        if list(places) == ["x"] and (unread := [x for x in names if re.match(r"[yz][\W_]", x)]):
            warn(f"{unread[0]} is not read, so the ports lie on a line. If it is z, name it so.")
    else:
        sheet, places, is_guessed = without_header(text, (0, 1)), {"x": 0, "z": 1}, True
        if (width := filled_width(first_rows(sheet, 1)[0])) > len(places):
            raise InputError(
                f"Line {sheet.header_line + 1} has {width} values, and no header says which are x "
                "and z. Add one, or name the first columns, as in "
                "problem.ports={file:ports.csv,columns:[x,z]}."
            )
        names, sheet = header_above(sheet), sheet._replace(names=["", ""])
    values = read_table(sheet, places, {}, ()).numbers
    if not any(sheet.names):
        _refuse_numbered_header(sheet)
    if is_guessed:
        _check_unnamed(values["x"], values["z"])
    return values, {axis: names[k] for axis, k in places.items()}


def _sheet_by_order(text: str, places: dict[str, int]) -> Sheet:
    sheet = without_header(text, list(places.values()))
    if list(places.values()) != [0]:
        return sheet
    # A whole row also begins with a number, so that alone does not tell the delimiter.
    for delimiter in ";\t|, ":
        rows = first_rows(sheet._replace(delimiter=delimiter), _SAMPLED_ROWS)
        if delimiter == "," and all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(x)) for x in rows):
            if any(len(row) > 1 for row in rows):
                raise InputError(
                    "A comma may be a decimal mark here, or end the column. Write decimal points."
                )
        elif len(rows[0]) > 1:
            return sheet._replace(delimiter=delimiter, names=[""] * len(rows[0]))
    return sheet


def _units(values: dict[str, Array], names: dict[str, str], given: str | None) -> dict[str, str]:
    """Each axis's unit: the `given` one, its own name's, the other axis's, or wavelengths."""
    named = {axis: _named_unit(name, given) for axis, name in names.items()}
    if given:
        return dict.fromkeys(names, given)
    usual = next(filter(None, named.values()), "wavelengths")
    for axis, name in names.items():
        is_doubtful = usual != "wavelengths" or _MAYBE_UNIT.search(name)
        if named[axis] is None and is_doubtful and values[axis].any():
            warn(f"{name} names no known unit, and is read as {usual}. State it, as in {axis}_mm.")
    return {axis: unit or usual for axis, unit in named.items()}


def _named_unit(name: str, given: str | None) -> str | None:
    named, unknown = unit_in(name)[1], unknown_length_in(name)
    if named not in (None, *_LENGTHS):
        raise InputError(f"{name} is no length. Give x and z in wavelengths, m, cm or mm.")
    if unknown and not given:
        raise InputError(
            f"The unit of {name} is unknown. Give x and z in wavelengths, m, cm or mm, and name "
            "them as in x_mm."
        )
    if given and (named or unknown) not in (None, given):
        warn(f"{name} is read as {given}, as the ports' unit says, and not as {named or unknown}.")
    return named


def _in_wavelengths(values: Array, name: str, unit: str, carrier_hz: float | None) -> Array:
    if unit == "wavelengths":
        return values
    if carrier_hz is None:
        raise InputError(
            f"{name} is in {unit}, which needs the carrier. Set channels.format.carrier_hz, or "
            "pass it to load_ports."
        )
    return Format(units={"distance": unit}, carrier_hz=carrier_hz).wavelengths(values)


def _refuse_numbered_header(sheet: Sheet) -> None:
    first, *others = (
        [x.strip() for x in row if x.strip()] for row in first_rows(sheet, _SAMPLED_ROWS)
    )
    is_count = len(first) > 1 and first == [str(k) for k in range(len(first))]
    if is_count and len(others) > 1 and all("." in x for row in others for x in row[:2]):
        raise InputError(
            f"Line {sheet.header_line + 1} is {','.join(first)}, like the header that pandas "
            f"writes. {_NAME_THEM}"
        )


def _check_unnamed(x: Array, z: Array) -> None:
    """Without names, a header of column numbers or a column of row numbers looks like ports."""
    if len(x) > 2 and (x[0], z[0]) == (0, 1) and np.ptp(z[1:]) == 0 and z[1] != 1:
        warn(f"The first port is (0, 1), off the line of the others, like a header. {_NAME_THEM}")
    if len(x) > 2 and x[0] in (0, 1) and (np.diff(x) == 1).all() and (np.diff(z) > 0).all():
        warn(
            f"The ports' first column counts up by 1, like an index, but is read as x. {_NAME_THEM}"
        )
