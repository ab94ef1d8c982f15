"""Comparisons at each value of one setting. sweep.csv is the record of the finished points."""

import ast
import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from unfold.errors import InputError, warn
from unfold.evaluation.comparison import Comparison
from unfold.evaluation.convergence import convergence_rows
from unfold.evaluation.folder import (
    POINTS,
    PROBES,
    SCHEMES_PROBES,
    SETTINGS,
    replace_results,
    replacing_results,
    require_no_results,
    result_files,
    staging_folder,
)
from unfold.evaluation.plot import Plot
from unfold.evaluation.probes import changed_part, write_probes
from unfold.evaluation.provenance import machine, versions
from unfold.evaluation.redraw import redraw
from unfold.evaluation.results import file_names, read_rows, write_rows
from unfold.evaluation.rows import Row
from unfold.evaluation.run import Output, solved, write_results
from unfold.evaluation.scoring import Case, Timed
from unfold.evaluation.summary import summarise, warn_of_idle_settings
from unfold.files import first_difference, plain, require_folder, write_text
from unfold.model.model import Model
from unfold.problems.capacity import Capacity
from unfold.problems.latency import Latency
from unfold.problems.precoding import Precoding
from unfold.replacement import OVERWRITE_ADVICE, discard

Points = Iterator[tuple[Model, list[Row]]]


class Sweep(NamedTuple):
    """`build` makes the comparison for a value. `config` is all else that its numbers depend on."""

    key: str
    values: Sequence[Any]
    build: Callable[[Any], Comparison]
    seed: Callable[[Any], int]
    config: dict[str, Any]
    convergence: bool
    defaults: dict[str, Any]  # stand in for the settings that an older sweep has not recorded


def run_sweep(sweep: Sweep, folder: Path, output: Output, settings: str) -> Points:
    """Solve the points that `folder` lacks, and yield each when it is safely written.

    A sweep that overwrites grows in the staging folder, and resumes there. The earlier results stay
    until it is complete. The text of the command's `settings` is saved with it.
    """
    names = {_text(value): value for value in sweep.values}
    if len({_folder_name(name).lower() for name in names}) < len(sweep.values):
        raise InputError("sweep.values holds a value twice. Remove one.")
    # A bad value fails here, before hours are spent.
    configs = {name: _config(sweep, sweep.build(value)) for name, value in names.items()}
    is_staged = output.overwrite and bool(result_files(folder))
    target = staging_folder(folder) if is_staged else folder
    rows = _staged_rows(target, sweep) if is_staged else _finished_rows(folder, sweep)
    missing = {name: x for name, x in configs.items() if all(row["value"] != name for row in rows)}
    finished = (_point_folder(target, name) for name in configs.keys() - missing.keys())
    if output.mat and not all(any(each.glob("solutions/*.mat")) for each in finished):
        warn(
            "mat=true adds no files to the finished points. Set overwrite=true to solve them again."
        )
    try:
        yield from _solve_points(sweep, missing, rows, target, output)
    finally:
        if is_staged and not (target / "sweep.csv").is_file():
            discard(target)
    warn_of_idle_settings(read_rows(target / "sweep.csv"))
    write_text(target / SETTINGS, settings)
    Plot.stored_in(target).updated(output.plot).store_in(target)
    if output.figures:
        redraw(target)
    if is_staged:
        replace_results(folder)


def _config(sweep: Sweep, comparison: Comparison) -> Any:
    file_names(comparison.schemes)  # two that collide are refused before anything is solved
    return plain(sweep.config | {"inputs": comparison.fingerprint()})


def _solve_points(
    sweep: Sweep, configs: dict[str, Any], rows: list[Row], folder: Path, output: Output
) -> Points:
    """Those of `configs`, which join the finished `rows`."""
    courses = []
    if rows and sweep.convergence and (folder / "convergence.csv").is_file():
        finished = {row["value"] for row in rows}
        courses = [row for row in read_rows(folder / "convergence.csv") if row["value"] in finished]
    fixed_arrays: dict[str, Timed] = {}
    for name, config in configs.items():
        value = _value(name, sweep)
        comparison, point = sweep.build(value), {"key": sweep.key, "value": name}
        comparison.warm_up()
        require_folder(folder)
        runs = _runs(comparison, sweep.key, fixed_arrays, output.progress_bar)
        record: Row = {"seed": sweep.seed(value), "versions": versions(), "machine": machine()}
        record["config"] = json.dumps(config)
        summary, results = summarise(comparison, runs), solved(comparison, runs)
        with replacing_results(_point_folder(folder, name)) as point_folder:
            for file, case in _probed(comparison).items():
                own = [x for x in results.values() if x.model.task is case.task]
                write_probes(point_folder / file, case, [x.solution for x in own])
            write_results(point_folder, comparison, runs, summary, output)
        if sweep.convergence and (course := convergence_rows(comparison, results)):
            courses += [point | row for row in course]
            write_rows(folder / "convergence.csv", courses)
        rows = rows + [point | row | record for row in summary]
        write_rows(folder / "sweep.csv", rows)
        yield comparison.shared.model, rows[-len(summary) :]


