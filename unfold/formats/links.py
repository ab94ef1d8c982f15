"""What the readers of simulators' files share: lines of numbers, and links made of them."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from unfold.errors import InputError
from unfold.formats.conventions import Format
from unfold.formats.delimited import Labels, Table
from unfold.formats.tables import Listing

PHYSICAL: dict[str, Any] = {"arrival": "physical", "phase_lag": False}


def listing_of_links(
    links: list[list[list[float]]],
    lines: list[int],
    names: tuple[str, ...],
    format: Format,
    ids: list[str] | None = None,
) -> Listing:
    """From each link's rows, and a line for each row. Without `ids`, links count from 0."""
    if not lines:
        raise InputError(f"It has no path. Give a file as {format.tool} wrote it.")
    owner = np.repeat(np.arange(len(links)), [len(rows) for rows in links])
    columns = np.array([row for rows in links for row in rows], float).T
    labels = {"channel": Labels(ids or [str(k) for k in range(len(links))], owner)}
    table = Table(dict(zip(names, columns, strict=True)), labels, np.array(lines))
    return Listing(table, format, {name: name for name in names})


def numbers_in(line: int, cells: list[str], count: int, wanted: str) -> list[float]:
    """Exactly `count` of them. `wanted` says what the line should be."""
    try:
        values = [float(cell) for cell in cells]
    except ValueError:
        values = []
    if len(values) != count:
        raise InputError(f"Line {line} is not {wanted}. Give the file as the tool wrote it, whole.")
    return values


def words_by_line(text: str) -> Iterator[tuple[int, list[str]]]:
    """Each line that is not blank, with its number from 1."""
    for number, line in enumerate(text.splitlines(), 1):
        if cells := re.findall(r'"[^"]*"|[^\s,;]+', line):
            yield number, cells
