"""Points spread over a region of any shape."""

import numpy as np
import torch
from torch import Tensor

from unfold.geometry.lattice import unit_lattices
from unfold.geometry.region import Region, corners_of, pair_distances, smallest_gap

_STARTS, _SAMPLES, _DIRECTIONS, _RELAXATION_STEPS = 16, 1500, 16, 400


def spread_out(count: int, region: Region) -> Tensor | None:
    """A feasible layout [count, 2], from ever slower methods; None if none of them finds one."""
    with torch.device("cpu"):
        layouts = _farthest_points(count, region)
        known = region.packings(count)
        if known:
            layouts = torch.cat([region.clip(torch.from_numpy(np.stack(known))), layouts])
        if not _has_room(count, region):
            return None
        for improve in (lambda x, _: x, _packed_from_one_end, _relaxed):
            trials = improve(layouts, region)
            gaps = smallest_gap(trials).where(region.is_feasible(trials, 5e-11), -1)
            if gaps.max() > 0:
                return trials[gaps.argmax()]
    return None


def _has_room(count: int, region: Region) -> bool:
    """Oler's bound on the bounding box, which spares the search a hopeless case."""
    width, height = (extent / region.min_distance for extent in region.extent)
    return count <= 2 / 3**0.5 * width * height + width + height + 1 + 1e-6


def _farthest_points(count: int, region: Region) -> Tensor:
    """From several first points, always add the sample that is farthest from those chosen."""
    samples = torch.from_numpy(region.outline.ports)
    if not region.discrete:
        low, high = region.box(samples)
        lattice = (low + high) / 2 + 1.1 * (high - low) * unit_lattices(1, _SAMPLES)[0]
        samples = torch.cat([torch.from_numpy(corners_of(region.outline)), region.clip(lattice)])
    chosen = [samples[torch.linspace(0, len(samples) - 1, _STARTS).long()]]
    gaps = samples.new_full((_STARTS, len(samples)), torch.inf)
    for _ in range(count - 1):
        gaps = torch.minimum(gaps, (samples - chosen[-1][:, None]).norm(dim=2))
        chosen.append(samples[gaps.argmax(1)])
    return torch.stack(chosen, 1)


def _packed_from_one_end(layouts: Tensor, region: Region) -> Tensor:
    """Add antennas as near as possible to a far point. That finds tight rows and grids."""
    angles = torch.arange(_DIRECTIONS, dtype=torch.float64) * (2 * torch.pi / _DIRECTIONS) + 1e-3
    far = 100 * max(*region.extent, 1) * torch.stack([angles.cos(), angles.sin()], 1)
    placed = far.new_empty(_DIRECTIONS, 0, 2)
    for _ in range(layouts.shape[1]):
        point, found = region.nearest_free(far, placed)
        if not found.any():
            return layouts
        far, placed = far[found], torch.cat([placed, point[:, None]], 1)[found]
    return placed


def _relaxed(layouts: Tensor, region: Region) -> Tensor:
    """Close antennas push each other apart, aiming at a distance that falls to the one needed."""
    for spare in torch.logspace(-0.7, -4, _RELAXATION_STEPS).tolist():
        wanted = region.min_distance * (1 + spare)
        weights = (wanted / pair_distances(layouts).clamp_min(1e-3 * wanted) - 1).clamp_min(0)
        layouts = region.confine(
            layouts + 0.4 * (layouts * weights.sum(2, True) - weights @ layouts)
        )
    return region.clip(layouts)
