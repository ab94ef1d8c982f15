"""Columns from delimited text, as ray tracers, MATLAB and spreadsheets write it."""

import codecs
import csv
import io
import math
import re
import unicodedata
from array import array
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import islice, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from unfold.errors import InputError, warn
from unfold.formats.conventions import unit_in

PART = "+"  # joins an id's name and a number, for each of the columns that make it up
_DELIMITERS = ",;\t| "
_LINES_BEFORE_HEADER = 50
_LARGEST_FILE = 2**30
# What a spreadsheet writes for a formula that has failed, in several languages.
_ERROR_CELL = re.compile(
    r"#(N/[AD]|NV|"
    r"[\N{INVERTED EXCLAMATION MARK}\N{INVERTED QUESTION MARK}]?[^\W\da-z][^\sa-z]*[!?])"
)
_MARKER = re.compile(r"[^\w\s#%]{2,}|<[^>]*>|[^\W\d][\w:=-]*( \d+:?)?")


class Labels(NamedTuple):
    """A column of ids."""

    texts: list[str]  # each once, in the order of appearance
    rows: NDArray[np.int64]  # each row's index into `texts`


class Table(NamedTuple):
    """The wanted columns, and each row's line number."""

    numbers: dict[str, NDArray[np.float64]]
    labels: dict[str, Labels]
    lines: NDArray[np.int64]
    place: str = "Line"  # what `lines` count


class Blocks:
    """Counts the links of a text in which lines without a path stand between them."""

    def __init__(self) -> None:
        self.rows: list[int] = []
        self.count, self.is_marked = 0, False
        self._markers, self._has_gap = 0, False

    def gap(self, is_marker: bool) -> None:
        """A blank line, a comment or a header; or a marker, of which two enclose an empty link."""
        self._markers, self._has_gap = self._markers + is_marker, True

    def path(self) -> None:
        """The next row."""
        if self.rows and self._has_gap:
            self.count, self.is_marked = (
                self.count + max(self._markers, 1),
                self.is_marked or self._markers > 0,
            )
        self.rows.append(self.count)
        self._markers, self._has_gap = 0, False

    def labels(self) -> Labels:
        """A text with a blank line after every row is one link."""
        rows = np.array(self.rows, np.int64)
        if self.count and not self.is_marked:
            is_spaced = self.count == len(rows) - 1
            warn(
                f"Blank lines or comments cut the rows into {self.count + 1} blocks, which are "
                f"read as {'one link' if is_spaced else 'a link each'}. A column channel would "
                "settle that."
            )
            rows *= not is_spaced
        return Labels([str(k) for k in range(rows.max() + 1)], rows)


class Sheet(NamedTuple):
    """Text, and how it is cut into columns."""

    text: str
    delimiter: str
    header_line: int  # rows follow it
    names: list[str]


def read_text(path: Path) -> str:
    """In whichever encoding it has."""
    if path.stat().st_size > _LARGEST_FILE:
        raise InputError("A table is limited to 1 GB. Split it, or use an array file.")
    text = _decode(path.read_bytes())
    if not text or text.isspace():
        raise InputError("The file is empty. Export or copy it again.")
    return text


def with_header(text: str, lacking: Callable[[list[str]], list[str]], fix: str) -> Sheet:
    """The header is the first row of whose names nothing is `lacking`."""
    sheet, missing = find_header(text, lacking)
    if sheet is None:
        raise InputError(f"The header lacks {', '.join(missing)}. {fix}")
    return sheet


def find_header(
    text: str, lacking: Callable[[list[str]], list[str]]
) -> tuple[Sheet | None, list[str]]:
    """The sheet of `with_header`; or None, and what the best row lacks."""
    missing = lacking([])
    for delimiter in _DELIMITERS:
        for line, cells in _rows(text[:100_000], delimiter):
            marked = delimiter == " " and cells[:1] in (["#"], ["%"])
            names = [column_name(cell) for cell in cells[marked:]]
            missing = min(missing, lacking(names), key=len)
            if not missing:
                return Sheet(text, delimiter, line, names), []
            if line > _LINES_BEFORE_HEADER:
                break
    return None, missing


def without_header(text: str, numeric: Collection[int]) -> Sheet:
    """Rows begin with the first that has a number in half of the `numeric` columns."""
    for delimiter in ";\t|, ":  # a comma may be the decimal mark
        for line, cells in _rows(text[:100_000], delimiter):
            found = sum(_has_numbers(cells, k) or _is_error(cells, k) for k in numeric)
            if (
                2 * found >= len(numeric)
                and len(cells) > (len(numeric) > 1)
                and not _is_comment(cells[0])
            ):
                return Sheet(text, delimiter, line - 1, [""] * max(len(cells), max(numeric) + 1))
            if line > _LINES_BEFORE_HEADER:
                break
    raise InputError(
        f"No row has numbers in {max(numeric) + 1} columns. Check the list of columns."
    )


