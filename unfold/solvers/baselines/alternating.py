"""Alternating optimisation with a grid search for each antenna, `alternating`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import torch
from torch import Tensor

from unfold.backends.engines import BACKENDS
from unfold.channels.chunk import Chunk, Positions, take
from unfold.errors import (
    NotApplicableError,
    require_choice,
    require_count,
    require_flag,
    require_number,
    require_positive,
)
from unfold.finish.problem import size_refusal
from unfold.geometry.region import Region
from unfold.knowledge.starts import START
from unfold.model.holding import with_held, with_values
from unfold.model.model import Model
from unfold.model.ranking import Rank
from unfold.model.scoring import Score, layouts_of, score, shown_metric, start_positions
from unfold.reformulation.view import Reformulated, View
from unfold.solvers.base import Solver
from unfold.solvers.baselines.grids import Grid
from unfold.solvers.baselines.passes import (
    LagrangePass,
    LinkPass,
    Pass,
    PenaltyPass,
    StrictPass,
)
from unfold.solvers.completion import with_best_rest
from unfold.solvers.finishing import FinishSettings, judged_score
from unfold.solvers.outcome import Outcome, settled_outcome
from unfold.solvers.penalty.scenarios import completed_in_each_scenario
from unfold.solvers.solution import History
from unfold.tensors import map_tensors, with_rows

_OPENING_PASSES = 3
_ROUNDING = 1e-9  # a smaller share of the objective is no gain, even if nothing else was gained
# After each pass over the antennas. Before a channel stops, a restart takes them to the end.
_NEWTON_STEPS = 40


@dataclass(frozen=True, eq=False)
class _Standing:
    """Each channel's variables, and their `judged_score`."""

    positions: Positions
    score: Score

    def or_better(self, model: Model, chunk: Chunk, rows: Tensor, found: Positions) -> "_Standing":
        """With what was `found` for the channels with these indices, where that is better."""
        old, part = map_tensors(itemgetter(rows), self.score), chunk.select(rows)
        known = score(model, part, found, old.resources or None)
        new = _Standing(found, judged_score(model, part, found, known))
        wins = new.score.rank(model).beats(old.rank(model)).nonzero()[:, 0]
        return with_rows(self, rows[wins], map_tensors(itemgetter(wins), new))


_Step = Callable[[_Standing, Tensor], Positions]  # new values for the channels with these indices


