"""The first channel's scene: of a system that draws its own, and of some shipped ones."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from unfold.blocks import planar_grid
from unfold.evaluation.placements import Solved, first_of
from unfold.model.members import overrides
from unfold.model.system import System
from unfold.solvers.solution import Solution
from unfold.systems import Drone, Noma, Pinching, Ris, Rotatable, SixDMA
from unfold.systems.sixdma import tangents

Results = Mapping[str, Solved]
_MOST_COLUMNS = 3
_ELEMENT_SIZE = 0.45  # wavelengths, so that those of a half-wavelength grid do not touch


class _Panel(NamedTuple):
    """One scheme's part of the figure."""

    axes: Any
    system: Any
    solution: Solution
    colour: str


def scene_drawer(task: Any) -> Callable[[Any, Results], Figure] | None:
    """What draws this task's scene from the first channel's data; None if it has no scene."""
    if isinstance(task, System) and overrides(task, System, "draw_scene"):
        return own_figure
    if isinstance(task, Ris) and task.direct_only:
        return None
    return _PICTURES.get(type(task))


def _panels(results: Results, **options: Any) -> tuple[Figure, list[_Panel]]:
    columns = 2 if len(results) == 4 else min(len(results), _MOST_COLUMNS)
    rows = -(-len(results) // columns)
    figure, panels = Figure((max(2.6 * columns, 3.5), 2.5 * rows + 0.3)), []
    for index, (label, (model, solution, look)) in enumerate(results.items(), 1):
        axes = figure.add_subplot(rows, columns, index, **options)
        axes.set_title(results[label].title(label), parse_math=False)
        panels.append(_Panel(axes, model.task, solution, look["color"]))
    figure.suptitle(f"First channel: {model.task.metric_name}", parse_math=False)
    return figure, panels


def _add_legend(figure: Figure, panels: list[_Panel]) -> None:
    """One for all panels, with each label that any of them has."""
    entries: dict[str, Any] = {}
    for panel in panels:
        handles, labels = panel.axes.get_legend_handles_labels()
        entries |= {
            x: handle for x, handle in zip(labels, handles, strict=True) if x not in entries
        }
    if entries:
        columns = min(len(entries), int(figure.get_figwidth()))  # an entry takes about an inch
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)


def own_figure(data: Any, results: Results) -> Figure:
    """What a user's `draw_scene` draws."""
    figure, panels = _panels(results)
    for panel, (model, solution, _) in zip(panels, results.values(), strict=True):
        x = {
            name: first_of(solution.variables[name], len(variable.form.shape))[None].clone()
            for name, variable in model.variables.items()
        }
        panel.system.draw_scene(panel.axes, x, data)
    _add_legend(figure, panels)
    return figure


def _label(axes: Axes, text: str, point: Any) -> None:
    """Below the point, on the side of the middle, where there is room."""
    offset, side = ((-2, -5), "right") if point[0] > 0 else ((2, -5), "left")
    style: Any = {"size": 7, "path_effects": [withStroke(linewidth=2, foreground="white")]}
    axes.annotate(text, point, offset, textcoords="offset points", ha=side, va="top", **style)


def pinching_figure(data: Any, results: Results) -> Figure:
    """The waveguides, their antennas and the users, from above."""
    figure, panels = _panels(results)
    users = data["users"][0].numpy(force=True)
    for axes, system, solution, colour in panels:
        ends = -system.length_m / 2, system.length_m / 2
        if has_guides := system.layout != "conventional":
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
        axes.plot(*points.T[:2].numpy(), "|", color=colour, markersize=9, label="antenna")
        axes.plot(*users.T, "k*", markersize=6, label="user")
        if system.uplink and has_guides:
            axes.plot([ends[0]] * system.waveguides, system.offsets_m(), "k<", label="receiver")
        if system.uplink:
            for user, level in zip(users, first_of(solution.variables["level"], 1), strict=True):
                _label(axes, f"{level:.0%} power", user)
        along, across = np.outer([system.length_m, system.width_m], [-0.55, 0.55])
        axes.set(xlabel="x (m)", ylabel="y (m)", xlim=along, ylim=across)
    _add_legend(figure, panels)
    return figure


