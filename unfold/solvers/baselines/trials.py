"""Trials of a system's decisions and ports, each valued with the other variables optimised.

`exhaustive`, `greedy` and `relax_round` differ in which trials they make. No trained model is used.
"""

from dataclasses import dataclass
from functools import cache
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from unfold.channels.chunk import Chunk, Positions, take
from unfold.errors import NotApplicableError
from unfold.knowledge.starts import START
from unfold.model.holding import with_held, with_values
from unfold.model.memory import most_rows
from unfold.model.model import Model
from unfold.model.ranking import Rank
from unfold.model.scoring import rank_at
from unfold.model.system import System
from unfold.solvers.finishing import judged_score
from unfold.solvers.outcome import Outcome, better_of, settled_outcome
from unfold.solvers.penalty.scenarios import completed_in_each_scenario
from unfold.solvers.search import UnfoldedSearch
from unfold.solvers.unfolded import Unfolded
from unfold.tensors import concatenate, map_tensors

_VALUED_AT_ONCE, _OPTIMISED_AT_ONCE = 2**15, 2**10


@dataclass(frozen=True, eq=False)
class Valued:
    """Values of all variables that move, [N, elements, width], and their ranks [N]."""

    positions: Positions
    rank: Rank

    @classmethod
    def worst(cls, positions: Positions) -> "Valued":
        """With a rank that beats no other."""
        worst = torch.full_like(next(iter(positions.values()))[:, 0, 0], torch.inf)
        return cls(positions, Rank(worst, -worst))


class Trials:
    """For the channels of `chunk`. A trial gives values to the variables in `names`.

    Attributes:
        rest: the other variables that move.
        at_once: how many trials fit in memory together.
    """

    def __init__(self, model: Model, chunk: Chunk, names: list[str], backend: str) -> None:
        self.model, self.chunk, self.names, self.backend = model, chunk, names, backend
        self.channels = torch.arange(len(chunk), device=chunk.device)
        self.rest = [name for name in model.moving if name not in names]
        self._places = [name for name in model.positional() if name in self.rest]
        if self._places and chunk.is_pooled:
            raise NotApplicableError(
                f"With a group, robust csi or subcarriers, {self._places[0]!r} cannot be optimised "
                "for each choice of ports. Hold it, or use unfolded_search."
            )
        most = _OPTIMISED_AT_ONCE if self.rest else _VALUED_AT_ONCE
        self.at_once = min(most, most_rows(model, chunk))

    def best(self, owners: Tensor, trials: Positions, so_far: Valued) -> Valued:
        """Each channel's best trial, or its row of `so_far` if that is better or it has no trial.

        `owners` [N] are the trials' channels. Any of the `rest` that `trials` has is its start.
        """
        for rows in torch.arange(len(owners), device=owners.device).split(self.at_once):
            if len(rows):
                found = self._valued(self.chunk.select(owners[rows]), take(trials, rows))
                so_far = self.winners(owners[rows], found, so_far)
        return so_far

    def winners(self, owners: Tensor, found: Valued, so_far: Valued) -> Valued:
        """As `best`, of trials that have been valued. The last of equals wins."""
        every, owners = concatenate([so_far, found]), torch.cat([self.channels, owners])
        worst_first = Rank(-every.rank.violation, -every.rank.quality).order(len(owners))[0]
        places = torch.arange(len(owners), device=owners.device)
        lasts = self.channels.scatter_reduce(
            0, owners[worst_first], places, "amax", include_self=False
        )
        return map_tensors(itemgetter(worst_first[lasts]), every)

    def outcome(self, best: Valued) -> Outcome:
        """Continuous positions have many local optima, so the winner's get a search as well."""
        if self._places:
            again = self._valued(self.chunk, best.positions, searches=True)
            best = self.winners(self.channels, again, best)
        return settled_outcome(self.model, self.chunk, self._in_order(best.positions))

    def _valued(self, chunk: Chunk, trials: Positions, searches: bool = False) -> Valued:
        if not self.rest:
            return Valued(self._in_order(trials), rank_at(self.model, chunk.at(trials).args))
        found = self._in_order(self._optimised(chunk, trials, searches))
        return Valued(found, judged_score(self.model, chunk, found).rank(self.model))

    def _optimised(self, chunk: Chunk, trials: Positions, searches: bool) -> Positions:
        """As for `upa`, or by the hand-set network with its placement if the rest has positions."""
        given = {name: trials[name] for name in self.names}
        start = {name: trials[name] for name in self.rest if name in trials}
        if not self._places:
            carrying = with_values(self.model, chunk, START, start)
            return completed_in_each_scenario(self.model, carrying, given, self.backend)
        network, (rest, seen) = _hand_set(self.backend), with_held(self.model, chunk, given)
        solver = UnfoldedSearch(network) if searches else network
        if not start:
            return given | solver.solve_chunk(rest, seen, False).positions
        first = settled_outcome(rest, seen, start)
        found = solver.improve_chunk(rest, seen, first, False)
        return given | better_of(rest, first, found).positions

    def _in_order(self, positions: Positions) -> Positions:
        return {name: positions[name] for name in self.model.moving}


def require_own_decisions(model: Model, solver: str) -> None:
    """Where only the shared variables count, the others are found anew, and not by `solver`."""
    if own := [name for name in model.decisions() if name not in model.moving_per("layout")]:
        raise NotApplicableError(
            f"With group, csi or band settings, {own[0]!r} is decided anew for each true channel, "
            f"which {solver} does not do. Drop them, hold it, or use unfolded_search."
        )


def require_discrete(names: list[str], solver: str, arrays: str = "") -> None:
    """That `solver` has found some variable to work on. Besides decisions it takes `arrays`."""
    if not names:
        raise NotApplicableError(
            f"{solver} needs a Choice, Subset, Order or Phases with bits{arrays}, and this task "
            "moves none. Use another solver."
        )


@cache
def _hand_set(backend: str) -> Unfolded:
    with torch.inference_mode(False):
        shape: dict[str, Any] = System.network_shape
        return Unfolded(**shape, backend=backend).requires_grad_(False)
