"""This checkout's time beside that of another. Usage: released.py FOLDER"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from timing import median_seconds, print_table, timed

import unfold

ROOT, ROUNDS = Path(__file__).parents[1], 3
Cases = dict[str, Callable[[], Any]]


def problem_cases() -> Cases:
    channels, capacity = unfold.sample_channels(1024, seed=2026), unfold.Capacity()
    cases: Cases = {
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
    return cases


def system_cases() -> Cases:
    """A release without a prepared solver runs its plain one in that case."""
    systems, cases = import_module("unfold.systems"), dict[str, Callable[[], Any]]()
    for name, system, count in (
        ("large mu_mimo", systems.MuMimo(antennas=16, users=4, user_antennas=4, side=4), 64),
        ("large cell_free", systems.CellFree(access_points=6, antennas=6, users=10), 64),
        ("ris", systems.Ris(), 256),
        ("ris, one channel", systems.Ris(), 1),
    ):
        data = system.sample(count, torch.Generator().manual_seed(2026))
        network = unfold.load_solver(system)
        cases[name] = plain = partial(network.solve, system, data)
    has_prepared = hasattr(network, "prepared")
    prepared = partial(network.prepared(system).solve, data) if has_prepared else plain
    return cases | {"ris, one channel, prepared": prepared}


def measure() -> None:
    """Seconds and mean metrics on one thread, for whichever `unfold` is imported."""
    torch.set_num_threads(1)
    cases = problem_cases() | (system_cases() if hasattr(unfold, "System") else {})
    metrics = {name: float(case().metric.mean()) for name, case in cases.items()}
    seconds = median_seconds(cases, 1)
    print(json.dumps({name: [seconds[name], metrics[name]] for name in cases}))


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
            f"{runs[0][1][name][1] / runs[0][0][name][1] - 1:+.2%}",
        ]
        for name in runs[0][0]
    ]
    rows.append(["first run", f"{first_run_in(other) / first_run_in(ROOT):.2f}x", ""])
    print_table(["Case", "Speed over the other's", "Metric over the other's"], rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        compare(Path(sys.argv[1]).resolve())
    else:
        measure()
