"""Time and peak memory at large sizes, and the time of a call on one channel."""

import csv
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from common import ROOT, SEED, Run, drawn, figures
from outcomes import OURS, quoted
from timing import table, timed

import unfold
from unfold.backends.machine.translations import translating_at_once
from unfold.systems import Ris


def _evaluated(solvers: tuple[str, ...], keys: str) -> tuple[dict[str, float], float]:
    """Each solver's seconds per channel, and the peak gigabytes of evaluate.py."""
    with tempfile.TemporaryDirectory() as folder:
        quiet = "progress_bar=false", "figures=false", f"out={folder}"
        words = f"solvers=[{','.join(solvers)}]", *keys.split(), *quiet
        process = subprocess.Popen(
            [sys.executable, ROOT / "evaluate.py", *words], stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"evaluate.py {' '.join(words)} failed.")
        with Path(folder, "summary.csv").open() as file:
            seconds = {x["solver"]: float(x["seconds_per_channel"]) for x in csv.DictReader(file)}
    return seconds, usage.ru_maxrss / 1e9 * (1 if sys.platform == "darwin" else 1024)


def size(run: Run) -> tuple[str]:
    """Capacity. The time at the default sizes is left to the table of one link."""
    names, rows = (*OURS, "classical"), []
    for label, keys, count in (
        ("100 paths", "channels.paths=100", 500),
        ("60 x 60 antennas, side 6.4", "problem.num_rx=60 problem.num_tx=60 problem.side=6.4", 32),
    ):
        seconds, peak = _evaluated(names, f"{keys} channels.count={run.count(count)}")
        times = (figures(1e3 * seconds[name]) for name in names)
        rows.append([f"{label}, {count} channels", *times, f"{peak:.2f}"])
    peak = _evaluated(("unfolded",), f"channels.count={run.count(100_000)}")[1]
    rows.append(["100,000 channels, `unfolded` alone", *[""] * len(names), f"{peak:.2f}"])
    return (table(["ms per channel", *quoted(names), "Peak memory, GB"], rows),)


def _first_run(run: Run) -> float:
    """Seconds from starting Python to a result. Only a quick run keeps its compiled kernels."""
    program = "import unfold as u; u.solve(u.Capacity(), u.sample_channels(1))"
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | ({} if run.is_quick else {"NUMBA_CACHE_DIR": cache})
        command = [sys.executable, "-c", program]
        return timed(partial(subprocess.run, command, env=variables, check=True))[1]


def calls(run: Run) -> tuple[str]:
    """One channel a call, and the very first call on a machine."""
    channel, rows = unfold.sample_channels(1, seed=SEED), []
    for name, task, data in (
        ("capacity", unfold.Capacity(), channel),
        ("precoding", unfold.Precoding(), channel),
        ("ris", Ris(), drawn(Ris(), 1)),
    ):
        network = unfold.load_solver(task)
        solves = (
            partial(network.solve, task, data),
            partial(network.prepared(task).solve, data),
            partial(unfold.UnfoldedSearch(network).solve, task, data),
        )
        with translating_at_once():
            for solve in solves:
                solve()
        rows.append([f"`{name}`", *(figures(1e3 * run.timed(solve)[1]) for solve in solves)])
    header = ["One channel a call, ms", "`unfolded`", "The same, prepared", "`unfolded_search`"]
    first = f"The very first result for `capacity` takes {_first_run(run):.0f} s."
    return (f"{table(header, rows)}\n\n{first}",)
