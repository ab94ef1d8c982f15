"""The penalty method unfolded into a network, `unfolded`."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from unfold.channels.model import Channels
from unfold.channels.propagation import Positions, Propagation
from unfold.errors import InputError, require_choice, require_count
from unfold.problems.base import Problem
from unfold.solvers.base import Outcome, Score, Solver
from unfold.solvers.network.layers import LearnedRule
from unfold.solvers.network.schedule import Schedule, problem_features
from unfold.solvers.penalty.iteration import run_penalty_method, start_positions, trace_history
from unfold.solvers.solution import Solution

BACKENDS = ("auto", "compiled", "torch")
_NEARBY = 0.4  # the hand-set refiner takes steps of this share of the usual size


class Unfolded(nn.Module, Solver):
    """One layer per outer iteration: `steps` learned gradient steps, then the exact projection.

    A step is r <- (y + 2 eta rho z) / (1 + 2 eta rho), where y is r after momentum, a normalised
    and preconditioned gradient step of size eta, and repulsion. A new instance follows the
    hand-set schedule; `load_solver` gives a trained one.

    Args:
        layers, steps: the depth, and the gradient steps in each layer.
        hidden: the width of the network that adapts the schedule to a channel.
        refiner_layers: the depth of a second network, which runs after a jump or a warm start.
        backend: "compiled", "torch", or "auto" for compiled on a CPU where a kernel exists.
    """

    def __init__(
        self,
        layers: int = 4,
        steps: int = 6,
        hidden: int = 24,
        backend: str = "auto",
        refiner_layers: int = 2,
    ) -> None:
        super().__init__()
        self.schedule = Schedule(layers, hidden)
        self.refiner = Schedule(require_count("refiner_layers", refiner_layers), hidden, _NEARBY)
        self.layers, self.steps, self.hidden = layers, require_count("steps", steps), hidden
        self.refiner_layers = refiner_layers
        self.backend = require_choice("backend", backend, BACKENDS)

    def forward(self, problem: Problem, channels: Channels, history: bool = False) -> Solution:
        """The same as `solve`. The result carries no gradient."""
        return self.solve(problem, channels, history=history)

    def solve_chunk(
        self,
        problem: Problem,
        propagation: Propagation,
        history: bool,
        perturbation: Tensor | None = None,
    ) -> Outcome:
        """Training adds `perturbation` [B, sides, layers, coefficients] to the raw schedule."""
        return self._run(self.schedule, problem, propagation, None, history, perturbation)

    def improve_chunk(
        self, problem: Problem, propagation: Propagation, start: Outcome, history: bool
    ) -> Outcome:
        return self.refine(problem, propagation, start.positions, history)

    def refine(
        self,
        problem: Problem,
        propagation: Propagation,
        start: Positions,
        history: bool,
        perturbation: Tensor | None = None,
    ) -> Outcome:
        """The refiner's layers, from feasible layouts."""
        return self._run(self.refiner, problem, propagation, start, history, perturbation)

    def is_compiled(self, problem: Problem, device: torch.device) -> bool:
        """Whether this problem runs on the compiled path."""
        return self._compiled_twin(problem, device) is not None

    def threading(self, problem: Problem, device: torch.device) -> AbstractContextManager[None]:
        if not self.is_compiled(problem, device):
            return nullcontext()
        from unfold.kernels.threads import cores_for_kernels

        return cores_for_kernels()

    def _run(
        self,
        schedule: Schedule,
        problem: Problem,
        propagation: Propagation,
        start: Positions | None,
        history: bool,
        perturbation: Tensor | None,
    ) -> Outcome:
        device, count = propagation.core.device, len(propagation)
        twin = self._compiled_twin(problem, device)
        if twin is None:
            raw = schedule(problem, propagation)
            plan = schedule.values(raw if perturbation is None else raw + perturbation.to(raw))
            rule = LearnedRule(problem, plan.to(device, torch.float64), self.steps)
            start = start or start_positions(problem, propagation)
            return run_penalty_method(problem, propagation, rule, start, history)
        from unfold.kernels.launch import Network, run_forward

        features = {side: problem_features(problem, side) for side in problem.moving}
        network, layers = Network.of(schedule, self.steps, features), len(schedule.base)
        start = start or {side: layout[None] for side, layout in problem.start_layouts().items()}
        result = run_forward(twin, problem, propagation, network, start, perturbation, history)
        course = [
            ({s: r[:, k] for s, r in result.r.items()}, {s: z[:, k] for s, z in result.z.items()})
            for k in range(layers if history else 1)
        ]
        traced = None
        if history:
            start = {side: layouts.expand(count, -1, -1) for side, layouts in start.items()}
            traced = trace_history(problem, propagation, [(start, start), *course])
        return Outcome(
            {side: z.contiguous() for side, z in course[-1][1].items()},
            Score(result.resources, result.objective, result.metric),
            result.feasible,
            result.residual,
            torch.full((count,), layers, device=device),
            torch.ones(count, dtype=torch.bool, device=device),
            traced,
        )

    def _compiled_twin(self, problem: Problem, device: torch.device) -> Any:
        """The kernels that this problem runs on, or None if it runs in PyTorch."""
        if require_choice("backend", self.backend, BACKENDS) == "torch":
            return None
        from unfold.kernels.twins import twin_of  # Numba is slow to import

        twin = twin_of(problem) if device.type == "cpu" else None
        if twin is None and self.backend == "compiled":
            raise InputError(
                f"There is no kernel for {problem.name} here: kernels cover the built-in problems "
                "on a CPU, latency up to 10 users. Use backend=auto."
            )
        return twin
