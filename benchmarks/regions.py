"""Other regions than the rectangle: their cost and their gain. Usage: regions.py [part ...]"""

from functools import partial

from common import figures, quality, run
from plots import plot_gains
from timing import median_seconds, print_table, timed

import unfold

CHANNELS = unfold.sample_channels(1024, seed=2026)
L_SHAPE = [[-1.5, -1.5], [1.5, -1.5], [1.5, 0], [0, 0], [0, 1.5], [-1.5, 1.5]]


def cost() -> None:
    """unfolded at 6 x 6 on side 3: the time over the rectangle's."""
    regions = {
        "rectangle": {},
        "disc": {"shape": "disc"},
        "L shape": {"shape": L_SHAPE},
        "reach 0.3": {"reach": 0.3},
        "100 ports": {"ports": [10, 10]},
        "10,000 ports": {"ports": [100, 100]},
    }
    rows = []
    for kind in (unfold.Capacity, unfold.Precoding):
        solve = unfold.load_solver(kind()).solve
        tasks = {name: partial(solve, kind(side=3, **x), CHANNELS) for name, x in regions.items()}
        first, *others = median_seconds(tasks, 3).values()
        time = f"{first / len(CHANNELS) * 1e6:.0f} µs"
        rows.append([kind().name, time, *(f"{x / first:.2f}x" for x in others)])
    print_table(["", *regions], rows)


def ports() -> None:
    """Beside each baseline is the search at the largest effort that takes no longer."""
    one_user = unfold.SumRate(1, 4, side=[6, 0], ports=[49, 1])
    gibbs = {f"gibbs, {x} rounds": unfold.Gibbs(x) for x in (1, 10)} | {"greedy": unfold.Greedy()}
    cases = {
        "4 x 4, 25 ports": (
            unfold.Precoding(4, 4, ports=[5, 5]),
            {"exhaustive": unfold.Exhaustive()},
        ),
        "4 x 6, 100 ports": (unfold.Precoding(4, 6, side=3, ports=[10, 10]), {}),
        "1 x 4, 49 ports on a line": (one_user, {"recursion": unfold.Recursion()}),
    }
    rows, channels = [], CHANNELS[:256]

    def measured(solver: object, problem: unfold.Problem) -> tuple[float, float]:
        quality(solver, problem, channels[:2])
        values, seconds = min(
            (timed(partial(quality, solver, problem, channels)) for _ in range(2)),
            key=lambda each: each[1],
        )
        return float(values.mean()), seconds / len(channels) * 1e3

    for label, (problem, exact) in cases.items():
        network = unfold.load_solver(problem)
        ours = {"unfolded": measured(network, problem)}
        for effort in (0.25, 1, 4, 16):
            ours[f"effort {effort}"] = measured(unfold.UnfoldedSearch(network, effort), problem)
        for name, solver in (gibbs | exact).items():
            theirs = measured(solver, problem)
            best = ["unfolded", *(key for key, x in ours.items() if x[1] <= theirs[1])][-1]
            cells = [f"{mean:.3f} in {figures(time)} ms" for mean, time in (theirs, ours[best])]
            rows.append([label, name, cells[0], f"{cells[1]} ({best})"])
    print_table(["Sum rate", "Baseline", "Its result", "Ours"], rows)


def reach() -> None:
    """200 sequences of 20 steps, in each of which the users move 0.1 wavelengths."""
    reaches, steps = (0, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 3), 20
    channels = unfold.in_motion(CHANNELS[:200], steps, 0.1)
    solver = unfold.Tracking(unfold.load_solver(unfold.Precoding()), steps)
    problems = [unfold.Precoding(4, 6, side=3, reach=each) for each in reaches]
    solved = [solver.solve(problem, channels) for problem in problems]
    means = [each.metric.view(-1, steps).mean(1) for each in solved]
    fixed = quality(unfold.PlanarArray(), problems[0], channels).view(-1, steps).mean(1)
    rows = [
        ["Gain over `upa`, bit/s/Hz", *(f"{(x - fixed).mean():.2f}" for x in means)],
        ["Moved per antenna and step", *(f"{x.moved.mean():.3f}" for x in solved)],
    ]
    print_table(["Reach", *map(str, reaches)], rows)
    label = "reach per step (wavelengths)"
    plot_gains("reach", label, reaches, {"unfolded": means}, {"upa": [fixed] * len(means)})


if __name__ == "__main__":
    run(cost, ports, reach)
