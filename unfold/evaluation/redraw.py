"""Figures and tables from the CSV files of a folder, without solving."""

import math
from pathlib import Path

from unfold.errors import InputError, warn
from unfold.evaluation import charts
from unfold.evaluation.convergence import convergence_figure, has_iterations, with_feasible_shares
from unfold.evaluation.folder import POINTS
from unfold.evaluation.plot import Plot
from unfold.evaluation.results import read_rows
from unfold.evaluation.rows import Row, label_of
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
    _warn_of_half_an_edit(tables.get("sweep", tables.get("summary", [])))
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


def _warn_of_half_an_edit(rows: list[Row]) -> None:
    """Where all channels are feasible, the statistics of all and of the feasible ones are equal."""
    for row in rows:
        of_all, of_feasible = (f"{whose}_{row['shown']}" for whose in ("metric", "feasible"))
        difference = row[of_all] - row.get(of_feasible, math.nan)
        if row.get("feasible_share") == 1 and abs(difference) > 0:
            warn(
                f"{of_all} and {of_feasible} differ for {label_of(row)!r}, though all its channels "
                "are feasible. Such a point is drawn from the first, and any other from the "
                "second. Edit both alike, and their intervals too."
            )
            return
