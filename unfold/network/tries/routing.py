"""The layer that moves a variable with slots far: one track after the other, all slots at once.

A track tries some `detours`, each of which costs one evaluation. `slot_terms` tells what every slot
of every detour costs. Dynamic programming then pieces together the cheapest track that keeps the
step. So the work grows with the number of slots, and not with its square.
"""

import math

import torch
from torch import Tensor

from unfold.channels.chunk import Positions
from unfold.constants import CONSTRUCTION_TOLERANCE
from unfold.geometry.region import clearance, distances
from unfold.network.plan import Stage
from unfold.network.tries.bench import Bench, Tried, as_tries, side_by_side
from unfold.network.tries.detours import DETOUR_DRAWS, detours
from unfold.network.tries.slot_terms import SlotTerms
from unfold.sets.slots import Slotted

_PATH_TRIES, _ANTENNA_TRIES = 47, 15
_MOST_TRACKS = 16  # of one variable, in one layer
_FAR = 1e30  # the cost of a slot that is barred


class Routing:
    """For the lanes of a `bench`."""

    def __init__(self, bench: Bench) -> None:
        self.bench, model = bench, bench.model
        domains = {name: model.domain_of(name) for name in model.moving}
        timed = {name: x for name, x in domains.items() if isinstance(x, Slotted)}
        # Paths come first, since the arrays must then suit them.
        self.domains = dict(sorted(timed.items(), key=lambda pair: pair[1].region is not None))
        self._terms: dict[str, tuple] = {}

    def kicked(self, positions: Positions, stage: Stage) -> Positions:
        """Paths take a random detour: in all lanes of a fresh stage, and else in about half."""
        kicked = dict(positions)
        for name, domain in self.domains.items():
            if domain.region is None:
                tracks = detours(domain, positions[name], self.bench.uniform(1, DETOUR_DRAWS))
                is_kicked = self.bench.uniform(1, 1) < (1 if stage.is_fresh else 0.5)
                kicked[name] = domain.confine(tracks[:, 0]).where(is_kicked, positions[name])
            elif stage.is_fresh:
                places = domain.scattered(2 * self.bench.uniform(*positions[name].shape[1:]) - 1)
                kicked[name] = domain.projected(positions[name], places)
        return kicked

    def apply(self, now: Tried, index: int) -> tuple[Tried, list[Positions]]:
        """Values that are no worse, and some further tries that the stage may yet make better."""
        bold = []
        paths = [name for name, domain in self.domains.items() if domain.region is None]
        if paths and len(paths) < len(self.bench.model.moving) and 1:
            name = paths[index % len(paths)]
            other = self._rerouted(now, name, 0, must_leave=True)
            bold = [as_tries(self._through_arrays(other, index).positions)]
        for name in paths:
            now = self._rerouted(now, name, 0)
        return self._through_arrays(now, index), bold

    def _through_arrays(self, now: Tried, index: int) -> Tried:
        for name, domain in self.domains.items():
            count = self.bench.model.count(name) // domain.slots
            length = 0 if domain.region is None else min(count, _MOST_TRACKS)
            for turn in range(length):
                now = self._rerouted(now, name, (index * length + turn) % count)
        return now

    def _rerouted(self, now: Tried, name: str, number: int, must_leave: bool = False) -> Tried:
        """With a better way for track `number`, if there is one."""
        domain, multipliers = self.domains[name], now.outlook.multipliers
        tracks = domain.tracks(now.positions[name])
        count = _PATH_TRIES if domain.region is None else _ANTENNA_TRIES
        others = torch.cat([tracks[:, :number], tracks[:, number + 1 :]], 1)
        own = tracks[:, number]
        ways = side_by_side(
            own[:, None], detours(domain, own, self.bench.uniform(count, DETOUR_DRAWS))
        )

        def with_ways(ways: Tensor) -> Positions:
            every = tracks[:, None].repeat(1, ways.shape[1], 1, 1, 1)
            every[:, :, number] = ways
            values = domain.from_tracks(every.flatten(0, 1)).unflatten(0, ways.shape[:2])
            return as_tries(now.positions, ways.shape[1]) | {name: values}

        merit, costs = self._costs(now, name, with_ways(ways))
        is_barred = _is_too_close(domain, ways, others) | ~costs.isfinite()
        is_barred[:, 0] = False
        costs = (costs - costs[:, :1].nan_to_num(0, 0, 0)).nan_to_num(0, 0, 0)
        if must_leave:
            stays = (ways - own[:, None]).norm(dim=3) < 1.0 * domain.natural_lengths(own).max()
            costs = costs + stays * 1.0 * costs.abs().mean(1, keepdim=True)
        pieced = _cheapest(ways, costs.where(~is_barred, _FAR), domain.step)
        is_whole = ~is_barred.any(2) & _is_within_step(
            ways.diff(dim=2).norm(dim=3), domain.step
        ).all(2)
        best = merit.nan_to_num(torch.inf).where(is_whole, torch.inf).argmin(1)
        whole = ways[torch.arange(len(ways), device=ways.device), best]
        if must_leave:
            return self.bench.valued(with_ways(pieced[:, None]), multipliers).best()
        found = self.bench.valued(with_ways(torch.stack([pieced, whole], 1)), multipliers)
        return now.or_better(found.best())

    def _costs(self, now: Tried, name: str, tries: Positions) -> tuple[Tensor, Tensor]:
        """The merit [lanes, tries], and each slot's part of it. Both are means over scenarios."""
        bench, scenarios = self.bench, self.bench.chunk.scenarios
        args = bench.scenarios_at(now.positions, now.outlook.multipliers)
        if name not in self._terms:
            like = args.select(torch.zeros(1, dtype=torch.long, device=bench.device))
            terms = SlotTerms(bench.merit, like, name, self.domains[name])
            self._terms[name] = terms, bench.engine.tabulated(terms.values, like)
        terms, values = self._terms[name]
        table = values(args, {name: tries[name].repeat_interleave(scenarios, 0)})
        each = table[:, :, 0], terms.costs(table[:, :, 1:], terms.weights(args))
        merit, costs = (x.unflatten(0, (-1, scenarios)).mean(1) for x in each)
        return merit, costs


def _is_too_close(domain: Slotted, ways: Tensor, others: Tensor) -> Tensor:
    """[lanes, tries, slots], beside the tracks of the `others`."""
    gaps = distances(ways.transpose(1, 2), others.transpose(1, 2))
    return (gaps.square() < clearance(domain.min_distance)).any(3).transpose(1, 2)


def _is_within_step(moves: Tensor, step: float) -> Tensor:
    return moves <= step + 2 * CONSTRUCTION_TOLERANCE


def _cheapest(ways: Tensor, costs: Tensor, step: float) -> Tensor:
    """The track [lanes, slots, width] that takes each slot from one of the `ways`, by Viterbi."""
    picks = costs.argmin(1)
    if step < math.inf:
        totals, origins = costs[:, :, 0], []
        for slot in range(1, costs.shape[2]):
            is_linked = _is_within_step(distances(ways[:, :, slot], ways[:, :, slot - 1]), step)
            least, origin = totals[:, None].where(is_linked, torch.inf).min(2)
            totals = least + costs[:, :, slot]
            origins.append(origin)
        back = [totals.argmin(1, keepdim=True)]
        for origin in reversed(origins):
            back.append(origin.gather(1, back[-1]))
        picks = torch.cat(back[::-1], 1)
    return ways.gather(1, picks[:, None, :, None].expand(-1, 1, -1, ways.shape[3]))[:, 0]
