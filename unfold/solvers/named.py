"""Solvers by name."""

from collections.abc import Callable
from os import PathLike
from typing import Any

from unfold.channels.model import Channels
from unfold.errors import require_choice
from unfold.knowledge.settings import Knowledge
from unfold.problems.base import Problem
from unfold.solvers.base import Solver, require_inputs
from unfold.solvers.baselines.fixed import FixedArray, PlanarArray
from unfold.solvers.baselines.flexible import Flexible
from unfold.solvers.baselines.mdd import MDD
from unfold.solvers.baselines.ports import Exhaustive, Gibbs, Greedy, Recursion
from unfold.solvers.baselines.pso import PSO
from unfold.solvers.baselines.sca import SCA
from unfold.solvers.baselines.selection import Selection
from unfold.solvers.network.checkpoint import load_solver
from unfold.solvers.network.engines import BACKENDS
from unfold.solvers.penalty.classical import Classical
from unfold.solvers.search.search import UnfoldedSearch
from unfold.solvers.solution import Solution, Start

UNTRAINED: dict[str, Callable[..., Solver]] = {
    "classical": Classical,
    "fpa": FixedArray,
    "upa": PlanarArray,
    "selection": Selection,
    "sca": SCA,
    "pso": PSO,
    "mdd": MDD,
    "flexible": Flexible,
    "exhaustive": Exhaustive,
    "greedy": Greedy,
    "recursion": Recursion,
    "gibbs": Gibbs,
}
SOLVER_NAMES = ("unfolded", "unfolded_search", *UNTRAINED)


def make_solver(
    name: str,
    problem: Problem,
    checkpoint: str | PathLike[str] | None = None,
    backend: str = "auto",
    effort: float = 1.0,
    seed: int = 0,
    placement: bool = True,
    **options: Any,
) -> Solver:
    """Each solver takes those of the named arguments that concern it, and all `options`."""
    require_choice("backend", backend, BACKENDS)
    if require_choice("solver", name, SOLVER_NAMES) in UNTRAINED:
        kind = UNTRAINED[name]
        return kind(**options, seed=seed) if hasattr(kind, "seed") else kind(**options)
    unfolded = load_solver(problem, checkpoint, backend, placement=placement)
    return unfolded if name == "unfolded" else UnfoldedSearch(unfolded, effort, seed)


def solve(
    problem: Problem,
    channels: Channels,
    solver: str = "unfolded",
    *,
    checkpoint: str | PathLike[str] | None = None,
    backend: str = "auto",
    effort: float = 1.0,
    seed: int = 0,
    start: Start | None = None,
    history: bool = False,
    knowledge: Knowledge | None = None,
    placement: bool = True,
) -> Solution:
    """Antenna positions [B, antennas, 2], in wavelengths, and resources for each channel.

    `solver` is "unfolded", "unfolded_search" (which `effort` concerns), "classical", or one of
    docs/solvers.md. The first three take a `start`. This reads the checkpoint at every call; in
    a loop, keep the result of `load_solver` and call its `solve`.
    """
    require_inputs(problem, channels)
    chosen = make_solver(solver, problem, checkpoint, backend, effort, seed, placement)
    return chosen.solve(problem, channels, history=history, start=start, knowledge=knowledge)
