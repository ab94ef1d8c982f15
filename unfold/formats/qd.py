"""The output of NIST's Q-D realisation software: qdOutput.json, or one link's Tx0Rx1.txt."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from unfold.errors import InputError, require_count, warn
from unfold.formats.conventions import Format
from unfold.formats.links import PHYSICAL, listing_of_links, numbers_in, words_by_line
from unfold.formats.rays import ANGLES
from unfold.formats.tables import Listing

_QUANTITIES = ("delay", "power", "phase", *ANGLES)
# Releases differ in case and underscores, as in PAA_TX and paaTx. "el" is the zenith.
_KEYS = ("delay", "gain", "phase", "aodel", "aodaz", "aoael", "aoaaz")
_ENDS = ("tx", "paatx", "rx", "paarx")
_BLANKS = re.compile(r"\s*")
_PHASE_ROUNDING = 0.1  # radians, from delays with six digits
_FIX = "Give qdOutput.json as Q-D wrote it, whole."


class _Link(NamedTuple):
    """From one phased array of a node to one of another node."""

    tx: int
    tx_array: int
    rx: int
    rx_array: int
    line: int
    steps: list[list[list[float]]]  # each time step's paths, as rows of `_QUANTITIES`


def read_qd(text: str, format: Format) -> Listing:
    """A channel for each link and time step."""
    format.require_applied("Q-D's path gains", ["tx_power_dbm"], format.units or ())
    listing = _of_json(text, format) if _is_json(text) else _of_text(text, format)
    usual = PHYSICAL | _phase_keys(listing)
    return listing._replace(format=format.with_defaults({"phase": "rad", "power": "db"}, **usual))


def is_qd(text: str) -> bool:
    """Whether only Q-D can have written this."""
    if _is_json(text):
        return True
    rows = [cells for _, (_, cells) in zip(range(64), words_by_line(text[:200_000]), strict=False)]
    rows = rows[next((k for k, cells in enumerate(rows) if cells != ["0"]), 0) :][:9]
    count = (
        int(rows[0][0]) if len(rows) >= 8 and len(rows[0]) == 1 and rows[0][0].isdecimal() else 0
    )
    return count > 0 and [len(cells) for cells in rows[1:]] == [count] * 7 + [1] * (len(rows) - 8)


def _is_json(text: str) -> bool:
    return re.match(r"[\s\[]*\{", text) is not None


def _phase_keys(listing: Listing) -> dict[str, Any]:
    """Q-D writes a multiple of pi for a specular path, and a random phase for a diffuse one.

    With enablePhaseOutput=1 it adds +2 pi f delay to the former, so that the phase is a lag.
    """
    format, paths = listing.format, listing.table.numbers
    if "file" not in format.phases:
        return {}
    if format.carrier_hz is None:
        warn(
            "Q-D's phases lack the carrier's exp(-2 pi j f delay), or have it with the other sign "
            "if enablePhaseOutput was 1. Set channels.format.carrier_hz, and either is corrected."
        )
        return {"phase_lag": bool(format.phase_lag)}  # without the carrier, either may be right
    carrier = 2 * np.pi * format.carrier_hz * paths["delay"]
    with np.errstate(all="ignore"):  # absurd values are refused later, with their line
        sizes = 10 ** (paths["power"] / 20)
        fit_with, fit_without = (sizes @ np.cos(2 * (paths["phase"] - x)) for x in (carrier, 0))
    # Diffuse paths fit either by chance, with about this standard deviation.
    chance = np.linalg.norm(sizes[np.abs(np.sin(paths["phase"] - carrier)) > _PHASE_ROUNDING])
    if not fit_with > fit_without + chance:
        return {"phases": "file+delay"}
    if format.phases == "file":
        return {"phase_lag": True}
    warn(
        "These phases have the carrier's already, and phases=file+delay applies it again. Drop "
        "channels.format.phases."
    )
    return {}


def _of_text(text: str, format: Format) -> Listing:
    """For each time step a count, and a line each for delay, gain, phase and the four angles."""
    format.require_applied("the file of one link", ["nodes"], format.units or ())
    lines, links, places = words_by_line(text), [], []
    for line, cells in lines:
        count = int(
            numbers_in(line, cells if cells[0].isdecimal() else [], 1, "a count of paths")[0]
        )
        rows = [
            numbers_in(*next(lines, (line + k, [])), count, f"{count} values of {name}")
            for k, name in enumerate(_QUANTITIES * bool(count), 1)
        ]
        links.append([list(row) for row in zip(*rows, strict=True)])
        places += [line] * count
    return listing_of_links(links, places, _QUANTITIES, format)


def _of_json(text: str, format: Format) -> Listing:
    """Ids sort so that time runs fastest, or with `format.users` the receivers do."""
    links = _selected([_link(*each) for each in _objects(text)], format)
    if format.users is not None:
        _require_whole_runs(links, format.users)
    order = "{tx}/{rx}/{step}" if format.users is None else "{tx}/{step}/{rx}"
    steps: dict[str, list[list[float]]] = {}
    lines = []
    for link in links:
        ends = {"tx": f"tx{link.tx}.{link.tx_array}", "rx": f"rx{link.rx}.{link.rx_array}"}
        for step, paths in enumerate(link.steps):
            name = order.format(**ends, step=f"step{step}")
            if name in steps:
                raise InputError(f"Line {link.line} repeats {ends['tx']}/{ends['rx']}. {_FIX}")
            steps[name] = paths
            lines += [link.line] * len(paths)
    if (format.users or 1) > 1 and "rx_array" not in (format.nodes or ()):
        _require_one_array_each(links)
    return listing_of_links(list(steps.values()), lines, _QUANTITIES, format, list(steps))


def _objects(text: str) -> Iterator[tuple[int, Any]]:
    """Q-D writes one a line. An editor may have indented them, or made them one list."""
    decoder, start, line = json.JSONDecoder(parse_constant=lambda _: None), 0, 1  # NaN is no number
    text = text.rstrip()
    while start < len(text):
        first = _BLANKS.match(text, start).end()  # type: ignore[union-attr]
        line += text.count("\n", start, first)
        try:
            found, start = decoder.raw_decode(text, first)
        except (ValueError, RecursionError) as error:
            raise InputError(f"Line {getattr(error, 'lineno', line)} is not JSON. {_FIX}") from None
        yield from ((line, each) for each in (found if isinstance(found, list) else [found]))
        line += text.count("\n", first, start)


def _link(line: int, found: Any) -> _Link:
    fields = found.items() if isinstance(found, dict) else ()
    named = {key.lower().replace("_", ""): value for key, value in fields}
    if missing := [key for key in (*_ENDS, *_KEYS) if key not in named]:
        raise InputError(
            f"Line {line} lacks {', '.join(missing)}. The only JSON that is read is Q-D's "
            "qdOutput.json. Save other paths as a table."
        )
    if "target" in named:
        raise InputError(f"It has only the paths by way of sensing targets. {_FIX}")
    if not all(re.fullmatch(r"\d+(\.0)?", str(named[key])) for key in _ENDS):
        raise InputError(f"Line {line} does not count its nodes and arrays from 0. {_FIX}")
    try:
        by_step = zip(*(named[key] for key in _KEYS), strict=True)
        steps = [[list(map(float, row)) for row in zip(*x, strict=True)] for x in by_step]
    except (TypeError, ValueError):
        steps = []
    if not steps:
        raise InputError(
            f"Line {line} does not list, for each time step, a number for each path's delay, gain, "
            f"phase and angles. {_FIX}"
        )
    tx, tx_array, rx, rx_array = (int(float(named[key])) for key in _ENDS)
    return _Link(tx, tx_array, rx, rx_array, line, steps)


def _selected(links: list[_Link], format: Format) -> list[_Link]:
    for end in format.nodes or ():
        wanted, present = format.nodes_at(end), {getattr(link, end) for link in links}
        if absent := sorted(set(wanted) - present):
            raise InputError(
                f"No link has {end} {absent[0]}. Choose channels.format.nodes.{end} from "
                f"{sorted(present)}."
            )
        links = [link for link in links if getattr(link, end) in wanted]
    pairs = {(link.tx, link.rx) for link in links}
    if any((rx, tx) in pairs for tx, rx in pairs):
        warn(
            "Q-D lists each pair of nodes in both directions, and both are read. For the links "
            "from node 0, give channels.format.nodes the key tx:0."
        )
    return links


def _require_whole_runs(links: list[_Link], users: Any) -> None:
    """Otherwise the users of one channel would hear different transmitters, or at other times."""
    for (node, _), count in Counter((link.tx, link.tx_array) for link in links).items():
        if count % require_count("users", users):
            raise InputError(
                f"Node {node} sends to {count} receivers, which do not make channels of {users}. "
                "Choose them with channels.format.nodes, as in {tx:0,rx:[1,2]}."
            )
    if users > 1 and len({len(link.steps) for link in links}) > 1:
        raise InputError(f"The links differ in their number of time steps. {_FIX}")


def _require_one_array_each(links: list[_Link]) -> None:
    """A node's arrays are one receiver's, unless the user has listed them as several."""
    for (_, _, node), count in Counter((x.tx, x.tx_array, x.rx) for x in links).items():
        if count > 1:
            raise InputError(
                f"Node {node} receives with {count} arrays, which would be {count} users. Give "
                "channels.format.nodes the key rx_array:0, or list the arrays if that is meant."
            )
