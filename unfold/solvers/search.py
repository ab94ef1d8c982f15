"""`unfolded_search`: several tries at each channel, kicked, mended and selected in rounds.

It begins with the result of `unfolded`. All its rounds are then one plan of stages, which a backend
runs like any other. In very long regions, sweeps of `network.scans` follow.
"""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.backends.closing import best_and_others
from unfold.backends.interface import Engine
from unfold.backends.scanning import ScanningEngine
from unfold.channels.chunk import Chunk, Positions
from unfold.errors import InputError, require_count, require_number
from unfold.model.model import Model
from unfold.model.parts import Source
from unfold.model.scoring import score
from unfold.network.coefficients import POPULATION
from unfold.network.plan import Run, Stage
from unfold.network.scans import long_arrays
from unfold.network.setup import Setup
from unfold.network.visit import Ranking
from unfold.reformulation.view import View
from unfold.solvers.base import Solver
from unfold.solvers.completion import free_starts
from unfold.solvers.outcome import Outcome, better_of, in_users_terms, objective_ceiling, outcome_of
from unfold.solvers.solution import History
from unfold.solvers.unfolded import Unfolded

_ROUNDS, _MOST_POPULATIONS = 16, 8  # at effort 1, with one population
_ROUNDS_PER_POLISH = 8
_SCATTERED = 0.25  # the share of the starts whose free variables are random
KICK = 0.35  # a start's antennas are kicked with a probability drawn from 0 to this
NOISE = 0.2
# Jumps see few points, and so mend a kick less well than a closed form. They get more rounds too.
_JUMPS_KICK, _JUMPS_ROUNDS = 0.1, 1.25
_SWEEPS_PER_ROUND = 0.75  # of scans, at most
_RUNNERS_UP = 2  # lanes besides the best that the finishing layer starts from
_MANY_ANTENNAS = 24  # beyond this, a round costs so much more that there are fewer


