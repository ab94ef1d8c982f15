"""The Lightning module of a solver: its losses, validation and what is logged."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.network.coefficients import COEFFICIENTS
from unfold.solvers.base import Solver
from unfold.solvers.penalty.classical import Classical
from unfold.solvers.unfolded import Unfolded
from unfold.training.gradients import decisions_loss, finish_loss, search_loss, surrogate_loss
from unfold.training.loop import ResumableTraining
from unfold.training.progress import Progress
from unfold.training.scenarios import Scenarios, TrainingScenario
from unfold.training.settings import TrainerSettings

_SLOW_ADAPTATION = 0.35  # of the learning rate


class ScheduleTraining(ResumableTraining):
    """Trains `solver` in place, from where `progress` stands."""

    def __init__(
        self, solver: Unfolded, settings: TrainerSettings, scenarios: Scenarios, progress: Progress
    ) -> None:
        super().__init__(settings, scenarios, progress)
        self.solver = solver
        self.classical_quality: Tensor | None = None
        self.first_quality: Tensor | None = None  # of the model that this training began with
        self.skipped: list[str] = []  # why, for each scenario that the problem could not take

    def transfer_batch_to_device(self, batch: Any, device: torch.device, index: int) -> Any:
        if isinstance(batch, list):
            return [self.transfer_batch_to_device(each, device, index) for each in batch]
        return replace(batch, channels=batch.channels.to(device))

    def training_step(self, batch: list[TrainingScenario], index: int) -> Tensor:
        total = self.zero_loss()
        for number, scenario in enumerate(batch):
            try:
                surrogate, loss = self._losses(scenario, with_finish=number == 0)
            except (InputError, RuntimeError, IndexError) as error:
                if scenario.is_given and not isinstance(error, torch.linalg.LinAlgError):
                    raise
                problem, cause = scenario.problem, str(error).splitlines()[0]
                self.skipped.append(f"{_sizes(problem)}: {cause}")
                continue
            total = total + surrogate
            if number == 0:  # the problem as given, whose loss is comparable between steps
                self.log_at({"train/loss": loss}, self.step + 1)
        return total / len(batch)

    def _losses(self, scenario: TrainingScenario, with_finish: bool) -> tuple[Tensor, Tensor]:
        noise, searched = self.settings.noise, self.scenarios.settings.refiner_channels
        with self.solver.threading(scenario.channels):
            of_sieve = decisions_loss(self.solver, scenario)
            if self.settings.parts == "sieve":
                return of_sieve, of_sieve.detach()
            surrogate, loss = surrogate_loss(self.solver, scenario, noise, self.settings.method)
            surrogate = surrogate + of_sieve
            if searched:
                surrogate = surrogate + search_loss(self.solver, scenario, noise, searched)
            if with_finish:  # it has few weights, and takes long
                surrogate = surrogate + finish_loss(self.solver, scenario, noise)
        return surrogate, loss

    def validation_step(self, batch: TrainingScenario, index: int) -> None:
        model, channels, _, _ = batch.problem.posed(batch.channels)
        view = self.solver.view(model, model.prepare(channels))
        quality = quality_of(self.solver, batch)
        if self.first_quality is not None:
            self.log_at({"val/gain_over_start": _mean(quality - self.first_quality)}, self.step)
        if self.scenarios.family.affords_classical:
            if self.classical_quality is None:
                self.classical_quality = quality_of(Classical(), batch)
            gain = _mean(quality - self.classical_quality)
            self.log_at({"val/gain_over_classical": gain}, self.step)
        logged, schedule = {"val/loss": -_mean(quality)}, self.solver.schedule
        values = schedule.values(schedule(view.model, view.chunk))
        for name, by_layer in zip(COEFFICIENTS, values.mean((0, 1)).T, strict=True):
            logged |= {f"schedule_{name}/layer_{k + 1}": x for k, x in enumerate(by_layer)}
        self.log_at(logged, self.step, in_bar=False)

    def weight_groups(self) -> list[dict[str, Any]]:
        """Reflexes have so many coefficients that adapting them at full rate follows the noise."""
        weights = dict(self.named_parameters())
        adapting = [x for x in weights if "base" not in x and not x.startswith("sieve.")]
        slow = [weights.pop(name) for name in adapting if self.solver.reflexes]
        rate = _SLOW_ADAPTATION * self.settings.learning_rate
        return [{"params": list(weights.values())}, *[{"params": slow, "lr": rate}] * bool(slow)]


def quality_of(solver: Solver, scenario: TrainingScenario) -> Tensor:
    """Of each channel's result."""
    solution = solver.solve(scenario.problem, scenario.channels, knowledge=scenario.knowledge)
    return scenario.problem.quality(solution.metric)


def _sizes(problem: Any) -> str:
    return f"{problem.num_rx} x {problem.num_tx}" if hasattr(problem, "num_rx") else repr(problem)


def _mean(values: Tensor) -> Tensor:
    return values[values.isfinite()].mean()
