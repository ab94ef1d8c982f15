"""Solvers by name."""

from collections.abc import Callable
from os import PathLike
from typing import Any

from unfold.backends.engines import BACKENDS
from unfold.errors import InputError, require_choice
from unfold.knowledge.settings import Knowledge
from unfold.model.parts import Source
from unfold.model.task import Hold, Task, require_task
from unfold.solvers.base import Solver
from unfold.solvers.baselines.adam import Adam
from unfold.solvers.baselines.alternating import Alternating
from unfold.solvers.baselines.best_measured import BestMeasured
from unfold.solvers.baselines.exhaustive import Exhaustive
from unfold.solvers.baselines.fixed import FixedArray, PlanarArray
from unfold.solvers.baselines.flexible import Flexible
from unfold.solvers.baselines.greedy import Greedy
from unfold.solvers.baselines.mdd import MDD
from unfold.solvers.baselines.ports import Gibbs, Recursion
from unfold.solvers.baselines.pso import PSO
from unfold.solvers.baselines.random_array import RandomArray
from unfold.solvers.baselines.relax_round import RelaxRound
from unfold.solvers.baselines.sca import SCA
from unfold.solvers.baselines.selection import Selection
from unfold.solvers.baselines.site import Site
from unfold.solvers.checkpoint import load_solver, shared_solver
from unfold.solvers.penalty.classical import Classical
from unfold.solvers.search import UnfoldedSearch
from unfold.solvers.solution import Solution, Start
from unfold.solvers.unfolded import Unfolded

# The solvers that take no trained weights: every one but the two unfolded.
UNTRAINED: dict[str, Callable[..., Solver]] = {
    "classical": Classical,
    "fpa": FixedArray,
    "upa": PlanarArray,
    "selection": Selection,
    "sca": SCA,
    "pso": PSO,
    "adam": Adam,
    "mdd": MDD,
    "flexible": Flexible,
    "exhaustive": Exhaustive,
    "greedy": Greedy,
    "relax_round": RelaxRound,
    "recursion": Recursion,
    "gibbs": Gibbs,
    "best_measured": BestMeasured,
    "site": Site,
    "alternating": Alternating,
    "random": RandomArray,
}
SOLVER_NAMES = ("unfolded", "unfolded_search", *UNTRAINED)


def make_solver(
    name: str,
    problem: Task,
    checkpoint: str | PathLike[str] | None = None,
    backend: str = "auto",
    effort: float = 1.0,
    seed: int = 0,
    placement: bool = True,
    finish: bool | None = None,
    *,
    load: Callable[..., Unfolded] = load_solver,
    **options: Any,
) -> Solver:
    """Each solver takes those of the named arguments that concern it, and all `options`.

    `load` gives the network of the two that have one.
    """
    require_choice("backend", backend, BACKENDS)
    if require_choice("solver", name, SOLVER_NAMES) in UNTRAINED:
        kind, shared = UNTRAINED[name], {"seed": seed, "backend": backend}
        return kind(**options, **{key: x for key, x in shared.items() if hasattr(kind, key)})
    unfolded = load(problem, checkpoint, backend, placement=placement, finish=finish)
    return unfolded if name == "unfolded" else UnfoldedSearch(unfolded, effort, seed)


def solve(
    problem: Task,
    channels: Source,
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
    hold: Hold | None = None,
    finish: bool | None = None,
) -> Solution:
    """A problem's antenna positions and resources, or a system's variables, for each channel.

    `solver` is "unfolded", "unfolded_search" (which `effort` concerns), "classical", or one of
    docs/solvers.md. The first three and "alternating" take a `start`, and all take `hold`. `finish`
    switches the finishing layer of the first two: by default on for a System, off for a Problem.
    In a loop over few channels, `load_solver(problem).prepared(problem)` is faster.
    """
    require_task(problem)
    if finish is not None and solver in UNTRAINED:
        raise InputError(f"finish is for unfolded and unfolded_search, not {solver}. Leave it out.")
    chosen = make_solver(
        solver, problem, checkpoint, backend, effort, seed, placement, finish, load=shared_solver
    )
    return chosen.solve(
        problem, channels, history=history, start=start, knowledge=knowledge, hold=hold
    )
