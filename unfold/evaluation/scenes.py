"""Pictures of the first channel of those shipped systems that have more to show than layouts."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from unfold.blocks import planar_grid
from unfold.evaluation.placements import first_of
from unfold.evaluation.style import look
from unfold.solvers.solution import Solution
from unfold.systems import Drone, Noma, Pinching, Ris, Rotatable, SixDMA
from unfold.systems.sixdma import tangents

Solutions = Mapping[str, Solution]
_MOST_COLUMNS = 3
_ELEMENT_SIZE = 0.45  # wavelengths, so that those of a half-wavelength grid do not touch


def _panels(system: Any, solutions: Solutions, **options: Any) -> tuple[Figure, list[Any]]:
    columns = min(len(solutions), _MOST_COLUMNS)
    rows = -(-len(solutions) // columns)
    figure, panels = Figure((max(2.6 * columns, 3.5), 2.5 * rows + 0.3)), []
    for index, (name, solution) in enumerate(solutions.items(), 1):
        panels.append(figure.add_subplot(rows, columns, index, **options))
        panels[-1].set_title(f"{name}: {float(solution.metric[0]):.4g}", parse_math=False)
    figure.suptitle(f"First channel: {system.metric_name}", parse_math=False)
    return figure, panels


def _add_legend(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    columns = min(len(labels), int(figure.get_figwidth()))  # an entry takes about an inch
    figure.legend(handles, labels, loc="outside lower center", ncols=columns)


def _label(axes: Axes, text: str, point: Any) -> None:
    """Below the point, on the side of the middle, where there is room."""
    offset, side = ((-2, -5), "right") if point[0] > 0 else ((2, -5), "left")
    style: Any = {"size": 7, "path_effects": [withStroke(linewidth=2, foreground="white")]}
    axes.annotate(text, point, offset, textcoords="offset points", ha=side, va="top", **style)


def pinching_figure(system: Pinching, data: Any, solutions: Solutions) -> Figure:
    """The waveguides, their antennas and the users, from above."""
    figure, panels = _panels(system, solutions)
    users, ends = data["users"][0].numpy(force=True), (-system.length_m / 2, system.length_m / 2)
    for axes, (name, solution) in zip(panels, solutions.items(), strict=True):
        axes.hlines(system.offsets_m(), *ends, color="0.6", linewidth=2, label="waveguide")
        if system.sites is None:
            points = first_of(solution.resources["antennas_m"], 3).flatten(0, 1)
        else:
            sites = first_of(solution.resources["sites_m"], 3)
            is_on = first_of(solution.variables["active"], 2) > 0
            points = sites[is_on]
            axes.plot(
                *sites[~is_on].T[:2].numpy(), ".", color="0.3", markersize=3, label="site, off"
            )
        axes.plot(
            *points.T[:2].numpy(), "|", color=look(name)["color"], markersize=9, label="antenna"
        )
        axes.plot(*users.T, "k*", markersize=6, label="user")
        if system.uplink:
            axes.plot([ends[0]] * system.waveguides, system.offsets_m(), "k<", label="receiver")
            for user, level in zip(users, first_of(solution.variables["level"], 1), strict=True):
                _label(axes, f"{level:.0%} power", user)
        axes.set(
            xlabel="x (m)", ylabel="y (m)", ylim=(-0.55 * system.width_m, 0.55 * system.width_m)
        )
    _add_legend(figure, panels[0])
    return figure


def drone_figure(system: Drone, data: Any, solutions: Solutions) -> Figure:
    """The flight from above, with a dot for each slot, and each user's mean rate."""
    figure, panels = _panels(system, solutions, aspect="equal")
    users, limits = data["users"][0].numpy(force=True), np.array([-0.55, 0.55]) * system.field_m
    for axes, (name, solution) in zip(panels, solutions.items(), strict=True):
        path, colour = first_of(solution.variables["path"], 2).numpy(), look(name)["color"]
        axes.plot(*path.T, ".-", color=colour, label="drone in each slot")
        axes.plot(*path[0], ">", color=colour, markersize=6, label="start")
        axes.plot(*users.T, "k*", markersize=6, label="user, with its mean rate")
        rates = first_of(solution.resources["rates"], 2).mean(0)
        for user, rate in zip(users, rates, strict=True):
            _label(axes, f"{rate:.1f}", user)
        axes.set(xlabel="x (m)", ylabel="y (m)", xlim=limits, ylim=limits)
    _add_legend(figure, panels[0])
    return figure


