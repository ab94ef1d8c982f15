"""What training adds. As a script, the parts that take long: ablation.py [methods] [sieve]"""

import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from common import PROBLEMS, SEED, Run, drawn, munich, quality, run_parts, with_interval
from outcomes import untimed
from systems import CONTINUOUS
from timing import print_table, table, timed

import unfold
from unfold.network.coefficients import FIRST_WEIGHT
from unfold.network.tries.sieve import Sieve
from unfold.systems import Pinching, Ris
from unfold.systems.choices import Admission, Grouped, Selected, Stepped, Successive
from unfold.training import DataSettings, TrainerSettings, train

SIDES = 2, 5
_MOVE_SIZES = 1.6, 0.8, 0.8, 0.4, 0.2


def share_of(
    problem: unfold.Problem, channels: unfold.Channels, effort: float
) -> Callable[[Any], float]:
    """A solver's mean quality, where the fixed line's is 0 and a search's is 1."""
    search = unfold.UnfoldedSearch(unfold.load_solver(problem), effort, seed=1)
    bottom, top = (quality(x, problem, channels).mean() for x in (unfold.FixedArray(), search))
    return lambda solver: float(
        (quality(solver, problem, channels).mean() - bottom) / (top - bottom)
    )


def untrained(like: unfold.Unfolded) -> unfold.Unfolded:
    """The same network with its first weights."""
    shape = ("layers", "steps", "hidden", "refiner_layers", "placements")
    return unfold.Unfolded(**{name: getattr(like, name) for name in shape})


@torch.no_grad()
def tuned_by_hand(
    solver: unfold.Unfolded, shares: Sequence[Callable[[Any], float]], sizes: Sequence[float]
) -> unfold.Unfolded:
    """A coordinate search on the first and the last value of every coefficient that has a name."""
    moves = []
    for schedule in (solver.schedule, solver.refiner, solver.policy):
        layers, columns = schedule.base.shape
        last = schedule.ramp(*(schedule.low + schedule.span * x for x in (0.5, 0.6)), layers)[:, 0]
        last = last / last[-1]
        named = FIRST_WEIGHT if schedule is solver.policy else columns
        moves += [(schedule.base[:, k], end) for k in range(named) for end in (last, 1 - last)]
    best = sum(share(solver) for share in shares)
    for size in sizes:
        for values, end in moves:
            for move in (size * end, -size * end):
                values += move
                if (reached := sum(share(solver) for share in shares)) > best:
                    best = reached
                    break
                values -= move
    return solver


def _on_one_link(run: Run) -> str:
    """The tuned network has seen sides 2 and 5, on other channels."""
    test, tuning = (unfold.sample_channels(run.count(1000), seed=SEED + k) for k in (0, 1))
    further = {
        "capacity": {
            "4 x 4 in Munich": (unfold.Capacity(4, 4, 3), munich()),
            "32 x 32, side 5": (unfold.Capacity(32, 32, 5), test[:64]),
        },
        "precoding": {"8 users, 32 antennas, side 5": (unfold.Precoding(8, 32, 5), test[:128])},
    }
    rows, sizes = [], _MOVE_SIZES[:1] if run.is_quick else _MOVE_SIZES
    for name, own_cases in further.items():
        kind = PROBLEMS[name]
        shipped = unfold.load_solver(kind())
        shares = [share_of(kind(side=side), tuning, effort=1) for side in SIDES]
        others = untrained(shipped), tuned_by_hand(untrained(shipped), shares, sizes)
        cases = {f"side {side}": (kind(side=side), test) for side in SIDES} | own_cases
        for label, case in cases.items():
            trained = untimed(shipped, *case)
            gains = (trained.lead_over(untimed(x, *case), 3) for x in others)
            rows.append([f"`{name}`, {label}", *gains])
    return table(["Gain of the shipped network", "Over the untrained", "Over the tuned"], rows)


def _on_systems(run: Run) -> str:
    rows = []
    for name, kind in CONTINUOUS.items():
        system = kind()
        data = drawn(system, run.count(128))
        trained, plain = (
            untimed(unfold.load_solver(system, x), system, data) for x in (None, "untrained")
        )
        rows.append([f"`{name}`", trained.lead_over(plain)])
    return table(["Gain of the general model", "Over the untrained"], rows)


def tables(run: Run) -> tuple[str, str]:
    """Paired gains, in the metric's unit."""
    return _on_one_link(run), _on_systems(run)


def methods() -> None:
    """Evolution strategies against backpropagation: the same steps on the same channels."""
    data = DataSettings(given_scenarios=1, varied_scenarios=0, channels=128, refiner_channels=0)
    rows, test = [], unfold.sample_channels(1000, seed=SEED)
    for name, side, placements in (("capacity", 2, 0), ("precoding", 5, 0), ("precoding", 5, 2)):
        problem, fresh = PROBLEMS[name](side=side), partial(unfold.Unfolded, 2, 5)
        share = share_of(problem, test, effort=4)
        cells = [f"{name}, side {side}, {placements} placements"]
        cells.append(f"{share(fresh(placements=placements)):.3f}")
        for method in ("evolution", "backprop"):
            settings = TrainerSettings(
                200, validation_channels=8, progress_bar=False, method=method
            )
            options = {"solver": fresh(placements=placements), "trainer": settings, "data": data}
            with tempfile.TemporaryDirectory() as folder:
                model, seconds = timed(partial(train, problem, folder, **options))
            cells.append(f"{share(model):.3f} in {seconds:.0f} s")
        rows.append(cells)
    print_table(["200 steps", "Untrained", "evolution", "backprop"], rows)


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
        rows.append([system.name, with_interval(percent, 2), f"{int(both.sum())} of {len(both)}"])
    print_table(["System", "Fall of the objective, %", "Both feasible"], rows)


if __name__ == "__main__":
    run_parts(methods, sieve)
