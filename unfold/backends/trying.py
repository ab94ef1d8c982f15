"""The loop over a plan's stages for a model with decisions or slots, around either backend.

Before each stage the layers of `network.tries` change those variables. The backend then runs that
one stage on what they give, and each lane keeps the best. Some large decisions
are also solved as continuous variables, and rounded.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from operator import itemgetter

import torch
from torch import Tensor

from unfold.backends.interface import Engine
from unfold.channels.chunk import Arguments, Chunk, Positions
from unfold.errors import warn
from unfold.model.model import Model
from unfold.model.scoring import start_positions
from unfold.model.slopes import without_slopes
from unfold.network.plan import Reached, Run
from unfold.network.population import fittest_lanes
from unfold.network.setup import Setup
from unfold.network.tries.bench import Bench, Tabulated, Tried, as_tries, side_by_side
from unfold.network.tries.deciding import Deciding
from unfold.network.tries.relaxing import (
    relaxations,
    relaxed_model,
    roundings,
)
from unfold.network.tries.routing import Routing
from unfold.tensors import map_tensors


def with_tries(backend: type[Engine], setup: Setup, model: Model, chunk: Chunk) -> Engine:
    """An engine of `backend`, with the layers of tries if the model needs them."""
    if not model.needs_tries():
        return backend(setup, model, chunk)
    return TryingEngine(backend, setup, model, chunk)


class TryingEngine(Engine):
    """`inner` runs the stages. To it, decisions are variables that never move."""

    def __init__(self, backend: type[Engine], setup: Setup, model: Model, chunk: Chunk) -> None:
        super().__init__(setup, model, chunk)
        if all(model.domain_of(name).is_all_sites() for name in model.moving):
            setup = setup._replace(steps=0)
        self.inner = backend(setup, without_slopes(model), chunk)
        self.is_generated = self.inner.is_generated

    def tabulated(self, function: Callable[[Arguments], Tensor], like: Arguments) -> Tabulated:
        return self.inner.tabulated(function, like)

    @property
    def backend(self) -> type[Engine]:
        return self.inner.backend

    def stages_for(self, rows: Tensor) -> Engine:
        return self.inner.stages_for(rows)

    def remade(self, backend: type[Engine], setup: Setup, chunk: Chunk) -> Engine:
        return TryingEngine(backend, setup, self.model, chunk)

    @cached_property
    def _relaxed_engine(self) -> Engine:
        return with_tries(type(self.inner), self.setup, *relaxed_model(self.model, self.chunk))

    def _relaxed(self, run: Run) -> Positions | None:
        """Each lane's result with the large decisions made continuous, if there are any."""
        if not (names := list(relaxations(self.model))):
            return None
        try:
            return self._relaxed_engine.run(run._replace(history=False)).positions
        except Exception as error:  # the user's code may refuse such values in any way
            cause = f"{type(error).__name__}: {str(error).strip()}".splitlines()[0]
            warn(
                f"{self.model.name} failed between the options of {names} ({cause}). The result is "
                "valid, but may be poorer. Multiply by a decision, and do not index with it."
            )
            return None

    def run(self, run: Run) -> Reached:
        if run.part is not None:  # the caller makes tries of its own
            return self.inner.run(run)
        bench = Bench(self.inner, self.model, run)
        start = run.start or start_positions(self.model, bench.chunk)
        routing, deciding = Routing(bench), Deciding(bench)
        kept = _after_stage(routing, deciding, bench.valued(as_tries(start), None).best(), 0)
        if (continuous := self._relaxed(run)) is not None:
            rounded = bench.valued(
                roundings(self.model, continuous), kept.outlook.multipliers
            ).best()
            kept = kept.or_better(_refined(deciding, rounded))
        course = [kept.positions]
        for index in range(1, len(run.plan)):
            kept = _after_stage(routing, deciding, kept, index)
            course.append(kept.positions)
        # A history has an entry for each of the first stage's layers. All show that stage's result.
        course = course[:1] * (self.setup.course_length(run.plan) - len(course)) + course
        return replace(kept.reached, course=[(z, z) for z in course] if run.history else [])


def _refined(deciding: Deciding, rounded: Tried) -> Tried:
    """A rounding after settling and steps, so that it can compete with the first stage's result."""
    with torch.no_grad():
        now = deciding.settled(rounded, 0)
    stepped = deciding.bench.refined(as_tries(now.positions), now.outlook.multipliers, 0)
    return now.or_better(stepped.best())


def _after_stage(routing: Routing, deciding: Deciding, kept: Tried, index: int) -> Tried:
    """Each lane's best, after the tries and then the stage of this `index`."""
    bench, further = routing.bench, list[Positions]()
    stage = bench.run.plan[index]
    if (lanes := fittest_lanes(kept.rank, stage.survivors)) is not None:
        kept = map_tensors(itemgetter(lanes), kept)
    now, is_last = kept, 0 < index == len(bench.run.plan) - 1
    with torch.no_grad():
        if stage.kick:
            kicked = as_tries(deciding.kicked(routing.kicked(kept.positions, stage), stage))
            now = deciding.settled(bench.valued(kicked, kept.outlook.multipliers).best(), index)
        if not (is_last and bench.engine.setup.steps):  # the last steps only refine what is there
            places = stage.policy_row is not None  # detours are the placement of slots
            now, elsewhere = routing.apply(now, index) if places else (now, [])
            further = [as_tries(deciding.settled(each, index).positions) for each in elsewhere]
            now = deciding.settled(now, index)
            further += deciding.promising(now, index)
    tries = side_by_side(as_tries(now.positions), *further)
    found = bench.staged(tries, now.outlook.multipliers, index).best().or_better(now)
    return found if stage.is_fresh else found.or_better(kept)
