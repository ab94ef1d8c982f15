"""The search of one antenna or point over a dense grid, with all else in its place."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold.geometry.region import Region, clearance, distances
from unfold.model.ranking import Rank
from unfold.network.tries.bench import picked, side_by_side

RankAt = Callable[[Tensor], Rank]  # [B, G], with the element at each of some places [B, G, width]

_PLACES_AT_ONCE = 2**16  # over all channels
_FINALISTS = 3  # the best points of the grid, which are refined along with the present place
_ROUNDING = 1e-9  # in pitches, so that 3 / 0.1 makes 30 cells and not 31
_ZOOM = 4  # by which each refinement is finer than the one before


@dataclass(frozen=True, eq=False)
class Grid:
    """For the elements of one variable. It is never held whole, so its size costs no memory.

    Attributes:
        sides: [width], of the box that it covers: the set's own, or a smaller one about an anchor.
        counts: of its points along each axis.
        ports: [P, 2]. If there are any, they are the grid.
    """

    sides: Tensor
    counts: list[int]
    ports: Tensor

    @classmethod
    def of_region(cls, region: Region, pitch: float, like: Tensor) -> "Grid":
        """With at most `pitch` wavelengths between neighbours, and points on the edges."""
        across = 2 * region.tether[1] if region.tether else math.inf
        sides = [min(side, across) for side in region.extent]
        counts = [math.ceil(side / pitch - _ROUNDING) + 1 for side in sides]
        return cls(like.new_tensor(sides), counts, like.new_tensor(region.outline.ports))

    @classmethod
    def of_box(cls, box: Any, points: int, like: Tensor) -> "Grid":
        """With about this many `points`, and equally many along each axis that has a length."""
        low, high = box.bounds(like)
        sides = (high - low)[0]
        each = max(2, round(points ** (1 / max(1, int((sides > 0).sum())))))
        return cls(sides, [each if side > 0 else 1 for side in sides], like.new_empty(0, 2))

    @property
    def size(self) -> int:
        """The number of points."""
        return len(self.ports) or math.prod(self.counts)

    def best_place(
        self, domain: Any, layouts: Tensor, element: int, rank_at: RankAt, refinements: int
    ) -> Tensor:
        """[B, width], for one `element` of `layouts`. It stays unless a free place is better."""
        own, count = domain.antenna(element), len(layouts)

        def ranked(places: Tensor) -> tuple[Tensor, Rank]:
            rank, is_free = rank_at(places), _is_free(own, layouts, element, places)
            worst = torch.full_like(rank.quality, torch.inf)
            return places, rank.where(is_free, Rank(worst, -worst))

        best: Any = None
        step = max(1, _PLACES_AT_ONCE // count)
        for first in range(0, self.size, step):
            numbers = torch.arange(first, min(first + step, self.size), device=layouts.device)
            found: Any = [*ranked(self._points(own, numbers).expand(count, -1, -1))]
            found = found if best is None else side_by_side(best, found)
            best = picked(found, found[1].order(found[0].shape[1])[:, :_FINALISTS])
        present = layouts[:, element, None]  # it comes first, and so wins a tie
        places, rank = side_by_side([present, rank_at(present)], best)
        for offsets in self._finer(refinements):
            near = _nearest(own, places[:, :, None] + offsets)
            tried, ranks = ranked(near.flatten(1, 2))
            rows = places.shape[:2].numel()
            top, which = ranks.in_rows(rows).best()
            top, tried = top.in_rows(count), picked(near.flatten(0, 1), which[:, None])
            wins = top.beats(rank)
            places, rank = (
                tried.view_as(places).where(wins[..., None], places),
                top.where(wins, rank),
            )
        return picked(places, rank.best()[1][:, None])[:, 0]

    def _pitches(self) -> Tensor:
        return self.sides / (self.sides.new_tensor(self.counts) - 1).clamp_min(1)

    def _points(self, own: Any, numbers: Tensor) -> Tensor:
        """[B or 1, numbers, width]. Those outside a disc or polygon lie on its rim instead."""
        if len(self.ports):
            return self.ports[None, numbers]
        corner, high = own.bounds(self.sides)
        if own.tether:
            corner = torch.clamp(own.tether[0] - self.sides / 2, corner, high - self.sides)
        steps = torch.stack(torch.unravel_index(numbers, self.counts), 1)
        return _nearest(own, corner + steps[None] * self._pitches())

    def _finer(self, refinements: int) -> list[Tensor]:
        """For each refinement, offsets [N, width] that fill one cell of the grid before it."""
        if len(self.ports):
            return []
        cell = torch.linspace(-0.5, 0.5, _ZOOM + 1).to(self.sides)
        axes = [cell if count > 1 else cell.new_zeros(1) for count in self.counts]
        offsets = torch.cartesian_prod(*axes).view(-1, len(axes)) * self._pitches()
        return [offsets / _ZOOM**level for level in range(refinements)]


def _nearest(own: Any, places: Tensor) -> Tensor:
    """In the region or the box, whatever the reach."""
    if not isinstance(own, Region):
        return own.confine(places)
    whole: Any = own
    return (whole.base if own.tether else own).clip(places)


def _is_free(own: Any, layouts: Tensor, element: int, places: Tensor) -> Tensor:
    if not isinstance(own, Region):
        return torch.ones_like(places[..., 0], dtype=torch.bool)
    return free_places(own, layouts, element, places)


def free_places(own: Region, layouts: Tensor, antenna: int, places: Tensor) -> Tensor:
    """Which `places` [B, G, 2] lie in the antenna's `own` region, and clear of the others."""
    is_clear = distances(places, layouts).square() >= clearance(own.min_distance)
    is_clear[:, :, antenna] = True
    return is_clear.all(2) & own.holds_candidates(places)