@dataclass(frozen=True, eq=False)
class UnfoldedSearch(Solver):
    """A population search that is never worse than `unfolded`.

    The learned policy draws independent starts. In each further round every start is kicked at
    random, and a placement layer and the refiner's layers follow. A start keeps what is better,
    and weak starts are replaced by strong ones.

    Args:
        unfolded: the layers, such as `load_solver` gives. Its backend is the search's too.
        effort: time grows in proportion to it.
        seed: with the channel itself, fixes every random choice.
    """

    unfolded: Unfolded
    effort: float = 1.0
    seed: int = 0

    needs_link = False

    @property
    def backend(self) -> str:
        """That of its layers."""
        return self.unfolded.backend

    def __post_init__(self) -> None:
        if not isinstance(self.unfolded, Unfolded):
            raise InputError("UnfoldedSearch needs an Unfolded. Pass load_solver(problem).")
        require_number("effort", self.effort, 0.01, 1e4)
        require_count("seed", self.seed, 0)

    @property
    def starts(self) -> int:
        """Layouts per channel that are worked on side by side."""
        return POPULATION * max(1, min(_MOST_POPULATIONS, math.floor(math.sqrt(self.effort))))

    @property
    def rounds(self) -> int:
        """How often each of them is changed."""
        return max(1, round(POPULATION * _ROUNDS * self.effort / self.starts))

    def threading(self, channels: Source) -> AbstractContextManager[None]:
        return self.unfolded.threading(channels)

    def layouts_per_channel(self) -> int:
        return self.starts * max(1, self.rounds // (2 * _ROUNDS))

    def solve_chunk(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        return self._search(self.unfolded.view(model, chunk), None, history)

    def improve_chunk(self, model: Model, chunk: Chunk, start: Outcome, history: bool) -> Outcome:
        return self._search(self.unfolded.view(model, chunk, start.positions), start, history)

    def _plan(self, setup: Setup, antennas: int) -> list[Stage]:
        """Independent starts, then rounds with ever fewer survivors, then some that only polish."""
        uses_jumps = setup.placing.ranking == Ranking.GRADIENT
        kick, more = (_JUMPS_KICK, _JUMPS_ROUNDS) if uses_jumps else (KICK, 1)
        rounds = max(1, round(more * self.rounds * min(1, (_MANY_ANTENNAS / antennas) ** 2)))
        polished = rounds // _ROUNDS_PER_POLISH if setup.steps else 0
        exploring, stages = rounds - polished, [Stage(policy_row=0).fresh()]
        one_round = Stage(policy_row=setup.search_row, kick=kick, noise=NOISE)
        for index in range(1, exploring):
            survivors = math.ceil(POPULATION * (1 - index / exploring))
            stages.append(one_round._replace(survivors=survivors))
        return stages + [Stage(survivors=1, polishes=True)] * polished

    def _search(self, view: View, start: Outcome | None, history: bool) -> Outcome:
        model, chunk, engine = (
            view.users_model,
            view.users_chunk,
            self.unfolded.engine(view.model, view.chunk),
        )
        warm = None if start is None else view.start_at(start.positions)
        seen = self.unfolded.solved(view, engine, warm, False)
        first = in_users_terms(view, seen)
        # The single pass is finished too, so that the search is never behind `unfolded`.
        earlier = [first.positions]
        if start is not None:
            earlier.append(start.positions)
            first = better_of(model, start, first)
            seen = first if view.model is model else seen
        run = self._run(view, engine, seen)._replace(history=history)
        if self.unfolded.architecture.scans and long_arrays(view.model, view.chunk):
            engine = ScanningEngine(engine, math.ceil(_SWEEPS_PER_ROUND * self.rounds))
            # Before its scans, a lane's rank says little about its worth. So all lanes survive.
            run = run._replace(plan=[stage._replace(survivors=POPULATION) for stage in run.plan])
        reached, others = best_and_others(engine, run, _RUNNERS_UP)
        if first.redone is not None:
            reached = replace(reached, doubted=reached.doubted | first.redone)
        found = in_users_terms(view, outcome_of(reached, len(run.plan), None))
        found = better_of(model, first, found)
        if history:
            rounds = [view.outward(layouts) for _, layouts in reached.course[-len(run.plan) : -1]]
            metrics = _best_so_far(model, chunk, [first.positions, *rounds, found.positions])
            found = replace(found, history=History(metrics, torch.zeros_like(metrics)))
        return self.unfolded.finished(view, engine, found, [*earlier, *map(view.outward, others)])

    def _run(self, view: View, engine: Engine, first: Outcome) -> Run:
        """All rounds, after the single pass that gave `first`."""
        model = engine.model
        plan = self._plan(engine.setup, max(map(model.count, model.jumping()), default=1))
        tries = max(self.starts, POPULATION * model.pool.starts)
        start = {name: x.repeat_interleave(tries, 0) for name, x in first.positions.items()}
        start |= free_starts(view, tries, round(_SCATTERED * tries), self.seed)
        run = Run(plan, start, tries, ceiling=objective_ceiling(first.score))
        return engine.with_draws(run, self.seed)


def _best_so_far(model: Model, chunk: Chunk, course: list[Positions]) -> Tensor:
    """The metrics [B, rounds] along the winning start's course. None ranks above the last."""
    given = chunk.as_given()
    scores = [score(model, given, layouts) for layouts in course]
    pairs = zip(course, scores, strict=True)
    shown = [model.user_metric(given, layouts, each.metric) for layouts, each in pairs]
    record, last, metrics = scores[0].rank(model), scores[-1].rank(model), shown[:1]
    for now, metric in zip(scores[1:-1], shown[1:-1], strict=True):
        rank = now.rank(model)
        wins = rank.beats(record) & ~rank.beats(last)
        record = rank.where(wins, record)
        metrics.append(metric.where(wins, metrics[-1]))
    return torch.stack([*metrics, shown[-1]], 1)
