"""The training gradient in each channel's raw coefficients: by evolution strategies, or exact.

Placement and the projection make the result jump, so the exact derivative says little about the
mean. Antithetic evolution strategies give a smoothed one from forward passes alone: training then
runs on the compiled path, and a user's update of X need not be differentiable.
"""

import numpy as np
import torch
from torch import Tensor

from unfold.knowledge.batches import batches
from unfold.knowledge.settings import Knowledge
from unfold.model.memory import room_for
from unfold.network.coefficients import POLICY, REFINER
from unfold.network.plan import Run, Stage
from unfold.solvers.finishing import FinishSettings, finishing_costs
from unfold.solvers.search import KICK, NOISE
from unfold.solvers.unfolded import Unfolded
from unfold.tensors import concatenate
from unfold.training.scenarios import TrainingScenario
from unfold.training.sieve import sieve_loss
from unfold.training.trial import Trial

_FINISHED_CHANNELS, _SIFTED_CHANNELS = 8, 64
_FINISH_NOISE = 4.0  # times the network's: the finish hardly feels a small change
_USUAL_COST = 0.01  # of `finishing_costs`: larger differences count no more than this one


def surrogate_loss(
    solver: Unfolded, scenario: TrainingScenario, noise: float, method: str = "evolution"
) -> tuple[Tensor, Tensor]:
    """A scalar whose gradient estimates that of the loss, and the loss: minus the mean quality."""
    rng, results = np.random.default_rng(scenario.seed), []
    for trial in _trials(solver, scenario):
        run = trial.first_pass()
        varied = ~trial.mask(POLICY, trial.search_row) | solver.has_free_depth
        if method == "backprop":  # placement is piecewise constant, and has no exact gradient
            slopes, quality = trial.exact_slopes(run)
            draws = trial.normal(varied & trial.mask(POLICY), rng)
            slopes = slopes + trial.smoothed_slopes(run, draws, noise)[0]
        else:
            slopes, quality = trial.smoothed_slopes(run, trial.normal(varied, rng), noise)
        results.append((trial.surrogates(slopes), quality))
    surrogates, quality = (torch.cat(each) for each in zip(*results, strict=True))
    return surrogates.mean(), -quality.nanmean()


def search_loss(solver: Unfolded, scenario: TrainingScenario, noise: float, count: int) -> Tensor:
    """The same scalar for a round of the search, on the first `count` channels.

    A placement policy is rewarded only for what it adds to the parent, as the search does.
    """
    rng, surrogates = np.random.default_rng([scenario.seed, 1]), []
    for trial in _trials(solver, scenario.first(count)):
        with torch.no_grad():
            parent = trial.engine.run(trial.first_pass())
        run = Run([Stage(policy_row=trial.search_row, kick=KICK, noise=NOISE)], parent.positions)
        run = trial.engine.with_draws(run, scenario.seed)
        varied, floor = trial.mask(POLICY, trial.search_row), None
        if solver.placements > 1:
            floor = trial.rank(parent)
        else:
            varied |= trial.mask(REFINER)
        slopes = trial.smoothed_slopes(run, trial.normal(varied, rng), noise, floor)[0]
        surrogates.append(trial.surrogates(slopes))
    return torch.cat(surrogates).mean()


def finish_loss(solver: Unfolded, scenario: TrainingScenario, noise: float) -> Tensor:
    """The same scalar for the finishing layer's schedule, on a few channels.

    It is rewarded for the optimum that it reaches, and a little for each iteration that it spares.
    """
    rng, schedule = np.random.default_rng([scenario.seed, 2]), solver.finish_schedule
    total = torch.zeros((), dtype=torch.float64)
    if schedule is None or scenario.knowledge != Knowledge():
        return total
    for trial in _trials(solver, scenario.first(_FINISHED_CHANNELS)):
        model, chunk = trial.view.users_model, trial.view.users_chunk
        if not solver.finishes(model):
            continue
        raw = schedule(model, chunk)[:, :, 0].mean(1)
        draws = torch.from_numpy(rng.standard_normal(raw.shape)).to(raw)
        with torch.no_grad():
            start = trial.view.outward(trial.engine.run(trial.first_pass()).positions)
            both = schedule.values(
                torch.cat([raw + _FINISH_NOISE * noise * x for x in (draws, -draws)])
            )
            twice = chunk.select(torch.arange(len(chunk), device=chunk.device).repeat(2))
            settings = FinishSettings(solver.backend, both.to(chunk.device))
            up, down = finishing_costs(model, twice, concatenate([start, start]), settings).chunk(2)
        weights = (up - down).nan_to_num(0).div(_USUAL_COST).clamp(-1, 1)
        total = total + (weights.to(raw)[:, None] * draws * raw).sum(1).mean().cpu()
    return total


def decisions_loss(solver: Unfolded, scenario: TrainingScenario) -> Tensor:
    """The sieve's loss, on a few channels. It is 0 for a model that has no use for a sieve."""
    rng, total = np.random.default_rng([scenario.seed, 3]), torch.zeros((), dtype=torch.float64)
    if not scenario.problem.posed(scenario.channels).model.decisions():
        return total
    losses = (sieve_loss(trial, rng) for trial in _trials(solver, scenario.first(_SIFTED_CHANNELS)))
    return sum((each for each in losses if each is not None), total)


def _trials(solver: Unfolded, scenario: TrainingScenario) -> list[Trial]:
    model, channels, _, _ = scenario.problem.posed(scenario.channels)
    room = room_for(model, channels)
    return [Trial(solver, x) for x in batches(model, channels, scenario.knowledge, room, 1)]
