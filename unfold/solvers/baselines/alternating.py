"""Alternating optimisation with a grid search for each antenna, `alternating`."""

from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import torch
from torch import Tensor

from unfold.backends.engines import BACKENDS
from unfold.channels.chunk import Chunk, Positions, joined, take
from unfold.errors import (
    InputError,
    NotApplicableError,
    require_choice,
    require_count,
    require_number,
    require_positive,
)
from unfold.geometry.region import Region
from unfold.knowledge.starts import START
from unfold.model.holding import with_values
from unfold.model.model import Model
from unfold.model.ranking import Rank
from unfold.model.scoring import Score, score, shown_metric, start_positions
from unfold.reformulation.view import Reformulated, View
from unfold.solvers.base import Solver
from unfold.solvers.baselines.grids import Grid
from unfold.solvers.baselines.sweeps import (
    LinkSweep,
    Sweep,
    SystemSweep,
    keeping_constraints,
    pricing_constraints,
)
from unfold.solvers.finishing import judged_score
from unfold.solvers.outcome import Outcome, settled_outcome
from unfold.solvers.penalty.scenarios import completed_in_each_scenario
from unfold.solvers.solution import History
from unfold.tensors import map_tensors, with_rows


@dataclass(frozen=True)
class Alternating(Solver):
    """By turns: the other variables to convergence, then each antenna to its best place on a grid.

    The other variables are optimised as for `PlanarArray`, and also from their last values. A turn
    is kept only if it is better, so it never breaks constraints that hold.

    Beams that stay fixed tie an antenna to its place, and so do constraints that bind. A turn
    therefore first searches with beams that follow the channel, and with a price on constraints.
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
    max_iterations: int = 50
    backend: str = "auto"

    needs_link = False

    def __post_init__(self) -> None:
        require_positive("pitch", self.pitch)
        require_count("refinements", self.refinements, 0, 20)
        require_count("box_points", self.box_points, 2)
        require_count("budget", self.budget)
        if not isinstance(self.strict, bool):
            raise InputError(f"strict must be true or false, not {self.strict!r}.")
        require_number("tolerance", self.tolerance, 0)
        require_count("max_iterations", self.max_iterations)
        require_choice("backend", self.backend, BACKENDS)

    def solve_chunk(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        grids, start = self._grids(model, chunk), start_positions(model, chunk)
        layouts = {name: start[name] for name in model.positional()}
        first = completed_in_each_scenario(model, chunk, layouts, self.backend)
        return self._from(model, chunk, grids, first, history)

    def improve_chunk(self, model: Model, chunk: Chunk, start: Outcome, history: bool) -> Outcome:
        grids = self._grids(model, chunk)
        first = self._with_best_rest(model, chunk, start.positions)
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

    def _sweeps(
        self, model: Model, chunk: Chunk, grids: dict[str, Grid], start: Positions
    ) -> list[Sweep]:
        """In the order in which a turn tries them."""
        plain = View(model, chunk)
        if model.sides:
            return [LinkSweep(plain, grids, self.refinements)]
        sweep = partial(
            SystemSweep, grids=grids, refinements=self.refinements, backend=self.backend
        )
        sweeps: list[Sweep] = [sweep(plain, merit=keeping_constraints)]
        if not self.strict and _others(model):
            view = Reformulated(model, chunk, start)
            follows = any(x.role == "followed" for x in view.model.variables.values())
            if follows or model.constrained:
                sweeps.insert(0, sweep(view, merit=pricing_constraints))
        return sweeps

    def _from(
        self, model: Model, chunk: Chunk, grids: dict[str, Grid], start: Positions, history: bool
    ) -> Outcome:
        sweeps = self._sweeps(model, chunk, grids, start)
        now = _Standing(start, judged_score(model, chunk, start))
        first = now.score.rank(model)
        active = torch.arange(len(chunk), device=chunk.device)
        turns = torch.zeros_like(active)
        course = [shown_metric(model, chunk, start)] if history else []
        for _ in range(self.max_iterations):
            before, idle = now.score.rank(model), active
            for sweep in sweeps:
                if len(idle):
                    now = self._after(sweep, model, chunk, now, idle)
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

    def _after(
        self, sweep: Sweep, model: Model, chunk: Chunk, now: "_Standing", rows: Tensor
    ) -> "_Standing":
        """`now`, with these channels swept and their rest optimised, where that is better."""
        old = map_tensors(itemgetter(rows), now)
        moved = sweep.swept(rows, old.positions, old.score.resources)
        places = (
            joined({name: x[name] for name in model.positional()}) for x in (moved, old.positions)
        )
        has_moved = torch.ne(*places).any(1).nonzero()[:, 0]
        if not len(has_moved):
            return now
        rows, old = rows[has_moved], map_tensors(itemgetter(has_moved), old)
        part = chunk.select(rows)
        found = self._with_best_rest(model, part, take(moved, has_moved))
        known = score(model, part, found, old.score.resources or None)
        new = _Standing(found, judged_score(model, part, found, known))
        wins = new.score.rank(model).beats(old.score.rank(model)).nonzero()[:, 0]
        return with_rows(now, rows[wins], map_tensors(itemgetter(wins), new))

    def _with_best_rest(self, model: Model, chunk: Chunk, positions: Positions) -> Positions:
        if not (others := _others(model)):
            return positions
        carrying = with_values(model, chunk, START, {name: positions[name] for name in others})
        layouts = {name: positions[name] for name in model.positional()}
        found = completed_in_each_scenario(model, carrying, layouts, self.backend)
        return {name: found[name] for name in model.moving}

    def _gains(self, first: Rank, before: Rank, after: Rank) -> Tensor:
        """Whether a turn from `before` to `after` is worth another, [B]."""
        size = torch.minimum(after.quality.abs(), (after.quality - first.quality).abs())
        improves = after.quality - before.quality > self.tolerance * size
        mends = after.violation < (1 - self.tolerance) * before.violation
        return mends | (improves & (after.violation == 0))


@dataclass(frozen=True, eq=False)
class _Standing:
    """Each channel's variables, and their `judged_score`."""

    positions: Positions
    score: Score


def _others(model: Model) -> list[str]:
    """A system's beams, powers, decisions and the like."""
    return [name for name in model.moving if name not in model.positional()]
