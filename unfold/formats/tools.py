"""The files of simulators, by name. Each reader yields named columns and the tool's conventions.

docs/channel-files.md says against which source each was checked.
"""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unfold.errors import InputError, naming_file, warn
from unfold.formats.archives import Arrays, read_archive
from unfold.formats.conventions import Format
from unfold.formats.delimited import Labels, first_rows, without_header
from unfold.formats.links import PHYSICAL, listing_of_links, numbers_in, words_by_line
from unfold.formats.qd import is_qd, read_qd
from unfold.formats.rays import ANGLES
from unfold.formats.stacks import contents_of, listing_of_arrays, table_of
from unfold.formats.tables import Listing, listing_of_text

_PATH = ("delay", "power", "phase")
_AZIMUTH_FIRST = ("aod_azimuth", "aod_zenith", "aoa_azimuth", "aoa_zenith")
_DBM_AT_1_UV_PER_M = -77.216  # what an isotropic antenna takes from that field at 1 MHz
_DBM_OF_ONE = {"mw": 0, "w": 30, "kw": 60, "dbm": 0, "dbw": 30}  # of 1 W, or of 0 dBW
_DIPOLE_DBI = 2.15
_DEEPMIMO_ROWS = (
    "phase",
    "delay",
    "power",
    "aoa_azimuth",
    "aoa_zenith",
    "aod_azimuth",
    "aod_zenith",
)
_NYUSIM_HEADER = re.compile(
    r"^[^\w\n]*\w+( Run)? Number.*T-R Separation.*Azimuth AoD", re.IGNORECASE | re.MULTILINE
)
_QUADRIGA_LINK = re.compile(r"channel_(\d+)_Coeffs")
_QUADRIGA_ANGLES = dict(zip(_AZIMUTH_FIRST, ("AoD", "EoD", "AoA", "EoA"), strict=True))


def _winprop(text: str, format: Format) -> Listing:
    """A POINT, then a PATH for each ray. The header says which fields a PATH has."""
    header: dict[str, list[str]] = {}
    links: list[list[list[float]]] = []
    places = []
    names: tuple[str, ...] = (*_PATH, *_AZIMUTH_FIRST)
    for line, (keyword, *cells) in words_by_line(text):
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
                numbers_in(line, cells[:2] + rest[: len(names) - 2], len(names), "a path")
            )
            places.append(line)
    megahertz = (
        numbers_in(1, header.get("FREQUENCY", []), 1, "followed by a FREQUENCY")[0] if places else 1
    )
    usual: dict[str, Any] = {"arrival": "physical", "phase_lag": "file" in format.phases}
    units = {"delay": "ns", "power": "db"} | {
        name: "rad" for name in names if name not in ("delay", "power")
    }
    format = _with_tx_power(format, _winprop_dbm(header.get("POWER", [])))
    listing = listing_of_links(links, places, names, format.with_defaults(units, **usual))
    listing.table.numbers["power"] += _DBM_AT_1_UV_PER_M - 20 * math.log10(megahertz)
    return listing


def _winprop_dbm(cells: list[str]) -> float | None:
    """From the header's POWER, such as 10.000 W OutputPower. ERP counts from a dipole's gain."""
    try:
        value, unit = float(cells[0]), cells[1].lower()
        dbm = _DBM_OF_ONE[unit] + (value if unit.startswith("db") else 10 * math.log10(value))
    except (IndexError, KeyError, ValueError):
        return None
    return dbm + (_DIPOLE_DBI if "ERP" in cells else 0)


