"""The training gradient, by antithetic evolution strategies on the layers' coefficients.

The projection makes the result jump, and many layers make it chaotic, so the exact derivative
says little about the mean. Smoothing gives a useful one from forward passes alone: training runs
on the compiled path, and a user's update of X need not be differentiable.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from unfold.channels.propagation import take
from unfold.channels.randomness import ChannelRandom
from unfold.problems.base import Problem
from unfold.solvers.base import Outcome
from unfold.solvers.network.unfolded import Unfolded
from unfold.solvers.search.jumps import explore
from unfold.training.scenarios import Scenario

_LARGEST_WEIGHT = 3.0


def surrogate_loss(solver: Unfolded, scenario: Scenario, noise: float) -> tuple[Tensor, Tensor]:
    """A scalar whose gradient estimates that of the loss, and the loss: minus the mean quality.

    Each channel is solved with raw coefficients c + noise e and c - noise e, for its own normal
    e. The mean of (quality difference) e is proportional to the smoothed gradient in c.
    """
    problem, rng = scenario.problem, np.random.default_rng(scenario.seed)
    propagation = problem.prepare(scenario.channels)

    def solve(rows: Tensor, perturbation: Tensor) -> Outcome:
        return solver.solve_chunk(problem, propagation.select(rows), False, noise * perturbation)

    return _antithetic(problem, solver.schedule(problem, propagation), solve, rng)


def refiner_loss(solver: Unfolded, scenario: Scenario, noise: float, count: int) -> Tensor:
    """The same scalar for the refiner, which starts where the search's kicks and jumps end."""
    problem, rng = scenario.problem, np.random.default_rng([scenario.seed, 1])
    propagation = problem.prepare(scenario.channels[:count])
    with torch.no_grad():
        parents = solver.solve_chunk(problem, propagation, False).positions
        random = ChannelRandom(propagation.core, scenario.seed)
        compiled = solver.is_compiled(problem, propagation.core.device)
        start = explore(problem, propagation, parents, random.uniform(1) ** 2, random, compiled)

    def solve(rows: Tensor, perturbation: Tensor) -> Outcome:
        twice = propagation.select(rows)
        return solver.refine(problem, twice, take(start, rows), False, noise * perturbation)

    return _antithetic(problem, solver.refiner(problem, propagation), solve, rng)[0]


def _antithetic(
    problem: Problem,
    raw: Tensor,
    solve: Callable[[Tensor, Tensor], Outcome],
    rng: np.random.Generator,
) -> tuple[Tensor, Tensor]:
    count = len(raw)
    with torch.no_grad():
        draws = torch.from_numpy(rng.standard_normal(raw.shape)).to(raw)
        outcome = solve(
            torch.arange(count, device=raw.device).repeat(2), torch.cat([draws, -draws])
        )
        quality = problem.quality(outcome.score.metric)
        difference = (quality[:count] - quality[count:]).nan_to_num(0, 0, 0)
        # Scenarios then count alike whatever their units, and no single channel takes over.
        typical = difference.abs().mean() + 1e-9 * quality.nan_to_num(0, 0, 0).abs().median()
        weights = (difference / typical).nan_to_num(0).clamp(-_LARGEST_WEIGHT, _LARGEST_WEIGHT)
    surrogate = -(weights * (draws * raw).flatten(1).sum(1)).mean()
    return surrogate, -quality[quality.isfinite()].mean()
