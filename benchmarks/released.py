"""This checkout's time beside that of another. Usage: released.py FOLDER"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from timing import median_seconds, print_table, timed

import unfold

ROOT, ROUNDS = Path(__file__).parents[1], 5


def measure() -> None:
    """Seconds and mean metrics, for whichever `unfold` is imported."""
    channels, capacity = unfold.sample_channels(1024, seed=2026), unfold.Capacity()
    cases = {
        name: partial(unfold.load_solver(problem).solve, problem, channels)
        for name, problem in (
            ("capacity", capacity),
            ("precoding", unfold.Precoding()),
            ("sum_rate", unfold.SumRate()),
        )
    }
    network = unfold.load_solver(capacity)
    cases["capacity, search"] = partial(
        unfold.UnfoldedSearch(network).solve, capacity, channels[:128]
    )
    cases["capacity, one channel"] = partial(network.solve, capacity, channels[0])
    seconds = median_seconds(cases, 3)
    print(json.dumps({k: [seconds[k], float(x().metric.mean())] for k, x in cases.items()}))


def measured_in(folder: Path) -> dict[str, list[float]]:
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return json.loads(subprocess.check_output([sys.executable, __file__], env=environment))


def first_run_in(folder: Path) -> float:
    """Seconds from starting Python to a result, with an empty kernel cache."""
    program = "import unfold as u; u.solve(u.Capacity(), u.sample_channels(1))"
    with tempfile.TemporaryDirectory() as cache:
        options = {"cwd": folder, "env": os.environ | {"NUMBA_CACHE_DIR": cache}, "check": True}
        return timed(partial(subprocess.run, [sys.executable, "-c", program], **options))[1]


def compare(other: Path) -> None:
    runs = [(measured_in(other), measured_in(ROOT)) for _ in range(ROUNDS)]
    rows = [
        [
            name,
            f"{statistics.median(old[name][0] / new[name][0] for old, new in runs):.2f}x",
            f"{runs[0][1][name][1] - runs[0][0][name][1]:+.3f}",
        ]
        for name in runs[0][0]
    ]
    rows.append(["first run", f"{first_run_in(other) / first_run_in(ROOT):.2f}x", ""])
    print_table(["Case", "Speed over the other's", "Metric less the other's"], rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        compare(Path(sys.argv[1]).resolve())
    else:
        measure()