def _probed(comparison: Comparison) -> dict[str, Case]:
    """Each task of the comparison, by the name of the file that has its probes."""
    cases, names = {PROBES: comparison.shared}, file_names(comparison.schemes)
    for label, scheme in comparison.schemes.items():
        if scheme.case.task is not comparison.shared.task:
            cases[f"{SCHEMES_PROBES}/{names[label]}.npz"] = scheme.case
    return cases


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_text, value))}]"
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _folder_name(text: str) -> str:
    return re.sub(r"[^\w.+-]+", "_", text).strip("_.")[-100:] or "_"


def _point_folder(folder: Path, name: str) -> Path:
    return folder / POINTS / _folder_name(name)


def _value(name: str, sweep: Sweep) -> Any:
    """The inverse of `_text`, also for a finished point that the sweep no longer lists."""
    for value in sweep.values:
        if _text(value) == name:
            return value
    with suppress(ValueError, SyntaxError):
        return ast.literal_eval(name)
    if re.fullmatch(r"\[.*\]", name):  # of words
        return name[1:-1].split(",")
    return float(name) if name in ("inf", "-inf") else name


def _staged_rows(staging: Path, sweep: Sweep) -> list[Row]:
    """Those that this very sweep has staged before it was interrupted. Any others are dropped."""
    with suppress(InputError):
        rows = _finished_rows(staging, sweep)
        if rows and {row["value"] for row in rows} <= set(map(_text, sweep.values)):
            return rows
    discard(staging)
    return []


def _finished_rows(folder: Path, sweep: Sweep) -> list[Row]:
    """The rows of sweep.csv, if today's settings, files and code would give them again."""
    if not (folder / "sweep.csv").is_file():
        require_no_results(folder)
        return []
    rows, unchecked = read_rows(folder / "sweep.csv"), []
    for name, config in dict.fromkeys((str(row["value"]), str(row["config"])) for row in rows):
        try:
            stored = dict(json.loads(config))
        except (ValueError, TypeError):
            stored = {}
        if not _check_point(folder, name, stored, sweep):
            unchecked.append(name)
    if unchecked:
        warn(
            f"Cannot check that the code and data behind {sweep.key}={', '.join(unchecked)} in "
            f"{folder} are still the same. If they have changed, set overwrite=true."
        )
    return rows


def _check_point(folder: Path, name: str, stored: dict[str, Any], sweep: Sweep) -> bool:
    """Refuse a finished point that is out of date. False if that cannot be told."""

    def require(expected: Any) -> None:
        if difference := first_difference(_upgraded(stored, expected, sweep.defaults), expected):
            raise InputError(f"{folder} holds a sweep with {difference}. {OVERWRITE_ADVICE}")

    require(plain(sweep.config) | {"inputs": stored.get("inputs")})
    try:
        comparison = sweep.build(_value(name, sweep))
    except InputError:  # a value that is no longer listed may name a file that is gone
        return False
    require(_config(sweep, comparison))
    for file, case in _probed(comparison).items():
        try:
            part = changed_part(_point_folder(folder, name) / file, case)
        except InputError:  # earlier releases wrote no probes
            return False
        if part:
            raise InputError(
                f"{folder} holds a sweep from before the {part} of {type(case.task).__name__} "
                f"changed. {OVERWRITE_ADVICE}"
            )
    return True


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


def _runs(
    comparison: Comparison, key: str, fixed_arrays: dict[str, Timed], progress_bar: bool
) -> dict[str, Timed]:
    """A fixed array is solved once in a sweep of the side, which these objectives ignore.

    `fixed_arrays` carries those runs from one point to the next.
    """
    inputs = comparison.fingerprint()  # Bessel channels and ports follow the side
    runs, kept = {}, {}
    for label, (solver, _, case) in comparison.schemes.items():
        identity = repr((label, inputs))
        runs[label] = fixed_arrays.get(identity) or comparison.run(label, progress_bar)
        is_reused = key == "problem.side" and type(case.task) in (Capacity, Precoding, Latency)
        if is_reused and not solver.bound_to_panel:
            kept[identity] = runs[label]
    fixed_arrays.clear()
    fixed_arrays.update(kept)
    return runs
