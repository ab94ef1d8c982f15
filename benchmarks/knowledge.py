"""The gain over a fixed array that is left when the solver knows less, or shares a layout."""

from typing import Any

import torch
from common import SEED, Run, munich, quality
from plots import plot_gains, shown
from timing import table

import unfold
from unfold import CSI, Band, Group, Knowledge

PROBLEM, PLANAR = unfold.Precoding(4, 6, side=3), unfold.PlanarArray()


def angle_error(run: Run, channels: unfold.Channels) -> str:
    degrees, solver = (0, 1, 2, 5, 10, 20), unfold.load_solver(PROBLEM)

    def across(robust: bool) -> list[Any]:
        known = (Knowledge(csi=CSI(angle_error_deg=x, robust=robust)) for x in degrees)
        return [quality(solver, PROBLEM, channels, knowledge=x) for x in known]

    path, planar = run.pictures / "angle_error", [quality(PLANAR, PROBLEM, channels)] * len(degrees)
    curves = {"plain": across(False), "robust": across(True)}
    plot_gains(path, "angle error (degrees)", degrees, curves, planar)
    return shown(path, "The gain against the angle error")


def bandwidth(run: Run, channels: unfold.Channels) -> str:
    """With 32 subcarriers."""
    megahertz, path = (0.1, 1, 3, 10, 30, 100), run.pictures / "bandwidth"
    bands = [Knowledge(band=Band(32, width * 1e6)) for width in megahertz]
    moved, planar = (
        [quality(solver, PROBLEM, channels, knowledge=band) for band in bands]
        for solver in (unfold.load_solver(PROBLEM), PLANAR)
    )
    plot_gains(path, "bandwidth (MHz)", megahertz, {"unfolded": moved}, planar)
    return shown(path, "The gain against the bandwidth")


def site(run: Run) -> str:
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
    path, kinds = run.pictures / "site", ("instantaneous", "statistical", "per site")
    planar = [quality(PLANAR, problem, links)] * len(kinds)
    plot_gains(path, "layout", kinds, {"unfolded": [*reached, per_site]}, planar)
    return shown(path, "The gain with instantaneous, statistical and per-site layouts")


def pictures(run: Run) -> tuple[str]:
    """Side by side."""
    channels = unfold.sample_channels(run.count(500), seed=SEED, delay_spread_s=100e-9)
    row = angle_error(run, channels), bandwidth(run, channels), site(run)
    return (table(["Angle errors", "Bandwidth", "Munich"], [row]),)
