"""Systems with decisions and slots. Usage: decisions.py [part ...]"""

from functools import partial
from typing import Any

import torch
from common import figures, run, with_interval
from timing import print_table, timed

import unfold
from unfold.errors import NotApplicableError
from unfold.network.tries.sieve import Sieve
from unfold.solvers.named import make_solver
from unfold.systems import Drone, Noma, Pinching, Ris
from unfold.systems.choices import Admission, Grouped, Selected, Stepped, Successive

BASELINES = "upa", "classical", "adam", "exhaustive", "greedy", "relax_round"
SOLVERS = *BASELINES, "unfolded", "unfolded_search"
SHIPPED = {
    "`noma`": Noma(),
    "`ris`, 1 bit": Ris(bits=1),
    "`pinching`, 16 sites": Pinching(sites=16),
    "`drone`": Drone(),
}


def drawn(system: unfold.System, count: int) -> Any:
    return system.sample(count, torch.Generator().manual_seed(2026))


def _cell(system: unfold.System, name: str) -> str:
    """The mean metric where feasible, the feasible share unless it is all, and ms a channel."""
    solver = make_solver(name, system)
    try:
        solver.solve(system, drawn(system, 1))  # compiles
    except NotApplicableError:
        return "n/a"
    solution, seconds = timed(partial(solver.solve, system, drawn(system, 16)))
    met = solution.feasible
    share = "" if met.all() else f", {met.double().mean():.0%}"
    return f"{solution.metric[met].mean():.2f}{share} ({figures(1e3 * seconds / len(met))})"


def solvers() -> None:
    """The shipped systems beside the baselines that their papers use."""
    rows = ([f"`{x}`", *(_cell(system, x) for system in SHIPPED.values())] for x in SOLVERS)
    print_table(["Solver", *SHIPPED], rows)


def sieve() -> None:
    """What training the sieve adds to one pass: on the kinds that it saw, and on two others."""
    kinds = Admission, Selected, Grouped, Successive, Stepped
    rows = []
    for system in [*(kind() for kind in kinds), Ris(bits=1), Pinching(sites=16)]:
        data, solver = drawn(system, 256), unfold.load_solver(system)
        trained = solver.solve(system, data)
        solver.sieve = Sieve()
        hand_set = solver.solve(system, data)
        both = trained.feasible & hand_set.feasible
        gains = (hand_set.objective - trained.objective)[both]
        percent = 100 * gains / hand_set.objective[both].abs().mean()
        rows.append([system.name, with_interval(percent, 2)])
    print_table(["System", "Fall of the objective, %"], rows)


if __name__ == "__main__":
    run(solvers, sieve)
