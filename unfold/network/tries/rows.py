"""Decisions are made on *rows*: one for each lane, or in a pool one for each scenario of a lane.

The scenarios of a pool each have decisions of their own. They make their tries at the same time,
and each keeps its own best, so that a large pool needs no more tries than one channel. If they
share any decision, the whole lane is one row.
"""

import torch
from torch import Tensor

from unfold.channels.chunk import Positions
from unfold.model.derivatives import by_autograd
from unfold.model.ranking import Rank, largest_of
from unfold.network.tries.bench import Bench, Tried, as_tries
from unfold.network.tries.sieve import Worth


class Rows:
    """Those of a `bench`. A row's tries hold the variables of which it has values of its own."""

    def __init__(self, bench: Bench) -> None:
        self.bench, model = bench, bench.model
        shares_a_decision = set(model.decisions()) & set(model.shared())
        self.per_lane = 1 if shares_a_decision else bench.chunk.scenarios
        self._own = [x for x in model.moving if self.per_lane == 1 or x not in model.shared()]

    def uniform(self, *shape: int) -> Tensor:
        """The next random numbers, [rows, *shape]."""
        return self.bench.uniform(self.per_lane, *shape).flatten(0, 1)

    def from_lanes(self, tries: Positions) -> Positions:
        """[rows, tries, ...] from [lanes, tries, ...]."""
        split = {name: tries[name].unflatten(2, (self.per_lane, -1)) for name in self._own}
        return {name: x.transpose(1, 2).flatten(0, 1) for name, x in split.items()}

    def to_lanes(self, tries: Positions, others: Positions) -> Positions:
        """The inverse. The shared variables come from the lanes' values `others`."""
        split = {name: x.unflatten(0, (-1, self.per_lane)) for name, x in tries.items()}
        own = {name: x.transpose(1, 2).flatten(2, 3) for name, x in split.items()}
        return as_tries(others, next(iter(own.values())).shape[1]) | own

    def valued(self, tries: Positions, now: Tried) -> Worth:
        """The rows' `tries` as they stand, where the lanes are at `now`."""
        lanes = self.to_lanes(tries, now.positions)
        return self._worth(self.bench.valued(lanes, now.outlook.multipliers))

    def refined(self, tries: Positions, now: Tried, index: int) -> tuple[Positions, Worth]:
        """The same after steps, with what the tries have become."""
        lanes = self.to_lanes(tries, now.positions)
        found = self.bench.refined(lanes, now.outlook.multipliers, index)
        return self.from_lanes(found.positions), self._worth(found)

    def gradient(self, now: Tried) -> Positions:
        """Of the merit, in each row's decisions. It is empty for code that has none."""
        model, args = (
            self.bench.model,
            self.bench.scenarios_at(now.positions, now.outlook.multipliers),
        )
        try:
            slopes = by_autograd(model.name, args, self.bench.merit, may_be_constant=True).positions
        except RuntimeError:
            return {}
        scenarios = self.bench.chunk.scenarios // self.per_lane
        by_row = {x: slopes[x].detach().unflatten(0, (-1, scenarios)) for x in model.decisions()}
        return {k: x.sum(1) if model.is_shared(k) else x.flatten(1, 2) for k, x in by_row.items()}

    def _worth(self, found: Tried) -> Worth:
        """The engine values whole lanes, so the scenarios of a pool are valued here."""
        if self.per_lane == 1:
            return Worth(found.rank, found.outlook.merit, found.outlook.slope)
        single, columns = self.bench.model.single, []
        for place, multipliers in enumerate(found.outlook.multipliers.unbind(1)):
            positions = {name: x[:, place] for name, x in found.positions.items()}
            args = self.bench.scenarios_at(positions, multipliers)
            objective, constraints = single.objective(args, {}), single.constraints(args, {})
            merit = self.bench.merit_from(args, objective, constraints)
            columns.append(torch.stack([objective, largest_of(constraints), merit]))
        objective, largest, merit = torch.stack(columns, 2)
        slope = found.outlook.slope.repeat_interleave(self.per_lane, 0)
        return Worth(Rank.of(-objective, largest), merit, slope)
