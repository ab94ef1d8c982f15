"""What the benchmark scripts share."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from timing import repeated

import unfold
from unfold.evaluation.provenance import machine, versions
from unfold.solvers.base import Solver
from unfold.solvers.named import make_solver
from unfold.statistics import mean_and_interval

ROOT = Path(__file__).parents[1]
SEED = 2026
PROBLEMS = {"capacity": unfold.Capacity, "precoding": unfold.Precoding, "latency": unfold.Latency}
# For quick runs and warm-ups alone, whose figures are not kept.
_BRIEF = {
    "classical": {"max_iterations": 1},
    "alternating": {"max_iterations": 1, "pitch": 0.5, "refinements": 0},
    "sca": {"max_iterations": 1},
    "mdd": {"max_iterations": 1},
    "pso": {"iterations": 1},
    "adam": {"steps": 2},
    "relax_round": {"steps": 2, "starts": 1, "roundings": 1},
}


@dataclass(frozen=True)
class Run:
    """How a section of results.py runs: in full or on tiny sizes, and where its pictures go."""

    is_quick: bool
    pictures: Path

    def count(self, full: int) -> int:
        """Of channels."""
        return 2 if self.is_quick else full

    def solver(self, name: str, task: Any, **options: Any) -> Solver:
        """With its default settings, but for the `options`."""
        return make_solver(name, task, **options, **(_BRIEF.get(name, {}) if self.is_quick else {}))

    def timed(self, task: Callable[[], Any]) -> tuple[Any, float]:
        """The result and the seconds. A short call is repeated, and the median counts."""
        return repeated(task, 0 if self.is_quick else 0.5)


def drawn(system: unfold.System, count: int) -> Any:
    """The same channels in every benchmark."""
    return system.sample(count, torch.Generator().manual_seed(SEED))


def quality(solver: Any, problem: unfold.Problem, channels: unfold.Channels, **options: Any) -> Any:
    """For each channel: the metric, or for latency minus its logarithm. All must be feasible."""
    solution = solver.solve(problem, channels, **options)
    return problem.quality(feasible_metric(solution))


def feasible_metric(solution: unfold.Solution) -> torch.Tensor:
    """For a table or picture that has no way to mark an infeasible result."""
    if not solution.feasible.all():
        raise RuntimeError("A result is infeasible, and its mean would not say so.")
    return solution.metric


def with_interval(differences: Any, digits: int = 2) -> str:
    """A mean and its 95% interval."""
    mean, interval = mean_and_interval(differences)
    return f"{mean:+.{digits}f} ± {interval:.{digits}f}"


def figures(value: float) -> str:
    """To three significant figures, without an exponent."""
    return f"{float(f'{value:.3g}'):,g}"


def munich(**format: Any) -> unfold.Channels:
    """The shipped ray-traced links that have a path."""
    links = unfold.load_channels(ROOT / "examples/data/munich.csv", format=unfold.Format(**format))
    return links[~links.empty_links().view(len(links), -1).any(1)]


def run_parts(*parts: Callable[[], None]) -> None:
    """For a script of its own: those that the command line names, or all."""
    known = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - known.keys():
        sys.exit(f"There is no part {unknown.pop()}. Choose from {', '.join(known)}.")
    print(f"{machine()}\n{versions()}\n")
    for name in sys.argv[1:] or known:
        known[name]()
