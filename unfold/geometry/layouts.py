"""Feasible layouts to start from, and the fixed array."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from unfold.constants import CONSTRUCTION_TOLERANCE
from unfold.errors import InputError
from unfold.geometry.packing import SEARCH_LIMIT, Points, densest_packing, spacing, widest_lattice
from unfold.geometry.panel import Panel
from unfold.geometry.region import Region
from unfold.geometry.spreading import may_have_room, spread_out

_NEARLY = 0.99  # a quick search that reaches this share of the spacing is worth the whole one


def start_layout(count: int, region: Region) -> Tensor:
    """A feasible layout [count, 2] in float64, or an InputError.

    On a rectangle it is a lattice where one fits and a searched packing where none does. If there
    is room, it is drawn in from the edges by about an eighth of its spacing: enough for antennas
    to move every way, at little cost in aperture.
    """
    points = _start_points if isinstance(region, Panel) else _spread_points
    return torch.from_numpy(points(count, region).copy())


@lru_cache(maxsize=256)
def _spread_points(count: int, region: Region) -> Points:
    layout = spread_out(count, region)
    if layout is None:
        raise InputError(
            f"Found no room for {count} antennas {region.min_distance:g} apart in this "
            f"{type(region).__name__.lower().replace('ports', 'set of ports')}. Enlarge it, or use "
            "fewer antennas. Lengths are in wavelengths."
        )
    return layout.numpy()


@lru_cache(maxsize=1024)
def _start_points(count: int, panel: Panel) -> Points:
    if count == 1:
        return np.zeros((1, 2))
    needed = panel.min_distance - CONSTRUCTION_TOLERANCE / 2
    points = widest_lattice(count, panel.width, panel.height)
    if spacing(points) < needed and may_have_room(count, panel):
        points = _tight_points(count, panel, needed)
    gap = spacing(points)
    if gap < needed:
        raise InputError(_refusal(count, panel))
    longest = max(panel.width, panel.height)
    return points * min(1.0, max(longest / (longest + gap / 4), panel.min_distance / gap))


def _tight_points(count: int, panel: Panel, needed: float) -> Points:
    """A layout with the `needed` spacing if one is found, and else some narrower one."""
    points = densest_packing(count, panel.width, panel.height, quick=True)
    if count > SEARCH_LIMIT:
        spread = spread_out(count, panel)
        return points if spread is None else spread.numpy()
    if _NEARLY * needed < spacing(points) < needed:
        return densest_packing(count, panel.width, panel.height)
    return points


def _refusal(count: int, panel: Panel) -> str:
    longest = max(panel.width, panel.height)
    shape = (panel.width / longest, panel.height / longest) if longest > 0 else (1.0, 1.0)
    growth = panel.min_distance / spacing(densest_packing(count, *shape, quick=True))
    width, height = (math.ceil(extent * growth * 1e3 - 1e-8) / 1e3 for extent in shape)
    side = f"{width:g}" if width == height else f"[{width:g},{height:g}]"
    return (
        f"Found no room for {count} antennas {panel.min_distance:g} apart on a panel of "
        f"{panel.width:g} x {panel.height:g} wavelengths. Use side={side}, or fewer antennas."
    )


def circle_centres(count: int, panel: Panel) -> Tensor:
    """The centres [count, 2] of the largest equal circles packed in the panel.

    Where those would be closer than D, they move outwards until they are not.
    """
    return torch.from_numpy(_circle_centres(count, panel).copy())


@lru_cache(maxsize=1024)
def _circle_centres(count: int, panel: Panel) -> Points:
    best, extent = _start_points(count, panel), np.array([panel.width, panel.height])
    if count == 1:
        return best
    unit = densest_packing(count, panel.width, panel.height) / np.where(extent > 0, extent, 1)
    low, high = 0.0, extent.max()
    for _ in range(60):
        diameter = (low + high) / 2
        points = unit * np.maximum(extent - diameter, 0)
        if spacing(points) >= max(diameter, panel.min_distance):
            best, low = points, diameter
        else:
            high = diameter
    return best


def half_wavelength_line(count: int) -> Tensor:
    """The conventional array [count, 2]: centred, along x, half a wavelength apart."""
    x = 0.5 * (np.arange(count) - (count - 1) / 2)
    return torch.from_numpy(np.stack([x, np.zeros(count)], -1))


def half_wavelength_grid(count: int) -> Tensor:
    """The planar array [count, 2], centred: the squarest full grid, or one with a short row."""
    rows = max(n for n in range(1, math.isqrt(count) + 1) if count % n == 0)
    columns = count // rows if count <= 4 * rows**2 and rows > 1 else math.ceil(math.sqrt(count))
    cells = np.stack(np.divmod(np.arange(count), columns)[::-1], 1)
    return torch.from_numpy(0.5 * (cells - cells.max(0) / 2))
