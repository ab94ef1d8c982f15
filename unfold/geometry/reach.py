"""A limit on how far each antenna moves, on top of any region."""

import torch
from torch import Tensor

from unfold.constants import CONSTRUCTION_TOLERANCE
from unfold.geometry.curves import into_disc
from unfold.geometry.lattice import MOST_SITES, unit_lattices
from unfold.geometry.region import Outline, Region

_SITES_PER_ANTENNA = 24


class Reach(Region):
    """The part of `base` within `radius` of each antenna's own place in `anchors` [B, n, 2].

    The anchors must be a feasible layout of `base`. Lengths are in wavelengths.
    """

    def __init__(self, base: Region, anchors: Tensor, radius: float) -> None:
        self.base, self.anchors, self.radius = base, anchors, radius
        self.min_distance = base.min_distance

    @property
    def outline(self) -> Outline:
        return self.base.outline

    @property
    def tether(self) -> tuple[Tensor, float]:
        return self.anchors, self.radius

    def select(self, rows: Tensor) -> Region:
        return Reach(self.base, self.anchors[rows], self.radius)

    def antenna(self, index: int) -> Region:
        return Reach(self.base, self.anchors[:, index, None], self.radius)

    def contains(self, layouts: Tensor, tolerance: float = CONSTRUCTION_TOLERANCE) -> Tensor:
        return self.base.contains(layouts, tolerance) & self._is_near(layouts, tolerance)

    def holds_candidates(self, points: Tensor) -> Tensor:
        return self.base.holds_candidates(points) & self._is_near(points, CONSTRUCTION_TOLERANCE)

    def _is_near(self, layouts: Tensor, tolerance: float) -> Tensor:
        return (layouts - self.anchors).norm(dim=-1) <= self.radius + tolerance

    def confine(self, layouts: Tensor) -> Tensor:
        return into_disc(self.base.confine(layouts), self.anchors, self.radius)

    def clip(self, layouts: Tensor) -> Tensor:
        singly = Reach(self.base, self.anchors.expand_as(layouts).reshape(-1, 1, 2), self.radius)
        return Region.clip(singly, layouts)

    def candidates(self, targets: Tensor, centres: Tensor, radii: Tensor) -> Tensor:
        radii = torch.cat([radii, radii.new_tensor([self.radius])])
        return self.base.candidates(targets, torch.cat([centres, self.anchors], 1), radii)

    def is_all_sites(self) -> bool:
        return self.base.is_all_sites()

    def sites(self, lattices: int, density: float = 1.0) -> Tensor:
        """A sunflower about each anchor, whose outer points lie on the rim."""
        count, antennas = self.anchors.shape[:2]
        if self.is_all_sites() or self.radius >= max(self.extent) / 2:
            return self.base.sites(1, density).to(self.anchors).expand(count, -1, -1)
        size = max(4, min(_SITES_PER_ANTENNA, 2 * MOST_SITES // antennas))
        area, turns = (unit_lattices(1, size)[0].to(self.anchors) % 1).T
        offsets = torch.polar(self.radius * (1.5 * area).sqrt().clamp_max(1), 2 * torch.pi * turns)
        points = self.anchors[:, :, None] + torch.view_as_real(offsets)
        return self.base.clip(points.flatten(1, 2))
