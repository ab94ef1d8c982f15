"""A population of unfolded networks with random kicks, `unfolded_search`."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import torch

from unfold.channels.model import Channels
from unfold.channels.propagation import Propagation
from unfold.coefficients import POPULATION
from unfold.errors import InputError, require_count, require_number
from unfold.problems.base import Problem
from unfold.problems.pooled import unpooled
from unfold.solvers.base import Solver
from unfold.solvers.network.runs import Engine, Run, plan_of, stage
from unfold.solvers.network.unfolded import FRESH, Unfolded, best_lanes, draws_for, outcome_of
from unfold.solvers.scoring import Outcome, better_of, chosen, objective_ceiling, score
from unfold.solvers.solution import History

_ROUNDS, _MOST_POPULATIONS = 16, 8  # at effort 1, with one population
_ROUNDS_PER_POLISH = 8
KICK = 0.35  # a start's antennas are kicked with a probability drawn from 0 to this
NOISE = 0.2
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

    def threading(self, problem: Problem, channels: Channels) -> AbstractContextManager[None]:
        return self.unfolded.threading(problem, channels)

    def layouts_per_channel(self) -> int:
        return self.starts * max(1, self.rounds // (2 * _ROUNDS))

    def solve_chunk(self, problem: Problem, propagation: Propagation, history: bool) -> Outcome:
        engine = self.unfolded.engine(problem, propagation)
        first = self.unfolded.solved(engine, problem, propagation, None, False)
        return self._search(engine, problem, propagation, first, history)

    def improve_chunk(
        self, problem: Problem, propagation: Propagation, start: Outcome, history: bool
    ) -> Outcome:
        engine = self.unfolded.engine(problem, propagation)
        first = self.unfolded.solved(engine, problem, propagation, start.positions, False)
        return self._search(engine, problem, propagation, better_of(problem, start, first), history)

    def _plan(self, engine: Engine, antennas: int) -> Any:
        rounds = max(1, round(self.rounds * min(1, (_MANY_ANTENNAS / antennas) ** 2)))
        polished = rounds // _ROUNDS_PER_POLISH if engine.tactics.steps else 0
        exploring, row = rounds - polished, len(engine.tactics.schedules[2].base) - 1
        stages = [stage(1, 0, **FRESH)]
        for index in range(1, exploring):
            stages.append(
                stage(1, row, KICK, NOISE, math.ceil(POPULATION * (1 - index / exploring)))
            )
        return plan_of(stages + [stage(1, survivors=1, polish=True)] * polished)

    def _search(
        self,
        engine: Engine,
        problem: Problem,
        propagation: Propagation,
        first: Outcome,
        history: bool,
    ) -> Outcome:
        plan = self._plan(engine, max(map(problem.count, problem.moving)))
        share = max(self.starts, POPULATION * unpooled(problem)[1].starts)
        ceiling = objective_ceiling(first.score)
        run = Run(plan, first.positions, share, ceiling=ceiling, history=history)
        reached = engine.run(run._replace(draws=draws_for(run, problem, propagation, self.seed)))
        within = ~(reached.score.objective > ceiling.repeat_interleave(share))
        reached = best_lanes(problem, reached, share, within)
        found = better_of(problem, first, outcome_of(reached, len(plan), None))
        if not history:
            return found
        best, course = first.score, [first.score.metric]
        for _, layouts in reached.course[-len(plan) : -1]:  # of the start that has won
            now = score(problem, propagation, layouts)
            wins = (now.merit(problem) > best.merit(problem)) & (
                now.merit(problem) <= found.score.merit(problem)
            )
            best = replace(
                best,
                metric=chosen(wins, now.metric, best.metric),
                violation=chosen(wins, now.violation, best.violation),
            )
            course.append(best.metric)
        metrics = torch.stack([*course, found.score.metric], 1)
        return replace(found, history=History(metrics, torch.zeros_like(metrics)))