def noma_figure(system: Noma, data: Any, solutions: Solutions) -> Figure:
    """The users' rates in the order of decoding, each with its share of the power budget."""
    figure, panels = _panels(system, solutions)
    for axes, (name, solution) in zip(panels, solutions.items(), strict=True):
        users = first_of(solution.variables["order"], 2).argmax(1)
        rates, powers_w = (first_of(solution.resources[x], 1)[users] for x in ("rates", "powers_w"))
        ticks, colour = [str(user) for user in users.tolist()], look(name)["color"]
        bars = axes.bar(
            ticks, rates.numpy(), color=colour, label="rate, with its share of the power"
        )
        axes.bar_label(bars, [f"{x / system.budget_w:.0%}" for x in powers_w], padding=2)
        axes.axhline(system.least_rate, color="black", linestyle="--", label="floor")
        axes.set(xlabel="user, in the order of decoding", ylabel="rate (bit/s/Hz)")
        axes.margins(y=0.12)
    for axes in panels[1:]:
        axes.sharey(panels[0])
    panels[0].autoscale(axis="y")
    _add_legend(figure, panels[0])
    return figure


def ris_figure(system: Ris, data: Any, solutions: Solutions) -> Figure:
    """The surface from the front. Each element's hand and colour show its phase."""
    figure, panels = _panels(system, solutions, aspect="equal")
    for axes, solution in zip(panels, solutions.values(), strict=True):
        grid = planar_grid(system.elements)[None]
        points = first_of(solution.variables.get("surface", grid), 2).numpy()
        phases = first_of(solution.variables["phases"], 1).numpy()
        degrees, size = np.angle(phases, deg=True) % 360, _ELEMENT_SIZE
        discs = EllipseCollection(
            size, size, 0, units="xy", offsets=points, offset_transform=axes.transData
        )
        discs.set(array=degrees, cmap="hsv", clim=(0, 360), alpha=0.55)
        axes.add_collection(discs)
        tips = points + size / 2 * np.stack([phases.real, phases.imag], 1)
        axes.plot(*np.stack([points, tips]).transpose(2, 0, 1), color="black")
        across, up = np.outer(
            np.maximum(np.abs(points).max(0), system.surface_side / 2) + size, [-1, 1]
        )
        axes.set(xlabel="x (wavelengths)", ylabel="z (wavelengths)", xlim=across, ylim=up)
        axes.grid(False)
    scale = figure.colorbar(discs, ax=panels, location="bottom", shrink=0.5, aspect=30)
    scale.set_label("phase (degrees)")
    scale.set_ticks(range(0, 361, 90))
    return figure


def rotatable_figure(system: Rotatable, data: Any, solutions: Solutions) -> Figure:
    """The panel from the front. An arrow is a boresight's part within the panel's plane."""
    figure, panels = _panels(system, solutions, aspect="equal")
    for axes, (name, solution) in zip(panels, solutions.items(), strict=True):
        points = first_of(solution.resources["positions"], 2).numpy()
        arrows = first_of(solution.variables["boresight"], 2)[:, ::2].numpy()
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
        centres, normals = (first_of(solution.variables[key], 2) for key in ("centres", "normals"))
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
    Drone: drone_figure,
    Noma: noma_figure,
    Ris: ris_figure,
    Pinching: pinching_figure,
    Rotatable: rotatable_figure,
    SixDMA: sixdma_figure,
}
