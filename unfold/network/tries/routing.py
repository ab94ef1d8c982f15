"""The layer that moves a variable with slots far: one track after the other, all slots at once.

A track tries some `detours`, each of which costs one evaluation. `slot_terms` tells what every slot
of every detour costs. Dynamic programming then pieces together the cheapest track that keeps the
step. So the work grows with the number of slots, and not with its square.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.channels.chunk import Positions
from unfold.constants import CONSTRUCTION_TOLERANCE
from unfold.geometry.region import clearance, distances
from unfold.geometry.tracks import step_lengths
from unfold.network.plan import Stage
from unfold.network.tries.bench import Bench, Tabulated, Tried, as_tries, picked, side_by_side
from unfold.network.tries.detours import DETOUR_DRAWS, detours
from unfold.network.tries.slot_terms import SlotTerms
from unfold.sets.slots import Slotted

# An antenna off ports needs few, since gradient steps move it too. With the present track these
# make 48 and 16, which fill whole blocks of lanes.
_MANY_DETOURS, _FEW_DETOURS = 47, 15
_MOST_ANTENNAS = 16  # of one array, in one layer
_KICKED = 0.5  # the share of the lanes whose paths a round of the search kicks
_BARRED = 1e30  # the cost of a slot in which a detour may not be taken


class _Ways(NamedTuple):
    """Those that one track tries. The first is the present one."""

    points: Tensor  # [lanes, ways, slots, width]
    merit: Tensor  # [lanes, ways]
    costs: Tensor  # [lanes, ways, slots]: what each slot adds to the merit, beside the first way
    is_barred: Tensor  # likewise: too near another antenna, or without a value


class Routing:
    """For the lanes of a `bench`."""

    def __init__(self, bench: Bench) -> None:
        self.bench, model = bench, bench.model
        domains = {name: model.domain_of(name) for name in model.moving}
        self.domains = {name: x for name, x in domains.items() if isinstance(x, Slotted)}
        self.paths = [name for name, domain in self.domains.items() if domain.region is None]
        self.arrays = [name for name in self.domains if name not in self.paths]
        gliding = [name for name in self.arrays if self.domains[name].step < math.inf]
        # The tracks that take turns in `_elsewhere`. Without a step limit, no slot ties the next.
        self._tied = [(x, k) for x in self.paths or gliding for k in range(self._tracks_in(x))]
        self._terms: dict[str, tuple[SlotTerms, Tabulated]] = {}

    def _tracks_in(self, name: str) -> int:
        return self.bench.model.count(name) // self.domains[name].slots

    def kicked(self, positions: Positions, stage: Stage) -> Positions:
        """Some paths take a random detour. In a fresh stage all do, and arrays stand anywhere."""
        kicked, uniform = dict(positions), self.bench.uniform
        for name in self.paths:
            domain, own = self.domains[name], positions[name]
            detour = domain.confine(detours(domain, own, uniform(1, DETOUR_DRAWS))[:, 0])
            kicked[name] = detour.where(uniform(1, 1) < (1 if stage.is_fresh else _KICKED), own)
        for name in self.arrays if stage.is_fresh else ():
            domain, own = self.domains[name], positions[name]
            kicked[name] = domain.projected(own, domain.scattered(2 * uniform(*own.shape[1:]) - 1))
        return kicked

    def apply(self, now: Tried, index: int) -> tuple[Tried, list[Tried]]:
        """Values that are no worse than `now`, and further tries for stage `index` to work on."""
        further = []
        if self._tied and index % 2:
            elsewhere = self._elsewhere(now, *self._tied[index // 2 % len(self._tied)])
            further.append(self._through_arrays(elsewhere, index) if self.paths else elsewhere)
        for name in self.paths:  # they come first, since the arrays must suit them
            now = self._rerouted(now, name, 0, self._weights(now, name))
        return self._through_arrays(now, index), further

    def _through_arrays(self, now: Tried, index: int) -> Tried:
        for name in self.arrays:
            antennas = self._tracks_in(name)
            length, weights = min(antennas, _MOST_ANTENNAS), self._weights(now, name)
            for turn in range(index * length, (index + 1) * length):
                now = self._rerouted(now, name, turn % antennas, weights)
        return now

    def _rerouted(self, now: Tried, name: str, track: int, weights: Tensor) -> Tried:
        """With the pieced track or the best whole detour, if either is truly better."""
        step, ways = self.domains[name].step, self._ways(now, name, track, weights)
        keeps_step = _is_short(step_lengths(ways.points), step).flatten(2).all(2)
        is_whole = keeps_step & ~ways.is_barred.any(2)
        best = ways.merit.nan_to_num(torch.inf).where(is_whole, torch.inf).argmin(1, keepdim=True)
        both = side_by_side(_cheapest(ways, step), picked(ways.points, best))
        return now.or_better(self._valued(now, name, track, both))

    def _elsewhere(self, now: Tried, name: str, track: int) -> Tried:
        """With the best track that avoids the present one, even if it is worse for now.

        Steps have tuned the present one and all else to each other, so no other would seem better.
        """
        domain, ways = self.domains[name], self._ways(now, name, track, self._weights(now, name))
        gaps = (ways.points - ways.points[:, :1]).norm(dim=3)
        is_near = gaps < domain.natural_lengths(now.positions[name]).max()
        costs = ways.costs + is_near * ways.costs.abs().mean(1, keepdim=True)
        return self._valued(now, name, track, _cheapest(ways._replace(costs=costs), domain.step))

    def _valued(self, now: Tried, name: str, track: int, points: Tensor) -> Tried:
        tries = as_tries(now.positions, points.shape[1]) | self._with_track(
            now, name, track, points
        )
        return self.bench.valued(tries, now.outlook.multipliers).best()

    def _with_track(self, now: Tried, name: str, track: int, points: Tensor) -> Positions:
        """Tries of this variable, in which one track takes each of `points` [lanes, tries, ...]."""
        domain = self.domains[name]
        tracks = domain.tracks(now.positions[name])[:, None].repeat(1, points.shape[1], 1, 1, 1)
        tracks[:, :, track] = points
        return {name: domain.from_tracks(tracks.flatten(0, 1)).unflatten(0, points.shape[:2])}

    def _weights(self, now: Tried, name: str) -> Tensor:
        """Those of the variable's `SlotTerms`, which are found at the first call."""
        bench, args = self.bench, self.bench.scenarios_at(now.positions, now.outlook.multipliers)
        if name not in self._terms:
            like = args.select(torch.zeros(1, dtype=torch.long, device=bench.device))
            terms = SlotTerms(bench.merit, like, name, self.domains[name])
            self._terms[name] = terms, bench.engine.tabulated(terms.values, like)
        return self._terms[name][0].weights(args)

    def _ways(self, now: Tried, name: str, track: int, weights: Tensor) -> _Ways:
        """In a pool, merits and costs are the means over the scenarios."""
        bench, domain, scenarios = self.bench, self.domains[name], self.bench.chunk.scenarios
        tracks, (terms, tabulated) = domain.tracks(now.positions[name]), self._terms[name]
        count = _MANY_DETOURS if name in self.paths or domain.discrete else _FEW_DETOURS
        draws = bench.uniform(count, DETOUR_DRAWS)
        points = side_by_side(tracks[:, track, None], detours(domain, tracks[:, track], draws))
        tries = self._with_track(now, name, track, points)[name].repeat_interleave(scenarios, 0)
        table = tabulated(bench.scenarios_at(now.positions, now.outlook.multipliers), {name: tries})
        each = table[:, :, 0], terms.costs(table[:, :, 1:], weights)
        merit, costs = (x.unflatten(0, (-1, scenarios)).mean(1) for x in each)
        others = torch.cat([tracks[:, :track], tracks[:, track + 1 :]], 1)
        gaps = distances(points.transpose(1, 2), others.transpose(1, 2)).transpose(1, 2)
        is_barred = (gaps.square() < clearance(domain.min_distance)).any(3) | ~costs.isfinite()
        is_barred[:, 0] = False
        return _Ways(points, merit, (costs - costs[:, :1]).nan_to_num(0, 0, 0), is_barred)


def _is_short(lengths: Tensor, step: float) -> Tensor:
    return lengths <= step + 2 * CONSTRUCTION_TOLERANCE


def _cheapest(ways: _Ways, step: float) -> Tensor:
    """The track [lanes, 1, slots, width] that takes each slot from one of the ways, by Viterbi."""
    points, costs = ways.points, ways.costs.where(~ways.is_barred, _BARRED)
    picks = costs.argmin(1)
    if step < math.inf:
        totals, origins = costs[:, :, 0], []
        for slot in range(1, costs.shape[2]):
            is_linked = _is_short(distances(points[:, :, slot], points[:, :, slot - 1]), step)
            is_linked[:, 0, 0] = True  # the present track, however it was rounded
            least, origin = totals[:, None].where(is_linked, torch.inf).min(2)
            totals = least + costs[:, :, slot]
            origins.append(origin)
        backwards = [totals.argmin(1, keepdim=True)]
        for origin in reversed(origins):
            backwards.append(origin.gather(1, backwards[-1]))
        picks = torch.cat(backwards[::-1], 1)
    return points.gather(1, picks[:, None, :, None].expand(-1, 1, -1, points.shape[3]))
