"""Figures of what a solver found and learned: layouts, and the schedule."""

from collections.abc import Mapping

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon
from matplotlib.ticker import MaxNLocator

from unfold.channels.model import Channels
from unfold.coefficients import COEFFICIENTS
from unfold.evaluation.style import PAGE, add_legend, look
from unfold.geometry.region import Region, corners_of
from unfold.problems.base import Problem
from unfold.solvers.network.unfolded import Unfolded
from unfold.solvers.solution import Solution


def layouts_figure(problem: Problem, solutions: Mapping[str, Solution]) -> Figure:
    """The first channel's layouts. Discs of diameter D may touch but not overlap."""
    shape = len(problem.moving), len(solutions)
    figure = Figure((max(2.1 * shape[1], 3.5), 1.9 * shape[0] + 0.5))
    grid = figure.subplots(*shape, squeeze=False)
    for index, (name, solution) in enumerate(solutions.items()):
        for side, axes in zip(problem.moving, grid[:, index], strict=True):
            _draw_layout(
                axes,
                problem.region_of(side),
                solution.positions[side][0].tolist(),
                look(name)["color"],
            )
            axes.set(xlabel="x (wavelengths)", ylabel=f"{side}: z (wavelengths)")
        grid[0, index].set_title(f"{name}: {float(solution.metric[0]):.4g}", parse_math=False)
    figure.suptitle(f"First channel: {problem.metric_name}", parse_math=False)
    return figure


def _draw_layout(axes: Axes, panel: Region, points: list[list[float]], colour: str) -> None:
    outline = panel.outline
    if panel.discrete:
        size = min(2.0, 25 / len(outline.ports) ** 0.5)
        axes.plot(*outline.ports.T, ".", color="0.55", markersize=size, markeredgewidth=0)
        axes.grid(False)
    elif np.isfinite(outline.radius):
        axes.add_patch(Circle((0, 0), outline.radius, fill=False, edgecolor="0.3"))
    else:
        axes.add_patch(Polygon(corners_of(outline), fill=False, edgecolor="0.3"))
    for x, z in points:
        axes.add_patch(Circle((x, z), panel.min_distance / 2, color=colour, alpha=0.25, lw=0))
    axes.plot(*zip(*points, strict=True), ".", color=colour)
    every = np.vstack([points, outline[:2]])
    x, z = (every.min(0) + every.max(0)) / 2
    half = np.ptp(every, axis=0).max() / 2 + 0.6 * panel.min_distance
    axes.set(xlim=(x - half, x + half), ylim=(z - half, z + half), aspect="equal")


@torch.no_grad()
def schedule_figure(problem: Problem, channels: Channels, solver: Unfolded) -> Figure:
    """Each coefficient by layer: its median, and its 10 to 90% range over channels and sides."""
    figure, handles = Figure((PAGE, 4.2)), {}
    grid, propagation = figure.subplots(3, 4).ravel(), problem.prepare(channels)
    networks = {
        "the first layers": (solver.schedule, look("unfolded")),
        "after a further placement or a warm start": (solver.refiner, look("unfolded_search")),
    }
    for label, (schedule, style) in networks.items():
        values = schedule.values(schedule(problem, propagation)).flatten(0, 1).numpy(force=True)
        layers, ranges = np.arange(values.shape[1]) + 1, np.quantile(values, [0.1, 0.5, 0.9], 0).T
        for axes, name, each in zip(grid, COEFFICIENTS, ranges, strict=False):
            (handles[label],) = axes.plot(layers, each[:, 1], **style)
            axes.fill_between(
                layers, each[:, 0], each[:, 2], color=style["color"], alpha=0.15, lw=0
            )
            axes.set(title=name, xlabel="layer")
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    for axes in grid[len(COEFFICIENTS) :]:
        axes.remove()
    add_legend(figure, handles)
    return figure
