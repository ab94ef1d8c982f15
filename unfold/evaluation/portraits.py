"""The figure of what a solver has learned: its schedule."""

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unfold.evaluation.style import PAGE, add_legend, looks
from unfold.model.model import Model
from unfold.model.parts import Source
from unfold.network.coefficients import COEFFICIENTS
from unfold.solvers.unfolded import Unfolded


@torch.no_grad()
def schedule_figure(model: Model, channels: Source, solver: Unfolded) -> Figure:
    """Each coefficient by layer: its median and 10 to 90% range over channels and variables."""
    figure, handles = Figure((PAGE, 4.2)), {}
    grid, view = figure.subplots(3, 4).ravel(), solver.view(model, model.prepare(channels))
    first, further = looks(["unfolded", "unfolded_search"]).values()
    networks = {
        "the first layers": (solver.schedule, first),
        "after a further placement or a warm start": (solver.refiner, further),
    }
    for label, (schedule, style) in networks.items():
        raw = schedule(view.model, view.chunk)
        values = schedule.values(raw).flatten(0, 1).numpy(force=True)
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
