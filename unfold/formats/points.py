"""Ports from a file."""

from pathlib import Path
from typing import Any

import numpy as np

from unfold.errors import InputError, naming_file
from unfold.formats.archives import read_archive
from unfold.formats.delimited import read_table, read_text, with_header, without_header


def read_points(path: Any) -> list[list[float]]:
    """[[x, z], ...] from a table of x and z, or the array `port_positions` or `ports`."""
    file = Path(str(path)).expanduser()
    with naming_file(file, "port"):
        if file.suffix.lower() in (".npz", ".mat"):
            arrays = read_archive(file)
            points = arrays.get("port_positions", arrays.get("ports", np.empty(0)))
        else:
            points = _from_table(read_text(file))
        if points.shape[1:] != (2,):
            raise InputError("It needs port_positions, [ports, 2]: x and z in wavelengths.")
    return list(points.tolist())


def _from_table(text: str) -> Any:
    """By the columns' names, or else from exactly two columns."""
    try:
        sheet = with_header(text, lambda names: [x for x in "xz" if x not in names], "")
        places = {name: sheet.names.index(name) for name in "xzy" if name in sheet.names}
    except InputError:
        sheet, places = without_header(text, (0, 1))._replace(names=["", ""]), {"x": 0, "z": 1}
    columns = read_table(sheet, places, {}, ()).numbers
    if np.ptp(columns.get("y", 0)) > 0:
        raise InputError("y varies, but a panel lies in the x-z plane. Give its own x and z.")
    return np.column_stack([columns["x"], columns["z"]])
