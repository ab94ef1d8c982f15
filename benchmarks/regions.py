"""Other regions than the rectangle: ports, and a limited reach."""

from common import SEED, Run, feasible_metric, quality
from outcomes import OURS, outcomes, quoted
from plots import plot_gains, shown
from timing import table

import unfold


def ports(run: Run) -> tuple[str]:
    """The solvers for ports. Two of the cases have an exact one."""
    everywhere, exact = ("greedy", "gibbs", *OURS), ("exhaustive", "recursion")
    cases = {
        "4 users, 4 of 25 ports": (unfold.Precoding(4, 4, ports=[5, 5]), ("exhaustive",)),
        "4 users, 6 of 100 ports": (unfold.Precoding(4, 6, side=3, ports=[10, 10]), ()),
        "1 user, 4 of 49 on a line": (
            unfold.SumRate(1, 4, side=[6, 0], ports=[49, 1]),
            ("recursion",),
        ),
    }
    channels, names = unfold.sample_channels(run.count(256), seed=SEED), (*exact, *everywhere)
    found = [outcomes(run, (*own, *everywhere), x, channels) for x, own in cases.values()]
    columns = [[each[name].cell(3) if name in each else "" for name in names] for each in found]
    return (table(["Solver", *cases], zip(quoted(names), *columns, strict=True)),)


def reach(run: Run) -> tuple[str]:
    """Sequences of 20 steps, in each of which the users move 0.1 wavelengths."""
    reaches, steps = (0, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 3), 20
    channels = unfold.in_motion(unfold.sample_channels(run.count(200), seed=SEED), steps, 0.1)
    solver = unfold.Tracking(unfold.load_solver(unfold.Precoding()), steps)
    problems = [unfold.Precoding(4, 6, side=3, reach=each) for each in reaches]
    means = [feasible_metric(solver.solve(x, channels)).view(-1, steps).mean(1) for x in problems]
    fixed = quality(unfold.PlanarArray(), problems[0], channels).view(-1, steps).mean(1)
    path, label = run.pictures / "reach", "reach per step (wavelengths)"
    plot_gains(path, label, reaches, {"unfolded": means}, [fixed] * len(means))
    return (shown(path, "The gain against the reach"),)
