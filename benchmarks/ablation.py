"""What training adds, as a share of the attainable gain. Usage: ablation.py [part ...]"""

import tempfile
from functools import partial

import torch
from common import PROBLEMS, TUNED_RHO, munich, quality, run, seconds_per_channel, share_of
from timing import print_table, timed

import unfold
from unfold.network.coefficients import FIRST_WEIGHT
from unfold.problems import SHIPPED
from unfold.training import DataSettings, TrainerSettings, train
from unfold.training.scenarios import Scenarios

TEST, TUNING = unfold.sample_channels(1000, seed=2026), unfold.sample_channels(1000, seed=2027)


def untrained(like: unfold.Unfolded) -> unfold.Unfolded:
    """The same network with its first weights."""
    shape = ("layers", "steps", "hidden", "refiner_layers", "placements")
    return unfold.Unfolded(**{name: getattr(like, name) for name in shape})


@torch.no_grad()
def tuned_by_hand(solver: unfold.Unfolded, problems: list[unfold.Problem]) -> unfold.Unfolded:
    """A coordinate search on the first and the last value of every coefficient that has a name."""
    shares = [share_of(problem, TUNING, effort=1) for problem in problems]
    moves = []
    for schedule in (solver.schedule, solver.refiner, solver.policy):
        layers, columns = schedule.base.shape
        last = schedule.ramp(*(schedule.low + schedule.span * x for x in (0.5, 0.6)), layers)[:, 0]
        last = last / last[-1]
        named = FIRST_WEIGHT if schedule is solver.policy else columns
        moves += [(schedule.base[:, k], end) for k in range(named) for end in (last, 1 - last)]
    best = sum(share(solver) for share in shares)
    for size in (1.6, 0.8, 0.8, 0.4, 0.2):
        for values, end in moves:
            for move in (size * end, -size * end):
                values += move
                if (reached := sum(share(solver) for share in shares)) > best:
                    best = reached
                    break
                values -= move
    return solver


def learning() -> None:
    """The hand-set version is tuned for sides 2 and 5, on other channels."""
    further = {
        "capacity": {
            "Munich, 4x4": (unfold.Capacity(4, 4, 3), munich()),
            "32x32, side 5": (unfold.Capacity(32, 32, 5), TEST[:64]),
            "64x64, side 7": (unfold.Capacity(64, 64, 7), TEST[:32]),
        },
        "precoding": {
            "Munich, 4x6": (unfold.Precoding(4, 6, 3), munich(users=4)),
            "8x32, side 5": (unfold.Precoding(8, 32, 5), TEST[:128]),
            "8x64, side 7": (unfold.Precoding(8, 64, 7), TEST[:128]),
        },
    }
    for name, kind in PROBLEMS.items():
        cases = {f"6x6, side {side}": (kind(side=side), TEST) for side in (2, 5)}
        shipped, tuned_for = unfold.load_solver(kind()), [each[0] for each in cases.values()]
        solvers = {
            "classical": unfold.Classical(),
            f"classical, rho {TUNED_RHO}": unfold.Classical(rho=TUNED_RHO),
            "no placement, trained": unfold.load_solver(kind(), placement=False),
            "untrained": untrained(shipped),
            "best hand-set": tuned_by_hand(untrained(shipped), tuned_for),
            "shipped": shipped,
            "search": unfold.UnfoldedSearch(shipped),
        }
        cases |= further.get(name, {})
        shares = [share_of(*case) for case in cases.values()]
        rows = [[label, *(f"{x(solver):.3f}" for x in shares)] for label, solver in solvers.items()]
        print_table([name, *cases], rows)


def methods() -> None:
    """Evolution strategies against backpropagation: the same steps on the same channels."""
    data = DataSettings(given_scenarios=1, varied_scenarios=0, channels=128, refiner_channels=0)
    rows = []
    for name, side, placements in (("capacity", 2, 0), ("precoding", 5, 0), ("precoding", 5, 2)):
        problem, fresh = PROBLEMS[name](side=side), partial(unfold.Unfolded, 2, 5)
        share = share_of(problem, TEST, effort=4)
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


def history() -> None:
    """Each shipped model against one with reflexes that is trained for these very sizes."""
    data = DataSettings(given_scenarios=1, varied_scenarios=0, channels=256, refiner_channels=0)
    settings = TrainerSettings(300, 0.02, validation_channels=8, progress_bar=False)
    rows = []
    for name, kind in SHIPPED.items():
        problem, shipped = kind(), unfold.load_solver(kind())
        # It has a stage more, so it gets fewer steps in each.
        steps = round(0.7 * shipped.steps)
        adaptive = unfold.Unfolded(1, steps, 8, "auto", 2, shipped.placements, points=10)
        with tempfile.TemporaryDirectory() as folder:
            train(problem, folder, solver=adaptive, trainer=settings, data=data)
        share = share_of(problem, TEST, effort=1)
        seconds = seconds_per_channel({"old": shipped, "new": adaptive}, problem, TEST, 2)
        cells = share(shipped), share(adaptive), seconds["new"] / seconds["old"]
        rows.append([name, *(f"{x:.3f}" for x in cells)])
    print_table(["Problem", "Shipped", "With history", "Its time over the shipped"], rows)


def generalisation() -> None:
    """The shipped models against classical on 60 random settings from the training ranges."""
    rows, data = [], DataSettings(given_scenarios=0, varied_scenarios=1, channels=100)
    for name, kind in PROBLEMS.items():
        shipped, gains = unfold.load_solver(kind()), []
        for seed in range(2026, 2086):
            scenario = Scenarios(kind(), data, seed).training(0)[0]
            case = scenario.problem, scenario.channels
            gains.append(quality(shipped, *case) - quality(unfold.Classical(), *case))
        errors = [float(gain.mean() / (gain.std() + 1e-300)) * len(gain) ** 0.5 for gain in gains]
        better, worse = sum(x > 2 for x in errors), sum(x < -2 for x in errors)
        rows.append([name, better, len(errors) - better - worse, worse])
    print_table(["Problem", "Better", "Level", "Worse"], rows)


if __name__ == "__main__":
    run(learning, methods, history, generalisation)
