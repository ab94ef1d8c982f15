"""What the benchmark scripts share."""

import csv
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from timing import median_seconds

import unfold
from unfold.evaluation.provenance import machine, versions
from unfold.statistics import mean_and_interval

ROOT = Path(__file__).parents[1]
PROBLEMS = {"capacity": unfold.Capacity, "precoding": unfold.Precoding, "latency": unfold.Latency}
TUNED_RHO = 0.05


def seconds_per_channel(
    solvers: Mapping[str, Any], problem: unfold.Problem, channels: unfold.Channels, rounds: int = 5
) -> dict[str, float]:
    """From channels to positions, resources and metric."""
    tasks = {name: partial(solver.solve, problem, channels) for name, solver in solvers.items()}
    return {name: x / len(channels) for name, x in median_seconds(tasks, rounds).items()}


def quality(solver: Any, problem: unfold.Problem, channels: unfold.Channels, **options: Any) -> Any:
    """For each channel: the metric, or for latency minus its logarithm."""
    return problem.quality(solver.solve(problem, channels, **options).metric)


def share_of(
    problem: unfold.Problem, channels: unfold.Channels, effort: float = 16
) -> Callable[[Any], float]:
    """A solver's mean quality, where the fixed line's is 0 and a long search's is 1."""
    search = unfold.UnfoldedSearch(unfold.load_solver(problem), effort, seed=1)
    bottom, top = (quality(x, problem, channels).mean() for x in (unfold.FixedArray(), search))
    return lambda solver: float(
        (quality(solver, problem, channels).mean() - bottom) / (top - bottom)
    )


def with_interval(differences: Any, digits: int = 2) -> str:
    """A mean and its 95% interval."""
    mean, interval = mean_and_interval(differences)
    return f"{mean:+.{digits}f} ± {interval:.{digits}f}"


def figures(value: float) -> str:
    """To three significant figures, without an exponent."""
    return f"{float(f'{value:.3g}'):,g}"


def in_own_process(*overrides: str) -> tuple[float, float]:
    """Seconds per channel and peak gigabytes of evaluate.py's first solver. Linux and macOS."""
    with tempfile.TemporaryDirectory() as folder:
        quiet = "progress_bar=false", "figures=false", f"out={folder}"
        command = [sys.executable, str(ROOT / "evaluate.py"), *overrides, *quiet]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"{command} failed")
        with Path(folder, "summary.csv").open() as file:
            seconds = float(next(csv.DictReader(file))["seconds_per_channel"])
    return seconds, usage.ru_maxrss / 1e9 * (1 if sys.platform == "darwin" else 1024)


def munich(**format: Any) -> unfold.Channels:
    """The shipped ray-traced links that have a path."""
    links = unfold.load_channels(ROOT / "examples/data/munich.csv", format=unfold.Format(**format))
    return links[~links.empty_links().view(len(links), -1).any(1)]


def run(*parts: Callable[[], None]) -> None:
    """Those that the command line names, or all."""
    known = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - known.keys():
        sys.exit(f"There is no part {unknown.pop()}. Choose from {', '.join(known)}.")
    print(f"{machine()}\n{versions()}\n")
    for name in sys.argv[1:] or known:
        known[name]()
