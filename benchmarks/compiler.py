"""Users' objectives, compiled and in PyTorch. Usage: compiler.py [objectives] [hand_written]"""

import statistics
import sys
from functools import partial
from pathlib import Path
from unittest.mock import patch

from common import ROOT, SEED, Run, run_parts
from outcomes import Outcome, outcome
from timing import median_seconds, print_table, timed

import unfold
from unfold.backends.compiled import engine as compiled

sys.path.append(str(ROOT / "examples"))
from objectives import OBJECTIVES


def _relative_gain(ours: Outcome, theirs: Outcome) -> float:
    return float(ours.gains_over(theirs).mean() / theirs.metric[theirs.feasible].abs().mean())


def objectives() -> None:
    """Over the objectives of examples/objectives.py, with 6 antennas and 4 users."""
    run, channels = Run(False, Path()), unfold.sample_channels(256, seed=SEED)
    unfold.solve(unfold.Sensing(), channels[0])  # loads the kernels that all problems share
    found = []
    for kind in OBJECTIVES:
        ready = timed(partial(unfold.solve, kind(), channels[0], backend="compiled"))[1]
        fast, slow = (
            outcome(run, "unfolded", kind(), channels, backend=x) for x in ("compiled", "torch")
        )
        if not (fast.feasible.all() and slow.feasible.all()):
            raise RuntimeError(f"{kind.__name__} has an infeasible result.")
        found.append((ready, slow.seconds / fast.seconds, 100 * _relative_gain(fast, slow)))
    labels = {
        "Seconds to the first result": "{:.2f}",
        "Times as fast as with `backend=torch`": "{:.0f}",
        "Mean metric beside that of `backend=torch`, %": "{:+.2f}",
    }
    rows = [
        [label, *(form.format(pick(values)) for pick in (min, statistics.median, max))]
        for (label, form), values in zip(labels.items(), zip(*found, strict=True), strict=True)
    ]
    print_table([f"Of {len(found)} objectives", "Least", "Median", "Most"], rows)


def hand_written() -> None:
    """The penalty layers on a hand-written kernel, and on the code generated from PyTorch."""

    def generated(problem: unfold.Problem, channels: unfold.Channels) -> None:
        routine_for = compiled.routine_for
        with patch.object(compiled, "routine_for", lambda *x: routine_for(*x[:2], False)):
            layers.solve(problem, channels)

    layers, ratios = unfold.Unfolded(backend="compiled", placements=0), {}
    channels = unfold.sample_channels(512, 20, seed=SEED)
    for problem in (
        *(unfold.Capacity(count, count, side) for count, side in ((6, 2), (16, 4))),
        *(unfold.Latency(*sizes) for sizes in ((6, 6, 2), (16, 10, 4))),
    ):
        tasks = {x: partial(x, problem, channels) for x in (generated, layers.solve)}
        slow, fast = median_seconds(tasks, 3).values()
        ratios[f"{problem.name}, {problem.num_rx} x {problem.num_tx}"] = f"{slow / fast:.2f}"
    print_table(["", *ratios], [["Generated over hand-written time", *ratios.values()]])


if __name__ == "__main__":
    run_parts(objectives, hand_written)
