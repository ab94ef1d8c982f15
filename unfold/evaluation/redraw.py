"""Figures and tables from the CSV files of a folder, without solving."""

from pathlib import Path

from unfold.errors import InputError
from unfold.evaluation import charts
from unfold.evaluation.convergence import convergence_figure, has_iterations, with_feasible_shares
from unfold.evaluation.folder import POINTS
from unfold.evaluation.plot import Plot
from unfold.evaluation.results import read_rows
from unfold.evaluation.rows import label_of
from unfold.evaluation.style import looks, write_figure
from unfold.evaluation.tables import latex_table
from unfold.files import require_folder, write_text

_CHARTS = {
    "summary": {"tradeoff": charts.tradeoff_figure},
    "cdf": {"cdf": charts.cdf_figure},
    "sweep": {"sweep": charts.sweep_figure, "outage": charts.outage_figure},
    "convergence": {"convergence": convergence_figure},
    "regions": {"regions": charts.regions_figure},
}


def redraw(folder: Path, changes: Plot | None = None) -> None:
    """Replace each figure whose CSV file is there, and a sweep's LaTeX table.

    Labels and scales are those stored in the folder. Any `changes` to them are stored too.
    """
    paths = [folder / f"{name}.csv" for name in _CHARTS]
    tables = {path.stem: read_rows(path) for path in paths if path.is_file()}
    if not tables:
        raise InputError(f"{folder} has no summary.csv or sweep.csv. Give a results folder.")
    require_folder(folder)
    plot = Plot.stored_in(folder)
    if folder.absolute().parent.name == POINTS:  # of a sweep, whose labels hold here too
        plot = Plot.stored_in(folder.absolute().parents[1]).updated(plot)
    if changes is not None and changes.given():
        if "sweep" not in tables:
            changes.require_no_sweep_keys()
        plot = plot.updated(changes)
        plot.store_in(folder)
    if has_iterations(courses := tables.pop("convergence", [])):
        summaries = tables.get("sweep", tables.get("summary", []))
        tables["convergence"] = with_feasible_shares(courses, summaries)
    styles = looks(label_of(row) for rows in tables.values() for row in rows)
    for table, rows in tables.items():
        for name, draw in _CHARTS[table].items():
            write_figure(folder / name, draw, rows, plot, styles)
    if "sweep" in tables:
        write_text(folder / "sweep.tex", latex_table(tables["sweep"], plot))
