"""Measured text in a Markdown page, between `<!-- name -->` and `<!-- end -->`. Linux and macOS."""

import fcntl
import os
import re
from collections.abc import Mapping
from pathlib import Path

from unfold.errors import InputError
from unfold.files import write_text

END = "<!-- end -->"


def replaced(text: str, name: str, content: str) -> str:
    """`text` with `content` between the markers of this name, which stand on lines of their own."""
    start = f"<!-- {name} -->"
    lines = text.split("\n")
    markers = [k for k, line in enumerate(lines) if re.fullmatch("<!-- .* -->", line.strip())]
    words = [lines[k].strip() for k in markers]
    if (count := words.count(start)) != 1:
        raise InputError(f"the line {start} stands {count} times. Put it once, with {END} below.")
    place = words.index(start)
    if words[place + 1 : place + 2] != [END]:
        raise InputError(f"the next marker after {start} is not {END}. Add that line.")
    first, last = markers[place : place + 2]
    return "\n".join([*lines[: first + 1], "", content.strip(), "", *lines[last:]])


def filled(page: Path, contents: Mapping[str, str]) -> str:
    """The page's text with these contents, by their markers' names."""
    text = page.read_text("utf-8")
    try:
        for name, content in contents.items():
            text = replaced(text, name, content)
    except InputError as error:
        raise InputError(f"In {page.name}, {error}") from None
    return text


def fill(page: Path, contents: Mapping[str, str]) -> None:
    """Write them into the page. Processes take turns, so none undoes what another has written."""
    folder = os.open(page.parent, os.O_RDONLY)  # a lock on the page would end with its replacement
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        write_text(page, filled(page, contents))
    finally:
        os.close(folder)
