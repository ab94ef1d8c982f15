"""Tables with one row for each link, and a group of columns for each of its paths."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from unfold.errors import InputError, warn
from unfold.formats.archives import Arrays
from unfold.formats.columns import IDS, require_listed, stated_columns
from unfold.formats.conventions import Format, unit_in, with_named_units
from unfold.formats.delimited import (
    Labels,
    Sheet,
    Table,
    column_name,
    first_rows,
    header_above,
    read_table,
    with_header,
    without_header,
)
from unfold.formats.labels import ranked
from unfold.formats.stacks import only_array, table_of
from unfold.formats.tables import Listing, with_joined_ids

_ANY_PATH = "*"
_Places = dict[str, list[Any]]  # by quantity, a column for each path


def is_wide(format: Format) -> bool:
    """Whether `format.columns` gives a quantity several columns, and it is no id."""
    given = format.columns if isinstance(format.columns, Mapping) else {}
    return any(
        len(place) > 1 if isinstance(place, list | tuple) else _ANY_PATH in str(place)
        for name, place in given.items()
        if name not in IDS
    )


def listing_of_wide_text(text: str, format: Format) -> Listing:
    """The cells of a path that a link does not have are empty, missing, NaN or all 0."""
    stated, stated_ids = _stated(format)
    sheet, names = _sheet(text, stated, stated_ids)
    places = _placed(stated, names)
    ids = {name: _place(x, names) for name, x in stated_ids.items() if x is not None}
    ids = {x: names.index(x) for x in IDS if x in names and x not in stated_ids} | ids
    cells = {_cell(name, k): x for name, each in places.items() for k, x in enumerate(each)}
    table = with_joined_ids(read_table(sheet, cells, ids, (), may_be_empty=cells))
    shown = {name: _without_number(name, [names[k] for k in x]) for name, x in places.items()}
    format = with_named_units(format, shown)
    return Listing(_row_for_each_path(table, places, format), format, shown)


def listing_of_wide_arrays(arrays: Arrays, format: Format) -> Listing:
    """From a file's only matrix, whose columns are given by their numbers."""
    places, ids = _stated(format)
    cells: dict[str, Any] = {name: x for name, x in ids.items() if x is not None}
    id_names = set(cells)
    cells |= {_cell(name, k): x for name, each in places.items() for k, x in enumerate(each)}
    if not all(isinstance(x, int) for x in cells.values()):
        raise InputError("The columns of a matrix have no names. Give their numbers, from 1.")
    matrix = only_array(arrays, format, max(cells.values()), is_list=False)
    matrix = matrix.reshape(-1, 1, matrix.shape[-1])  # a row is a link
    table = table_of({name: matrix[..., x - 1] for name, x in cells.items()}, id_names)
    table = _row_for_each_path(table._replace(place="Row"), places, format)
    return Listing(table, format, {name: name for name in places})


def _cell(quantity: str, path: int) -> str:
    return f"{quantity} of path {path + 1}"


def _stated(format: Format) -> tuple[_Places, dict[str, Any]]:
    """The columns of the paths' quantities and of the ids, by name or by number from 1."""
    given: Any = format.columns
    places: _Places = {}
    for name, each in given.items():
        if name not in IDS and each is not None:
            for place in each if isinstance(each, list | tuple) else [each]:
                for quantity, column in stated_columns(Format({name: place})).items():
                    places.setdefault(quantity, []).append(column)
    require_listed(places, format)
    if any(None in each for each in places.values()):
        raise InputError("A list of columns has null. Give each path a column for each quantity.")
    ids = stated_columns(replace(format, columns={k: x for k, x in given.items() if k in IDS}))
    return places, ids


def _sheet(text: str, stated: _Places, ids: Mapping[str, Any]) -> tuple[Sheet, list[str]]:
    """The sheet, and its columns' names, which are empty if it has no header."""
    columns = [x for each in (*stated.values(), ids.values()) for x in each if x is not None]
    if named := [x for x in columns if isinstance(x, str)]:
        sheet = with_header(
            text,
            lambda names: [x for x in named if not _matches(x, names)][:3],
            "Check channels.format.columns.",
        )
        names = sheet.names
    else:
        sheet = without_header(text, [each[0] - 1 for each in stated.values()])
        sheet = _with_leading_empty_links(sheet)
        sheet = sheet._replace(names=[""] * max(len(sheet.names), *columns))
        names = header_above(sheet)
    return sheet, names


def _with_leading_empty_links(sheet: Sheet) -> Sheet:
    """Rows without a path have too few numbers to be told from a header by those alone."""
    while sheet.header_line > 0:
        earlier = sheet._replace(header_line=sheet.header_line - 1)
        cells = [cell.strip().lower() for cell in first_rows(earlier, 1)[0]]
        if "nan" not in cells and not all(re.fullmatch(r"[-+.,\de]*", x) for x in cells):
            break
        sheet = earlier
    return sheet


