"""Time and peak memory against the problem's size. Usage: scale.py [part ...]"""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from functools import partial
from typing import Any

from common import figures, in_own_process, run
from systems import drawn
from timing import print_table, timed

import unfold
from unfold.systems import MuMimo


def first_use() -> None:
    """Seconds from starting Python to a result, beginning with an empty kernel cache."""
    names, seconds = ("Capacity", "Capacity", "Precoding", "SumRate"), []
    with tempfile.TemporaryDirectory() as cache:
        for name in names:
            program = f"import unfold as u; u.solve(u.{name}(), u.sample_channels(1))"
            command, variables = [sys.executable, "-c", program], {"NUMBA_CACHE_DIR": cache}
            call = partial(subprocess.run, command, env=os.environ | variables, check=True)
            seconds.append(f"{timed(call)[1]:.1f}")
    print_table(["In this order", *names], [["Seconds", *seconds]])


def interruption() -> None:
    """Seconds from Ctrl-C until a large solve has stopped, at worst over several moments."""
    large, system = unfold.Capacity(128, 128, 9), MuMimo(antennas=64, users=4, side=7)
    cases = {
        "capacity, 128 x 128": (large, unfold.sample_channels(64, 100)),
        "mu_mimo, 64 antennas": (system, drawn(system, 1024)),
    }

    def delay(problem: Any, data: Any, after: float) -> float:
        threading.Timer(after, os.kill, (os.getpid(), signal.SIGINT)).start()
        began = time.perf_counter()
        with suppress(KeyboardInterrupt):
            while True:
                unfold.solve(problem, data, "unfolded_search")
        return time.perf_counter() - began - after

    worst = (max(delay(*case, after) for after in (1, 2, 3, 5, 8)) for case in cases.values())
    print_table(["Ctrl-C", *cases], [["Seconds", *(f"{x:.1f}" for x in worst)]])


def size() -> None:
    """Capacity."""
    large = "problem.num_rx=60 problem.num_tx=60 problem.side=6.4"
    cases = {
        "6x6, 5,000 channels": ("channels.count=5000", 3),
        "6x6, 100,000 channels": ("channels.count=100000", 1),
        "6x6, 100 paths": ("channels.paths=100", 3),
        "60x60, side 6.4, 32 channels": (f"{large} channels.count=32", 3),
        "60x60, 100 paths, 32 channels": (f"{large} channels.count=32 channels.paths=100", 3),
    }
    names, rows = ["unfolded", "unfolded_search", "classical"], []
    for label, (sizes, count) in cases.items():
        runs = [in_own_process(f"solvers=[{name}]", *sizes.split()) for name in names[:count]]
        cells = [f"{figures(seconds * 1e3)} ms, {peak:.2f} GB" for seconds, peak in runs]
        rows.append([label, *cells, *[""] * (len(names) - count)])
    print_table(["Time per channel, peak memory", *names], rows)


if __name__ == "__main__":
    run(first_use, interruption, size)
