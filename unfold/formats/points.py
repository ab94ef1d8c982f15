"""Points from a file: ports, or a polygon's corners."""

from pathlib import Path
from typing import Any

import numpy as np

from unfold.errors import InputError, naming_file
from unfold.formats.archives import read_archive
from unfold.formats.delimited import read_table, read_text, without_header


def read_points(path: Any) -> list[list[float]]:
    """[[x, z], ...] from a table of two columns, or the array `port_positions` or `ports`."""
    file = Path(str(path)).expanduser()
    with naming_file(file, "port"):
        if file.suffix.lower() in (".npz", ".mat"):
            arrays = read_archive(file)
            points = arrays.get("port_positions", arrays.get("ports", np.empty(0)))
        else:
            sheet = without_header(read_text(file), (0, 1))
            sheet = sheet._replace(names=["", ""])
            points = np.column_stack(
                list(read_table(sheet, {"x": 0, "z": 1}, {}, ()).numbers.values())
            )
        if points.shape[1:] != (2,):
            raise InputError("It needs port_positions, [ports, 2]: x and z in wavelengths.")
    return list(points.tolist())
