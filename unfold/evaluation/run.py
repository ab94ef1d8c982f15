"""One comparison, from solvers and channels to a results folder."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from unfold.errors import InputError, require_flag
from unfold.evaluation.comparison import Comparison, Scheme, naming_scheme
from unfold.evaluation.convergence import convergence_rows
from unfold.evaluation.first_channel import write_pictures
from unfold.evaluation.folder import (
    ESTIMATE,
    LAYOUTS,
    SETTINGS,
    replacing_results,
    require_no_results,
)
from unfold.evaluation.placements import Solved
from unfold.evaluation.plot import Plot
from unfold.evaluation.redraw import redraw
from unfold.evaluation.results import (
    file_names,
    layout_rows,
    require_file_names,
    solution_arrays,
    write_rows,
)
from unfold.evaluation.rows import Row
from unfold.evaluation.schemes import by_label, parse_scheme, scheme_of
from unfold.evaluation.scoring import Case, Timed
from unfold.evaluation.style import looks
from unfold.evaluation.summary import cdf_rows, region_rows, summarise, warn_of_idle_settings
from unfold.files import require_folder, write_text
from unfold.formats.archives import write_arrays
from unfold.formats.files import save_channels
from unfold.knowledge.settings import Knowledge
from unfold.model.parts import Source
from unfold.model.task import Hold, Task
from unfold.solvers.base import Solver
from unfold.solvers.solution import Start

FLAGS = "figures", "regions", "mat", "overwrite", "progress_bar"


@dataclass(frozen=True)
class Output:
    """The options of `evaluate` that change no number."""

    figures: bool = True
    regions: bool = False
    mat: bool = False
    overwrite: bool = False
    progress_bar: bool = True
    plot: Plot = field(default_factory=Plot)

    def __post_init__(self) -> None:
        for name in FLAGS:
            require_flag(name, getattr(self, name))


def evaluate(
    problem: Task,
    channels: Source,
    solvers: Mapping[str, Solver] | None = None,
    out: str | PathLike[str] | None = None,
    *,
    start: Start | None = None,
    knowledge: Knowledge | None = None,
    hold: Hold | None = None,
    figures: bool = True,
    regions: bool = False,
    mat: bool = False,
    overwrite: bool = False,
    progress_bar: bool = True,
    schemes: Mapping[str, Mapping[str, Any]] | None = None,
    reference: str | None = None,
    plot: Mapping[str, str] | None = None,
) -> list[Row]:
    """Compare named solvers, or schemes, on identical channels. Returns the rows of summary.csv.

    `schemes` maps each label to a dictionary. That may have a `solver`, as a name or an object, and
    its keys; `hold`; `problem`, with the fields that change; and a `knowledge`, or changes to it
    under `csi`, `group` and `band`. `start`, `knowledge` and `hold` here are shared by all.

    Gains are over the `reference`, by default "classical" if that is among them, and are of the
    channels on which both are feasible. `plot` may give the metric's `ylabel` and `yscale`.

    With `out`, the summary, the solutions (with `mat` also for MATLAB), the figures and, with
    `regions`, the count of disconnected regions go to that folder. Earlier results there need
    `overwrite`, and stay until all the new ones are written.
    """
    if solvers and schemes:
        raise InputError('Give solvers or schemes, not both. A scheme may be {"solver": yours}.')
    for name, solver in (solvers or {}).items():
        if not hasattr(solver, "solve"):
            raise InputError(
                f"solvers[{name!r}] is no solver object. Give names and dictionaries in schemes, "
                'as in schemes={"Fixed": {"solver": "upa"}}.'
            )
    require_file_names(solvers or ())
    output = Output(figures, regions, mat, overwrite, progress_bar, Plot.of(plot))
    shared = Case(problem, channels, start, knowledge, hold)
    entries = {name: Scheme(solver, name, shared) for name, solver in (solvers or {}).items()}
    for label, given in by_label(schemes or {}).items():
        with naming_scheme(label):
            entries[label] = scheme_of(label, parse_scheme(given), shared)
    folder = None if out is None else Path(out).expanduser()
    return run_comparison(Comparison(shared, entries, reference), folder, output)


def run_comparison(
    comparison: Comparison, folder: Path | None, output: Output, settings: str | None = None
) -> list[Row]:
    """`evaluate`. The text of a command's `settings` is saved with the results."""
    output.plot.require_no_sweep_keys()
    if folder is not None:
        file_names(comparison.schemes)  # two that collide are refused before anything is solved
        if not output.overwrite:
            require_no_results(folder)
    comparison.warm_up()
    if folder is not None:
        require_folder(folder)
    runs = {label: comparison.run(label, output.progress_bar) for label in comparison.schemes}
    rows = summarise(comparison, runs)
    warn_of_idle_settings(rows)
    if folder is None:
        return rows
    with replacing_results(folder) if output.overwrite else nullcontext(folder) as target:
        write_results(target, comparison, runs, rows, output)
        output.plot.store_in(target)
        if settings is not None:
            write_text(target / SETTINGS, settings)
        if output.figures and (results := solved(comparison, runs)):
            if course := convergence_rows(comparison, results):
                write_rows(target / "convergence.csv", course)
            redraw(target)
            write_pictures(target, comparison, results)
    return rows


def solved(comparison: Comparison, runs: Mapping[str, Timed]) -> dict[str, Solved]:
    """The schemes whose solvers apply."""
    styles = looks(comparison.schemes)
    return {
        label: Solved(comparison.schemes[label].case.model, run.solution, styles[label])
        for label, run in runs.items()
        if run.solution is not None
    }


def write_results(
    folder: Path, comparison: Comparison, runs: Mapping[str, Timed], rows: list[Row], output: Output
) -> None:
    """Everything but the figures."""
    shared, results = comparison.shared, solved(comparison, runs)
    for label, name in file_names(results).items():
        model, solution, _ = results[label]
        extras = model.reader.extras(comparison.schemes[label].case.truth)
        arrays = solution_arrays(model, solution, shared.channels, extras)
        for suffix in ("npz", "mat") if output.mat else ("npz",):
            write_arrays(folder / "solutions" / f"{name}.{suffix}", arrays)
    if results:
        write_rows(folder / "cdf.csv", cdf_rows(comparison, results))
    if output.regions and (regions := region_rows(comparison, results)):
        write_rows(folder / "regions.csv", regions)
    if shared.recording is not None:
        layouts = [
            {"solver": comparison.schemes[label].solver_name} | row | {"scheme": label}
            for label, each in results.items()
            for row in layout_rows(each.solution, shared.recording.carrier_hz)
        ]
        write_rows(folder / LAYOUTS, layouts)
        estimate = next(iter(shared.channels.links().values()))
        save_channels(folder / ESTIMATE, estimate, overwrite=True)
    write_rows(folder / "summary.csv", rows)
