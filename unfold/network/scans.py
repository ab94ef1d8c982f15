"""The layer that moves antennas along a very long region, such as a waveguide.

There the objective is a slow envelope times a fast phase. A jump lands on a chance phase, and so
hardly ever beats a place whose phase is tuned. A *scan* tries many places near the array's
antennas, tunes the phase of the best few, and only then compares them with the antenna's own.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.channels.chunk import Arguments, Chunk, Positions
from unfold.channels.randomness import ChannelRandom, Stream
from unfold.constants import CANDIDATES, TINY
from unfold.geometry.candidates import hops_along, is_long
from unfold.geometry.region import Region, clearance, distances
from unfold.model.model import Model
from unfold.model.pool import Pool
from unfold.model.ranking import nan_as_worst
from unfold.network.tries.bench import Bench, Tabulated, Tried, picked

_PER_TUNED = 12  # of this many places that an antenna tries, one gets its phase tuned
_NUDGE = 0.12  # wavelengths, which turn the phase in a waveguide by about a radian
_LONGEST_TUNING = 2.0  # nudges
_TRIES_AT_ONCE = 2**15


def long_arrays(model: Model, chunk: Chunk) -> list[str]:
    """The variables that are scanned. A link's built-in H cannot be tabulated."""
    return [] if model.sides else [x for x in model.jumping() if is_long(chunk.domains[x])]


class Scanning:
    """For the lanes of a `bench`, which stand at `start`."""

    def __init__(self, bench: Bench, start: Tried) -> None:
        self.bench, self.names = bench, long_arrays(bench.model, bench.chunk)
        self._hops = {x: hops_along(bench.chunk.domains[x]).to(bench.device) for x in self.names}
        self._random = ChannelRandom(bench.engine.chunk.identity, bench.run.seed, Stream.SCANS)
        args = bench.scenarios_at(start.positions, start.outlook.multipliers)
        like = args.select(torch.zeros(1, dtype=torch.long, device=bench.device))
        self._table = bench.engine.tabulated(lambda args: bench.merit(args)[:, None], like)

    def swept(self, now: Tried, lanes: Tensor, places: int) -> Positions:
        """Each antenna in turn tries this many `places`, in the `lanes` with these indices."""
        bench, scenarios = self.bench, self.bench.chunk.scenarios
        rows = lanes[:, None] * scenarios + torch.arange(scenarios, device=bench.device)
        positions = dict(now.positions)
        for name in self.names:
            args = bench.scenarios_at(positions, now.outlook.multipliers).select(rows.flatten())
            layouts, region = positions[name][lanes], bench.chunk.domains[name].select(lanes)
            draws = self._random.uniform(bench.run.tries, *layouts.shape[1:]).flatten(0, 1)[lanes]
            for element in range(layouts.shape[1]):
                own = region.antenna(element)
                scan = _Scan(self._table, bench.model.pool, args, name, layouts, element, own)
                layouts[:, element] = scan.best_place(self._hops[name], draws[:, element], places)
            positions[name] = positions[name].index_copy(0, lanes, layouts)
        return positions


@dataclass(frozen=True, eq=False)
class _Scan:
    """Of antenna `element` in the `layouts` of the array `name`. Places are [lanes, places, 2]."""

    table: Tabulated
    pool: Pool
    args: Arguments  # with a row for each scenario of each lane
    name: str
    layouts: Tensor
    element: int
    region: Region  # the antenna's own

    def best_place(self, hops: Tensor, draws: Tensor, count: int) -> Tensor:
        """[lanes, 2]. The `draws` [lanes, 2] say with which antenna and hop the tries begin."""
        firsts = (CANDIDATES * draws[:, :, None]).long()
        origins, rows = (firsts + torch.arange(count, device=draws.device)).unbind(1)
        offsets = hops[rows % CANDIDATES]
        places = picked(self.layouts, origins % self.layouts.shape[1]) + offsets
        places = self.region.confine(places)
        order = self._worth(places).argsort(dim=1, descending=True, stable=True)
        places, offsets = picked([places, offsets], order[:, : count // _PER_TUNED])
        # Its own place comes first, and so wins a tie. Each is tuned along a hop.
        places = torch.cat([self.layouts[:, self.element, None], places], 1)
        directions = torch.nn.functional.normalize(torch.cat([offsets[:, :1], offsets], 1), dim=2)
        return self._best_tuned(places, _NUDGE * directions)

    def _best_tuned(self, places: Tensor, nudges: Tensor) -> Tensor:
        """The best of the `places`, their neighbours, and the tops of parabolas through those."""
        neighbours = self.region.confine(torch.cat([places - nudges, places + nudges], 1))
        tried = torch.cat([places, neighbours], 1)
        worth = self._worth(tried)
        middle, before, after = worth.chunk(3, 1)
        shifts = (after - before) / (2 * (2 * middle - before - after).clamp_min(TINY))
        shifts = shifts.nan_to_num(0).clamp(-_LONGEST_TUNING, _LONGEST_TUNING)
        tops = self.region.confine(places + shifts[:, :, None] * nudges)
        best = torch.cat([worth, self._worth(tops)], 1).argmax(1, keepdim=True)
        return picked(torch.cat([tried, tops], 1), best)[:, 0]

    def _worth(self, places: Tensor) -> Tensor:
        """[lanes, places]: minus the merit, or minus infinity where the antenna may not stand."""
        (lanes, count), merits = places.shape[:2], []
        every = torch.arange(len(self.args.ones()), device=places.device)
        scenarios = len(every) // lanes
        for rows in every.split(_TRIES_AT_ONCE // count):
            tries = self.layouts[rows // scenarios, None].repeat(1, count, 1, 1)
            tries[:, :, self.element] = places[rows // scenarios]
            merits.append(self.table(self.args.select(rows), {self.name: tries}))
        by_scenario = torch.cat(merits).view(lanes, scenarios, count).mT.contiguous()
        worth = nan_as_worst(self.pool.value(-by_scenario.flatten(0, 1))).view(lanes, count)
        is_clear = distances(places, self.layouts).square() >= clearance(self.region.min_distance)
        is_clear[:, :, self.element] = True
        return worth.where(is_clear.all(2) & self.region.contains(places), -torch.inf)
