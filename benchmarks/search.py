"""unfolded_search: its time against classical, and what its parts add. Usage: search.py [part]"""

import sys
from functools import partial

from common import PROBLEMS, attainable, mean_quality, median_seconds, print_machine, print_table

import unfold
from unfold.channels.propagation import Positions, Propagation
from unfold.solvers.base import Outcome, settled_outcome
from unfold.solvers.penalty.iteration import start_positions

CHANNELS = unfold.sample_channels(500, seed=2026)
CASES = {
    f"{name}, side {side}": kind(side=side) for name, kind in PROBLEMS.items() for side in (2, 5)
}


class NoLayers(unfold.Unfolded):
    """Leaves the search with its kicks and jumps, from the start layout."""

    def solve_chunk(self, problem: unfold.Problem, propagation: Propagation, *_: object) -> Outcome:
        return settled_outcome(problem, propagation, start_positions(problem, propagation))

    def refine(
        self, problem: unfold.Problem, propagation: Propagation, start: Positions, *_: object
    ) -> Outcome:
        return settled_outcome(problem, propagation, start)


def time() -> None:
    """At the default effort."""
    rows = []
    for label, problem in CASES.items():
        solvers = unfold.Classical(), unfold.UnfoldedSearch(unfold.load_solver(problem))
        tasks = {str(k): partial(each.solve, problem, CHANNELS) for k, each in enumerate(solvers)}
        slow, fast = (x / len(CHANNELS) * 1e3 for x in median_seconds(tasks, rounds=5).values())
        rows.append([label, f"{slow:.2f}", f"{fast:.2f}", f"{fast / slow:.2f}"])
    print_table(["Per channel", "classical, ms", "unfolded_search, ms", "Ratio"], rows)


def parts() -> None:
    """As a share of the attainable gain."""
    columns = []
    for problem in CASES.values():
        shipped, (bottom, top) = unfold.load_solver(problem), attainable(problem, CHANNELS)
        solvers = {
            "classical": unfold.Classical(),
            "layers alone (unfolded)": shipped,
            "jumps alone": unfold.UnfoldedSearch(NoLayers()),
            "jumps alone, effort 4": unfold.UnfoldedSearch(NoLayers(), 4),
            "jumps and untrained layers": unfold.UnfoldedSearch(
                unfold.Unfolded(shipped.layers, shipped.steps)
            ),
            **{f"both, effort {x}": unfold.UnfoldedSearch(shipped, x) for x in (0.25, 1, 4)},
        }
        qualities = [mean_quality(solver, problem, CHANNELS) for solver in solvers.values()]
        columns.append([f"{(quality - bottom) / (top - bottom):.3f}" for quality in qualities])
    print_table(["Share", *CASES], zip(solvers, *columns, strict=True))


if __name__ == "__main__":
    print_machine()
    for part in sys.argv[1:] or ("time", "parts"):
        {"time": time, "parts": parts}[part]()
