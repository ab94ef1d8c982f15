"""The points that an antenna or a point tries when it jumps."""

import math
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from unfold.constants import CANDIDATES
from unfold.geometry.domain import Domain
from unfold.geometry.lattice import OVERHANG, even_sequence
from unfold.geometry.region import Region

# In wavelengths. In a region longer than _LARGE, even points are too sparse to land near a good
# one.
_LARGE, _SHORTEST_HOP = 8.0, 0.15
_SHORTEST_SHARE = 1e-3  # of the box of points, whose unit is unknown
_LONG = 100.0  # wavelengths, beyond which even hops are too few, and the search also scans
_SHORTEST_SCAN_HOP, _LONGEST_SCAN_SHARE = 2.0, 0.06  # in wavelengths, and of the region's length


def candidates_in(domain: Domain) -> Tensor:
    """[CANDIDATES, width + 1]: a point, and 1 if that is an offset from where the element stands.

    Any run of rows covers the set evenly. Offsets have a log-uniform length.
    """
    given: Any = domain
    if domain.tether is not None:
        return _in_region(given.base, domain.tether[1])
    if isinstance(domain, Region):
        return _in_region(domain, math.inf)
    low, high = given.low[0], given.high[0]
    hops = _hops(high > low, _SHORTEST_SHARE, 0.3) * (high - low)
    return _mixed(low + _spread(high > low) * (high - low), hops, 4)


def is_long(domain: Domain) -> bool:
    """Whether it is a region in which an antenna can glide over very many wavelengths."""
    return isinstance(domain, Region) and not domain.discrete and _length(domain) > _LONG


def hops_along(region: Region) -> Tensor:
    """[CANDIDATES, 2]: the offsets that a scan of a long region tries."""
    is_open = torch.tensor(region.extent, device="cpu") > 0
    return _hops(is_open, _SHORTEST_SCAN_HOP, _LONGEST_SCAN_SHARE * _length(region))


def _length(region: Region) -> float:
    """The longest way that one antenna has."""
    return min(max(region.extent), 2 * region.tether[1] if region.tether else math.inf)


@lru_cache(maxsize=64)
def _in_region(region: Region, reach: float) -> Tensor:
    low, high = region.bounds(torch.zeros((), dtype=torch.float64, device="cpu"))
    longest = max(region.extent)
    if region.is_all_sites():
        ports = torch.from_numpy(region.outline.ports)
        order = even_sequence(len(ports), 1)[:, 0].argsort()
        points = ports[order[torch.arange(CANDIDATES, device="cpu") % len(ports)]]
        return torch.nn.functional.pad(points, (0, 1))
    points = region.clip(low - OVERHANG + _spread(high > low) * (high - low + 2 * OVERHANG))
    if reach < longest / 2:
        return _mixed(points, _hops(high > low, reach / 3, 2 * reach), 1)
    if longest > _LARGE:
        return _mixed(points, _hops(high > low, _SHORTEST_HOP, longest / 4), 2)
    return torch.nn.functional.pad(points, (0, 1))


def _spread(is_open: Tensor) -> Tensor:
    """Even over the axes along which the set extends."""
    points = is_open.new_zeros(CANDIDATES, len(is_open), dtype=torch.float64)
    if is_open.any():
        points[:, is_open] = even_sequence(CANDIDATES, int(is_open.sum()))
    return points


def _hops(is_open: Tensor, shortest: float, longest: float) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    shape = CANDIDATES, len(is_open)
    directions = (
        torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu") * is_open
    )
    shares = even_sequence(CANDIDATES, 1)
    return torch.nn.functional.normalize(directions) * shortest ** (1 - shares) * longest**shares


def _mixed(points: Tensor, hops: Tensor, period: int) -> Tensor:
    """Each `period`th row is a hop. Both kinds are taken in their order, and so stay even."""
    is_hop = torch.arange(CANDIDATES, device="cpu") % period == 0
    rows = torch.empty_like(points)
    rows[is_hop], rows[~is_hop] = hops[: int(is_hop.sum())], points[: int((~is_hop).sum())]
    return torch.cat([rows, is_hop[:, None]], 1)
