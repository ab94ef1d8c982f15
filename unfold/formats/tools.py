"""The files of simulators, by name. Each reader yields named columns and the tool's conventions.

docs/channel-files.md says against which source each was checked.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from unfold.errors import InputError, warn
from unfold.formats.archives import Arrays
from unfold.formats.conventions import Format
from unfold.formats.delimited import Labels, Table, first_rows, without_header
from unfold.formats.rays import ANGLES
from unfold.formats.stacks import contents_of, listing_of_arrays, table_of
from unfold.formats.tables import Listing, listing_of_text

_PATH = ("delay", "power", "phase")
_AZIMUTH_FIRST = ("aod_azimuth", "aod_zenith", "aoa_azimuth", "aoa_zenith")
_PHYSICAL: dict[str, Any] = {"arrival": "physical", "phase_lag": False}
_DBM_AT_1_UV_PER_M = -77.216  # what an isotropic antenna takes from that field at 1 MHz
_QUADRIGA_LINK = re.compile(r"channel_(\d+)_Coeffs")
_QUADRIGA_ANGLES = dict(zip(_AZIMUTH_FIRST, ("AoD", "EoD", "AoA", "EoA"), strict=True))


def _listing(
    links: list[list[list[float]]], lines: list[int], names: tuple[str, ...], format: Format
) -> Listing:
    """From each link's rows, and a line for each row."""
    if not lines:
        raise InputError(f"It has no path. Give a file as {format.tool} wrote it.")
    owner = np.repeat(np.arange(len(links)), [len(rows) for rows in links])
    columns = np.array([row for rows in links for row in rows], float).T
    labels = {"channel": Labels([str(k) for k in range(len(links))], owner)}
    table = Table(dict(zip(names, columns, strict=True)), labels, np.array(lines))
    return Listing(table, format, {name: name for name in names})


def _numbers(line: int, cells: list[str], count: int, wanted: str) -> list[float]:
    try:
        values = [float(cell) for cell in cells]
    except ValueError:
        values = []
    if len(values) != count:
        raise InputError(f"Line {line} is not {wanted}. Give the file as the tool wrote it, whole.")
    return values