def _with_tx_power(format: Format, stated: float | None) -> Format:
    """With the transmit power that the tool has stated. The user's own comes first."""
    given = format.tx_power_dbm
    if given is not None and stated is not None and abs(given - stated) > 0.01:
        warn(
            f"The transmit power is taken as {given:g} dBm, as channels.format.tx_power_dbm says, "
            f"and not as {format.tool}'s {stated:g} dBm."
        )
    return format.with_defaults({}, tx_power_dbm=stated)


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
    numbered: dict[str, Any] = {name: k for k, name in enumerate(order, 1) if name}
    if "channel" in numbered:
        numbered["channel"] = [1, 2]  # the run's number, and its distance
    numbered["user"] = None
    return format.with_defaults(
        {"delay": "ns", "phase": "rad", "power": power},
        columns=numbered,
        elevation=True,
        **PHYSICAL,
    )


def _nyusim_text(text: str, format: Format) -> Listing:
    cells = first_rows(without_header(text, range(7)), 1)[0]
    format = _nyusim_format(len([x for x in cells if x.strip()]), format)
    return _from_nyusim(listing_of_text(text, format))


def _nyusim_arrays(arrays: Arrays, format: Format) -> Listing:
    matrix = arrays.get("DirPDPInfo", max(arrays.values(), key=np.size, default=np.empty(0)))
    format = _nyusim_format(matrix.shape[-1], format)
    return _from_nyusim(listing_of_arrays({"DirPDPInfo": matrix}, format))


def _from_nyusim(listing: Listing) -> Listing:
    """With our azimuths, and a link for each run even where files were joined."""
    numbers, ids = listing.table.numbers, listing.table.labels["channel"]
    for name in ("aod_azimuth", "aoa_azimuth"):  # NYUSIM counts them from +y towards +x
        turn = 360 if listing.format.unit(name, "deg") == "deg" else 2 * math.pi
        numbers[name] = (turn / 4 - numbers[name]) % turn
    for k, text in enumerate(ids.texts):  # a damaged distance would cut its run in two
        if not re.fullmatch(r"[-+.,/\deE]+", text):
            line = listing.table.lines[np.argmax(ids.rows == k)]
            raise InputError(
                f"{listing.table.place} {line} has {text!r} for its run and distance. Write plain "
                "numbers."
            )
    is_first = np.diff(ids.rows, prepend=-1) != 0
    runs = [ids.texts[k].partition("/")[0] for k in ids.rows[is_first]]
    if len(set(runs)) < len(runs):
        warn(
            f"The {len(set(runs))} run numbers repeat, as in files that were joined. Each of the "
            f"{len(runs)} blocks of rows is read as a link, and they are numbered from 1."
        )
        runs = [str(k + 1) for k in range(len(runs))]
    listing.table.labels["channel"] = Labels(runs, np.cumsum(is_first) - 1)
    return listing


def _deepmimo(arrays: Arrays, format: Format) -> Listing:
    """Version 3 has a cell for each receiver, whose field p is [quantities, paths]."""
    name = _deepmimo_cells(arrays)
    if name is None:
        raise InputError(
            f"It needs the cells channels and the array rx_locs, and has {contents_of(arrays)}. "
            "Give a BS1_UE_0-1024.mat of version 3. For version 4, use from_deepmimo."
        )
    if name != "channels.p":
        warn("Of the scenario's four polarisations, only VV is read.")
    rays, receivers = arrays[name], len(arrays["rx_locs"])
    if not rays.size:
        raise InputError("No receiver has a path. Give another of the scenario's files.")
    rays = rays[None] if receivers == 1 else rays  # axes of length 1 were dropped
    rays = rays[..., None] if rays.ndim == 2 else rays
    if rays.ndim != 3 or len(rays) != receivers or rays.shape[1] < len(_DEEPMIMO_ROWS):
        raise InputError(
            f"{name} is {list(arrays[name].shape)} for {receivers} receivers. Each needs a matrix "
            "of 7 or more quantities by paths, as DeepMIMO writes it."
        )
    columns = {quantity: row for row, quantity in enumerate(_DEEPMIMO_ROWS, 1)}
    format = format.with_defaults({"power": "db"}, columns=columns, **PHYSICAL)
    return listing_of_arrays({name: rays.swapaxes(1, 2)}, format)