@dataclass(frozen=True)
class Alternating(Solver):
    """By turns: each antenna to its best place on a grid, then the other variables.

    The other variables go to their nearest optimum in each turn. At first, and before it stops,
    they are also optimised from many starts, decisions included, as for `PlanarArray`. A turn is
    kept only if it is better, so it never breaks constraints that hold.

    Beams that stay fixed tie an antenna to its place, and so do constraints that bind. A turn
    therefore first searches with beams that follow the channel, and with prices on constraints.
    Where that gains little it searches *strictly*: all else is fixed, no move may break a
    constraint, and among equal objectives the least slack is maximised.

    Args:
        pitch: the most between neighbours of an array's grid, in wavelengths.
        refinements: further grids about the best points, each four times as fine as the last.
        box_points: in the grid of `Points`, whose unit is unknown.
        budget: the most points of one grid. Beyond it the solver does not apply.
        strict: search a system's grids only strictly, as the plainest form of the method does.
        tolerance: it stops once a turn gains less than this share of the objective, and of the
            gain of all turns so far.
        max_iterations: a limit on the turns.
        backend: for a system, as in `Unfolded`.
    """

    pitch: float = 0.1
    refinements: int = 3
    box_points: int = 4096
    budget: int = 1_000_000
    strict: bool = False
    tolerance: float = 1e-3
    max_iterations: int = 100
    backend: str = "auto"

    needs_link = False

    def __post_init__(self) -> None:
        require_positive("pitch", self.pitch)
        require_count("refinements", self.refinements, 0, 20)
        require_count("box_points", self.box_points, 2)
        require_count("budget", self.budget)
        require_flag("strict", self.strict)
        require_number("tolerance", self.tolerance, 0)
        require_count("max_iterations", self.max_iterations)
        require_choice("backend", self.backend, BACKENDS)

    def solve_chunk(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        grids, start = self._grids(model, chunk), start_positions(model, chunk)
        layouts = layouts_of(model, start)
        first = completed_in_each_scenario(model, chunk, layouts, self.backend)
        return self._from(model, chunk, grids, first, history)

    def improve_chunk(self, model: Model, chunk: Chunk, start: Outcome, history: bool) -> Outcome:
        grids = self._grids(model, chunk)
        first = self._restarted(model, chunk, start.positions)
        return self._from(model, chunk, grids, first, history)

    def _grids(self, model: Model, chunk: Chunk) -> dict[str, Grid]:
        if in_slots := [name for name in model.positional() if name not in model.jumping()]:
            raise NotApplicableError(
                f"alternating moves one antenna or point at a time, which does not suit the time "
                f"slots of {in_slots[0]!r}. Hold it, or use classical, which alternates with "
                "gradient steps."
            )
        if not model.jumping():
            raise NotApplicableError(
                "alternating searches the places of antennas or points, and this task moves none. "
                "upa optimises the other variables."
            )
        if self.strict and model.sides:
            raise NotApplicableError(
                "alternating.strict is for a System. A Problem's resources always follow its "
                "antennas. Leave it out."
            )
        grids, like = {}, torch.zeros((), dtype=torch.float64, device=chunk.device)
        for name in model.jumping():
            domain = chunk.domains[name]
            if not isinstance(domain, Region):
                grids[name] = Grid.of_box(domain, self.box_points, like)
            elif model.reaches().get(name) != 0:  # a Problem's held side has no reach
                grids[name] = Grid.of_region(domain, self.pitch, like)
        for name, grid in grids.items():
            if grid.size > self.budget:
                raise NotApplicableError(
                    f"The grid of {name!r} has {grid.size:,} points, and alternating.budget is "
                    f"{self.budget:,}. Raise that, or use a coarser grid."
                )
        return grids

    def _passes(
        self, model: Model, chunk: Chunk, grids: dict[str, Grid], start: Positions
    ) -> list[Pass]:
        plain = View(model, chunk)
        if model.sides:
            return [LinkPass(plain, grids, self.refinements)]
        settings, passes = (grids, self.refinements, self.backend), list[Pass]()
        if not self.strict and _others(model):
            view = Reformulated(model, chunk, start)
            if model.constrained:
                passes += [PenaltyPass(view, *settings), LagrangePass(view, *settings)]
            elif any(x.role == "followed" for x in view.model.variables.values()):
                passes += [PenaltyPass(view, *settings)]
        return [*passes, StrictPass(plain, *settings)]

    def _steps(self, model: Model, chunk: Chunk, passes: list[Pass]) -> list[_Step]:
        """A turn tries these in order, each for the channels that have gained little so far."""

        def restart(now: _Standing, rows: Tensor) -> Positions:
            return self._restarted(model, chunk.select(rows), take(now.positions, rows))

        steps: list[_Step] = [partial(self._after_pass, each, model, chunk) for each in passes]
        return [*steps, restart] if _has_newton(model, chunk) else steps

    def _opening(self, model: Model, chunk: Chunk, one_pass: Pass, start: Positions) -> Positions:
        """The other way to begin: the antennas first, with the rest at its usual start.

        The best beams for a poor layout may drop a user, towards whom no antenna then moves.
        """
        layouts = layouts_of(model, start)
        view = Reformulated(model, chunk, start_positions(model, chunk) | layouts)
        assert view.start is not None
        positions, every = view.outward(view.start), torch.arange(len(chunk), device=chunk.device)
        for _ in range(_OPENING_PASSES):
            positions = one_pass.run(every, positions, {})
        return self._restarted(model, chunk, positions)

    def _from(
        self, model: Model, chunk: Chunk, grids: dict[str, Grid], start: Positions, history: bool
    ) -> Outcome:
        passes = self._passes(model, chunk, grids, start)
        steps = self._steps(model, chunk, passes)
        now = _Standing(start, judged_score(model, chunk, start))
        first = now.score.rank(model)
        active = torch.arange(len(chunk), device=chunk.device)
        turns = torch.zeros_like(active)
        course = [shown_metric(model, chunk, start)] if history else []
        for turn in range(self.max_iterations):
            before, idle = now.score.rank(model), active
            for step in steps:
                if len(idle):
                    now = now.or_better(model, chunk, idle, step(now, idle))
                    idle = idle[~self._gains(first, before, now.score.rank(model))[idle]]
            if turn == 0 and _others(model) and not self.strict:
                now = now.or_better(
                    model, chunk, active, self._opening(model, chunk, passes[0], start)
                )
                idle = idle[~self._gains(first, before, now.score.rank(model))[idle]]
            # Gains count from the first solution that meets the constraints.
            first = now.score.rank(model).where(first.violation > 0, first)
            turns[active] += 1
            if history:
                course.append(shown_metric(model, chunk, now.positions))
            if not len(active := active[~torch.isin(active, idle)]):
                break
        outcome = replace(settled_outcome(model, chunk, now.positions), score=now.score)
        metrics = torch.stack(course, 1) if history else None
        return replace(
            outcome,
            iterations=turns,
            has_stopped=outcome.has_stopped.index_fill(0, active, False),
            history=None if metrics is None else History(metrics, torch.zeros_like(metrics)),
        )

    def _after_pass(
        self, one_pass: Pass, model: Model, chunk: Chunk, now: _Standing, rows: Tensor
    ) -> Positions:
        """These channels' variables after the pass, with the rest at its nearest optimum."""
        moved = one_pass.run(rows, take(now.positions, rows), take(now.score.resources, rows))
        part = chunk.select(rows)
        if not _has_newton(model, chunk):
            return self._restarted(model, part, moved)
        settings = FinishSettings.hand_set(self.backend, part)
        return with_best_rest(model, part, moved, settings._replace(most_iterations=_NEWTON_STEPS))

    def _restarted(self, model: Model, chunk: Chunk, positions: Positions) -> Positions:
        """With the rest optimised as for `upa`, and also from its present values."""
        if not (others := _others(model)):
            return positions
        carrying = with_values(model, chunk, START, {name: positions[name] for name in others})
        layouts = layouts_of(model, positions)
        found = completed_in_each_scenario(model, carrying, layouts, self.backend)
        return {name: found[name] for name in model.moving}

    def _gains(self, first: Rank, before: Rank, after: Rank) -> Tensor:
        """Whether a turn from `before` to `after` is worth another, [B]."""
        size = torch.minimum(after.quality.abs(), (after.quality - first.quality).abs())
        least = torch.maximum(self.tolerance * size, _ROUNDING * after.quality.abs())
        improves = after.quality - before.quality > least
        mends = after.violation < (1 - self.tolerance) * before.violation
        return mends | (improves & (after.violation == 0))


def _others(model: Model) -> list[str]:
    """A system's beams, powers, decisions and the like."""
    return [name for name in model.moving if name not in model.positional()]


def _has_newton(model: Model, chunk: Chunk) -> bool:
    """Whether Newton's steps alone can take the rest to its optimum, which is much faster."""
    others = set(_others(model)) - set(model.decisions())
    if not others or chunk.is_pooled:
        return False
    start = start_positions(model, chunk)
    return not size_refusal(*with_held(model, chunk, layouts_of(model, start)))
