"""Speed and quality at the paper's sizes: 6 x 6, side 2, 10 paths. Usage: speed.py [part ...]"""

from functools import partial
from unittest.mock import patch

from common import PROBLEMS, TUNED_RHO, figures, run, seconds_per_channel, share_of
from peak import capacity_flops, peak_flops, system_flops
from systems import drawn
from timing import median_seconds, print_table

import unfold
from unfold.backends.compiled import engine as compiled
from unfold.model.problem import model_of
from unfold.systems import CellFree, MuMimo, Ris

CHANNELS = unfold.sample_channels(1024, seed=2026)


def batch() -> None:
    """Each cell: the share of the attainable gain, microseconds, and the ratio to classical."""
    columns = []
    for kind in PROBLEMS.values():
        problem, shipped = kind(), unfold.load_solver(kind())
        solvers = {
            "classical": unfold.Classical(),
            f"classical, rho {TUNED_RHO}": unfold.Classical(rho=TUNED_RHO),
            "unfolded in PyTorch": unfold.load_solver(problem, backend="torch"),
            "unfolded": shipped,
            "unfolded, no placement": unfold.load_solver(problem, placement=False),
            "unfolded, shallow": unfold.load_solver(problem, "shallow"),
            "search": unfold.UnfoldedSearch(shipped),
            "search, effort 0.25": unfold.UnfoldedSearch(shipped, 0.25),
        }
        seconds, share = (
            seconds_per_channel(solvers, problem, CHANNELS),
            share_of(problem, CHANNELS),
        )
        ratios = {name: figures(seconds["classical"] / x) for name, x in seconds.items()}
        columns.append([f"{share(solver):.3f}" for solver in solvers.values()])
        columns.append([f"{figures(x * 1e6)} ({ratios[name]}x)" for name, x in seconds.items()])
    header = [each for name in PROBLEMS for each in (f"Share, {name}", "µs")]
    print_table(["Solver", *header], zip(solvers, *columns, strict=True))


def single() -> None:
    """One channel a call. The kernel alone is the same job, with no Python around it."""
    rows, channel = [], CHANNELS[0]
    for name, kind in PROBLEMS.items():
        problem, shipped = kind(), unfold.load_solver(kind())
        with patch.object(compiled, "share_out", wraps=compiled.share_out) as spy:
            shipped.solve(problem, channel)
        tasks = {
            "kernel": partial(compiled.share_out, *spy.call_args.args, **spy.call_args.kwargs),
            "unfolded": partial(shipped.solve, problem, channel),
            "search": partial(unfold.UnfoldedSearch(shipped).solve, problem, channel),
        }
        kernel, whole, search = (x * 1e3 for x in median_seconds(tasks).values())
        cells = f"{whole:.2f} ({whole / kernel:.1f}x)", f"{search:.1f} ({search / whole:.1f}x)"
        rows.append([name, f"{kernel:.2f}", *cells])
    print_table(["One channel, ms", "Kernel alone", "unfolded", "unfolded_search"], rows)


def peak() -> None:
    """Useful float32 work in a whole call, against a loop of fused multiply-adds."""
    problem, shipped = unfold.Capacity(), unfold.load_solver(unfold.Capacity())
    sites = (
        shipped.setup(model_of(problem), problem.prepare(CHANNELS)).sites(problem.panel).shape[1]
    )
    flops = {"capacity": len(CHANNELS) * capacity_flops(shipped, 6, 10, sites)}
    tasks = {"capacity": partial(shipped.solve, problem, CHANNELS)}
    for name, system, count in (
        ("ris", Ris(), 1024),
        ("large mu_mimo", MuMimo(antennas=16, users=4, user_antennas=4, side=4), 64),
        ("large cell_free", CellFree(access_points=6, antennas=6, users=10), 64),
    ):
        general, data = unfold.load_solver(system), drawn(system, count)
        model, source, _, _ = system.posed(data)
        view = general.view(model, model.prepare(source))
        code = general.engine(view.model, view.chunk).routine.programs.direction
        flops[name] = count * system_flops(general, code)
        tasks[name] = partial(general.solve, system, data)
    seconds = median_seconds(tasks | {"peak": peak_flops})
    most = peak_flops() / seconds["peak"]
    for name, each in flops.items():
        reached = each / seconds[name]
        print(f"{name}: {reached / 1e9:.0f} of {most / 1e9:.0f} GFLOP/s, {reached / most:.0%}")


if __name__ == "__main__":
    run(batch, single, peak)
