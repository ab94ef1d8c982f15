"""Users' objectives, compiled and in PyTorch. Usage: compiler.py [part ...]"""

import statistics
import sys
from functools import partial
from unittest.mock import patch

from common import ROOT, figures, quality, run, with_interval
from timing import median_seconds, print_table, timed

import unfold
from unfold.backends.compiled import engine as compiled

sys.path.append(str(ROOT / "examples"))
from objectives import OBJECTIVES, RegularisedZeroForcing

CHANNELS = unfold.sample_channels(256, seed=2026)


def _both(problem: unfold.Problem, channels: unfold.Channels, solvers: list) -> tuple[float, str]:
    """The compiled solver's speed over PyTorch's, and its gain in quality."""
    fast, slow = (partial(quality, solver, problem, channels) for solver in solvers)
    before, (theirs, seconds), after = median_seconds({0: fast}, 1), timed(slow), timed(fast)
    return seconds / statistics.mean((before[0], after[1])), with_interval(after[0] - theirs, 3)


def _preparation(problem: unfold.Problem) -> float:
    """Seconds to the first result, once the kernels that all problems share are loaded."""
    unfold.solve(unfold.Sensing(), CHANNELS[0])
    return timed(partial(unfold.solve, problem, CHANNELS[0], backend="compiled"))[1]


def objectives() -> None:
    """6 antennas and 4 users."""
    networks = [unfold.Unfolded(backend=backend) for backend in ("compiled", "torch")]
    rows, ratios = [], []
    for kind in OBJECTIVES:
        ready = _preparation(kind())
        networks[1].solve(kind(), CHANNELS[:2])
        plain = _both(kind(), CHANNELS, networks)
        search = _both(kind(), CHANNELS, [unfold.UnfoldedSearch(x) for x in networks])
        ratios.append((plain[0], search[0]))
        cells = f"{plain[0]:.0f}x", plain[1], f"{search[0]:.0f}x", search[1]
        rows.append([kind.__name__, f"{ready:.2f}", *cells])
    plain, search = (f"**{statistics.median(x):.0f}x**" for x in zip(*ratios, strict=True))
    header = ["Objective", "Ready, s", "unfolded", "Gain", "unfolded_search", "Gain"]
    print_table(header, [*rows, ["Median", "", plain, "", search, ""]])


def hand_written() -> None:
    """The penalty layers on a hand-written kernel, and on the code generated from PyTorch."""

    def generated(problem: unfold.Problem, channels: unfold.Channels) -> None:
        routine_for = compiled.routine_for
        with patch.object(compiled, "routine_for", lambda *x: routine_for(*x[:2], False)):
            layers.solve(problem, channels)

    layers, ratios = unfold.Unfolded(backend="compiled", placements=0), {}
    channels = unfold.sample_channels(512, 20, seed=2026)
    for problem in (
        *(unfold.Capacity(count, count, side) for count, side in ((6, 2), (16, 4))),
        *(unfold.Latency(*sizes) for sizes in ((6, 6, 2), (16, 10, 4))),
    ):
        tasks = {x: partial(x, problem, channels) for x in (generated, layers.solve)}
        slow, fast = median_seconds(tasks, 3).values()
        ratios[f"{problem.name}, {problem.num_rx} x {problem.num_tx}"] = f"{slow / fast:.2f}"
    print_table(["", *ratios], [["Generated over hand-written time", *ratios.values()]])


def own_precoding() -> None:
    """Regularised zero-forcing as a user would write it, against the built-in problem."""
    network = unfold.Unfolded(backend="compiled")
    problems = RegularisedZeroForcing(), unfold.Precoding(4, 6, 3)
    channels = unfold.sample_channels(1024, seed=2026)
    own, built_in = median_seconds(
        {k: partial(network.solve, x, channels) for k, x in enumerate(problems)}
    ).values()
    print(f"A user's RZF takes {own / built_in:.2f} times the time of precoding.\n")


def large() -> None:
    """64 antennas and 16 users."""
    networks = [unfold.Unfolded(backend=backend) for backend in ("compiled", "torch")]
    channels, rows = unfold.sample_channels(64, 24, seed=2026), []
    for kind in (OBJECTIVES[0], RegularisedZeroForcing):
        problem = kind(num_rx=16, num_tx=64, side=7)
        ready = timed(partial(networks[0].solve, problem, channels[0]))[1]
        ratio, gain = _both(problem, channels, networks)
        rows.append([kind.__name__, f"{ready:.1f}", f"{figures(ratio)}x", gain])
    print_table(["16 x 64", "Ready, s", "unfolded", "Gain"], rows)


if __name__ == "__main__":
    run(objectives, hand_written, own_precoding, large)
