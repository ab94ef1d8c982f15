"""The penalty method unfolded into a network, `unfolded`."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import torch
from torch import nn

from unfold.channels.model import Channels
from unfold.channels.propagation import Positions, Propagation
from unfold.channels.randomness import ChannelRandom
from unfold.coefficients import POPULATION
from unfold.errors import require_choice, require_count
from unfold.problems.base import Problem
from unfold.problems.pooled import unpooled
from unfold.solvers.base import Solver, require_inputs
from unfold.solvers.collector import map_tensors
from unfold.solvers.network.engines import BACKENDS, engine_for, fallen_back, tactics_for
from unfold.solvers.network.runs import Engine, Reached, Run, Tactics, plan_of, stage
from unfold.solvers.network.schedule import Policy, Schedule
from unfold.solvers.penalty.iteration import trace_history
from unfold.solvers.reporting import solution_of
from unfold.solvers.scoring import Outcome, start_positions
from unfold.solvers.solution import Solution

_NEARBY = 0.4  # the hand-set refiner takes steps of this share of the usual size
_POLICY_HIDDEN = 6
FRESH: dict[str, Any] = {"kick": 1e3, "noise": 0.6}  # makes a stage's starts independent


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
    """

    def __init__(
        self,
        layers: int = 4,
        steps: int = 6,
        hidden: int = 24,
        backend: str = "auto",
        refiner_layers: int = 2,
        placements: int = 4,
    ) -> None:
        super().__init__()
        self.schedule = Schedule(layers, hidden)
        self.refiner = Schedule(require_count("refiner_layers", refiner_layers), hidden, _NEARBY)
        self.placements = require_count("placements", placements, 0, 64)
        self.policy = Policy(placements, _POLICY_HIDDEN) if placements else None
        self.layers, self.steps, self.hidden = layers, require_count("steps", steps), hidden
        self.refiner_layers = refiner_layers
        self.backend = require_choice("backend", backend, BACKENDS)

    def drop_placement(self) -> None:
        """Keep the penalty layers alone."""
        self.placements, self.policy = 0, None

    def load_state_dict(self, state_dict: Any, *args: Any, **kwargs: Any) -> Any:
        """Weights without a policy make this the pure method that they were trained as."""
        if "schedule.base" in state_dict and "policy.base" not in state_dict:
            self.drop_placement()
        return super().load_state_dict(state_dict, *args, **kwargs)

    def forward(
        self,
        problem: Problem,
        channels: Channels,
        history: bool = False,
        *,
        differentiable: bool = False,
    ) -> Solution:
        """`solve`. If `differentiable`, positions, resources and scores carry gradients.

        They reach the channels' gains and angles and the penalty layers' parameters, through the
        projection's piecewise Jacobian. Placement is piecewise constant. It runs in PyTorch, on
        all channels at once.
        """
        if not differentiable:
            return self.solve(problem, channels, history=history)
        require_inputs(problem, channels)
        propagation = problem.prepare(channels)
        engine = self.engine(problem, propagation, "torch")
        outcome = self.solved(engine, problem, propagation, None, history)
        return solution_of(problem, outcome, None, True)

    def solve_chunk(self, problem: Problem, propagation: Propagation, history: bool) -> Outcome:
        return self.solved(self.engine(problem, propagation), problem, propagation, None, history)

    def improve_chunk(
        self, problem: Problem, propagation: Propagation, start: Outcome, history: bool
    ) -> Outcome:
        engine = self.engine(problem, propagation)
        return self.solved(engine, problem, propagation, start.positions, history)

    def is_compiled(self, problem: Problem, device: torch.device) -> bool:
        """Whether this problem runs on the compiled path, as far as earlier calls have shown."""
        return self.backend != "torch" and device.type == "cpu" and type(problem) not in fallen_back

    def threading(self, problem: Problem, channels: Channels) -> AbstractContextManager[None]:
        if len(channels) <= POPULATION or not self.is_compiled(problem, channels.device):
            return nullcontext()
        from unfold.kernels.threads import cores_for_kernels

        return cores_for_kernels()

    def engine(
        self, problem: Problem, propagation: Propagation, backend: str | None = None
    ) -> Engine:
        """This network, ready to run on these channels."""
        policy, steps = self.policy or _hand_set_policy(1), self.steps
        if self.placements and all(
            region.is_all_sites() for region in propagation.regions.values()
        ):
            # The policy has learned to foresee steps, and between ports there are none.
            policy, steps = _hand_set_policy(self.placements), 0

        def tactics(model: int) -> Tactics:
            return tactics_for(
                problem, propagation, (self.schedule, self.refiner, policy), steps, model
            )

        return engine_for(backend or self.backend, problem, propagation, tactics)

    def plan(self, warm: bool = False, fresh: bool = False) -> Any:
        """The stages from nothing, or from a `warm` start. `fresh` makes the first one random."""
        return _plan(self.placements, warm, fresh)

    def solved(
        self,
        engine: Engine,
        problem: Problem,
        propagation: Propagation,
        start: Positions | None,
        history: bool,
    ) -> Outcome:
        """All stages. A layout for a whole site is the best of several starts."""
        run = Run(self.plan(start is not None), start, history=history)
        if start is None and self.placements and (sets := unpooled(problem)[1].starts):
            run = run._replace(plan=self.plan(fresh=True), share=sets * POPULATION)
            run = run._replace(draws=draws_for(run, problem, propagation, 0))
        reached = best_lanes(problem, engine.run(run), run.share)
        traced = None
        if history:
            first = start or start_positions(problem, propagation)
            traced = trace_history(problem, propagation, [(first, first), *reached.course])
        return outcome_of(reached, engine.tactics.records(run.plan), traced)


@cache
def _plan(placements: int, warm: bool, fresh: bool) -> Any:
    first = stage(1) if warm else stage(0, 0 if placements else -1, **(FRESH if fresh else {}))
    return plan_of([first, *(stage(1, row) for row in range(1, placements))])


@cache
def _hand_set_policy(placements: int) -> Policy:
    with torch.inference_mode(False):
        return Policy(placements, 1).requires_grad_(False)


def draws_for(run: Run, problem: Problem, propagation: Propagation, seed: int) -> torch.Tensor:
    """The uniform numbers that `run` needs, which belong to the channels and the seed."""
    antennas = sum(map(problem.count, problem.moving))
    random = ChannelRandom(propagation.core, seed)
    return random.uniform(run.share, len(run.plan), antennas + 1, 3).flatten(0, 1)


def best_lanes(problem: Problem, reached: Reached, share: int, eligible: Any = True) -> Reached:
    """Of each channel's `share` lanes, the `eligible` one with the best merit."""
    if share == 1:
        return reached
    merit = reached.score.merit(problem).where(reached.feasible & eligible, -torch.inf)
    best = merit.view(-1, share).argmax(1)
    rows = best + share * torch.arange(len(best), device=best.device)

    def picked(part: Any) -> Any:
        return map_tensors(lambda x: x[rows], part)

    return Reached(*map(picked, reached[:-1]), [(picked(r), picked(z)) for r, z in reached.course])  # type: ignore[call-arg]


def outcome_of(reached: Reached, iterations: int, history: Any) -> Outcome:
    """For a run that always ends."""
    feasible = reached.feasible
    return Outcome(
        reached.positions,
        reached.score,
        feasible,
        reached.residual,
        torch.full(feasible.shape, iterations, device=feasible.device),
        torch.ones_like(feasible),
        history,
        reached.without_gradient,
    )