def drone_figure(data: Any, results: Results) -> Figure:
    """The flight from above, with a dot for each slot, and each user's mean rate."""
    figure, panels = _panels(results, aspect="equal")
    users = data["users"][0].numpy(force=True)
    for axes, system, solution, colour in panels:
        path = first_of(solution.variables["path"], 2).numpy()
        limits = np.array([-0.55, 0.55]) * system.field_m
        axes.plot(*path.T, ".-", color=colour, label="drone in each slot")
        axes.plot(*path[0], ">", color=colour, markersize=6, label="start")
        axes.plot(*users.T, "k*", markersize=6, label="user, with its mean rate")
        rates = first_of(solution.resources["rates"], 2).mean(0)
        for user, rate in zip(users, rates, strict=True):
            _label(axes, f"{rate:.1f}", user)
        axes.set(xlabel="x (m)", ylabel="y (m)", xlim=limits, ylim=limits)
    _add_legend(figure, panels)
    return figure


def noma_figure(data: Any, results: Results) -> Figure:
    """The users' rates in the order of decoding, each with its share of the power budget."""
    figure, panels = _panels(results)
    for axes, system, solution, colour in panels:
        users, across = torch.arange(system.users), "user"
        if "order" in solution.variables:
            users = first_of(solution.variables["order"], 2).argmax(1)
            across = "user, in the order of decoding"
        rates, powers_w = (first_of(solution.resources[x], 1)[users] for x in ("rates", "powers_w"))
        ticks = [str(user) for user in users.tolist()]
        bars = axes.bar(
            ticks, rates.numpy(), color=colour, label="rate, with its share of the power"
        )
        axes.bar_label(bars, [f"{x / system.budget_w:.0%}" for x in powers_w], padding=2)
        axes.axhline(system.least_rate, color="black", linestyle="--", label="floor")
        axes.set(xlabel=across, ylabel="rate (bit/s/Hz)")
        axes.margins(y=0.12)
    for panel in panels[1:]:
        panel.axes.sharey(panels[0].axes)
    panels[0].axes.autoscale(axis="y")
    _add_legend(figure, panels)
    return figure


def ris_figure(data: Any, results: Results) -> Figure:
    """The surface from the front. Each element's hand and colour show its phase."""
    figure, panels = _panels(results, aspect="equal")
    for axes, system, solution, _ in panels:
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
    scale = figure.colorbar(discs, ax=figure.axes, location="bottom", shrink=0.5, aspect=30)
    scale.set_label("phase (degrees)")
    scale.set_ticks(range(0, 361, 90))
    return figure


def rotatable_figure(data: Any, results: Results) -> Figure:
    """The panel from the front. An arrow is a boresight's part within the panel's plane."""
    figure, panels = _panels(results, aspect="equal")
    for axes, system, solution, colour in panels:
        points = first_of(solution.resources["positions"], 2).numpy()
        arrows = first_of(solution.variables["boresight"], 2)[:, ::2].numpy()
        style = {"color": colour, "angles": "xy", "scale_units": "xy", "scale": 1.5}
        axes.quiver(*points.T, *arrows.T, width=0.012, **style)
        axes.plot(*points.T, "k.")
        limits = np.array([-1, 1]) * (max(system.side / 2, np.abs(points).max()) + 0.7)
        axes.set(xlabel="x (wavelengths)", ylabel="z (wavelengths)", xlim=limits, ylim=limits)
    return figure


def sixdma_figure(data: Any, results: Results) -> Figure:
    """Each surface as a square, with its normal."""
    figure, panels = _panels(results, projection="3d")
    corners = 0.5 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    for axes, system, solution, colour in panels:
        centres, normals = (first_of(solution.variables[key], 2) for key in ("centres", "normals"))
        squares = centres.numpy()[:, None] + corners @ tangents(normals).numpy()
        limits = -0.6 * system.side, 0.6 * system.side
        axes.add_collection3d(
            Poly3DCollection(squares, facecolor=colour, edgecolor=colour, alpha=0.3)
        )
        axes.quiver(*centres.T.numpy(), *normals.T.numpy(), color="black", linewidth=0.7)
        axes.set(xlim=limits, ylim=limits, zlim=limits, xlabel="x", ylabel="y", zlabel="z")
        axes.set_box_aspect((1, 1, 1), zoom=0.85)
    return figure


_PICTURES: dict[type, Callable[[Any, Results], Figure]] = {
    Drone: drone_figure,
    Noma: noma_figure,
    Ris: ris_figure,
    Pinching: pinching_figure,
    Rotatable: rotatable_figure,
    SixDMA: sixdma_figure,
}
