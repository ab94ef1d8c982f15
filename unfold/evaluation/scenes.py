"""Pictures of the first channel of those systems whose variables mean something in space."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from torch import Tensor

from unfold.evaluation.style import look
from unfold.solvers.solution import Solution
from unfold.systems import Pinching, Rotatable, SixDMA
from unfold.systems.sixdma import tangents

Solutions = Mapping[str, Solution]
_MOST_COLUMNS = 3


def _panels(system: Any, solutions: Solutions, **options: Any) -> tuple[Figure, list[Any]]:
    columns = min(len(solutions), _MOST_COLUMNS)
    rows = -(-len(solutions) // columns)
    figure, panels = Figure((max(2.6 * columns, 3.5), 2.5 * rows + 0.3)), []
    for index, (name, solution) in enumerate(solutions.items(), 1):
        panels.append(figure.add_subplot(rows, columns, index, **options))
        panels[-1].set_title(f"{name}: {float(solution.metric[0]):.4g}", parse_math=False)
    figure.suptitle(f"First channel: {system.metric_name}", parse_math=False)
    return figure, panels


def _first(values: Tensor, axes: int) -> Tensor:
    """Of the first channel, with this many `axes`. Of several subcarriers, the middle one's."""
    own = values[0].detach().cpu()
    return own if own.ndim == axes else own[len(own) // 2]


def pinching_figure(system: Pinching, data: Any, solutions: Solutions) -> Figure:
    """The waveguides, their antennas and the users, from above."""
    figure, panels = _panels(system, solutions)
    users, ends = data["users"][0].numpy(force=True), (-system.length_m / 2, system.length_m / 2)
    for axes, (name, solution) in zip(panels, solutions.items(), strict=True):
        axes.hlines(system.offsets_m(), *ends, color="0.6", linewidth=2, label="waveguide")
        points = _first(solution.resources["antennas_m"], 3).flatten(0, 1).numpy()
        axes.plot(*points.T[:2], "|", color=look(name)["color"], markersize=9, label="antenna")
        axes.plot(*users.T, "k*", markersize=6, label="user")
        axes.set(
            xlabel="x (m)", ylabel="y (m)", ylim=(-0.55 * system.width_m, 0.55 * system.width_m)
        )
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def rotatable_figure(system: Rotatable, data: Any, solutions: Solutions) -> Figure:
    """The panel from the front. An arrow is a boresight's part within the panel's plane."""
    figure, panels = _panels(system, solutions, aspect="equal")
    for axes, (name, solution) in zip(panels, solutions.items(), strict=True):
        points = _first(solution.resources["positions"], 2).numpy()
        arrows = _first(solution.variables["boresight"], 2)[:, ::2].numpy()
        style = {"color": look(name)["color"], "angles": "xy", "scale_units": "xy", "scale": 1.5}
        axes.quiver(*points.T, *arrows.T, width=0.012, **style)
        axes.plot(*points.T, "k.")
        limits = np.array([-1, 1]) * (max(system.side / 2, np.abs(points).max()) + 0.7)
        axes.set(xlabel="x (wavelengths)", ylabel="z (wavelengths)", xlim=limits, ylim=limits)
    return figure


def sixdma_figure(system: SixDMA, data: Any, solutions: Solutions) -> Figure:
    """Each surface as a square, with its normal."""
    figure, panels = _panels(system, solutions, projection="3d")
    corners = 0.5 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    for axes, (name, solution) in zip(panels, solutions.items(), strict=True):
        centres, normals = (_first(solution.variables[key], 2) for key in ("centres", "normals"))
        squares = centres.numpy()[:, None] + corners @ tangents(normals).numpy()
        colour, limits = look(name)["color"], (-0.6 * system.side, 0.6 * system.side)
        axes.add_collection3d(
            Poly3DCollection(squares, facecolor=colour, edgecolor=colour, alpha=0.3)
        )
        axes.quiver(*centres.T.numpy(), *normals.T.numpy(), color="black", linewidth=0.7)
        axes.set(xlim=limits, ylim=limits, zlim=limits, xlabel="x", ylabel="y", zlabel="z")
        axes.set_box_aspect((1, 1, 1), zoom=0.85)
    return figure


PICTURES: dict[type, Callable[..., Figure]] = {
    Pinching: pinching_figure,
    Rotatable: rotatable_figure,
    SixDMA: sixdma_figure,
}
