"""The finishing layer for decisions under constraints: their moves are judged by Newton's method.

A few gradient steps end some way inside a binding constraint, and that hides a small gain. So here
each move gets the beams and powers at their optimum, with the positions held. A channel takes its
best move, and goes on for as long as one helps.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from unfold.channels.chunk import Chunk, Positions, joined, take
from unfold.finish.problem import coordinates_in
from unfold.model.holding import with_held
from unfold.model.model import Model
from unfold.model.ranking import Rank
from unfold.model.scoring import layouts_of, shown_metric
from unfold.network.tries.bench import as_tries, side_by_side
from unfold.network.tries.proposals import single_moves
from unfold.solvers.finishing import FinishSettings, finished, judged_score
from unfold.solvers.outcome import Outcome, settled_outcome
from unfold.tensors import with_rows

_MOST_ROUNDS = 8
_MOST_ITERATIONS = 100  # the beam of a user who has just been admitted must grow from 0
_FEW_ROUNDS = 3  # if that many go through all moves, a channel stops only once none of them helps
# A Newton step takes a gradient for each coordinate. So many coordinates get few moves, or none.
_GRADIENTS_IN_A_STEP, _MOST_MOVES, _MOST_COORDINATES = 500, 48, 120
_LEAST_GAIN = 1e-6  # as a share of the objective


def finished_with_decisions(
    model: Model,
    chunk: Chunk,
    outcome: Outcome,
    others: Sequence[Positions],
    settings: FinishSettings,
) -> Outcome:
    """`finishing.finished`, and then better decisions if there are constraints."""
    best = finished(model, chunk, outcome, others, settings)
    names = [name for name in model.decisions() if model.domain_of(name).moves]
    if not names or not model.constrained or chunk.is_pooled:
        return best
    layouts = layouts_of(model, best.positions)
    size = coordinates_in(*with_held(model, chunk, layouts))
    if not 0 < size <= _MOST_COORDINATES:
        return best
    count = max(1, min(_MOST_MOVES, _GRADIENTS_IN_A_STEP // size) // len(names))
    moves = _Moves(model, chunk, settings._replace(most_iterations=_MOST_ITERATIONS), names, count)
    positions = moves.improved(best.positions)
    rows = (joined(positions) != joined(best.positions)).any(1).nonzero()[:, 0]
    if not len(rows):
        return best
    part = chunk.select(rows)  # whose positions can now follow the new decisions
    start = settled_outcome(model, part, take(positions, rows))
    again = finished(model, part, start, (), settings.select(rows))
    old, new = ([x.positions, x.score, x.stationarity] for x in (best, again))
    positions, score, stationarity = with_rows(old, rows, new)
    best = replace(best, positions=positions, score=score, stationarity=stationarity)
    if best.history is not None:
        best.history.metric[:, -1] = shown_metric(model, chunk, positions)
    return best


class _Moves:
    """In each round, `count` moves of each of the decisions with these `names`."""

    def __init__(
        self, model: Model, chunk: Chunk, settings: FinishSettings, names: list[str], count: int
    ) -> None:
        self.model, self.chunk, self.settings = model, chunk, settings
        totals = {name: model.domain_of(name).moves_in(model.count(name)) for name in names}
        self.counts = {name: min(count, total) for name, total in totals.items()}
        rounds = max(math.ceil(total / count) for total in totals.values())
        self.patience = rounds if rounds <= _FEW_ROUNDS else 1  # in rounds without a gain

    def improved(self, positions: Positions) -> Positions:
        """After each channel's last round that has gained."""
        model, chunk = self.model, self.chunk
        rank = judged_score(model, chunk, positions).rank(model)
        rows = torch.arange(len(chunk), device=chunk.device)
        idle_rounds = torch.zeros_like(rows)
        for done in range(_MOST_ROUNDS):
            found, found_rank = self._best(rows, take(positions, rows), done)
            needed = rank.quality[rows] + _LEAST_GAIN * rank.quality[rows].abs()
            wins = found_rank.beats(Rank(rank.violation[rows], needed)) & (
                found_rank.violation == 0
            )
            gained = rows[wins]
            positions = {k: x.index_copy(0, gained, found[k][wins]) for k, x in positions.items()}
            rank[gained] = found_rank[wins]
            idle_rounds[rows] += 1
            idle_rounds[gained] = 0
            if not len(rows := rows[idle_rounds[rows] < self.patience]):
                break
        return positions

    def _best(self, rows: Tensor, positions: Positions, done: int) -> tuple[Positions, Rank]:
        """For these channels, after `done` earlier rounds."""
        parts = []
        for name, count in self.counts.items():
            first, domain = torch.full_like(rows, done * count), self.model.domain_of(name)
            moved = single_moves(domain, positions[name], first, count)
            parts.append(as_tries(positions, count) | {name: moved})
        tries = {name: x.flatten(0, 1) for name, x in side_by_side(*parts).items()}
        owners = rows.repeat_interleave(size := sum(self.counts.values()))
        chunk, layouts = self.chunk.select(owners), layouts_of(self.model, tries)
        rest, seen = with_held(self.model, chunk, layouts)
        start = settled_outcome(rest, seen, {name: tries[name] for name in rest.moving})
        tries |= finished(rest, seen, start, (), self.settings.select(owners)).positions
        rank = judged_score(self.model, chunk, tries).rank(self.model)
        winners = rank.winners(size)
        return take(tries, winners), rank[winners]
