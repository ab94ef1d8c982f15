"""Points spread over a region of any shape."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.spatial import ConvexHull, QhullError
from torch import Tensor

from unfold.constants import CONSTRUCTION_TOLERANCE
from unfold.geometry.fitting import along_edges, filled_up, fullest_lattice, nearest_first, squeezed
from unfold.geometry.lattice import unit_lattices
from unfold.geometry.packing import Points, spacing
from unfold.geometry.region import Region, corners_of, pair_distances

_STARTS, _SAMPLES, _DIRECTIONS, _RELAXATION_STEPS = 16, 1500, 16, 400
_TOLERANCE = CONSTRUCTION_TOLERANCE / 2
# No method may take much over a second. Work is counted and not timed, so that every machine
# finds the same layout. Beyond these sizes a method gets fewer tries, or is left out.
_MOST_DISTANCES = 25_000_000  # from the antennas to the samples, over all starts
_MOST_SWEEPING_WORK = 400_000  # directions * (points + _ANTENNA_WORK * antennas)
_MOST_PACKING_WORK = 150_000  # antennas^2 * (antennas + _CORNER_WORK * corners)
_MOST_RELAXING_WORK = 5_500  # antennas^2 + _RELAXED_CORNER_WORK * corners
_ANTENNA_WORK, _CORNER_WORK, _RELAXED_CORNER_WORK = 50, 8, 650


def spread_out(count: int, region: Region) -> Tensor | None:
    """A feasible layout [count, 2], from ever denser methods; None if none of them finds one."""
    if not may_have_room(count, region):
        return None
    with torch.device("cpu"):
        for layouts in _attempts(count, region):
            gaps = np.array([spacing(each) for each in layouts.numpy()])
            for index in np.argsort(-gaps, kind="stable").tolist():
                is_spaced = gaps[index] >= region.min_distance - _TOLERANCE
                if is_spaced and region.contains(layouts[index], _TOLERANCE).all():
                    return layouts[index]
    return None


def may_have_room(count: int, region: Region) -> bool:
    """Oler's bound on the convex hull, which spares the search a hopeless case."""
    outline = region.outline
    if region.discrete and count > len(outline.ports):
        return False
    if np.isfinite(outline.radius):
        area, perimeter = np.pi * outline.radius**2, 2 * np.pi * outline.radius
    else:
        try:
            hull = ConvexHull(outline.ports if region.discrete else corners_of(outline))
            area, perimeter = hull.volume, hull.area  # SciPy names them as in 3-D
        except QhullError:  # all on one line
            area, perimeter = 0.0, 2 * np.hypot(*region.extent)
    distance = region.min_distance
    return bool(count <= 2 / 3**0.5 * area / distance**2 + perimeter / (2 * distance) + 1 + 1e-6)


def _attempts(count: int, region: Region) -> Iterator[Tensor]:
    """Each method's layouts [tries, count, 2], which need not be feasible."""
    farthest = layouts = _farthest_points(count, region)
    if known := region.packings(count):
        layouts = torch.cat([region.clip(torch.from_numpy(np.stack(known))), layouts])
    yield layouts
    corners = len(region.outline.corners)
    if region.discrete:
        yield _swept(count, region.outline.ports, region)
    elif count**2 * (count + _CORNER_WORK * corners) <= _MOST_PACKING_WORK:
        yield _packed_from_one_end(layouts, region)
    if count**2 + _RELAXED_CORNER_WORK * corners <= _MOST_RELAXING_WORK:
        yield _relaxed(layouts, region)
    lattice = filled_up(fullest_lattice(count, region), farthest[0].numpy())
    yield region.clip(torch.from_numpy(lattice)[None])
    if corners:  # a polygon may be too thin for any lattice
        yield _swept(count, along_edges(region), region)
    if not region.discrete:
        yield region.clip(torch.from_numpy(squeezed(lattice, region))[None])


def _farthest_points(count: int, region: Region) -> Tensor:
    """From several first points, always add the sample that is farthest from those chosen."""
    samples = torch.from_numpy(region.outline.ports)
    if not region.discrete:
        low, high = region.bounds(samples)
        lattice = (low + high) / 2 + 1.1 * (high - low) * unit_lattices(1, _SAMPLES)[0]
        samples = torch.cat([torch.from_numpy(corners_of(region.outline)), region.clip(lattice)])
    if len(samples) > (most := _MOST_DISTANCES // count):
        samples = samples[np.random.default_rng(0).permutation(len(samples))[:most]]
    starts = min(_STARTS, most // len(samples))
    chosen = [samples[torch.linspace(0, len(samples) - 1, starts).long()]]
    gaps = samples.new_full((starts, len(samples)), torch.inf)
    for _ in range(count - 1):
        gaps = torch.minimum(gaps, (samples - chosen[-1][:, None]).norm(dim=2))
        chosen.append(samples[gaps.argmax(1)])
    return torch.stack(chosen, 1)


def _far_points(region: Region, count: int) -> Tensor:
    """[count, 2], all around the region."""
    angles = torch.arange(count, dtype=torch.float64) * (2 * torch.pi / count) + 1e-3
    return 100 * max(*region.extent, 1) * torch.stack([angles.cos(), angles.sin()], 1)


def _swept(count: int, points: Points, region: Region) -> Tensor:
    """As `_packed_from_one_end`, among `points` [n, 2] alone."""
    work = len(points) + _ANTENNA_WORK * count
    targets = _far_points(region, min(_DIRECTIONS, max(1, _MOST_SWEEPING_WORK // work)))
    layouts = nearest_first(count, points, region.min_distance, targets.numpy())
    return torch.from_numpy(np.reshape(list(layouts), (-1, count, 2)))


def _packed_from_one_end(layouts: Tensor, region: Region) -> Tensor:
    """Add antennas as near as possible to a far point. That finds tight rows and grids."""
    far = _far_points(region, _DIRECTIONS)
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