def _lines(text: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(text.splitlines(), 1):
        if cells := re.findall(r'"[^"]*"|[^\s,;]+', line):
            yield number, cells


def _qd(text: str, format: Format) -> Listing:
    """For each time step a count, and a line each for delay, gain, phase and the four angles."""
    names, lines, links, places = (*_PATH, *ANGLES), _lines(text), [], []
    for line, cells in lines:
        count = int(_numbers(line, cells if cells[0].isdecimal() else [], 1, "a count of paths")[0])
        rows = [
            _numbers(*next(lines, (line + k, [])), count, f"{count} values of {name}")
            for k, name in enumerate(names * bool(count), 1)
        ]
        links.append([list(row) for row in zip(*rows, strict=True)])
        places += [line] * count
    if format.carrier_hz is None and format.phases == "file":
        warn(
            "Q-D's phases lack the carrier's exp(-2 pi j f delay), which ns-3 adds. Set "
            "channels.format.carrier_hz to add it."
        )
    phases = "file" if format.carrier_hz is None else "file+delay"
    return _listing(
        links,
        places,
        names,
        format.with_defaults({"phase": "rad", "power": "db"}, phases=phases, **_PHYSICAL),
    )


def _is_qd(text: str) -> bool:
    rows = [cells for _, (_, cells) in zip(range(64), _lines(text[:200_000]), strict=False)]
    rows = rows[next((k for k, cells in enumerate(rows) if cells != ["0"]), 0) :][:9]
    count = (
        int(rows[0][0]) if len(rows) >= 8 and len(rows[0]) == 1 and rows[0][0].isdecimal() else 0
    )
    return count > 0 and [len(cells) for cells in rows[1:]] == [count] * 7 + [1] * (len(rows) - 8)


def _winprop(text: str, format: Format) -> Listing:
    """A POINT, then a PATH for each ray. The header says which fields a PATH has."""
    header: dict[str, list[str]] = {}
    links: list[list[list[float]]] = []
    places = []
    names: tuple[str, ...] = (*_PATH, *_AZIMUTH_FIRST)
    for line, (keyword, *cells) in _lines(text):
        if keyword in ("POINT", "POINT_PLANE"):
            links.append([])
        elif keyword != "PATH":
            header.setdefault(keyword, cells)
        elif header.get("ANGLES") != ["YES"] or not links:
            raise InputError(
                "Its paths have no angles. Let WinProp write them, in version 2 of .str."
            )
        else:
            names = tuple(
                x
                for x in (*_PATH, *_AZIMUTH_FIRST)
                if x != "phase" or header.get("PHASE") == ["YES"]
            )
            # After the delay and the field come the type, the interactions, and perhaps two ids.
            rest = cells[6 if header.get("POINT_PATH_ID") == ["1"] else 4 :]
            links[-1].append(
                _numbers(line, cells[:2] + rest[: len(names) - 2], len(names), "a path")
            )
            places.append(line)
    megahertz = (
        _numbers(1, header.get("FREQUENCY", []), 1, "followed by a FREQUENCY")[0] if places else 1
    )
    usual: dict[str, Any] = {"arrival": "physical", "phase_lag": "file" in format.phases}
    units = {"delay": "ns", "power": "db"} | {
        name: "rad" for name in names if name not in ("delay", "power")
    }
    listing = _listing(links, places, names, format.with_defaults(units, **usual))
    listing.table.numbers["power"] += _DBM_AT_1_UV_PER_M - 20 * math.log10(megahertz)
    return listing


def _nyusim_format(columns: int, format: Format) -> Format:
    """DirPDPInfo has all runs in dBm, and OmniPDP_Snap one snapshot in mW."""
    layouts: dict[int, tuple[list[str | None], str]] = {
        11: (["channel", None, *_PATH, *_AZIMUTH_FIRST, None, None], "db"),
        7: ([*_PATH, *_AZIMUTH_FIRST], "linear"),
    }
    if columns not in layouts:
        raise InputError(
            f"It has {columns} columns. Give NYUSIM's DirPDPInfo (11) or an OmniPDP_Snap (7)."
        )
    order, power = layouts[columns]
    numbered = {name: k for k, name in enumerate(order, 1) if name} | {"user": None}
    return format.with_defaults(
        {"delay": "ns", "phase": "rad", "power": power},
        columns=numbered,
        elevation=True,
        **_PHYSICAL,
    )


def _nyusim_text(text: str, format: Format) -> Listing:
    cells = first_rows(without_header(text, range(7)), 1)[0]
    return listing_of_text(text, _nyusim_format(len([x for x in cells if x.strip()]), format))


def _nyusim_arrays(arrays: Arrays, format: Format) -> Listing:
    matrix = arrays.get("DirPDPInfo", max(arrays.values(), key=np.size, default=np.empty(0)))
    return listing_of_arrays({"DirPDPInfo": matrix}, _nyusim_format(matrix.shape[-1], format))


def _raymobtime(arrays: Arrays, format: Format) -> Listing:
    """[scenes, receivers, rays, quantities], of which the seventh flags the line of sight."""
    rays = arrays.get("allEpisodeData", np.empty(0))
    if rays.ndim != 4 or rays.shape[-1] < 7:
        raise InputError(
            "It needs allEpisodeData [scenes, receivers, rays, 7 or more], and has "
            f"{contents_of(arrays)}."
        )
    order = ["power", "delay", *ANGLES, None, "phase"][: rays.shape[-1]]
    columns = {name: rays[..., k] for k, name in enumerate(order) if name}
    if "phase" in columns and np.isnan(columns["phase"]).all():
        del columns["phase"]
    return Listing(
        table_of(columns, set()),
        format.with_defaults({"power": "db"}, **_PHYSICAL),
        {x: x for x in columns},
    )


def _quadriga(arrays: Arrays, format: Format) -> Listing:
    """What mat_save writes of a channel, in degrees; or a builder's arrays, in radians."""
    format = format.with_defaults({}, elevation=True, **_PHYSICAL)
    prefixes = sorted(
        name.removesuffix("Coeffs") for name in arrays if _QUADRIGA_LINK.fullmatch(name)
    )
    if not prefixes:
        own = {name.rpartition(".")[2]: x for name, x in arrays.items()}
        columns = _QUADRIGA_ANGLES | {"delay": "taus", "power": "gain" if "gain" in own else "pow"}
        if "file" in format.phases:
            raise InputError(
                "A builder's arrays have no phases. Set channels.format.phases=random, or give "
                "what mat_save writes."
            )
        return listing_of_arrays(
            own, format.with_defaults({"power": "linear"}, columns=columns, angle_unit="rad")
        )
    links = [_quadriga_link(arrays, prefix) for prefix in prefixes]
    lines = list(range(1, sum(map(len, links)) + 1))
    listing = _listing(links, lines, ("real", "imag", "delay", *_AZIMUTH_FIRST), format)
    return listing._replace(table=listing.table._replace(place="Path"))


def _quadriga_link(arrays: Arrays, prefix: str) -> list[list[float]]:
    gains = arrays[f"{prefix}Coeffs"]
    gains = gains.reshape(gains.shape + (1,) * (4 - gains.ndim))
    if gains.shape[:2] != (1, 1):
        raise InputError(
            f"{prefix}Coeffs has several antennas. Simulate with one omni antenna at each end."
        )
    paths, snapshots = np.size(gains, 2), np.size(gains, 3)
    names = [f"{prefix}Delays", *(f"{prefix}par_{name}_cb" for name in _QUADRIGA_ANGLES.values())]
    sizes = [arrays.get(name, np.empty(0)).size for name in names]
    if sizes != [paths * snapshots] + [paths] * 4:
        raise InputError(
            f"{prefix}Coeffs lacks a delay and angles for each path. Save unmerged segments, with "
            "their par."
        )
    if snapshots > 1:
        warn(
            "QuaDRiGa stores angles for a track's initial position alone, so only that snapshot "
            "is read."
        )
    at = int(arrays.get(f"{prefix}Initial_position", np.ones(1)).item()) - 1
    delays, *angles = (arrays[name] for name in names)
    columns = gains.real[0, 0, :, at], gains.imag[0, 0, :, at], delays.reshape(paths, -1)[:, at]
    return list(np.column_stack([*columns, *(x.ravel() for x in angles)]).tolist())


class Tool(NamedTuple):
    """How a tool's text and its arrays are read, and by what they are known for certain."""

    from_text: Callable[[str, Format], Listing] | None = None
    is_text: Callable[[str], Any] = lambda _: False
    from_arrays: Callable[[Arrays, Format], Listing] | None = None
    is_arrays: Callable[[Arrays], Any] = lambda _: False


_TOOLS = {
    "qd": Tool(_qd, _is_qd),
    "winprop": Tool(
        _winprop, lambda text: re.search(r"^POINT(_PLANE)? .*\s+PATH ", text[:1_000_000], re.M)
    ),
    "nyusim": Tool(
        _nyusim_text,
        lambda text: re.match(r"\W*\w+( Run)? Number.*T-R Separation.*Azimuth AoD", text),
        _nyusim_arrays,
        lambda arrays: "DirPDPInfo" in arrays,
    ),
    "quadriga": Tool(
        from_arrays=_quadriga, is_arrays=lambda arrays: any(map(_QUADRIGA_LINK.fullmatch, arrays))
    ),
    "raymobtime": Tool(
        from_arrays=_raymobtime, is_arrays=lambda arrays: "allEpisodeData" in arrays
    ),
}


def listing_by_tool(contents: str | Arrays, format: Format) -> Listing | None:
    """By the tool that `format` names, or that has certainly written this.

    None if there is neither.
    """
    is_text = isinstance(contents, str)
    known = (
        name
        for name, x in _TOOLS.items()
        if (x.is_text(contents) if isinstance(contents, str) else x.is_arrays(contents))
    )
    name = format.tool or (next(known, None) if format.columns is None else None)
    if name is None:
        return None
    read: Any = _TOOLS[name].from_text if is_text else _TOOLS[name].from_arrays
    if read is None:
        raise InputError(
            f"{name} writes no {'text' if is_text else 'array'} files. Check channels.format.tool."
        )
    format.require_applied(f"a file of {name}", ("columns", "axes"), format.units or ())
    return read(contents, replace(format, tool=name))
