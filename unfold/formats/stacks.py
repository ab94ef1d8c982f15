"""Lists of paths in array files: one matrix, one stack of them, or an array for each quantity."""

import math
from collections.abc import Mapping

import numpy as np

from unfold.errors import InputError, suggest
from unfold.formats.archives import Arrays
from unfold.formats.columns import is_id, looks_for_ids, require_listed, stated_columns
from unfold.formats.conventions import Array, Format, with_named_units
from unfold.formats.delimited import Labels, Table, column_name
from unfold.formats.rays import ANGLES
from unfold.formats.tables import Listing, look_at_suspects, with_joined_ids

_SHOWN_NAMES = 20


def lists_paths(format: Format) -> bool:
    """Whether the columns are described as a table's are, and not as the paper's arrays."""
    return not isinstance(format.columns, Mapping | None) or any(
        str(name).startswith(ANGLES) for name in format.columns or {}
    )


def contents_of(arrays: Arrays) -> str:
    """For a message."""
    names = [f"{name} {list(x.shape)}" for name, x in arrays.items()]
    return (
        ", ".join(names[:_SHOWN_NAMES] + ["..."] * (len(names) > _SHOWN_NAMES))
        or "no numeric array"
    )


def named(arrays: Arrays, name: str) -> Array:
    """The array of this name."""
    if name not in arrays:
        raise InputError(
            f"Unknown variable {name!r}. "
            f"{suggest(name, list(arrays), f'It has {contents_of(arrays)}.')}"
        )
    return arrays[name]


def listing_of_arrays(arrays: Arrays, format: Format) -> Listing:
    """Each quantity is [..., paths], and its other axes count the links, unless it has an id."""
    given = dict(format.columns) if isinstance(format.columns, Mapping) else {}
    gains = given.pop("gains", None)
    stated = stated_columns(Format(given) if given else format)
    stated = {name: place for name, place in stated.items() if place is not None}
    numbers = [place for place in stated.values() if isinstance(place, int)]
    matrix = only_array(arrays, format, max(numbers), is_list=not given) if numbers else np.empty(0)

    def values_of(place: str | int) -> Array:
        if isinstance(place, int):
            return matrix[..., place - 1]
        values = named(arrays, place)
        values = values.ravel() if values.ndim == 2 and 1 in values.shape else values
        return np.moveaxis(values, 0, -1) if format.axes == "channels_last" else values

    columns = {name: values_of(place) for name, place in stated.items() if place}
    if gains is not None:
        values = values_of(gains)
        is_complex = np.iscomplexobj(values) or not format.unit("power", "")
        columns |= {"real": values.real, "imag": values.imag} if is_complex else {"power": values}
    require_listed(columns, format)
    unread = [k for k in range(1, matrix.shape[-1] + 1) if k not in numbers and matrix.ndim == 2]
    suspects = {f"column {k}": k - 1 for k in unread if looks_for_ids(given)}
    others = {name: np.nan_to_num(matrix[:, k].real) for name, k in suspects.items()}
    table = table_of(columns | others, {*filter(is_id, columns), *suspects})
    look_at_suspects(table, suspects)
    shown = {
        name: place if isinstance(place := stated.get(name), str) else name
        for name in table.numbers
    }
    return Listing(
        table, with_named_units(format, {k: column_name(x) for k, x in shown.items()}), shown
    )


def only_array(arrays: Arrays, format: Format, columns: int, is_list: bool) -> Array:
    """The file's one array, with at least this many `columns` along its last axis."""
    large = {name: x for name, x in arrays.items() if x.size > 1 and x.dtype.kind in "biufc"}
    if len(large) != 1:
        raise InputError(
            "Columns by their order need a file with one array, and this has "
            f"{contents_of(large)}. "
            "Save that one alone, or name a variable for each quantity."
        )
    ((name, matrix),) = large.items()
    matrix = np.atleast_2d(matrix.T if format.axes == "channels_last" else matrix)
    listed = len(format.columns or ())
    if matrix.shape[-1] < columns or (is_list and matrix.shape[-1] != listed):
        raise InputError(
            f"{name} is {list(matrix.shape)}, but {max(listed * is_list, columns)} columns are "
            "named for its last axis. "
            "List each, with null to skip one; or set channels.format.axes=channels_last for the "
            "first axis."
        )
    return matrix


def table_of(columns: Mapping[str, Array], ids: set[str]) -> Table:
    """From arrays [..., paths], of which `ids` may also have one value for each link."""
    shape = next(x.shape for name, x in columns.items() if name not in ids)
    numbers, labels = {}, {}
    for name, values in columns.items():
        if name in ids and values.size == math.prod(shape[:-1]) and len(shape) > 1:
            values = np.broadcast_to(values.reshape(*shape[:-1], 1), shape)
        if values.shape != shape or np.iscomplexobj(values) or not values.size:
            raise InputError(
                f"{name} is {values.dtype} {list(values.shape)}. Give real arrays that all are "
                f"{list(shape)}, and complex amplitudes as the quantity gains."
            )
        numbers[name] = values.astype(float).ravel()
    is_named = np.all(
        [~np.isnan(numbers[name]) for name in ids] or [np.ones(math.prod(shape), bool)], 0
    )
    lost = ~is_named & ~np.isnan(numbers.get("power", numbers.get("real", np.nan)))
    if lost.any():
        raise InputError(f"Entry {lost.argmax() + 1} has a path, but NaN for an id. Give it one.")
    if "channel" not in ids:
        numbers["channel"] = np.arange(math.prod(shape[:-1])).repeat(shape[-1])
    for name in [name for name in numbers if name in ids or name == "channel"]:
        distinct, rows = np.unique(numbers.pop(name)[is_named], return_inverse=True)
        labels[name] = Labels([f"{x:.15g}" for x in distinct], rows)
    numbers = {name: x[is_named] for name, x in numbers.items()}
    return with_joined_ids(Table(numbers, labels, is_named.nonzero()[0] + 1, "Entry"))
