"""The penalty method unfolded into a network, `unfolded`."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import nn

from unfold.backends.closing import best_of
from unfold.backends.engines import BACKENDS, engine_for
from unfold.backends.interface import Engine
from unfold.channels.chunk import Chunk, Positions
from unfold.errors import require_choice, require_count, require_flag
from unfold.model.model import Model
from unfold.model.parts import Source
from unfold.model.scoring import start_positions
from unfold.model.slips import require_sound
from unfold.model.task import Task, posed
from unfold.network.architecture import PENALTY, Architecture, preset_for
from unfold.network.coefficients import PLACEMENT, POPULATION
from unfold.network.plan import Run, Stage
from unfold.network.schedule import Policy, Schedule, Schedules
from unfold.network.setup import Setup, setup_for
from unfold.network.tries.sieve import Sieve
from unfold.reformulation.view import Reformulated, View
from unfold.solvers.base import Solver
from unfold.solvers.finishing import FinishSettings
from unfold.solvers.outcome import Outcome, in_users_terms, outcome_of
from unfold.solvers.penalty.iteration import trace_history
from unfold.solvers.polishing import polisher_for
from unfold.solvers.reconsidering import finished_with_decisions
from unfold.solvers.reporting import report_of, solution_of
from unfold.solvers.solution import Solution


class Unfolded(nn.Module, Solver):
    """Placement layers, each followed by penalty layers. The best layout that they reach counts.

    A placement layer moves the antennas one by one to the points that a learned policy scores
    best. A penalty layer is `steps` learned gradient steps, then the exact projection. A step is
    r <- (y + 2 eta rho z) / (1 + 2 eta rho), where y is r after momentum, a normalised and
    preconditioned gradient step of size eta, and repulsion. A new instance has hand-set weights;
    `load_solver` gives a trained one.

    Args:
        layers, steps: the penalty layers after the first placement, and the steps in each layer.
        hidden: the width of the network that adapts the schedule to a channel.
        backend: "compiled", "torch", or "auto" for compiled wherever that works.
        refiner_layers: the penalty layers after each further placement, or after a warm start.
        placements: the placement layers. With 0, this is the pure unfolded penalty method.
        finish: whether the finishing layer follows; by default it does for a System.
        points: how many an antenna tries in a jump, where no closed form ranks them.
        architecture: the network's parts. By default it is GENERAL if `points` is above 0, or else
            PLACING if `placements` is, or else PENALTY; see `network.architecture`.
    """

    needs_link = False

    def __init__(
        self,
        layers: int = 4,
        steps: int = 6,
        hidden: int = 24,
        backend: str = "auto",
        refiner_layers: int = 2,
        placements: int = 4,
        points: int = 0,
        *,
        architecture: Architecture | None = None,
        finish: bool | None = None,
    ) -> None:
        super().__init__()
        self.placements = require_count("placements", placements, 0, 64)
        self.points, self.places = require_count("points", points, 0, 256), placements > 0
        self.architecture = architecture or preset_for(placements, points)
        self.schedule, self.refiner, self.policy, self.reflexes = self.architecture.hand_set(
            layers, require_count("refiner_layers", refiner_layers), placements, hidden
        )
        self.layers, self.steps, self.hidden = layers, require_count("steps", steps), hidden
        self.refiner_layers = refiner_layers
        self.backend = require_choice("backend", backend, BACKENDS)
        self.finish = None if finish is None else require_flag("finish", finish)
        table, features = self.architecture.finish, self.architecture.features
        self.finish_schedule = None if table is None else Schedule(1, hidden, table, features)
        self.sieve = Sieve() if self.architecture.learns_sieve else None

    @property
    def has_free_depth(self) -> bool:
        """Whether its weights serve any number of placement layers, as the general model's do."""
        return self.architecture.placer is not None and self.architecture.placer.shares_rows

    def drop_placement(self) -> None:
        """Keep the penalty layers alone."""
        self.places = False
        if not self.has_free_depth:
            self.placements, self.policy = 0, None
            self.architecture = replace(PENALTY, features=self.architecture.features)

    def take_parts_of(self, other: "Unfolded") -> None:
        """Become a network of that architecture and shape, with those weights."""
        shape = "layers", "steps", "hidden", "refiner_layers", "placements", "points"
        for name in ("architecture", *shape, *dict(self.named_children())):
            setattr(self, name, getattr(other, name))

    def load_state_dict(self, state_dict: Any, *args: Any, **kwargs: Any) -> Any:
        """Weights without a policy make this the pure method that they were trained as.

        Weights without a sieve leave this one's as it is.
        """
        if self.sieve is not None:
            state_dict = self.sieve.state_dict(prefix="sieve.") | state_dict
        if "schedule.base" in state_dict and "policy.base" not in state_dict:
            self.drop_placement()
        return super().load_state_dict(state_dict, *args, **kwargs)

    def forward(
        self,
        problem: Task,
        channels: Source,
        history: bool = False,
        *,
        differentiable: bool = False,
    ) -> Solution:
        """`solve`. If `differentiable`, positions, resources and scores carry gradients.

        They reach the channels' gains and angles, a system's data, and the penalty layers'
        parameters, through the projection's piecewise Jacobian. Placement is piecewise constant. It
        runs in PyTorch, on all channels at once, and without the finishing layer.
        """
        if not differentiable:
            return self.solve(problem, channels, history=history)
        model, source, _, _ = posed(problem, channels)
        require_sound(model, source)
        view = self.view(model, chunk := model.prepare(source))
        engine = self.engine(view.model, view.chunk, "torch")
        outcome = in_users_terms(view, self.solved(view, engine, None, history))
        report = report_of(model, chunk, outcome.positions, outcome.score)
        return solution_of(model, outcome, report, None, True)

    def solve_chunk(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        view = self.view(model, chunk)
        engine = self.engine(view.model, view.chunk)
        found = in_users_terms(view, self.solved(view, engine, None, history))
        return self.finished(view, engine, found)

    def improve_chunk(self, model: Model, chunk: Chunk, start: Outcome, history: bool) -> Outcome:
        view = self.view(model, chunk, start.positions)
        engine, first = self.engine(view.model, view.chunk), view.start_at(start.positions)
        found = in_users_terms(view, self.solved(view, engine, first, history))
        return self.finished(view, engine, found, [start.positions])

    def view(self, model: Model, chunk: Chunk, start: Positions | None = None) -> View:
        """The model as this network sees it. A Problem's variables are antennas, and suit it."""
        if self.architecture.reformulates and not model.sides:
            return Reformulated(model, chunk, start)
        return View(model, chunk)

    def finished(
        self, view: View, engine: Engine, outcome: Outcome, others: Sequence[Positions] = ()
    ) -> Outcome:
        """After the finishing layer, if that is on. It also starts from each of the `others`."""
        model, chunk = view.users_model, view.users_chunk
        if not self.finishes(model):
            return outcome
        schedule, settings = self.finish_schedule, FinishSettings.hand_set(self.backend, chunk)
        settings = settings._replace(polisher=polisher_for(view, engine))
        if schedule is not None:
            learned = schedule.values(schedule(model, chunk)[:, :, 0].mean(1))
            settings = settings._replace(logarithms=learned.to(chunk.device))
        return finished_with_decisions(model, chunk, outcome, others, settings)

    def finishes(self, model: Model) -> bool:
        """Whether the finishing layer is on for this model."""
        return model.is_finished_by_default if self.finish is None else self.finish

    def is_compiled(self, problem: Any, device: torch.device) -> bool:
        """Whether the kernels are tried. A model that they cannot take gets a warning."""
        return self.backend != "torch" and device.type == "cpu"

    def threading(self, channels: Source) -> AbstractContextManager[None]:
        if len(channels) <= POPULATION or not self.is_compiled(None, channels.device):
            return nullcontext()
        from unfold.kernels.threads import cores_for_kernels

        return cores_for_kernels()

    def engine(self, model: Model, chunk: Chunk, backend: str | None = None) -> Engine:
        """This network, ready to run on these channels."""
        return engine_for(backend or self.backend, model, chunk, self.setup(model, chunk))

    def setup(self, model: Model, chunk: Chunk) -> Setup:
        """How it is applied to them."""
        placer, features, steps = self.architecture.placer, self.architecture.features, self.steps
        policy = self.policy or _hand_set_policy(2, features)  # the search places in any case
        if self.places and all(x.is_all_sites() and x.region for x in chunk.domains.values()):
            # The policy has learned to foresee steps, and between ports there are none.
            policy, steps = _hand_set_policy(len(policy.base), features), 0
        schedules = Schedules(self.schedule, self.refiner, policy, self.reflexes)
        points = self.points if placer and placer.looks_ahead else 0
        return setup_for(model, chunk, schedules, steps, points, self.sieve)

    def plan(self, warm: bool = False, fresh: bool = False) -> list[Stage]:
        """The stages from nothing, or from a `warm` start. `fresh` makes the first one random."""
        return self.architecture.plan(self.placements, self.places, warm, fresh)

    def solved(self, view: View, engine: Engine, start: Positions | None, history: bool) -> Outcome:
        """All stages, in the view's terms."""
        model, chunk, first = engine.model, engine.chunk, start or view.start
        run = Run(self.plan(warm=start is not None), first, history=history)
        if start is None and self.places:
            run = self._with_several_starts(engine, run)
        reached, traced = best_of(engine, run), None
        if history:
            first = first or start_positions(model, chunk)
            course = [
                (view.outward(r), view.outward(z)) for r, z in [(first, first), *reached.course]
            ]
            traced = trace_history(view.users_model, view.users_chunk, course)
        return outcome_of(reached, engine.setup.course_length(run.plan), traced)

    def _with_several_starts(self, engine: Engine, run: Run) -> Run:
        """For the one layout of a whole site, and for decisions without any layout.

        Those have no jumps to lead them out of a local optimum, but need only half the stages.
        """
        model, plan = engine.model, self.plan(fresh=True)
        if model.decisions() and not model.positional():
            populations, plan = 1, plan[: max(1, len(plan) // 2)]
        elif not (populations := model.pool.starts):
            return run
        tries = populations * POPULATION
        starts = run.start and {k: x.repeat_interleave(tries, 0) for k, x in run.start.items()}
        return engine.with_draws(run._replace(plan=plan, start=starts, tries=tries), seed=0)


@cache
def _hand_set_policy(rows: int, features: tuple[str, ...]) -> Policy:
    with torch.inference_mode(False):
        return Policy(rows, 1, PLACEMENT, features).requires_grad_(False)
