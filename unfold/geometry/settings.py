"""The region that a problem's keys describe."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from unfold.errors import InputError, require_choice, require_count
from unfold.geometry.panel import Panel
from unfold.geometry.region import Region
from unfold.geometry.shapes import Disc, Polygon, Ports
from unfold.limits import MAX_PORTS


def for_side(name: str, value: Any, side: str) -> Any:
    """`value`, or this side's if it is {"rx": ..., "tx": ...}. A side that is left out has None."""
    if not isinstance(value, Mapping):
        return value
    for key in value:
        require_choice(f"side of {name}", key, ("rx", "tx"))
    return value.get(side)


def region_from(side: Any, min_distance: Any, shape: Any, ports: Any) -> Region:
    """See `Problem`. A grid of ports keeps its points within `shape`."""
    return _region(*map(_frozen, (side, min_distance, shape, ports)))


def _frozen(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


@lru_cache(maxsize=64, typed=True)
def _region(side: Any, min_distance: float, shape: Any, ports: Any) -> Region:
    region: Region
    if isinstance(shape, str):
        is_disc = require_choice("shape", shape, ("rectangle", "disc")) == "disc"
        region = Disc(side, min_distance) if is_disc else Panel.from_side(side, min_distance)
    else:
        region = (
            Panel.from_side(side, min_distance) if shape is None else Polygon(shape, min_distance)
        )
    if ports is None:
        return region
    if not isinstance(ports, tuple) or not ports or isinstance(ports[0], tuple):
        listed = Ports(ports, min_distance)
        if shape is not None and not region.contains(torch.from_numpy(listed.points), 1e-9).all():
            raise InputError("Some ports lie outside the shape. Remove them, or drop shape.")
        return listed
    grid = torch.from_numpy(_grid(region, ports))
    return Ports(grid[region.contains(grid)].numpy(), min_distance)


def _grid(region: Region, counts: tuple[Any, ...]) -> Any:
    """From edge to edge, with z running fastest. A single row or column lies in the middle."""
    if len(counts) != 2:
        raise InputError("ports must be [nx, nz], or the points [[x, z], ...].")
    nx, nz = (require_count("A count of ports", count) for count in counts)
    require_count("The number of ports", nx * nz, most=MAX_PORTS)
    axes = []
    for low, high, count in zip(*region.outline[:2], (nx, nz), strict=True):
        if count > 1 and low == high:
            raise InputError("A line has one row of ports. Write ports=[n,1] for side=[width,0].")
        axes.append(np.linspace(low, high, count) if count > 1 else np.array([(low + high) / 2]))
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
