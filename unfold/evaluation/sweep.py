"""Comparisons at each value of one setting. sweep.csv is the record of the finished points."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from unfold.errors import InputError
from unfold.evaluation.folder import clear_results, require_no_results
from unfold.evaluation.provenance import machine, versions
from unfold.evaluation.redraw import redraw
from unfold.evaluation.results import read_rows, write_rows
from unfold.evaluation.run import Output, trace, write_results
from unfold.evaluation.scoring import Comparison, Run
from unfold.evaluation.summary import Row, summarise
from unfold.files import first_difference, plain, require_folder
from unfold.problems.model import Model
from unfold.problems.shipped.capacity import Capacity
from unfold.problems.shipped.latency import Latency
from unfold.problems.shipped.precoding import Precoding


class Sweep(NamedTuple):
    """`build` makes the comparison for a value. `config` is all else that its numbers depend on."""

    key: str
    values: Sequence[Any]
    build: Callable[[Any], Comparison]
    seed: Callable[[Any], int]
    config: dict[str, Any]
    convergence: bool
    defaults: dict[str, Any]  # stand in for the settings that an older sweep has not recorded


def run_sweep(sweep: Sweep, folder: Path, output: Output) -> Iterator[tuple[Model, list[Row]]]:
    """Solve the points that `folder` lacks, and yield each when it is safely written."""
    names = {_text(value): value for value in sweep.values}
    if len({_folder_name(name).lower() for name in names}) < len(sweep.values):
        raise InputError("sweep.values holds a value twice. Remove one.")
    configs = {}
    for name, value in names.items():  # a bad value then fails before hours are spent
        configs[name] = plain(sweep.config | {"inputs": sweep.build(value).fingerprint()})
    rows = [] if output.overwrite else _finished_rows(folder, configs, sweep)
    courses = []
    if rows and sweep.convergence and (folder / "convergence.csv").is_file():
        finished = {row["value"] for row in rows}
        courses = [row for row in read_rows(folder / "convergence.csv") if row["value"] in finished]
    earlier: dict[str, Run] = {}
    for name in [name for name in names if all(row["value"] != name for row in rows)]:
        comparison, point = sweep.build(names[name]), {"key": sweep.key, "value": name}
        comparison.warm_up()
        require_folder(folder)
        runs = _runs(comparison, earlier, output.progress_bar)
        if output.overwrite and not rows:
            clear_results(folder)
        record: Row = {
            "seed": sweep.seed(names[name]),
            "versions": versions(),
            "machine": machine(),
        }
        record["config"] = json.dumps(configs[name])
        summary = summarise(comparison, runs)
        point_folder = folder / "points" / _folder_name(name)
        write_results(point_folder, comparison, runs, summary, replace(output, overwrite=True))
        if sweep.convergence and (course := trace(comparison, runs)):
            courses += [point | row for row in course]
            write_rows(folder / "convergence.csv", courses)
        rows += [point | row | record for row in summary]
        write_rows(folder / "sweep.csv", rows)
        yield comparison.problem, rows[-len(summary) :]
    if output.figures:
        redraw(folder)


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_text, value))}]"
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _folder_name(text: str) -> str:
    return re.sub(r"[^\w.+-]+", "_", text).strip("_.")[-100:] or "_"


def _finished_rows(folder: Path, configs: dict[str, Any], sweep: Sweep) -> list[Row]:
    if not (folder / "sweep.csv").is_file():
        require_no_results(folder)
        return []
    rows = read_rows(folder / "sweep.csv")
    for row in rows:
        try:
            stored = dict(json.loads(row["config"]))
        except (ValueError, TypeError):
            stored = {}
        expected = configs.get(row["value"], plain(sweep.config) | {"inputs": stored.get("inputs")})
        if difference := first_difference(_upgraded(stored, expected, sweep.defaults), expected):
            raise InputError(
                f"{folder} holds a sweep with {difference}. "
                "Choose another out, or set overwrite=true."
            )
    return rows


def _upgraded(stored: Any, expected: Any, defaults: Any) -> Any:
    """`stored` as it would be recorded now."""
    if not all(isinstance(each, dict) for each in (stored, expected, defaults)):
        return stored
    result = {key: x for key, x in defaults.items() if key in expected} | stored
    result = {key: _upgraded(x, expected.get(key), defaults.get(key)) for key, x in result.items()}
    if "inputs" in result and "csi" not in stored:  # two defaults had values that null now implies
        for group, key, value in (("channels", "normalize", True), ("classical", "rho", 5)):
            if result[group].get(key) == value and expected[group][key] is None:
                result[group] = result[group] | {key: None}
    return result


def _runs(comparison: Comparison, earlier: dict[str, Run], progress_bar: bool) -> dict[str, Run]:
    """A fixed array is solved once in a sweep of the side, which these objectives ignore."""
    problem, runs, kept = dict(vars(comparison.task)), {}, {}
    if type(comparison.task) in (Capacity, Precoding, Latency):
        problem["side"] = None
    inputs = comparison.fingerprint() | {"checkpoint": "", "knowledge": repr(comparison.knowledge)}
    near_field = [link.near_field for link in comparison.channels.links().values()]
    for name, solver in comparison.solvers.items():
        key = repr((name, plain(problem), vars(solver), inputs, near_field))
        runs[name] = earlier.get(key) or comparison.run(name, progress_bar)
        if not solver.bound_to_panel:
            kept[key] = runs[name]
    earlier.clear()
    earlier.update(kept)
    return runs
