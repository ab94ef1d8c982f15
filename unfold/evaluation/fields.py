"""The field over a panel as it is and as the pilots tell it, with the positions that were used."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from unfold.blocks.links import channel_matrix
from unfold.channels.model import Channels
from unfold.evaluation.scoring import Case
from unfold.evaluation.style import COLUMN, PAGE, add_legend
from unfold.geometry.region import Region
from unfold.knowledge.radio import heard, planned_layouts
from unfold.solvers.solution import Solution

_PIXELS, _RANGE_DB = 120, 18


def has_field(case: Case) -> bool:
    """Whether there are pilots of a narrowband link whose ends are known."""
    known = case.knowledge
    has_pilots = known.csi.has_pilots or case.recording is not None
    is_known_between = all(x.ports is None for x in case.channels.links().values())
    return (
        has_pilots and bool(case.model.sides) and known.band.subcarriers == 1 and is_known_between
    )


def field_figure(case: Case, label: str, solution: Solution) -> Figure:
    """Of the first channel, towards its first user or an antenna at the other end's centre."""
    model, first, csi = case.model, case.truth[:1], case.knowledge.csi
    side = list(model.sides)[-1]
    if case.recording is not None:
        layouts = case.recording.pilots.positions[side]
        fields, measured = {"estimated": first}, layouts if layouts.ndim == 3 else layouts[0]
    else:
        start = case.start and {name: x[:1] for name, x in case.start.items()}
        fields = {"true": first, "estimated": heard(model, first, csi, start, "paths")[0]}
        measured = planned_layouts(model, csi, start)[side][0]
    region, chosen = model.domain_of(side), solution.positions[side][0]
    points = _pixels(region)
    powers = {name: _power_db(each, side, points) for name, each in fields.items()}
    if not region.discrete:
        is_inside = region.contains(points, 1e-9).numpy()
        powers = {name: np.ma.masked_where(~is_inside, x) for name, x in powers.items()}
    is_line = min(region.extent) == 0
    figure = Figure((PAGE if len(fields) > 1 else COLUMN, 2.4 if is_line else 3.3))
    grid = figure.subplots(1, len(fields), squeeze=False, sharex=True, sharey=True)[0]
    top = max(float(x.max()) for x in powers.values())
    marks = {"measured": measured.flatten(0, 1), f"chosen by {label}": chosen}
    marks = {name: x.numpy(force=True) for name, x in marks.items()}
    for axes, (name, power) in zip(grid, powers.items(), strict=True):
        axes.set_title(f"{name} field" + " of user 0" * (len(model.sides) == 1))
        handles = (_draw_line if is_line else _draw_panel)(axes, points.numpy(), power, top, marks)
    if not is_line:
        figure.colorbar(grid[0].collections[0], ax=grid, label="power (dB)", extend="min")
    add_legend(figure, dict(zip(marks, handles, strict=True)))
    return figure


def _pixels(region: Region) -> Tensor:
    """[rows, columns, 2] over the bounding box."""
    (left, bottom), (right, top) = region.outline[:2]
    x = torch.linspace(left, right, _PIXELS if right > left else 1, dtype=torch.float64)
    z = torch.linspace(bottom, top, _PIXELS if top > bottom else 1, dtype=torch.float64)
    return torch.stack(torch.meshgrid(x, z, indexing="xy"), 2)


def _power_db(channel: Channels, side: str, points: Tensor) -> Any:
    ends: list[dict[str, Any]] = [{side: x} for x in points.flatten(0, 1).split(_PIXELS)]
    rows = [channel_matrix(channel, **each)[0] for each in ends]
    values = torch.cat([H[0] if side == "tx" else H[:, 0] for H in rows])
    return 20 * np.log10(values.abs().view(points.shape[:2]).numpy(force=True) + 1e-150)


_LOOKS: tuple[dict[str, Any], ...] = (
    {"marker": "x", "color": "black", "markersize": 3.5},
    {"marker": "o", "markerfacecolor": "#D55E00", "markeredgecolor": "white", "markersize": 7},
)


def _draw_panel(
    axes: Axes, points: Any, power: Any, top: float, marks: Mapping[str, Any]
) -> list[Any]:
    x, z = points[..., 0], points[..., 1]
    axes.pcolormesh(
        x, z, power, vmin=top - _RANGE_DB, vmax=top, cmap="Blues", rasterized=True, alpha=0.85
    )
    axes.set(xlabel="x (wavelengths)", ylabel="z (wavelengths)", aspect="equal")
    axes.grid(False)
    looks = zip(marks.values(), _LOOKS, strict=True)
    return [axes.plot(*at.T, linestyle="none", clip_on=False, **look)[0] for at, look in looks]


def _draw_line(
    axes: Axes, points: Any, power: Any, top: float, marks: Mapping[str, Any]
) -> list[Any]:
    along = int(points.shape[1] == 1)
    places, power = points[..., along].ravel(), power.ravel()
    axes.plot(places, power, color="#0072B2")
    axes.set(
        xlabel=f"{'xz'[along]} (wavelengths)",
        ylabel="power (dB)",
        ylim=(top - _RANGE_DB, top + 2),
    )
    return [
        axes.plot(at[:, along], np.interp(at[:, along], places, power), linestyle="none", **look)[0]
        for at, look in zip(marks.values(), _LOOKS, strict=True)
    ]
