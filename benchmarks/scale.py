"""Time and peak memory against the problem's size. Usage: scale.py [part ...]"""

import os
import subprocess
import sys
import tempfile
from functools import partial

from common import figures, in_own_process, run
from timing import print_table, timed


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
    run(first_use, size)
