"""The shipped systems: every solver, and speed. Usage: systems.py [part ...]"""

from functools import partial
from typing import Any

import torch
from common import ROOT, figures, run
from timing import median_seconds, print_table, timed

import unfold
from unfold.systems import SYSTEMS, CellFree, MuMimo, Ris

ADAM = unfold.Adam()


def drawn(system: unfold.System, count: int) -> Any:
    return system.sample(count, torch.Generator().manual_seed(2026))


def _solvers(system: unfold.System) -> dict[str, Any]:
    network = unfold.load_solver(system)
    return {
        "upa": unfold.PlanarArray(),
        "classical": unfold.Classical(),
        "pso": unfold.PSO(),
        "adam": ADAM,
        "unfolded": network,
        "unfolded_search": unfold.UnfoldedSearch(network),
    }


def _cells(system: unfold.System, data: Any) -> dict[str, str]:
    """The mean metric where feasible, the feasible share unless it is all, and ms a channel."""
    cells = {}
    for name, solver in _solvers(system).items():
        task = partial(solver.solve, system, data)
        solution, seconds = timed(task)
        if name == "upa" or name.startswith("unfolded"):  # that call has compiled
            seconds = median_seconds({name: task}, 3)[name]
        met = solution.feasible
        share = "" if met.all() else f", {met.double().mean():.0%}"
        milliseconds = figures(1e3 * seconds / len(met))
        cells[name] = f"{solution.metric[met].mean():.2f}{share} ({milliseconds})"
    return cells


def solvers() -> None:
    """Each system at its default settings, and one on the Munich links."""
    cases = {name: (kind(), drawn(kind(), 32)) for name, kind in SYSTEMS.items()}
    del cases["noma"], cases["drone"]  # decisions.py has those
    city, links = (
        CellFree(snr_db=85.0),
        unfold.load_channels(ROOT / "examples/data/munich-cells.npz"),
    )
    cases["cell_free, Munich"] = city, city.from_links(links)
    rows = {name: _cells(*case) for name, case in cases.items()}
    print_table(["System", *rows["ris"]], [[name, *row.values()] for name, row in rows.items()])


def _gradient(system: unfold.System, data: Any, x: dict[str, torch.Tensor]) -> None:
    leaves = {name: values.detach().requires_grad_() for name, values in x.items()}
    system.objective(leaves, data).sum().backward()


def _on_threads(count: int, task: Any) -> None:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    task()
    torch.set_num_threads(before)


def gradients() -> None:
    """On one thread, against the time that PyTorch takes for `adam`'s gradients alone."""
    rows = []
    for name, system in (
        ("ris", Ris()),
        ("mu_mimo, 16 + 4 x 4 antennas", MuMimo(antennas=16, users=4, user_antennas=4, side=4)),
        ("cell_free, 6 x 6 antennas", CellFree(access_points=6, antennas=6, users=10)),
        ("ris, 256 elements", Ris(elements=256)),
    ):
        data, network = drawn(system, 64), unfold.load_solver(system)
        solve = partial(network.solve, system, data)
        many = drawn(system, 64 * ADAM.starts)
        x = {k: v.repeat_interleave(ADAM.starts, 0) for k, v in solve().variables.items()}
        search = partial(unfold.UnfoldedSearch(network).solve, system, drawn(system, 8))
        tasks = {
            "gradient": partial(_on_threads, 1, partial(_gradient, system, many, x)),
            "one": partial(_on_threads, 1, solve),
            "two": partial(_on_threads, 2, solve),
            "search": partial(_on_threads, 1, search),
        }
        seconds = median_seconds(tasks, 1)
        adam = ADAM.steps * seconds["gradient"]
        ratios = (
            adam / seconds["one"],
            adam / 64 / (seconds["search"] / 8),
            seconds["one"] / seconds["two"],
        )
        rows.append([name, figures(1e3 * seconds["one"] / 64), *(f"{x:.1f}x" for x in ratios)])
    print_table(["System", "ms", "unfolded", "unfolded_search", "Second thread"], rows)


if __name__ == "__main__":
    run(solvers, gradients)
