"""Figures and tables from the CSV files of a folder, without solving."""

from pathlib import Path

from unfold.errors import InputError
from unfold.evaluation import charts
from unfold.evaluation.results import read_rows
from unfold.evaluation.style import write_figure
from unfold.evaluation.tables import latex_table
from unfold.files import require_folder, write_text

_CHARTS = {
    "summary": ("tradeoff", charts.tradeoff_figure),
    "sweep": ("sweep", charts.sweep_figure),
    "convergence": ("convergence", charts.convergence_figure),
    "regions": ("regions", charts.regions_figure),
}


def redraw(folder: Path) -> None:
    """Replace each figure whose CSV file is there, and a sweep's LaTeX table."""
    paths = [folder / f"{name}.csv" for name in _CHARTS]
    tables = {path.stem: read_rows(path) for path in paths if path.is_file()}
    if not tables:
        raise InputError(f"{folder} has no summary.csv or sweep.csv. Give a results folder.")
    require_folder(folder)
    for table, rows in tables.items():
        name, draw = _CHARTS[table]
        write_figure(folder / name, draw, rows)
    if "sweep" in tables:
        write_text(folder / "sweep.tex", latex_table(tables["sweep"]))
