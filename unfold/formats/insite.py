"""The .paths.p2m files of Remcom's Wireless InSite."""

import math
from collections.abc import Iterator

import numpy as np

from unfold.errors import InputError
from unfold.formats.delimited import Labels, Table

# After a path's number and its count of interactions. Older versions have no phase.
_QUANTITIES = ("power", "phase", "delay", "aoa_zenith", "aoa_azimuth", "aod_zenith", "aod_azimuth")
_NO_PATH = [-math.inf, 0, 0, 90, 0, 90, 0]

_Lines = Iterator[tuple[int, list[str]]]


def read_paths(text: str) -> Table:
    """A row for each path, with the receiver as its channel. Power is in dBm."""
    lines: _Lines = (
        (number, line.split())
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip() and not line.lstrip().startswith("#")
    )
    rows, receivers, places, numbers, widths = [], list[str](), [], [], set()
    for place in range(_counts(lines, 1, "the number of receivers")[0]):
        receiver, paths = _counts(lines, 2, "a receiver's number and its number of paths")
        receivers.append(str(receiver))
        if paths:
            _numbers(lines, (3,), "a receiver's power, mean delay and delay spread")
        for _ in range(max(paths, 1)):
            line, cells = _numbers(lines, (8, 9), "a path") if paths else (0, [0, 0, *_NO_PATH])
            rows.append(cells[2:] if len(cells) == 9 else [cells[2], 0, *cells[3:]])
            places.append(place)
            numbers.append(line)
            if paths:
                widths.add(len(cells))
                _next(lines, "a path's interactions")
                for _ in range(int(cells[1]) + 2):
                    _numbers(lines, (3,), "a point of a path")
    if (extra := next(lines, None)) is not None or not rows or len(widths) > 1:
        where = f"Line {extra[0]} follows the last receiver" if extra else "The paths do not match"
        raise InputError(f"{where}. Give one .paths.p2m file, as InSite wrote it.")
    if len(set(receivers)) < len(receivers):
        raise InputError("A receiver appears twice. Give one .paths.p2m file, as InSite wrote it.")
    columns = dict(zip(_QUANTITIES, np.array(rows, float).T, strict=True))
    if widths == {8}:
        del columns["phase"]
    return Table(columns, {"channel": Labels(receivers, np.array(places))}, np.array(numbers))


def _next(lines: _Lines, wanted: str) -> tuple[int, list[str]]:
    found = next(lines, None)
    if found is None:
        raise InputError(f"The file ends where {wanted} should be. Copy it again, whole.")
    return found


def _numbers(lines: _Lines, widths: tuple[int, ...], wanted: str) -> tuple[int, list[float]]:
    line, cells = _next(lines, wanted)
    try:
        values = [float(cell) for cell in cells]
    except ValueError:
        values = []
    if len(values) not in widths or (len(values) > 3 and not values[1].is_integer()):
        raise InputError(f"Line {line} is not {wanted}. Give the .paths.p2m file, unedited.")
    return line, values


def _counts(lines: _Lines, width: int, wanted: str) -> list[int]:
    line, values = _numbers(lines, (width,), wanted)
    if not all(x.is_integer() and x >= 0 for x in values):
        raise InputError(f"Line {line} is not {wanted}. Give the .paths.p2m file, unedited.")
    return [int(x) for x in values]