def header_above(sheet: Sheet) -> list[str]:
    """The names in the last line before the rows of a sheet without a header, if they fit.

    Delimiters at the end of either do not count, and nor do blank lines between them. A line of
    units is joined to the names above it.
    """
    width, filled = len(sheet.names), filled_width(next(iter(first_rows(sheet, 1)), []))
    above = []
    for line, cells in _rows(sheet.text[:100_000], sheet.delimiter):
        if line > sheet.header_line:
            break
        if "".join(cells).strip():
            above.append(cells[sheet.delimiter == " " and cells[:1] in (["#"], ["%"]) :])
    units = [column_name(cell).strip("_()[]") for cell in above[-1]] if above else []
    if units and all(unit_in(f"x_({unit})")[1] for unit in units if unit):
        names = above[-2] if len(above) > 1 else []
        above.append(
            [
                f"{x or 'column'} ({unit})" if unit else x
                for x, unit in zip_longest(names, units, fillvalue="")
            ]
        )
    elif not above or filled_width(above[-1]) < filled:
        return sheet.names
    # Between spaces, more names than numbers may be names of several words.
    if sheet.delimiter == " " and not filled <= filled_width(above[-1]) <= width:
        return sheet.names
    return ([column_name(cell) for cell in above[-1]] + [""] * width)[:width]


def filled_width(cells: list[str]) -> int:
    """How many there are, without the empty ones at the end."""
    return max((k for k, cell in enumerate(cells, 1) if cell.strip()), default=0)


def first_rows(sheet: Sheet, count: int) -> list[list[str]]:
    """Their cells."""
    rows = (cells for line, cells in _rows(sheet.text, sheet.delimiter) if line > sheet.header_line)
    return list(islice(filter(lambda cells: "".join(cells).strip(), rows), count))


def read_table(
    sheet: Sheet,
    numeric: Mapping[str, int],
    ids: Mapping[str, int],
    optional: Collection[str],
    in_blocks: bool = False,
    pads: Collection[str] = (),
    may_be_empty: Collection[str] = (),
) -> Table:
    """These columns, by their places. A cell of an `optional` one may be missing or unreadable.

    `in_blocks` makes the blocks of rows the id `channel`. A row that says NaN in all of `pads` has
    NaN throughout. A cell of a column that `may_be_empty` is NaN if it is empty, missing or NaN.
    """
    names, places = sheet.names, {**numeric, **ids}
    for place in places.values():
        if place >= len(names):
            raise InputError(
                f"There is no column {place + 1}, but only {len(names)}. Count from 1."
            )
        if names[place] and names.count(names[place]) > 1:
            raise InputError(f"The column {names[place]} appears twice. Remove one.")
    needed = [k for name, k in places.items() if name not in optional and name not in may_be_empty]
    # Between spaces, an empty cell would move the others.
    is_rigid = sheet.delimiter == " " and all(names) and not may_be_empty
    last = len(names) - 1 if is_rigid else max(needed, default=0)
    parser = _NumberParser({names[numeric[name]] or name for name in may_be_empty})
    wanted = [(k, names[k] or name, name in optional) for name, k in numeric.items()]
    seen: dict[str, dict[str, int]] = {name: {} for name in ids}
    values, indices, lines = array("d"), array("q"), array("q")
    blocks = Blocks()
    for line, cells in _rows(sheet.text, sheet.delimiter):
        if line <= sheet.header_line:
            continue
        if _is_filler(cells, names, wanted[0][0]):
            blocks.gap(is_marker=False)
            continue
        if in_blocks and _MARKER.fullmatch(" ".join(filter(None, map(str.strip, cells)))):
            blocks.gap(is_marker=True)
            continue
        _require_width(cells, names, line, last)
        cells += [""] * (len(names) - len(cells))
        is_padding = bool(pads) and all(
            cells[numeric[name]].strip().lower() == "nan" for name in pads
        )
        if is_padding and any(
            cells[k].strip().lower() == "nan" for name, k in ids.items() if name not in optional
        ):
            continue
        blocks.path()
        values.extend(
            math.nan if is_padding else parser.parse(cells[k], name, line, lenient)
            for k, name, lenient in wanted
        )
        for name, known in seen.items():
            kind = name.partition(PART)[0]
            if not (label := _label(cells[ids[name]])) and name not in optional:
                raise InputError(f"Line {line} has no {kind}. Repeat the id in every row.")
            if _is_error(cells, ids[name]) and name not in optional:
                raise InputError(f"Line {line} has {label!r} for {kind}. Mend that cell.")
            indices.append(known.setdefault(label, len(known)))
        lines.append(line)
    if not lines:
        raise InputError("There are no rows under the header. Add one row per path.")
    numbers = np.frombuffer(values).reshape(len(lines), -1).T
    by_id = zip(seen, np.array(indices, np.int64).reshape(len(lines), len(ids)).T, strict=True)
    return Table(
        dict(zip(numeric, numbers, strict=True)),
        {name: Labels(list(seen[name]), index) for name, index in by_id}
        | ({"channel": blocks.labels()} if in_blocks else {}),
        np.frombuffer(lines, np.int64),
    )


