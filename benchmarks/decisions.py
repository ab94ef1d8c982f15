"""Systems with decisions and slots. Usage: decisions.py [part ...]"""

from functools import partial
from typing import Any

import torch
from common import figures, run, with_interval
from timing import median_seconds, print_table, timed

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


def growth() -> None:
    """The time of one pass when a size grows. The finishing layer is left out."""
    pairs = {
        "32 to 256 two-bit phases": [Ris(bits=2, elements=x) for x in (32, 256)],
        "16 to 128 sites": [Pinching(sites=x) for x in (16, 128)],
        "12 to 96 slots": [Drone(slots=x) for x in (12, 96)],
    }
    rows = []
    for name, systems in pairs.items():
        tasks = {k: _network_alone(system) for k, system in enumerate(systems)}
        small, large = median_seconds(tasks, 3).values()
        rows.append([name, f"{large / small:.1f}x"])
    print_table(["Eightfold", "Time"], rows)


def _network_alone(system: unfold.System) -> Any:
    model, source, _, _ = system.posed(drawn(system, 16))
    solver = unfold.load_solver(system, finish=False)
    return torch.no_grad()(partial(solver.solve_chunk, model, model.prepare(source), False))


if __name__ == "__main__":
    run(solvers, sieve, growth)
