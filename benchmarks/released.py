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
FIRST_RUNS = {
    "capacity": "import unfold as u; u.solve(u.Capacity(), u.sample_channels(1))",
    "ris": "import torch, unfold, unfold.systems as s; "
    "unfold.solve(s.Ris(), s.Ris().sample(1, torch.Generator()))",
}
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


def _solving(system: Any, count: int, is_prepared: bool = False) -> Callable[[], Any]:
    """A release without a prepared solver runs its plain one."""
    data = system.sample(count, torch.Generator().manual_seed(2026))
    network = unfold.load_solver(system)
    if is_prepared and hasattr(network, "prepared"):
        return partial(network.prepared(system).solve, data)
    return partial(network.solve, system, data)


def system_cases() -> list[Cases]:
    """In groups that are timed in turn. A batch makes machine code, which later calls then use."""
    systems = import_module("unfold.systems")
    mu_mimo = systems.MuMimo(antennas=16, users=4, user_antennas=4, side=4)
    cell_free, ris = systems.CellFree(access_points=6, antennas=6, users=10), systems.Ris()
    alone = {"ris, one channel": _solving(ris, 1), "the same, prepared": _solving(ris, 1, True)}
    return [
        alone,
        {"large mu_mimo": _solving(mu_mimo, 64), "large cell_free": _solving(cell_free, 64)},
        {"ris, 256 channels": _solving(ris, 256)},
        {f"{name}, after a batch": case for name, case in alone.items()},
    ]


def measure() -> None:
    """Seconds and mean metrics on one thread, for whichever `unfold` is imported."""
    torch.set_num_threads(1)
    found = {}
    for cases in [problem_cases(), *(system_cases() if hasattr(unfold, "System") else [])]:
        results: dict[str, Any] = {}
        tasks = {name: partial(_keep, results, name, case) for name, case in cases.items()}
        seconds = median_seconds(tasks, 1 if "large mu_mimo" in cases else 3)
        found |= {name: [seconds[name], float(results[name].metric.mean())] for name in cases}
    print(json.dumps(found))


def _keep(results: dict[str, Any], name: str, case: Callable[[], Any]) -> None:
    results[name] = case()


def measured_in(folder: Path) -> dict[str, list[float]]:
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return json.loads(subprocess.check_output([sys.executable, __file__], env=environment))


def first_run_in(folder: Path, program: str) -> float:
    """Seconds from starting Python to a result, with an empty kernel cache."""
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
    for name, program in FIRST_RUNS.items():
        if name == "capacity" or "large mu_mimo" in runs[0][0]:
            ratio = first_run_in(other, program) / first_run_in(ROOT, program)
            rows.append([f"first run, {name}", f"{ratio:.2f}x", ""])
    print_table(["Case", "Speed over the other's", "Metric over the other's"], rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        compare(Path(sys.argv[1]).resolve())
    else:
        measure()
