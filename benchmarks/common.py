"""What the benchmark scripts share."""

import csv
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import unfold
from unfold.evaluation.provenance import machine, versions
from unfold.evaluation.summary import mean_and_interval

ROOT = Path(__file__).parents[1]
PROBLEMS = {"capacity": unfold.Capacity, "precoding": unfold.Precoding, "latency": unfold.Latency}
TUNED_RHO = 0.05


def median_seconds(tasks: Mapping[Any, Callable[[], object]], rounds: int = 5) -> dict[Any, float]:
    """Tasks take turns, so that all see the same machine. A turn repeats one for 0.3 s."""
    times: dict[Any, list[float]] = {name: [] for name in tasks}
    for task in tasks.values():
        task()
    for _ in range(rounds):
        for name, task in tasks.items():
            began, calls = time.perf_counter(), 0
            while time.perf_counter() - began < 0.3:
                task()
                calls += 1
            times[name].append((time.perf_counter() - began) / calls)
    return {name: statistics.median(values) for name, values in times.items()}


def seconds_per_channel(
    solvers: Mapping[str, Any], problem: unfold.Problem, channels: unfold.Channels, rounds: int = 5
) -> dict[str, float]:
    """From channels to positions, resources and metric."""
    tasks = {name: partial(solver.solve, problem, channels) for name, solver in solvers.items()}
    return {name: x / len(channels) for name, x in median_seconds(tasks, rounds).items()}


def timed(task: Callable[[], Any]) -> tuple[Any, float]:
    """The result and the seconds of one call."""
    began = time.perf_counter()
    return task(), time.perf_counter() - began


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


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, as the docs show it."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def run(*parts: Callable[[], None]) -> None:
    """Those that the command line names, or all."""
    known = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - known.keys():
        sys.exit(f"There is no part {unknown.pop()}. Choose from {', '.join(known)}.")
    print(f"{machine()}\n{versions()}\n")
    for name in sys.argv[1:] or known:
        known[name]()
