"""Which files in a results folder are this program's, so that no run mixes with another."""

from pathlib import Path

from unfold.errors import InputError

_TABLES = ("summary", "sweep", "convergence", "regions")
_FIGURES = (
    "tradeoff",
    "sweep",
    "convergence",
    "regions",
    "layouts",
    "schedule",
    "beams",
    "ambiguity",
    "scene",
)


def require_no_results(folder: Path) -> None:
    """summary.csv is written last, so it marks a finished run. sweep.csv holds finished points."""
    for marker in ("summary.csv", "sweep.csv"):
        if (folder / marker).is_file():
            raise InputError(f"{folder} holds results. Choose another out, or set overwrite=true.")


def clear_results(folder: Path) -> None:
    """Remove an earlier run's files, its marker first. Files of other names stay."""
    names = [f"{name}.csv" for name in _TABLES] + ["sweep.tex"]
    names += [f"{name}.{kind}" for name in _FIGURES for kind in ("png", "pdf")]
    solutions = [path for kind in ("npz", "mat") for path in folder.glob(f"solutions/*.{kind}")]
    for path in [*(folder / name for name in names), *solutions]:
        path.unlink(missing_ok=True)
    for point in folder.glob("points/*/summary.csv"):
        clear_results(point.parent)
