"""Ports from a file."""

import re
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from unfold.errors import InputError, naming_file, warn
from unfold.formats.archives import read_archive
from unfold.formats.conventions import Format, unit_in
from unfold.formats.delimited import (
    Sheet,
    first_rows,
    header_above,
    read_table,
    read_text,
    with_header,
    without_header,
)

_LENGTHS = (None, "wavelengths", "m", "cm", "mm")
_SUMMARY = re.compile(r'^"?(total|sum|mean|average)"?[\s,;|]+[-+.\d]', re.I | re.M)


def load_ports(path: str | PathLike[str], carrier_hz: float | None = None) -> list[list[float]]:
    """[[x, z], ...] in wavelengths, from a table or the array `port_positions` or `ports`.

    A table has the columns x and z, or x alone for a line. A unit in its header, as in x_mm,
    needs `carrier_hz`.
    """
    file = Path(str(path)).expanduser()
    with naming_file(file, "port"):
        if file.suffix.lower() not in (".npz", ".mat"):
            return list(_from_table(read_text(file), carrier_hz).tolist())
        arrays = read_archive(file)
        points = arrays.get("port_positions", arrays.get("ports", np.empty(0)))
        if points.shape[1:] != (2,) and points.size == max(points.shape, default=0) > 1:
            points = np.column_stack([points.ravel(), np.zeros(points.size)])
        if points.shape[1:] != (2,):
            raise InputError("It needs port_positions, [ports, 2]: x and z in wavelengths.")
    return list(points.tolist())


def with_files_read(ports: Any, carrier_hz: float | None = None) -> Any:
    """The key `ports`, with the points in the place of any file's name."""
    if isinstance(ports, dict):
        return {side: with_files_read(each, carrier_hz) for side, each in ports.items()}
    return load_ports(ports, carrier_hz) if isinstance(ports, str | PathLike) else ports


def _axes(names: list[str]) -> dict[str, int]:
    bases = [re.sub(r"^pos(ition)?_?|_?pos(ition)?$", "", unit_in(name)[0]) for name in names]
    if doubled := [axis for axis in "xyz" if bases.count(axis) > 1]:
        raise InputError(f"The column {doubled[0]} appears twice. Remove one.")
    return {axis: bases.index(axis) for axis in "xzy" if axis in bases}


def _header(text: str) -> Sheet | None:
    """A row that names x and z; or else x and y; or else x alone."""
    for wanted in ("xz", "xy", "x"):
        try:
            return with_header(text, lambda names: [x for x in wanted if x not in _axes(names)], "")  # noqa: B023
        except InputError as error:
            if "twice" in str(error):
                raise
    return None


def _from_table(text: str, carrier_hz: float | None) -> Any:
    if summary := _SUMMARY.search(text):
        line = text.count("\n", 0, summary.start(1)) + 1
        raise InputError(f"Line {line} is a {summary[1]}, and no port. Remove it.")
    sheet = _header(text)
    if sheet is None:
        sheet, places = without_header(text, (0, 1)), {"x": 0, "z": 1}
        names, sheet = header_above(sheet), sheet._replace(names=["", ""])
    else:
        names, places = sheet.names, _axes(sheet.names)
        if any(";" in cell for row in first_rows(sheet, 3) for cell in row) or len(names) == 1:
            sheet = sheet._replace(delimiter=";")  # so that a comma is a decimal mark
    columns = read_table(sheet, places, {}, ()).numbers
    if not all(np.isfinite(x).all() for x in columns.values()):
        raise InputError("A port's position is infinite. Remove that row.")
    if not any(sheet.names):
        _check_unnamed(sheet, columns)
    columns = {
        axis: _in_wavelengths(x, names[places[axis]], carrier_hz) for axis, x in columns.items()
    }
    if "z" in columns and np.ptp(columns.get("y", 0)) > 0:
        raise InputError("y varies, but a panel lies in the x-z plane. Give its own x and z.")
    return np.column_stack([columns["x"], columns.get("z", columns.get("y", 0 * columns["x"]))])


def _in_wavelengths(values: Any, name: str, carrier_hz: float | None) -> Any:
    unit = unit_in(name)[1]
    if unit not in _LENGTHS:
        raise InputError(f"{name} is no length. Give x and z in wavelengths, m, cm or mm.")
    if unit in (None, "wavelengths"):
        return values
    if carrier_hz is None:
        raise InputError(
            f"{name} is in {unit}, which needs the carrier. Set channels.format.carrier_hz, or "
            "pass it to load_ports."
        )
    return Format(units={"distance": unit}, carrier_hz=carrier_hz).wavelengths(values)


def _check_unnamed(sheet: Sheet, columns: dict[str, Any]) -> None:
    """Without names, a header of column numbers or a column of row numbers looks like ports."""
    (first, *others), x, z = first_rows(sheet, 20), columns["x"], columns["z"]
    fix = "Name the columns x and z in the first row."
    if [cell.strip() for cell in first] == ["0", "1"] and len(others) > 1:
        if all("." in cell for row in others for cell in row):
            raise InputError(
                f"Line {sheet.header_line + 1} is 0,1, like the header that pandas writes. {fix}"
            )
        if np.ptp(z[1:]) == 0 and z[1] != 1:
            warn(f"The first port is (0, 1), off the line of the others, like a header. {fix}")
    if len(x) > 2 and x[0] in (0, 1) and (np.diff(x) == 1).all() and (np.diff(z) > 0).all():
        warn(f"The ports' first column counts up by 1, like an index, but is read as x. {fix}")
