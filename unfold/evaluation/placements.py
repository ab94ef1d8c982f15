"""The figure of the first channel's variables: arrays, points, paths and decisions."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon, Rectangle
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from unfold.geometry.domain import Domain
from unfold.geometry.region import Region, corners_of
from unfold.model.model import Model
from unfold.sets.slots import Slotted
from unfold.solvers.solution import Solution

_MOST_ROWS, _TITLE_LETTERS = 8, 24


class Solved(NamedTuple):
    """A scheme's solution, the model that it solves, and the arguments of `plot` for its curves."""

    model: Model
    solution: Solution
    look: dict[str, Any]

    @property
    def caveat(self) -> str:
        """What a picture of the first channel must add to the label."""
        return "" if self.solution.feasible[0] else ", infeasible"

    def title(self, label: str) -> str:
        """With the first channel's metric."""
        text = f"{label}: {float(self.solution.metric[0]):.4g}{self.caveat}"
        return textwrap.fill(text, _TITLE_LETTERS)


def has_positions(model: Model) -> bool:
    """Whether it has arrays, points or paths, held or not."""
    return any(x.domain.is_position for x in model.variables.values())


def drawn_names(model: Model) -> list[str]:
    """The positions. A system without any shows its decisions."""
    if has_positions(model):
        return [name for name, x in model.variables.items() if x.domain.is_position]
    return [name for name, x in model.variables.items() if x.domain.is_decision]


def first_of(values: Tensor, axes: int) -> Tensor:
    """Of the first channel, with this many `axes`. Of several subcarriers, the middle one's."""
    own = values[0].detach().cpu()
    return own if own.ndim == axes else own[len(own) // 2]


def layouts_figure(results: Mapping[str, Solved]) -> Figure:
    """A row for each of `drawn_names`. Discs of diameter D may touch but not overlap."""
    most = max(len(drawn_names(model)) for model, _, _ in results.values())
    columns = len(results) * math.ceil(most / _MOST_ROWS)
    rows = math.ceil(most * len(results) / columns)
    figure = Figure((max(2.1 * columns, 3.5), 1.9 * rows + 0.5))
    panels = figure.subplots(rows, columns, squeeze=False).T.reshape(len(results), -1)
    for own, (label, (model, solution, look)) in zip(panels, results.items(), strict=True):
        names = drawn_names(model)
        for name, axes in zip(names, own, strict=False):
            values = first_of(solution.variables[name], len(model.variables[name].form.shape))
            across, up = _draw(axes, model.domain_of(name), values, look["color"])
            axes.set_xlabel(across)
            axes.set_ylabel(f"{name}: {up}", parse_math=False)
        for axes in own[len(names) :]:
            axes.remove()
        own[0].set_title(results[label].title(label), parse_math=False)
    figure.suptitle(f"First channel: {model.task.metric_name}", parse_math=False)
    return figure


def _draw(axes: Axes, domain: Domain, values: Tensor, colour: str) -> tuple[str, str]:
    """Returns the labels of the two axes."""
    if domain.is_decision:
        return _draw_decision(axes, values, colour)
    if isinstance(domain, Slotted):
        return _draw_slots(axes, domain, values, colour)
    if domain.region is not None:
        _draw_layout(axes, domain.region, values.numpy(), colour)
        return "x (wavelengths)", "z (wavelengths)"
    space: Any = domain
    _draw_box(axes, torch.cat([space.low, space.high])[:, [0, -1]])
    axes.plot(*values[:, [0, -1]].T.numpy(), ".", color=colour)
    return "first coordinate", "last coordinate"


def _draw_slots(axes: Axes, domain: Slotted, values: Tensor, colour: str) -> tuple[str, str]:
    """Each element's track from its place in the first slot. On a line, against the slot."""
    tracks, box = values.reshape(domain.slots, -1, values.shape[-1]).numpy(), domain.box(values)
    labels = ["first coordinate", "second coordinate", "third coordinate"]
    if domain.region is not None:
        labels = ["x (wavelengths)", "z (wavelengths)"]
    wide = [k for k in range(box.shape[1]) if box[1, k] > box[0, k]][:2] or [0]
    if len(wide) == 1:
        axes.plot(tracks[:, :, wide[0]], ".-", color=colour, markersize=3)
        axes.hlines(box[:, wide[0]].tolist(), 0, domain.slots - 1, color="0.3", linewidth=1)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        return "slot", labels[wide[0]]
    across, up = (tracks[:, :, k] for k in wide)
    axes.plot(across, up, ".-", color=colour, markersize=2.5, linewidth=0.6)
    if domain.region is None:
        _draw_box(axes, box[:, wide])
        axes.plot(across[0], up[0], "o", color=colour)
    else:
        _draw_layout(axes, domain.region, tracks[0], colour, tracks.reshape(-1, 2))
    return labels[wide[0]], labels[wide[1]]


def _draw_decision(axes: Axes, values: Tensor, colour: str) -> tuple[str, str]:
    """A list as stems, and a table as a grid in which larger entries are darker."""
    numbers = (values.angle().rad2deg() if values.is_complex() else values).numpy()
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    if values.ndim < 2:
        entries = np.arange(values.numel())
        axes.vlines(entries, 0, numbers.flatten(), color=colour)
        axes.plot(entries, numbers.flatten(), ".", color=colour)
        if not values.is_complex():
            return "entry", "value"
        axes.set_yticks(range(-180, 181, 90))
        return "entry", "phase (degrees)"
    table = numbers.reshape(-1, numbers.shape[-1])
    axes.imshow(table, cmap="Greys", aspect="auto", interpolation="nearest")
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.grid(False)
    return "column", "row"


def _draw_box(axes: Axes, corners: Tensor) -> None:
    (left, bottom), (right, top) = corners.tolist()
    axes.add_patch(
        Rectangle((left, bottom), right - left, top - bottom, fill=False, edgecolor="0.3")
    )


def _draw_layout(axes: Axes, panel: Region, points: Any, colour: str, shown: Any = None) -> None:
    """The limits take in the panel, and the places `shown`, which by default are the `points`."""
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
    axes.plot(*points.T, ".", color=colour)
    every = np.vstack([points if shown is None else shown, outline[:2]])
    x, z = (every.min(0) + every.max(0)) / 2
    half = np.ptp(every, axis=0).max() / 2 + 0.6 * panel.min_distance
    axes.set(xlim=(x - half, x + half), ylim=(z - half, z + half), aspect="equal")
