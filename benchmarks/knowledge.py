"""One layout for many channels: its cost and its gain. Usage: knowledge.py [part ...]"""

import tempfile
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from common import in_own_process, munich, quality, run, with_interval
from plots import Curves, plot_gains
from timing import median_seconds, print_table

import unfold
from unfold import CSI, Band, Group, Knowledge
from unfold.training import DataSettings, TrainerSettings, train

PROBLEM = unfold.Precoding(4, 6, side=3)
CHANNELS = unfold.sample_channels(500, seed=2026, delay_spread_s=100e-9)
FIXED = {"fpa": unfold.FixedArray(), "upa": unfold.PlanarArray()}


def _report(name: str, x_label: str, xs: Sequence[Any], curves: Curves, fixed: Curves) -> None:
    rows = [
        [f"{label}, over `{reference}`", *map(with_interval, map(torch.sub, tops, bottoms))]
        for reference, bottoms in fixed.items()
        for label, tops in curves.items()
    ]
    print_table([x_label, *map(str, xs)], rows)
    plot_gains(name, x_label, xs, curves, fixed)


def cost() -> None:
    """The time for 64 layouts of S matrices each, over that for S = 1. Then peak memory."""
    solver, sizes, rows = unfold.load_solver(PROBLEM), (4, 16, 64), []
    many = unfold.sample_channels(64 * sizes[-1], seed=2026, delay_spread_s=100e-9)
    kinds = {
        "group": lambda size: (many[: 64 * size], Knowledge(Group(size))),
        "subcarriers": lambda size: (many[:64], Knowledge(band=Band(size, 20e6))),
        "fading samples": lambda size: (many[:64], Knowledge(csi=CSI("statistical", samples=size))),
    }
    for label, kind in kinds.items():
        cases = [(many[:64], None), *map(kind, sizes)]
        tasks = [partial(solver.solve, PROBLEM, x, knowledge=known) for x, known in cases]
        one, *others = median_seconds(dict(enumerate(tasks)), 3).values()
        rows.append([label, *(f"{x / one:.1f}" for x in others)])
    print_table(["Time over S = 1", *(f"S = {size}" for size in sizes)], rows)
    study = "problem=precoding", "solvers=[unfolded]"
    rows = [
        [
            group,
            *(
                f"{in_own_process(*study, f'group.size={group}', f'channels.count={count}')[1]:.2f}"
                for count in (1600, 16_000, 64_000)
            ),
        ]
        for group in (16, "all")
    ]
    print_table(["Peak GB, group.size", "1,600 channels", "16,000", "64,000"], rows)


def angle_error() -> None:
    """The trained model goes on from the shipped one, under the errors of its own point."""
    degrees, shipped = (0, 1, 2, 5, 10, 20), unfold.load_solver(PROBLEM)
    curves: dict[str, list[Any]] = {"plain": [], "robust": [], "trained under errors": []}
    settings = TrainerSettings(200, 0.01, validation_channels=8, progress_bar=False)
    data = DataSettings(given_scenarios=1, varied_scenarios=0, refiner_channels=0)
    for error in degrees:
        plain, robust = (Knowledge(csi=CSI(angle_error_deg=error, robust=x)) for x in (False, True))
        options = {"solver": unfold.load_solver(PROBLEM), "trainer": settings, "data": data}
        with tempfile.TemporaryDirectory() as folder:
            trained = train(PROBLEM, folder, knowledge=plain, **options)
        runs = (shipped, plain), (shipped, robust), (trained, plain)
        for values, (solver, known) in zip(curves.values(), runs, strict=True):
            values.append(quality(solver, PROBLEM, CHANNELS, knowledge=known))
    fixed = {name: [quality(x, PROBLEM, CHANNELS)] * len(degrees) for name, x in FIXED.items()}
    _report("angle_error", "angle error (degrees)", degrees, curves, fixed)


def bandwidth() -> None:
    """32 subcarriers, and a mean delay of 100 ns."""
    megahertz, shipped = (0.1, 1, 3, 10, 30, 100), unfold.load_solver(PROBLEM)
    bands = [Knowledge(band=Band(32, width * 1e6)) for width in megahertz]

    def across(solver: Any) -> list[Any]:
        return [quality(solver, PROBLEM, CHANNELS, knowledge=band) for band in bands]

    curves, fixed = {"unfolded": across(shipped)}, {name: across(x) for name, x in FIXED.items()}
    _report("bandwidth", "bandwidth (MHz)", megahertz, curves, fixed)


def site() -> None:
    """Capacity at 4 x 4. Each half of the links gets the layout designed on the other half."""
    problem, links = unfold.Capacity(4, 4, side=3), munich()
    solver, per_site = unfold.load_solver(problem), torch.empty(len(links), dtype=torch.float64)
    for half in (0, 1):
        design = solver.solve(problem, links[1 - half :: 2], knowledge=Knowledge(Group("all")))
        held_out, layout = links[half::2], {side: x[0] for side, x in design.positions.items()}
        link = unfold.Link(problem.channel_matrix(held_out, layout), layout, {})
        per_site[half::2] = problem.best_metric(link)
    statistical = Knowledge(csi=CSI("statistical"))
    reached = [quality(solver, problem, links, knowledge=x) for x in (None, statistical)]
    fixed = {name: [quality(x, problem, links)] * 3 for name, x in FIXED.items()}
    kinds = "instantaneous", "statistical", "per site"
    _report("site", "layout", kinds, {"unfolded": [*reached, per_site]}, fixed)


if __name__ == "__main__":
    run(cost, angle_error, bandwidth, site)
