"""The data files of a results folder; docs/commands.md describes them."""

import math
import re
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path

from scipy.constants import speed_of_light
from torch import Tensor

from unfold.errors import InputError, naming_file
from unfold.evaluation.rows import Row
from unfold.files import write_csv
from unfold.formats.archives import Arrays, read_archive
from unfold.formats.delimited import read_records
from unfold.model.model import Model
from unfold.model.parts import Source
from unfold.solvers.solution import Solution

_FIELDS = ("metric", "objective", "feasible", "residual", "iterations", "status")
_TEXTS = {
    *("solver", "scheme", "reference", "metric_name", "shown", "note"),
    *("key", "value", "config", "versions", "machine"),
}
_WHOLE = {"channels", "empty_links", "iteration", "regions", "seed", "groups"}
_SHOWN = ["metric_name", "shown", "metric_mean", "metric_median"]
_SUMMARY = [*_SHOWN, "metric_ci95", "median_low", "median_high", "seconds_per_channel", "note"]
_COLUMNS = {
    "summary": _SUMMARY,
    "sweep": [*_SUMMARY, "gain_mean", "gain_ci95", "key", "value", "config"],
    "convergence": [*_SHOWN, "iteration", "residual_mean"],
    "cdf": ["metric_name", "shown", "feasible_share", "metric", "share"],
    "regions": ["regions", "channel_share", "antenna_share"],
}
_LATER_NUMBERS = ("feasible_", "paired_", "stopped_")  # which earlier releases did not write
_LONGEST_FILE_NAME = 60  # letters, which may take four bytes each


def file_names(labels: Iterable[str]) -> dict[str, str]:
    """For each scheme's files: its label, with _ for what a file's name cannot hold."""
    names = {x: re.sub(r"^\W|[^\w .+()=-]", "_", x)[:_LONGEST_FILE_NAME] for x in labels}
    owners: dict[str, str] = {}
    for label, name in names.items():
        if (other := owners.setdefault(name.casefold(), label)) != label:
            raise InputError(f"{other!r} and {label!r} would name the same file. Rename one.")
    return names


def require_file_names(solvers: Iterable[str]) -> None:
    """A name in `solvers` is its file's name as it stands. Only a scheme's label is adapted."""
    for name in solvers:
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w .+()=-]*", name):
            raise InputError(f"{name!r} cannot name a file. Use letters, digits and underscores.")


def solution_arrays(
    model: Model, solution: Solution, channels: Source, extras: Mapping[str, Tensor]
) -> Arrays:
    """Variables, scores, resources, and the channels' extras and ids."""
    tensors = {
        _saved_as(model, name): x for name, x in (solution.variables or solution.positions).items()
    }
    tensors |= {name: getattr(solution, name) for name in _FIELDS}
    tensors["empty_links"] = channels.empty_links()
    for kind, named in (("resource", solution.resources), ("extra", extras)):
        for name, own in named.items():
            tensors[f"{kind}_{name}" if name in tensors else name] = own
    added = {"violation": solution.violation, "moved": solution.moved}
    added |= {name: getattr(solution, name) for name in ("stationarity", "nmse", "data_share")}
    added |= {f"{side}_ports": indices for side, indices in solution.ports.items()}
    for name, values in added.items():  # a user's own name comes first
        if values is not None:
            tensors[f"solution_{name}" if name in tensors else name] = values
    arrays = {name: values.numpy(force=True) for name, values in tensors.items()}
    return arrays | {f"{kind}_label": values for kind, values in channels.labels.items()}


def _saved_as(model: Model, variable: str) -> str:
    name = model.reader.saved_as(variable)
    return f"variable_{name}" if name in (*_FIELDS, "empty_links") else name


def read_start(path: str | PathLike[str], model: Model) -> Arrays:
    """The variables in a solution file. A system need not find all of its own there."""
    file, names = Path(str(path)).expanduser(), {x: _saved_as(model, x) for x in model.moving}
    with naming_file(file, "start"):
        arrays = read_archive(file)
        missing = [name for name in names.values() if name not in arrays]
        if len(missing) == len(names) or any(x.endswith("_positions") for x in missing):
            raise InputError(f"Lacks {missing[0]}. Give a file from a solutions folder.")
    return {variable: arrays[name] for variable, name in names.items() if name in arrays}


def layout_rows(solution: Solution, carrier_hz: float | None) -> list[Row]:
    """A row for each antenna, as a positioner needs it. With a carrier, it is also in metres."""
    wavelength_m = speed_of_light / carrier_hz if carrier_hz else None
    rows = []
    for array, layouts in solution.positions.items():
        for channel, layout in enumerate(layouts.flatten(1, -2).tolist()):
            for antenna, (x, z) in enumerate(layout):
                row = {"channel": channel, "array": array, "antenna": antenna}
                metres = {"x_m": x * wavelength_m, "z_m": z * wavelength_m} if wavelength_m else {}
                rows.append(row | {"x_wavelengths": x, "z_wavelengths": z} | metres)
    return rows


def write_rows(path: Path, rows: list[Row]) -> None:
    """A CSV table in which a value that does not exist is empty."""
    header = list(dict.fromkeys(name for row in rows for name in row))
    write_csv(path, header, ([row.get(name, "") for name in header] for row in rows))


def read_rows(path: Path) -> list[Row]:
    """The inverse of `write_rows`, also after a spreadsheet has saved the file."""
    with naming_file(path, "results"):
        records = read_records(path, ["solver", *_COLUMNS[path.stem]])
        rows = [
            {name: _value(name, x, line) for name, x in cells.items()} for line, cells in records
        ]
        if any(row.get("shown", "mean") not in ("mean", "median") for row in rows):
            raise InputError("The column shown must say mean or median. Correct it.")
        return rows


def _value(column: str, cell: str, line: int) -> str | float:
    if column == "value" and re.fullmatch(r"-?\d+[.,]\d+", cell):  # as a spreadsheet rewrites it
        return cell.replace(",", ".").rstrip("0").rstrip(".")
    if column in _TEXTS:
        return re.sub(r"^'(?=[=@+-])", "", cell)
    try:
        number = float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-")) if cell else math.nan
    except ValueError:
        if column.startswith(_LATER_NUMBERS) or any(column in x for x in _COLUMNS.values()):
            raise InputError(
                f"Line {line} has {cell[:40]!r} for {column}. Write a number."
            ) from None
        return cell
    if column == "seed" and cell.isdecimal():
        return int(cell)
    return int(number) if column in _WHOLE and number.is_integer() else number
