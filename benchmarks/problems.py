"""The problems beyond the paper's, at their defaults. Usage: problems.py [part ...]"""

from common import PROBLEMS, figures, in_own_process, run, seconds_per_channel, with_interval
from timing import print_table

import unfold
from unfold.problems import SHIPPED

CHANNELS = unfold.sample_channels(1024, seed=2026)
FURTHER = {key: kind for key, kind in SHIPPED.items() if key not in PROBLEMS}


def against_classical() -> None:
    """Mean metrics. The gain is paired, and positive where unfolded is better."""
    rows = []
    for key, kind in FURTHER.items():
        problem = kind()
        solvers = {"classical": unfold.Classical(), "unfolded": unfold.load_solver(problem)}
        slow, fast = seconds_per_channel(solvers, problem, CHANNELS, 3).values()
        solved = [
            unfold.solve(problem, CHANNELS, name) for name in ("upa", *solvers, "unfolded_search")
        ]
        means = [
            f"{x.metric.mean():.2f}"
            + ("" if x.feasible.all() else f" ({x.feasible.sum()} feasible)")
            for x in solved
        ]
        gain = problem.quality(solved[2].metric) - problem.quality(solved[1].metric)
        cells = with_interval(gain), figures(fast * 1e6), f"{slow / fast:.0f}x"
        rows.append([f"`{key}`", *means, *cells])
    names = ["upa", "classical", "unfolded", "search"]
    print_table(["Problem", *names, "Gain", "unfolded, µs", "Speed over classical"], rows)


def sensing_without_placement() -> None:
    """Classical stops early in sensing, so the placement layers set the ratio there."""
    problem = unfold.Sensing()
    layers = unfold.load_solver(problem, placement=False)
    solvers = {"classical": unfold.Classical(), "unfolded": layers}
    slow, fast = seconds_per_channel(solvers, problem, CHANNELS, 3).values()
    mean = layers.solve(problem, CHANNELS).metric.mean()
    print(f"Sensing without placement: {mean:.2f} dB, {slow / fast:.0f}x\n")


def memory() -> None:
    """At 10,000 channels."""
    solvers = "solvers=[unfolded,classical]", "channels.count=10000"
    peaks = [f"{in_own_process(f'problem={key}', *solvers)[1]:.2f}" for key in FURTHER]
    print_table(["", *FURTHER], [["Peak memory, GB", *peaks]])


if __name__ == "__main__":
    run(against_classical, sensing_without_placement, memory)
