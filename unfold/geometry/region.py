"""Where antennas may stand, and what makes a layout feasible."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfold.constants import CONSTRUCTION_TOLERANCE, FEASIBILITY_TOLERANCE
from unfold.geometry.curves import curve_candidates
from unfold.geometry.domain import Domain, within_box
from unfold.geometry.lattice import OVERHANG, lattice_size, unit_lattices

_CANDIDATES_AT_ONCE = 2**21
_NATURAL_MOVE = 0.15  # wavelengths, which turn a path's phase by up to a radian


class Outline(NamedTuple):
    """A region as plain numbers, for kernels and figures. It is the box, cut down by the rest."""

    low: tuple[float, float]
    high: tuple[float, float]
    radius: float = np.inf  # of a disc about the origin
    corners: NDArray[np.float64] = np.empty((0, 2))  # of a polygon
    ports: NDArray[np.float64] = np.empty((0, 2))


class Region(Domain):
    """A set of points (x, z), in which every two antennas are at least `min_distance` apart.

    Lengths are in wavelengths. Layouts are [B, antennas, 2].
    """

    kind = "antennas"
    jumps = is_position = True

    @property
    @abstractmethod
    def outline(self) -> Outline:
        """The shape."""

    @abstractmethod
    def contains(self, layouts: Tensor, tolerance: float = CONSTRUCTION_TOLERANCE) -> Tensor:
        """Whether each point of `layouts` [..., 2] is inside, [...]."""

    @property
    def region(self) -> "Region":
        return self

    @property
    def extent(self) -> tuple[float, float]:
        """The width and height of the bounding box."""
        low, high = self.outline[:2]
        return high[0] - low[0], high[1] - low[1]

    @property
    def rectangle(self) -> bool:
        """Whether this is all of a centred box, as some baselines need."""
        return False

    @property
    def discrete(self) -> bool:
        """Whether the region is a finite set of points."""
        return len(self.outline.ports) > 0

    def units(self, like: Tensor) -> Tensor:
        """A wavelength, and 0 across a line."""
        return like.new_tensor(self.extent).sign()

    def natural_lengths(self, values: Tensor) -> Tensor:
        return _NATURAL_MOVE * self.units(values)

    def along(self, values: Tensor, gradient: Tensor) -> Tensor:
        return within_box(values, gradient, *self.bounds(values), self.units(values))

    def scattered(self, draws: Tensor) -> Tensor:
        low, high = self.bounds(draws)
        centre, size = self.tether or ((low + high) / 2, (high - low) / 2)
        return self.confine(centre + draws * size)

    def bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return like.new_tensor(self.outline.low), like.new_tensor(self.outline.high)

    def excess(self, layouts: Tensor) -> Tensor:
        """By how much each pair is too close, and each antenna beyond each piece of the rim."""
        first, second = np.triu_indices(layouts.shape[1], 1)
        gaps = (layouts[:, first] - layouts[:, second]).square().sum(2).sqrt()
        return torch.cat([self.min_distance - gaps, self.beyond_rim(layouts).flatten(1)], 1)

    def beyond_rim(self, layouts: Tensor) -> Tensor:
        """[B, antennas, pieces]: above 0 outside. A rim that is the bounding box has no pieces."""
        return layouts[:, :, :0]

    def box(self, like: Tensor) -> Tensor:
        """The bounding box's lower and upper corners [2, 2], with the type and device of `like`."""
        return torch.stack(self.bounds(like))

    def confine(self, layouts: Tensor) -> Tensor:
        """Where a gradient step to `layouts` ends. It is cheap, and need not be feasible."""
        return self.clip(layouts)

    def clip(self, layouts: Tensor) -> Tensor:
        """The nearest point of the region to each of `layouts` [..., 2]."""
        flat = layouts.reshape(-1, 2)
        return self.nearest_free(flat, flat.new_empty(len(flat), 0, 2))[0].view(layouts.shape)

    def is_feasible(self, layouts: Tensor, tolerance: float = FEASIBILITY_TOLERANCE) -> Tensor:
        """Whether each layout is inside and well spaced, [B]."""
        spaced = smallest_gap(layouts) >= self.min_distance - tolerance
        return self.contains(layouts, tolerance).all(1) & spaced

    def candidates(self, targets: Tensor, centres: Tensor, radii: Tensor) -> Tensor:
        """Points [B, C, 2], among which is the nearest to `targets` [B, 2] in any part of the
        region that the circles with `centres` [B, k, 2] and `radii` [k] cut out."""
        outline = self.outline
        if np.isfinite(outline.radius):
            centres = torch.cat([centres, torch.zeros_like(targets)[:, None]], 1)
            radii = torch.cat([radii, radii.new_tensor([outline.radius])])
        return curve_candidates(targets, centres, radii, targets.new_tensor(corners_of(outline)))

    def nearest_free(self, targets: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
        """Exactly the nearest point [B, 2] that is D from `others` [B, k, 2], and if it exists."""
        outline, count = self.outline, others.shape[1] + 2
        size = count * (count + 2 * len(outline.corners) + 8) + len(outline.ports)
        if len(targets) > (most := max(1, _CANDIDATES_AT_ONCE // size)):
            pieces = torch.arange(len(targets), device=targets.device).split(most)
            parts = [self.select(at).nearest_free(targets[at], others[at]) for at in pieces]
            return torch.cat([each[0] for each in parts]), torch.cat([each[1] for each in parts])
        points = self.candidates(
            targets, others, others.new_full(others.shape[1:2], self.min_distance)
        )
        with torch.no_grad():
            free = self.holds_candidates(points)
            for other in others.split(1, 1) if others.shape[1] else ():
                free &= (points - other).square().sum(2) >= clearance(self.min_distance)
            distance = (points - targets[:, None]).square().sum(2)
            distance, best = distance.where(free, torch.inf).min(1)
        return points.gather(1, best[:, None, None].expand(-1, 1, 2))[:, 0], distance.isfinite()

    def holds_candidates(self, points: Tensor) -> Tensor:
        """`contains`, for what `candidates` gave."""
        return self.contains(points)

    def sites(self, lattices: int, density: float = 1.0) -> Tensor:
        """Points [lattices or B, G, 2] that cover the region, from which placement chooses."""
        low, high = self.bounds(torch.zeros((), dtype=torch.float64, device="cpu"))
        unit = unit_lattices(lattices, lattice_size(*self.extent, density))
        return self.clip((low + high) / 2 + unit * (high - low + 2 * OVERHANG))

    def packings(self, count: int) -> list[NDArray[np.float64]]:
        """Layouts [count, 2] that suit this shape, if it knows any."""
        return []


def corners_of(outline: Outline) -> NDArray[np.float64]:
    """The corners [E, 2] between which the boundary is straight. A disc has none."""
    if len(outline.corners) or np.isfinite(outline.radius):
        return outline.corners
    (left, bottom), (right, top) = outline[:2]
    return np.array([[left, bottom], [right, bottom], [right, top], [left, top]])


def clearance(min_distance: float) -> float:
    """The squared distance from which two antennas count as far enough apart."""
    return max(min_distance - CONSTRUCTION_TOLERANCE, 0.0) ** 2


def distances(first: Tensor, second: Tensor) -> Tensor:
    """[..., m, n], between the points [..., m, 2] and [..., n, 2]."""
    # The matrix-product shortcut loses half the digits.
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")


def pair_distances(layouts: Tensor) -> Tensor:
    """Distances [B, n, n] within layouts [B, n, 2], with infinity on the diagonal."""
    return distances(layouts, layouts) + torch.diag(layouts.new_full(layouts.shape[1:2], torch.inf))


def smallest_gap(layouts: Tensor) -> Tensor:
    """The least distance [B] between two antennas of layouts [B, n, 2]."""
    return pair_distances(layouts).flatten(1).amin(1)