def _deepmimo_cells(arrays: Arrays) -> str | None:
    names = (name for name in ("channels.p", "channels_VV.p") if name in arrays)
    return next(names, None) if "rx_locs" in arrays else None


def _deepmimo_dbm(file: Path) -> float | None:
    """The transmit power stands in the scenario's params.mat."""
    if not (params := file.with_name("params.mat")).is_file():
        return None
    with naming_file(params, "parameter"):
        power = read_archive(params).get("transmit_power", np.empty(0))
    return float(power.real.item()) if power.size == 1 else None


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
        format.with_defaults({"power": "db"}, **PHYSICAL),
        {x: x for x in columns},
    )


def _quadriga(arrays: Arrays, format: Format) -> Listing:
    """What mat_save writes of a channel, in degrees; or a builder's arrays, in radians."""
    format = format.with_defaults({}, elevation=True, **PHYSICAL)
    warn(
        "A QuaDRiGa path is a cluster of sub-paths, and is read as one plane wave. So the channel "
        "changes with an antenna's position otherwise than in QuaDRiGa: no cluster fades."
    )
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
    listing = listing_of_links(links, lines, ("real", "imag", "delay", *_AZIMUTH_FIRST), format)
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
    is_text: Callable[[Any], Any] = lambda _: False
    from_arrays: Callable[[Arrays, Format], Listing] | None = None
    is_arrays: Callable[[Any], Any] = lambda _: False
    lists_received_power: bool = False  # and not path gains
    tx_power_beside: Callable[[Path], float | None] = lambda _: None  # in dBm, from another file
    takes_columns: bool = False  # whether the user may name its quantities


_TOOLS = {
    "qd": Tool(read_qd, is_qd),
    "winprop": Tool(
        _winprop,
        lambda text: re.search(r"^POINT(_PLANE)? .*\s+PATH ", text[:1_000_000], re.M),
        lists_received_power=True,
    ),
    "nyusim": Tool(
        _nyusim_text,
        lambda text: _NYUSIM_HEADER.search(text[:10_000]),
        _nyusim_arrays,
        lambda arrays: "DirPDPInfo" in arrays,
        lists_received_power=True,
    ),
    "quadriga": Tool(
        from_arrays=_quadriga, is_arrays=lambda arrays: any(map(_QUADRIGA_LINK.fullmatch, arrays))
    ),
    "raymobtime": Tool(
        from_arrays=_raymobtime,
        is_arrays=lambda arrays: "allEpisodeData" in arrays,
        lists_received_power=True,
    ),
    "deepmimo": Tool(
        from_arrays=_deepmimo,
        is_arrays=_deepmimo_cells,
        lists_received_power=True,
        tx_power_beside=_deepmimo_dbm,
        takes_columns=True,
    ),
}


def listing_by_tool(file: Path, contents: str | Arrays, format: Format) -> Listing | None:
    """By the tool that `format` names, or that has certainly written this.

    None if there is neither.
    """
    is_text = isinstance(contents, str)
    known = (
        name
        for name, x in _TOOLS.items()
        if (x.is_text if is_text else x.is_arrays)(contents)
        and (format.columns is None or x.takes_columns)
    )
    name = format.tool or next(known, None)
    if name is None:
        return None
    tool = _TOOLS[name]
    read: Any = tool.from_text if is_text else tool.from_arrays
    if read is None:
        raise InputError(
            f"{name} writes no {'text' if is_text else 'array'} files. Check channels.format.tool."
        )
    unused = ["axes"] if tool.takes_columns else ["axes", "columns"]
    format.require_applied(f"a file of {name}", unused, format.units or ())
    format = _with_tx_power(replace(format, tool=name), tool.tx_power_beside(file))
    listing: Listing = read(contents, format)
    return listing._replace(is_received=tool.lists_received_power)
