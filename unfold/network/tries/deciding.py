"""The layer that changes decisions: propose many tries, sift them, and refine the best by steps.

In a pool each scenario has decisions of its own. All scenarios then make their tries at the same
time, and each keeps its own best. So the work is done on *rows*: one for each scenario of a lane.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.channels.chunk import Positions
from unfold.model.derivatives import by_autograd
from unfold.model.ranking import Rank, largest_of
from unfold.network.plan import Stage
from unfold.network.tries import proposals
from unfold.network.tries.bench import Bench, Tried, as_tries, picked, side_by_side
from unfold.network.tries.sieve import signs_of
from unfold.sets.decisions import Decisions

_SINGLE, _ALONG_GRADIENT, _RANDOM, _SCATTERED = (
    16,
    8,
    4,
    4,
)  # tries of each variable, by their kind
_REFINED, _BOLD = (
    5,
    2,
)  # tries that get steps, and those of them that also get the stage's jumps
_MOST_MOVES = 4  # in a row, in a random try or a kick
_COMBINED = (2, 4, 16)  # how many of the tries that help are also tried together
_WAVES_WITHOUT_STEPS = 4


class Worth(NamedTuple):
    """Of the tries of each row, [rows, tries]."""

    rank: Rank
    merit: Tensor
    slope: Tensor


class Deciding:
    """For the lanes of a `bench`."""

    def __init__(self, bench: Bench) -> None:
        model = bench.model
        self.bench, self.model = bench, model
        self.domains: dict[str, Decisions] = {
            name: domain for name in model.decisions() if (domain := model.domain_of(name)).moves
        }
        self.copies = 1 if set(self.domains) & set(model.shared()) else bench.chunk.scenarios
        # The variables of which each row has a value of its own.
        self.own = [x for x in model.moving if self.copies == 1 or x not in model.shared()]
        self._next_move = (self._uniform() * 2**20).long()

    def kicked(self, positions: Positions, stage: Stage) -> Positions:
        """Anywhere in a fresh stage. Else about half the lanes make a few random moves."""
        values = self._in_rows(as_tries(positions))
        for name, domain in self.domains.items():
            if stage.is_fresh:
                values[name] = proposals.scattered(domain, self._uniform(*values[name].shape[1:]))
            else:
                lengths = ((2 * self._uniform(1) - 1) * _MOST_MOVES).ceil()
                draws = self._uniform(1, _MOST_MOVES)
                values[name] = proposals.random_moves(domain, values[name][:, 0], draws, lengths)
        return {name: x[:, 0] for name, x in self._in_lanes(values, positions).items()}

    def apply(self, now: Tried, index: int) -> tuple[Tried, list[Positions]]:
        """Values that are no worse, and some further tries that the stage may yet make better."""
        if not self.domains:
            return now, []
        if self.model.moving == tuple(self.model.decisions()):  # then a try's value is all of it
            for _ in range(_WAVES_WITHOUT_STEPS):
                now = self._without_steps(now)
            return now, []
        tries, worth, signs = self.sifted(now, index)
        scores = self.bench.engine.setup.sieve(signs).where(
            _is_new(tries, self.domains), -torch.inf
        )
        places = scores.argsort(dim=1, descending=True, stable=True)[:, :_REFINED]
        tries, worth = self.refined(
            now, side_by_side(picked(tries, places), self._combined(tries, worth)), index
        )
        is_new = _is_new(side_by_side(self._in_rows(as_tries(now.positions)), tries), self.domains)[
            :, 1:
        ]
        promising = (
            worth.merit.nan_to_num(torch.inf).where(is_new, torch.inf).argsort(dim=1, stable=True)
        )
        best = worth.rank.best()[1][:, None]
        bold = picked(
            tries,
            side_by_side(
                best,
                promising[:, : _BOLD - 1].where(
                    promising[:, : _BOLD - 1] != best, promising[:, _BOLD - 1 : _BOLD]
                ),
            ),
        )
        return now, [self._in_lanes(bold, now.positions)]

    def sifted(self, now: Tried, index: int) -> tuple[Positions, Worth, Tensor]:
        """The rows' tries, their worth as they stand, and the signs that the sieve sees."""
        tries = self._proposed(now)
        worth = self._valued(now, tries)
        differing = [(tries[name] != tries[name][:, :1]).any(3) for name in self.domains]
        changes = torch.cat(differing, 2).sum(2)
        done, violation = index / len(self.bench.run.plan), worth.rank.violation
        signs = signs_of(worth.merit, worth.slope, violation, changes, done, self.model.constrained)
        return tries, worth, signs

    def refined(self, now: Tried, tries: Positions, index: int) -> tuple[Positions, Worth]:
        """The rows' tries after steps, and their worth then."""
        lanes = self._in_lanes(tries, now.positions)
        found = self.bench.refined(lanes, now.outlook.multipliers, index)
        return self._in_rows(found.positions), self._worth(found)

    def _without_steps(self, now: Tried) -> Tried:
        tries = self._proposed(now)
        worth = self._valued(now, tries)
        last = side_by_side(
            picked(tries, worth.rank.best()[1][:, None]), self._combined(tries, worth)
        )
        if self.copies > 1:
            last = picked(last, self._valued(now, last).rank.best()[1][:, None])
        found = self.bench.valued(self._in_lanes(last, now.positions), now.outlook.multipliers)
        return now.or_better(found.best())

    def _proposed(self, now: Tried) -> Positions:
        """Try 0 is the row as it is."""
        here = self._in_rows(as_tries(now.positions))
        rows, tries = {name: x[:, 0] for name, x in here.items()}, [here]
        is_large = any(x.moves_in(rows[k].shape[1]) > _SINGLE for k, x in self.domains.items())
        gradient = self._gradient(now) if is_large else {}
        for name, domain in self.domains.items():
            values = self._tries_of(domain, rows[name], gradient.get(name))
            tries.append(as_tries(rows, values.shape[1]) | {name: values})
        self._next_move = self._next_move + _SINGLE
        return side_by_side(*tries)

    def _tries_of(self, domain: Decisions, values: Tensor, gradient: Tensor | None) -> Tensor:
        copies, moves = domain.copies(values).shape[1], domain.moves_in(values.shape[1])
        if copies * math.log(domain.members) <= math.log(2 * _SINGLE):
            return domain.all_values(copies).to(values).expand(len(values), -1, -1, -1)
        lengths = 2 + (self._uniform(_RANDOM) * (_MOST_MOVES - 1)).long()
        parts = [
            proposals.single_moves(domain, values, self._next_move, min(moves, _SINGLE)),
            proposals.random_moves(domain, values, self._uniform(_RANDOM, _MOST_MOVES), lengths),
            proposals.scattered(domain, self._uniform(_SCATTERED, *values.shape[1:])),
        ]
        if gradient is not None and moves > _SINGLE:
            draws = self._uniform(_ALONG_GRADIENT, 2)
            parts.append(proposals.along_gradient(domain, values, gradient, draws))
        return side_by_side(*parts)

    def _combined(self, tries: Positions, worth: Worth) -> Positions:
        """Changes that each help often help together."""
        order = worth.rank.order(worth.merit.shape[1])
        helping = (worth.rank.beats(worth.rank[:, :1]) & _is_new(tries, self.domains)).sum(1)
        counts = helping[:, None].minimum(helping.new_tensor(_COMBINED))
        rows, best = (
            {k: x[:, 0] for k, x in tries.items()},
            picked(tries, order[:, : _COMBINED[-1]]),
        )
        return as_tries(rows, len(_COMBINED)) | {
            name: proposals.combined(domain, rows[name], best[name], counts)
            for name, domain in self.domains.items()
        }

    def _gradient(self, now: Tried) -> Positions:
        """Of the merit, in each row's decisions. Code that has none gets random tries instead."""
        args = self.bench.scenarios_at(now.positions, now.outlook.multipliers)
        try:
            slopes = by_autograd(self.model.name, args, self.bench.merit, may_be_constant=True)
        except RuntimeError:
            return {}
        each = self.bench.chunk.scenarios // self.copies
        return {
            x: slopes.positions[x].detach().unflatten(0, (-1, each)).sum(1) for x in self.domains
        }

    def _valued(self, now: Tried, tries: Positions) -> Worth:
        lanes = self._in_lanes(tries, now.positions)
        return self._worth(self.bench.valued(lanes, now.outlook.multipliers))

    def _worth(self, found: Tried) -> Worth:
        """The engine values whole lanes, so the scenarios of a pool are valued here."""
        if self.copies == 1:
            return Worth(found.rank, found.outlook.merit, found.outlook.slope)
        single, columns = self.model.single, []
        for place, multipliers in enumerate(found.outlook.multipliers.unbind(1)):
            args = self.bench.scenarios_at(
                {k: x[:, place] for k, x in found.positions.items()}, multipliers
            )
            largest = largest_of(single.constraints(args, {}))
            columns.append(
                torch.stack([single.objective(args, {}), largest, self.bench.merit(args)])
            )
        objective, largest, merit = torch.stack(columns, 2)
        slope = found.outlook.slope.repeat_interleave(self.copies, 0)
        return Worth(Rank.of(-objective, largest), merit, slope)

    def _uniform(self, *shape: int) -> Tensor:
        return self.bench.uniform(self.copies, *shape).flatten(0, 1)

    def _in_rows(self, tries: Positions) -> Positions:
        """[rows, tries, ...] of the variables that are each row's own, from [lanes, tries, ...]."""
        by_copy = {name: tries[name].unflatten(2, (self.copies, -1)) for name in self.own}
        return {name: x.transpose(1, 2).flatten(0, 1) for name, x in by_copy.items()}

    def _in_lanes(self, tries: Positions, shared: Positions) -> Positions:
        """The inverse, with the other variables as they are in `shared`."""
        by_copy = {name: x.unflatten(0, (-1, self.copies)) for name, x in tries.items()}
        own = {name: x.transpose(1, 2).flatten(2, 3) for name, x in by_copy.items()}
        return as_tries(shared, next(iter(own.values())).shape[1]) | own


def _is_new(tries: Positions, domains: dict[str, Decisions]) -> Tensor:
    """[rows, tries]: whether no earlier try has the same decisions."""
    numbers = torch.cat([tries[name].flatten(2) for name in domains], 2)
    weights = torch.arange(1, numbers.shape[2] + 1).to(numbers).square().sin()
    keys = (numbers * weights).sum(2)
    return ~(keys[:, :, None] == keys[:, None]).tril(-1).any(2)
