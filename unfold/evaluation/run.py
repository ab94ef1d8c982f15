"""One comparison, from solvers and channels to a results folder."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path

import torch

from unfold.errors import require_flag
from unfold.evaluation.directions import ambiguity_figure, beams_figure
from unfold.evaluation.fields import field_figure, has_field
from unfold.evaluation.folder import (
    ESTIMATE,
    LAYOUTS,
    SETTINGS,
    replacing_results,
    require_no_results,
)
from unfold.evaluation.placements import drawn_names, layouts_figure
from unfold.evaluation.portraits import schedule_figure
from unfold.evaluation.redraw import redraw
from unfold.evaluation.results import require_file_names, solution_arrays, write_layouts, write_rows
from unfold.evaluation.scenes import PICTURES
from unfold.evaluation.scoring import Comparison, Timed
from unfold.evaluation.style import write_figure
from unfold.evaluation.summary import Row, convergence_rows, region_rows, summarise
from unfold.files import require_folder, write_text
from unfold.formats.archives import write_arrays
from unfold.formats.files import save_channels
from unfold.knowledge.settings import Knowledge
from unfold.model.parts import Source
from unfold.model.task import Hold, Task
from unfold.problems.isac import ISAC
from unfold.problems.sensing import Sensing
from unfold.solvers.base import Solver
from unfold.solvers.solution import Solution, Start
from unfold.tensors import map_tensors

# Histories come from a second, untimed run on this many channels.
_TRACED_CHANNELS = 500


@dataclass(frozen=True)
class Output:
    """The options of `evaluate` that change no number."""

    figures: bool = True
    regions: bool = False
    mat: bool = False
    overwrite: bool = False
    progress_bar: bool = True

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            require_flag(name, value)


def evaluate(
    problem: Task,
    channels: Source,
    solvers: Mapping[str, Solver],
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
) -> list[Row]:
    """Compare named solvers on identical channels, and return the rows of summary.csv.

    Gains are over the solver named "classical", if there is one. With `out`, the summary, the
    solutions (with `mat` also for MATLAB), the figures and, with `regions`, the count of
    disconnected regions go to that folder. Earlier results there need `overwrite`, and stay
    until all the new ones are written.
    """
    require_file_names(solvers)
    output = Output(figures, regions, mat, overwrite, progress_bar)
    comparison = Comparison(problem, channels, solvers, start, knowledge, hold)
    folder = None if out is None else Path(out).expanduser()
    return run_comparison(comparison, folder, output)


def run_comparison(
    comparison: Comparison, folder: Path | None, output: Output, settings: str | None = None
) -> list[Row]:
    """`evaluate`. The text of a command's `settings` is saved with the results."""
    if folder is not None and not output.overwrite:
        require_no_results(folder)
    comparison.warm_up()
    if folder is not None:
        require_folder(folder)
    runs = {name: comparison.run(name, output.progress_bar) for name in comparison.solvers}
    rows = summarise(comparison, runs)
    if folder is None:
        return rows
    with replacing_results(folder) if output.overwrite else nullcontext(folder) as target:
        write_results(target, comparison, runs, rows, output)
        if settings is not None:
            write_text(target / SETTINGS, settings)
        if output.figures and solved(runs):
            _write_figures(target, comparison, runs)
    return rows


def solved(runs: Mapping[str, Timed]) -> dict[str, Solution]:
    """The solutions of the solvers that apply."""
    return {name: run.solution for name, run in runs.items() if run.solution is not None}


def write_results(
    folder: Path, comparison: Comparison, runs: Mapping[str, Timed], rows: list[Row], output: Output
) -> None:
    """Everything but the figures."""
    model, channels = comparison.model, comparison.channels
    extras = model.reader.extras(comparison.truth)
    for name, solution in solved(runs).items():
        arrays = solution_arrays(model, solution, channels, extras)
        for suffix in ("npz", "mat") if output.mat else ("npz",):
            write_arrays(folder / "solutions" / f"{name}.{suffix}", arrays)
    if output.regions and solved(runs) and model.arrays():
        write_rows(folder / "regions.csv", region_rows(model, solved(runs)))
    if comparison.recording is not None:
        write_layouts(folder / LAYOUTS, solved(runs), comparison.recording.carrier_hz)
        save_channels(folder / ESTIMATE, next(iter(channels.links().values())), overwrite=True)
    write_rows(folder / "summary.csv", rows)


def trace(comparison: Comparison, runs: Mapping[str, Timed]) -> list[Row]:
    """The rows of convergence.csv. A solver without iterations need not run again."""
    if not comparison.sees_truth:  # the course would be of another figure than the reported one
        return []
    solutions = {
        name: comparison.solve(name, _TRACED_CHANNELS, history=True)
        if solution.iterations.any()
        else map_tensors(lambda x: x[:_TRACED_CHANNELS], solution)
        for name, solution in solved(runs).items()
    }
    return convergence_rows(comparison.model, solutions)


def _write_figures(folder: Path, comparison: Comparison, runs: Mapping[str, Timed]) -> None:
    model, channels = comparison.model, comparison.channels[:_TRACED_CHANNELS]
    if course := trace(comparison, runs):
        write_rows(folder / "convergence.csv", course)
    redraw(folder)
    if drawn_names(model):
        write_figure(folder / "layouts", layouts_figure, model, solved(runs))
    if has_field(comparison):
        write_figure(folder / "field", field_figure, comparison, solved(runs))
    if (draw := PICTURES.get(type(comparison.task))) is not None:
        write_figure(folder / "scene", draw, comparison.task, channels.as_given(), solved(runs))
    beams = next(iter(solved(runs).values())).resources.get("W", torch.empty(0))
    is_downlink = [*model.sides] == ["tx"] and channels.ports is None
    if is_downlink and beams.shape[1:-1] == (model.count("tx"),):
        write_figure(folder / "beams", beams_figure, channels, solved(runs))
    if isinstance(comparison.task, Sensing | ISAC):
        write_figure(folder / "ambiguity", ambiguity_figure, solved(runs))
    for network in comparison.networks()[: bool(model.moving)]:
        write_figure(folder / "schedule", schedule_figure, model, channels, network)