def _matches(pattern: str, names: list[str]) -> dict[tuple[int, ...], int]:
    """The columns of this name, by the number that stands for its *."""
    regex = re.escape(column_name(pattern)).replace(re.escape(_ANY_PATH), r"(\d+)")
    found = ((re.fullmatch(regex, name), k) for k, name in enumerate(names))
    return dict(sorted((tuple(map(int, match.groups())), k) for match, k in found if match))


def _place(column: str | int, names: list[str]) -> int:
    return column - 1 if isinstance(column, int) else min(_matches(column, names).values())


def _placed(stated: _Places, names: list[str]) -> _Places:
    """Counted from 0. Names with * must all find the same numbers."""
    places, numbers = {}, {}
    for quantity, columns in stated.items():
        if len(columns) == 1 and _ANY_PATH in str(columns[0]):
            found = numbers[columns[0]] = _matches(columns[0], names)
            places[quantity] = list(found.values())
        else:
            places[quantity] = [_place(column, names) for column in columns]
    every = {number for found in numbers.values() for number in found}
    for pattern, found in numbers.items():
        if lacking := sorted(every - found.keys()):
            name = pattern.replace(_ANY_PATH, "_".join(map(str, lacking[0])), 1)
            raise InputError(f"The header lacks {name}. Give each path all its columns.")
    return places


def _without_number(quantity: str, names: list[str]) -> str:
    """What a quantity's columns are called, such as phase_rad for phase_rad_1 and phase_rad_2."""
    plain = [re.sub(r"_?\d+", "", name).strip("_") for name in names]
    if len({unit_in(name)[1] for name in plain}) > 1:
        raise InputError(f"The columns of {quantity} name different units. Give them all in one.")
    return plain[0] or quantity


def _row_for_each_path(table: Table, places: _Places, format: Format) -> Table:
    size = "power" if "power" in places else "real"
    paths = len(places[size])
    for name, each in places.items():
        if len(each) != paths:
            raise InputError(
                f"{size} has {paths} columns, and {name} has {len(each)}. Give each quantity a "
                "column for each path."
            )
    if len({x for each in places.values() for x in each}) < paths * len(places):
        raise InputError("channels.format.columns names a column twice. Name each once.")
    rows = np.arange(len(table.lines))
    labels = {"channel": Labels([str(k) for k in rows], rows)} | table.labels
    _require_distinct(table._replace(labels=labels))
    numbers = {
        name: np.column_stack([table.numbers[_cell(name, k)] for k in range(paths)])
        for name in places
    }
    is_begun = np.any([np.nan_to_num(x) != 0 for x in numbers.values()], 0)
    if (lost := np.isnan(numbers[size]) & is_begun).any():
        row, path = np.argwhere(lost)[0]
        raise InputError(
            f"{table.place} {table.lines[row]} has no {_cell(size, path)}, but other numbers of "
            "that path. Fill it in, or clear them."
        )
    is_zeros = (numbers[size] == 0) & ~is_begun
    if is_zeros.any() and size == "power" and "db" in format.unit("power", "db"):
        row, path = np.argwhere(is_zeros)[0]
        warn(
            f"{table.place} {table.lines[row]} has only zeros for path {path + 1}. Such cells are "
            "read as padding, and not as a path of 0 dB. Leave them empty, or give a real path a "
            "phase of 360 degrees."
        )
    numbers[size][is_zeros] = np.nan
    if (is_empty := np.isnan(numbers[size]).all(1)).any():
        warn(
            f"{is_empty.sum()} of {len(rows)} rows have no path, the first being "
            f"{table.place.lower()} {table.lines[is_empty.argmax()]}. They are kept as links "
            "without gain, so delete any that is a note."
        )
    return Table(
        {name: x.ravel() for name, x in numbers.items()},
        {name: x._replace(rows=x.rows.repeat(paths)) for name, x in labels.items()},
        table.lines.repeat(paths),
        table.place,
    )


def _require_distinct(table: Table) -> None:
    """Two rows with one id would be summed."""
    ids = [ranked(x, table.labels[x])[1] for x in ("channel", "user") if x in table.labels]
    firsts = np.unique(np.column_stack(ids), axis=0, return_index=True)[1]
    if len(repeated := np.setdiff1d(np.arange(len(table.lines)), firsts)):
        raise InputError(
            f"{table.place} {table.lines[repeated[0]]} repeats an earlier link's id. In "
            "channels.format.columns, name the column user, or join several columns as "
            "{channel:[a,b]}, or number the rows with {channel:null}."
        )
