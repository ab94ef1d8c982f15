"""The training gradient in each channel's raw coefficients: by evolution strategies, or exact.

Placement and the projection make the result jump, so the exact derivative says little about the
mean. Antithetic evolution strategies give a smoothed one from forward passes alone: training then
runs on the compiled path, and a user's update of X need not be differentiable.
"""

import numpy as np
import torch
from torch import Tensor

from unfold.knowledge.batches import Batch, batches
from unfold.problems.ranking import Rank
from unfold.solvers.memory import chunk_size
from unfold.solvers.network.outcomes import with_draws
from unfold.solvers.network.runs import Reached, Run, plan_of, stage
from unfold.solvers.network.stages import raw_coefficients
from unfold.solvers.network.unfolded import Unfolded
from unfold.solvers.reporting import true_report
from unfold.solvers.search.search import KICK, NOISE
from unfold.training.scenarios import Scenario

_LARGEST_WEIGHT = 3.0


def surrogate_loss(
    solver: Unfolded, scenario: Scenario, noise: float, method: str = "evolution"
) -> tuple[Tensor, Tensor]:
    """A scalar whose gradient estimates that of the loss, and the loss: minus the mean quality."""
    rng, results = np.random.default_rng(scenario.seed), []
    for trial in _trials(solver, scenario):
        run, varied = Run(solver.plan()), ~trial.is_search | bool(solver.points)
        if method == "backprop":  # placement is piecewise constant, and has no exact gradient
            slopes, quality = trial.exact_slopes(run)
            slopes = slopes + trial.smoothed_slopes(run, varied & trial.is_policy, noise, rng)[0]
        else:
            slopes, quality = trial.smoothed_slopes(run, varied, noise, rng)
        results.append((trial.surrogates(slopes), quality))
    surrogates, quality = (torch.cat(each) for each in zip(*results, strict=True))
    return surrogates.mean(), -quality.nanmean()


def search_loss(solver: Unfolded, scenario: Scenario, noise: float, count: int) -> Tensor:
    """The same scalar for a round of the search, on the first `count` channels.

    A placement policy is rewarded only for what it adds to the parent, as the search does.
    """
    rng, surrogates = np.random.default_rng([scenario.seed, 1]), []
    for trial in _trials(solver, scenario.first(count)):
        with torch.no_grad():
            parent = trial.engine.run(Run(solver.plan()))
        row = len(trial.engine.tactics.schedules[2].base) - 1
        run = Run(plan_of([stage(1, row, KICK, NOISE)]), parent.positions)
        run = with_draws(run, trial.engine, scenario.seed)
        varied = trial.is_search if solver.placements > 1 else trial.is_search | trial.is_refiner
        floor = trial.rank(parent) if solver.placements > 1 else None
        surrogates.append(
            trial.surrogates(trial.smoothed_slopes(run, varied, noise, rng, floor)[0])
        )
    return torch.cat(surrogates).mean()


def _trials(solver: Unfolded, scenario: Scenario) -> list["_Trial"]:
    problem, channels, _, _ = scenario.problem.posed(scenario.channels)
    size = chunk_size(problem, channels)
    return [_Trial(solver, x) for x in batches(problem, channels, scenario.knowledge, size, 1)]


def _where_met(rank: Rank) -> Tensor:
    """The quality, or NaN where a constraint is broken."""
    return rank.quality.where((rank.violation == 0) & rank.quality.isfinite(), torch.nan)


class _Trial:
    """The solver on one batch. Masks over the raw coefficients say whose they are."""

    def __init__(self, solver: Unfolded, batch: Batch) -> None:
        self.solver, self.batch = solver, batch
        with torch.no_grad():
            self.problem, self.propagation = batch.as_seen(None)
            self.engine = solver.engine(self.problem, self.propagation)
        self.raw = raw_coefficients(self.engine.tactics, self.problem, self.propagation)
        first, refiner, policy = (each.base for each in self.engine.tactics.schedules[:3])
        index = torch.arange(self.raw.shape[2], device=self.raw.device)
        begin, end = (
            first.numel() + refiner.numel(),
            first.numel() + refiner.numel() + policy.numel(),
        )
        self.is_refiner = (index >= first.numel()) & (index < begin)
        self.is_policy = (index >= begin) & (index < end)
        self.is_search = self.is_policy & (index >= end - policy.shape[1])

    def rank(self, reached: Reached) -> Rank:
        """Of each layout, on the true channels."""
        batch = self.batch
        if batch.sees_truth:
            return reached.score.rank(self.problem)
        violation, quality = true_report(batch, reached.positions).score.rank(batch.problem)
        return Rank.of(batch.pooled(quality), violation.view(-1, batch.members).amax(1))

    def surrogates(self, slopes: Tensor) -> Tensor:
        return -(slopes * self.raw).sum((1, 2))

    @torch.no_grad()
    def smoothed_slopes(
        self,
        run: Run,
        varied: Tensor,
        noise: float,
        rng: np.random.Generator,
        floor: Rank | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Each channel is solved with c + noise e and c - noise e, for its own normal e.

        The mean of (the qualities' difference) e is proportional to the smoothed gradient in c.
        """
        draws = torch.zeros_like(self.raw)
        shape = *draws.shape[:2], int(varied.sum())
        draws[:, :, varied] = torch.from_numpy(rng.standard_normal(shape)).to(draws)
        runs = (run._replace(perturbation=size * draws) for size in (noise, -noise))
        ranks = [self.rank(self.engine.run(each)) for each in runs]
        up, down = ranks if floor is None else (x.where(x.beats(floor), floor) for x in ranks)
        qualities = torch.stack([_where_met(up), _where_met(down)])
        difference = qualities[0] - qualities[1]
        # Scenarios then count alike whatever their units, and no single channel takes over.
        typical = difference.abs().nanmean() + 1e-9 * qualities[0].abs().nanmean()
        weights = (difference / typical).nan_to_num(0).clamp(-_LARGEST_WEIGHT, _LARGEST_WEIGHT)
        verdict = up.beats(down).double() - down.beats(up).double()
        weights = weights.where(~difference.isnan(), _LARGEST_WEIGHT * verdict)
        return weights[:, None, None].to(draws) * draws, qualities.mean(0)

    def exact_slopes(self, run: Run) -> tuple[Tensor, Tensor]:
        """By backpropagation through the PyTorch layers, each channel's at no more than typical."""
        shift = torch.zeros_like(self.raw, requires_grad=True)
        engine = self.solver.engine(self.problem, self.propagation, "torch")
        quality = _where_met(self.rank(engine.run(run._replace(perturbation=shift))))
        if not quality.requires_grad:
            return torch.zeros_like(shift), quality
        total = quality.nansum()
        slopes = torch.autograd.grad(total, shift, materialize_grads=True)[0].nan_to_num(0, 0, 0)
        sizes = slopes.flatten(1).norm(dim=1)
        return slopes / (sizes.clamp_min(sizes.median()) + 1e-300)[:, None, None], quality.detach()
