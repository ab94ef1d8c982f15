"""Which files in a results folder are this program's, so that no run mixes with another."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from unfold.errors import InputError
from unfold.replacement import OVERWRITE_ADVICE, discard, swap_in

SETTINGS, PLOT = "evaluate.yaml", "plot.json"
PROBES, SCHEMES_PROBES = "probes.npz", "probes"  # the folder is for schemes with changed fields
POINTS = "points"  # holds a folder for each value of a sweep
LAYOUTS, ESTIMATE = "layouts.csv", "estimated_paths.npz"  # of recorded pilots
# summary.csv is the last data file, so it marks a finished run. sweep.csv holds finished points.
_MARKERS = ("summary.csv", "sweep.csv")
_TABLES = ("summary", "sweep", "convergence", "regions", "cdf")
_FIGURES = (
    "tradeoff",
    "sweep",
    "outage",
    "cdf",
    "convergence",
    "regions",
    "layouts",
    "schedule",
    "beams",
    "ambiguity",
    "scene",
    "field",
)


def require_no_results(folder: Path) -> None:
    """That `folder` holds neither a finished run nor a sweep."""
    if any((folder / marker).is_file() for marker in _MARKERS):
        raise InputError(f"{folder} holds results. {OVERWRITE_ADVICE}")


def result_files(folder: Path) -> list[Path]:
    """An earlier run's files, finished or not, but for its settings."""
    names = [f"{name}.csv" for name in _TABLES] + ["sweep.tex", PLOT, PROBES, LAYOUTS, ESTIMATE]
    names += [f"{name}.{kind}" for name in _FIGURES for kind in ("png", "pdf")]
    files = [folder / name for name in names if (folder / name).is_file()]
    files += [path for kind in ("npz", "mat") for path in folder.glob(f"solutions/*.{kind}")]
    files += folder.glob(f"{SCHEMES_PROBES}/*.npz")
    for point in folder.glob(f"{POINTS}/*/summary.csv"):
        files += result_files(point.parent)
    return files


def staging_folder(folder: Path) -> Path:
    """Where results that replace those in `folder` wait until they are complete."""
    return folder / ".partial-results"


def replace_results(folder: Path) -> None:
    """By those in its staging folder. Files of other names stay."""
    swap_in(staging_folder(folder), [*result_files(folder), *folder.glob(SETTINGS)], _MARKERS)


@contextmanager
def replacing_results(folder: Path) -> Iterator[Path]:
    """Where to write results that take the place of any in `folder`, once all are written."""
    if not result_files(folder):
        yield folder
        return
    discard(staging_folder(folder))
    try:
        yield staging_folder(folder)
        replace_results(folder)
    finally:
        discard(staging_folder(folder))
