"""A layout in each slot: the Domain of `Antennas` with slots."""

import math

import torch
from torch import Tensor

from unfold.constants import CONSTRUCTION_TOLERANCE, FEASIBILITY_TOLERANCE
from unfold.geometry.projection import project_from
from unfold.geometry.reach import Reach
from unfold.geometry.region import Region
from unfold.geometry.repulsion import repaired
from unfold.geometry.tracks import shortened
from unfold.sets.slots import Slotted


class Layouts(Slotted):
    """Each slot's antennas are a feasible layout of the `region`. Lengths are in wavelengths."""

    kind = "slots"

    def __init__(self, region: Region, slots: int, step: float) -> None:
        self._region, self.slots, self.step = region, slots, step
        self.min_distance = region.min_distance

    @property
    def region(self) -> Region:
        return self._region

    def box(self, like: Tensor) -> Tensor:
        return self.region.box(like)

    def clip(self, points: Tensor) -> Tensor:
        return self.region.clip(points)

    def bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return self.region.bounds(like)

    def units(self, like: Tensor) -> Tensor:
        return self.region.units(like)

    def natural_lengths(self, values: Tensor) -> Tensor:
        return self.region.natural_lengths(values)

    def along(self, values: Tensor, gradient: Tensor) -> Tensor:
        return self.region.along(values, gradient)

    @property
    def discrete(self) -> bool:
        return self.region.discrete

    def is_all_sites(self) -> bool:
        return self.region.is_all_sites()

    def confine(self, values: Tensor) -> Tensor:
        tracks = self.tracks(self.region.confine(values))
        return self.from_tracks(shortened(tracks, self.step, self.fixed_ends))

    def excess(self, values: Tensor) -> Tensor:
        of_region = self.region.excess(self.by_slot(values)).reshape(len(values), -1)
        return torch.cat([of_region, super().excess(values)], 1)

    def is_feasible(self, values: Tensor, /, tolerance: float = FEASIBILITY_TOLERANCE) -> Tensor:
        each = self.region.is_feasible(self.by_slot(values), tolerance).view(len(values), -1)
        return each.all(1) & self.keeps_step(values, tolerance)

    def projected(self, previous: Tensor, targets: Tensor) -> Tensor:
        """Slot by slot. Each has the reach `step` from the one before, so it can always stay."""
        if self.step == math.inf:
            each = project_from(self.by_slot(previous), self.by_slot(targets), self.region)
            return each.reshape(targets.shape)
        first, *later = self.confine(targets).chunk(self.slots, 1)
        layouts = [project_from(previous[:, : first.shape[1]], first, self.region)]
        for wanted in later:
            near = Reach(self.region, layouts[-1], self.step)
            rows = (~near.is_feasible(wanted, CONSTRUCTION_TOLERANCE)).nonzero()[:, 0]
            if len(rows):
                mended = project_from(layouts[-1][rows], wanted[rows], near.select(rows))
                wanted = wanted.index_copy(0, rows, mended)
            layouts.append(wanted)
        return torch.cat(layouts, 1)

    def repaired(self, values: Tensor) -> Tensor:
        rows = (~self.is_feasible(values, CONSTRUCTION_TOLERANCE)).nonzero()[:, 0]
        if not len(rows):
            return values
        spaced = repaired(self.by_slot(values[rows]), self.region).reshape(values[rows].shape)
        return values.index_copy(0, rows, self.projected(spaced, spaced))

    def scattered(self, draws: Tensor) -> Tensor:
        """With a step, all slots have one layout. Independent ones would meet at the centre."""
        if self.step == math.inf:
            return self.region.scattered(draws)
        return self.region.scattered(draws.chunk(self.slots, 1)[0]).repeat(1, self.slots, 1)