def read_records(path: Path, required: Sequence[str]) -> list[tuple[int, dict[str, str]]]:
    """Each row's line number and its cells by column, for a small table."""
    text, delimiter, header_line, names = with_header(
        read_text(path),
        lambda names: [name for name in required if name not in names],
        "Name the columns in the first row.",
    )
    records = []
    for line, cells in _rows(text, delimiter):
        if line > header_line and not _is_filler(cells, names, names.index(required[0])):
            _require_width(cells, names, line, len(names) - 1)
            record = zip(names, (cell.strip() for cell in cells), strict=False)
            records.append((line, {name: cell for name, cell in record if name}))
    if not records:
        raise InputError("There are no rows under the header. Restore the file.")
    return records


def _require_width(cells: list[str], names: list[str], line: int, last: int) -> None:
    if len(cells) <= last or "".join(cells[len(names) :]).strip():
        raise InputError(
            f"Line {line} has {len(cells)} values for {len(names)} columns. "
            "Give one value per column, with a point for decimals."
        )


def _decode(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("This is a workbook or an archive, not text. Save it as CSV.")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8"):
            raise InputError("The text is cut off or damaged. Save it again as UTF-8.") from None
        # A legacy code page. Another than this one garbles labels, but keeps them apart.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="backslashreplace")
    return re.sub(r"\r\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a\x00")


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        text = text.replace("\t", " ").replace("\xa0", " ")
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error:
        raise InputError(f"Line {reader.line_num} is not CSV. Check its quotes.") from None


def _label(cell: str) -> str:
    """Ids that look the same are the same."""
    return unicodedata.normalize("NFC", " ".join(cell.replace("\N{ZERO WIDTH SPACE}", "").split()))


def column_name(cell: str) -> str:
    """As it is compared: in lower case, with underscores between words."""
    return re.sub(r"[\s-]+", "_", unicodedata.normalize("NFKC", cell).strip().lstrip("#% ").lower())


def _is_filler(cells: list[str], names: list[str], key: int) -> bool:
    """A blank row, a comment, or the header again where files were joined."""
    if not "".join(cells).strip():
        return True
    if _is_comment(cells[0]) and not _has_numbers(cells, key):
        return True
    return len(cells) > key and cells[key][-1:].isalpha() and column_name(cells[key]) == names[key]


def _is_error(cells: list[str], key: int) -> bool:
    return len(cells) > key and _ERROR_CELL.fullmatch(cells[key].strip()) is not None


def _is_comment(cell: str) -> bool:
    return cell.lstrip().startswith(("#", "%")) and not _is_error([cell], 0)


def _has_numbers(cells: list[str], key: int) -> bool:
    return len(cells) > key and re.match(r"\W*(\d|inf)", cells[key], re.IGNORECASE) is not None


class _NumberParser:
    """Reads a decimal point or comma, and refuses a mix of the two."""

    def __init__(self, may_be_empty: Collection[str]) -> None:
        self.marks: set[str] = set()
        self.may_be_empty = may_be_empty

    def parse(self, cell: str, column: str, line: int, lenient: bool) -> float:
        text = cell.strip().replace("\N{MINUS SIGN}", "-")
        if column in self.may_be_empty and text.lower() in ("", "nan"):
            return math.nan
        if lenient:
            try:
                return float(text.replace(",", "."))
            except ValueError:
                return math.nan
        self.marks.update(mark for mark in ".," if mark in text)
        text = text.replace(",", ".")
        try:
            value = math.nan if "_" in text or len(self.marks) > 1 else float(text)
        except ValueError:
            value = math.nan
        if math.isnan(value):
            raise InputError(
                f"Line {line} has {cell.strip()[:40]!r} for {column}. "
                "Write a plain number, with one kind of decimal mark throughout."
            )
        return value
