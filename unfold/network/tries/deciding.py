"""The layer that changes decisions: propose many tries, sift them, and refine the best by steps."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.channels.chunk import Positions
from unfold.channels.randomness import gumbel
from unfold.model.ranking import Rank
from unfold.model.samples import irregular_like
from unfold.network.plan import Stage
from unfold.network.tries import proposals
from unfold.network.tries.bench import Bench, Tried, as_tries, picked, side_by_side
from unfold.network.tries.rows import Rows
from unfold.network.tries.sieve import Worth, clues_of
from unfold.sets.decisions import Decisions

# The tries of one variable, by their kind. A set that has no more values is tried whole.
_SINGLE, _ALONG_GRADIENT, _SWAPPED, _RANDOM, _SCATTERED = 16, 8, 8, 4, 4
_ALL_KINDS = _SINGLE + _ALONG_GRADIENT + _SWAPPED + _RANDOM + _SCATTERED
_MOST_MOVES = 4  # in a row, in a random try or a kick
_COMBINED = (2, 4, 16)  # how many of the tries that help are also tried together
_NOISE = 0.5  # on the sieve's scores, so that later stages do not refine the same tries again
_REFINED = 5  # tries that get steps
_STAGED = 2  # those of them that also get the stage's jumps
_SETTLING_ROUNDS = 3
_FEW_MOVES = 64  # `promising` alone goes through this many in a few stages
_UNTUNED_STAGES = 3  # the first stages, in which the other variables are not tuned yet


class Candidates(NamedTuple):
    """The tries of each row, of which the first changes nothing."""

    tries: Positions
    clues: Tensor  # what the sieve sees of each, [rows, tries, clues]
    is_new: Tensor  # [rows, tries]: its decisions are neither the present ones nor an earlier try's


class Deciding:
    """For the lanes of a `bench`. It `looks_ahead` if there are other variables than decisions."""

    def __init__(self, bench: Bench) -> None:
        self.bench, self.model, self.rows = bench, bench.model, Rows(bench)
        domains = {name: self.model.domain_of(name) for name in self.model.decisions()}
        self.domains: dict[str, Decisions] = {name: x for name, x in domains.items() if x.moves}
        self.looks_ahead = bool(self.domains) and len(self.model.moving) > len(domains)
        self._next_move = (self.rows.uniform() * 2**20).long()  # each row begins somewhere else

    def kicked(self, positions: Positions, stage: Stage) -> Positions:
        """Anywhere in a fresh stage. Else half the rows make a few random moves."""
        if not self.domains:
            return positions
        tries, uniform = self.rows.from_lanes(as_tries(positions)), self.rows.uniform
        for name, domain in self.domains.items():
            if stage.is_fresh:
                tries[name] = proposals.scattered(domain, uniform(*tries[name].shape[1:]))
            else:
                lengths = ((2 * uniform(1) - 1) * _MOST_MOVES).ceil().clamp_min(0)
                draws = uniform(1, _MOST_MOVES)
                tries[name] = proposals.random_moves(domain, tries[name][:, 0], draws, lengths)
        return {name: x[:, 0] for name, x in self.rows.to_lanes(tries, positions).items()}

    def settled(self, now: Tried, index: int) -> Tried:
        """After some rounds in which tries count as they stand. That is quick, and no worse.

        With few moves it is skipped once other variables are tuned, since then no try would win.
        """
        moves = sum(x.moves_in(self.model.count(name)) for name, x in self.domains.items())
        are_few = moves <= _FEW_MOVES * self.rows.per_lane
        if not moves or (are_few and self.looks_ahead and index >= _UNTUNED_STAGES):
            return now
        best = now
        for _ in range(_SETTLING_ROUNDS):
            now = self._next(now)
            best = best.or_better(now)
        return best

    def promising(self, now: Tried, index: int) -> list[Positions]:
        """Tries that have looked ahead by steps, for stage `index` to work on."""
        if not self.looks_ahead:
            return []
        tries, clues, is_new = self.candidates(now, index)
        noise = _NOISE * gumbel(self.rows.uniform(clues.shape[1]))
        scores = (self.bench.engine.setup.sieve(clues) + noise).where(is_new, -torch.inf)
        places = scores.argsort(dim=1, descending=True, stable=True)[:, :_REFINED]
        tries, worth = self.rows.refined(picked(tries, places), now, index)
        # The best by rank comes first. But one that still breaks a constraint may yet be better.
        best = worth.rank.best()[1][:, None]
        merit = worth.merit.nan_to_num(torch.inf).scatter(1, best, -torch.inf)
        staged = picked(tries, merit.argsort(dim=1, stable=True)[:, :_STAGED])
        return [self.rows.to_lanes(staged, now.positions)]

    def candidates(self, now: Tried, index: int) -> Candidates:
        """Those before stage `index`."""
        tries, worth = self._valued_tries(now)
        differing = [(tries[name] != tries[name][:, :1]).any(3) for name in self.domains]
        changes, done = torch.cat(differing, 2).sum(2), index / len(self.bench.run.plan)
        clues = clues_of(worth, changes, done, self.model.constrained)
        return Candidates(tries, clues, self._is_new(tries))

    def _next(self, now: Tried) -> Tried:
        """The best try, even if it is worse: a max-min objective may gain only by several."""
        tries, worth = self._valued_tries(now)
        violation = worth.rank.violation.where(self._is_new(tries), torch.inf)
        best = picked(tries, Rank(violation, worth.rank.quality).best()[1][:, None])
        lanes = self.rows.to_lanes(best, now.positions)
        return self.bench.valued(lanes, now.outlook.multipliers).best()

    def _valued_tries(self, now: Tried) -> tuple[Positions, Worth]:
        tries = self._proposed(now)
        worth = self.rows.valued(tries, now)
        together = self._combined(tries, worth)
        return side_by_side(tries, together), side_by_side(worth, self.rows.valued(together, now))

    def _proposed(self, now: Tried) -> Positions:
        """Each try changes one variable."""
        here = self.rows.from_lanes(as_tries(now.positions))
        values, tries = {name: x[:, 0] for name, x in here.items()}, [here]
        large = [k for k, x in self.domains.items() if x.moves_in(values[k].shape[1]) > _SINGLE]
        gradient = self.rows.gradient(now) if large else {}
        for name, domain in self.domains.items():
            own = self._tries_of(
                domain, values[name], gradient.get(name) if name in large else None
            )
            tries.append(as_tries(values, own.shape[1]) | {name: own})
        self._next_move = self._next_move + _SINGLE
        return side_by_side(*tries)

    def _tries_of(self, domain: Decisions, values: Tensor, gradient: Tensor | None) -> Tensor:
        copies, uniform = domain.copies(values).shape[1], self.rows.uniform
        if copies * math.log(domain.members) <= math.log(_ALL_KINDS):
            return domain.all_values(copies).to(values).expand(len(values), -1, -1, -1)
        singles = min(domain.moves_in(values.shape[1]), _SINGLE)
        lengths = 2 + (uniform(_RANDOM) * (_MOST_MOVES - 1)).long()
        kinds = [
            proposals.single_moves(domain, values, self._next_move, singles),
            proposals.random_moves(domain, values, uniform(_RANDOM, _MOST_MOVES), lengths),
            proposals.scattered(domain, uniform(_SCATTERED, *values.shape[1:])),
        ]
        if copies > 1:
            kinds.append(proposals.swapped(domain, values, uniform(_SWAPPED, 2)))
        if gradient is not None:
            draws = uniform(_ALONG_GRADIENT, proposals.GRADIENT_DRAWS)
            kinds.append(proposals.along_gradient(domain, values, gradient, draws))
        return side_by_side(*kinds)

    def _combined(self, tries: Positions, worth: Worth) -> Positions:
        """Changes that each help often help together."""
        best_first = picked(tries, worth.rank.order(worth.merit.shape[1])[:, : max(_COMBINED)])
        helping = worth.rank.beats(worth.rank[:, :1]).sum(1, keepdim=True)
        counts, values = (
            helping.minimum(helping.new_tensor(_COMBINED)),
            {k: x[:, 0] for k, x in tries.items()},
        )
        return as_tries(values, len(_COMBINED)) | {
            name: proposals.combined(domain, values[name], best_first[name], counts)
            for name, domain in self.domains.items()
        }

    def _is_new(self, tries: Positions) -> Tensor:
        """A weighted sum tells two values apart, and is far quicker to compare.

        It adds the options' codes, since an option in hertz would round one in seconds away.
        """
        numbers = torch.cat(
            [x.codes(tries[name]).flatten(2) for name, x in self.domains.items()], 2
        )
        sums = (numbers * irregular_like(numbers[0, 0])).sum(2)
        is_new = ~(sums[:, :, None] == sums[:, None]).tril(-1).any(2)
        is_new[:, 0] = False
        return is_new
