"""The Lightning module: the optimiser, validation and what is logged."""

import math
from dataclasses import replace
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor
from torch.utils.data import DataLoader

from unfold.errors import InputError
from unfold.network.coefficients import COEFFICIENTS
from unfold.solvers.base import Solver
from unfold.solvers.penalty.classical import Classical
from unfold.solvers.unfolded import Unfolded
from unfold.training.gradients import decisions_loss, finish_loss, search_loss, surrogate_loss
from unfold.training.progress import Progress
from unfold.training.scenarios import Scenarios, TrainingScenario
from unfold.training.settings import TrainerSettings

_SLOW_ADAPTATION = 0.35  # of the learning rate


class ScheduleTraining(LightningModule):
    """Trains `solver` in place, from where `progress` stands."""

    def __init__(
        self, solver: Unfolded, settings: TrainerSettings, scenarios: Scenarios, progress: Progress
    ) -> None:
        super().__init__()
        self.solver, self.settings = solver, settings
        self.scenarios, self.progress = scenarios, progress
        self.classical_quality: Tensor | None = None
        self.first_quality: Tensor | None = None  # of the model that this training began with
        self.skipped: list[str] = []  # why, for each scenario that the problem could not take

    @property
    def step(self) -> int:
        """Steps done, those before an interruption included."""
        return self.progress.first_step + self.global_step

    def train_dataloader(self) -> DataLoader[Any]:
        steps = range(self.progress.first_step, self.settings.max_steps)
        return _loader(steps, lambda step: self.scenarios.training(step, self.global_rank))

    def val_dataloader(self) -> DataLoader[Any]:
        return _loader([self.settings.validation_channels], self.scenarios.validation)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, index: int) -> Any:
        if isinstance(batch, list):
            return [self.transfer_batch_to_device(each, device, index) for each in batch]
        return replace(batch, channels=batch.channels.to(device))

    def training_step(self, batch: list[TrainingScenario], index: int) -> Tensor:
        # Every weight takes part, since DDP waits for each one's gradient.
        total = 0 * torch.cat([each.flatten() for each in self.parameters()]).sum()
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
                self._log({"train/loss": loss}, self.step + 1)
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

    def on_train_batch_end(self, outputs: Any, batch: Any, index: int) -> None:
        last = self.step == self.settings.max_steps
        if self.trainer.is_global_zero and (last or self.step % self.settings.validate_every == 0):
            self.progress.save(self.step, None if last else self.trainer.optimizers[0])

    def validation_step(self, batch: TrainingScenario, index: int) -> None:
        model, channels, _, _ = batch.problem.posed(batch.channels)
        view = self.solver.view(model, model.prepare(channels))
        quality = quality_of(self.solver, batch)
        if self.first_quality is not None:
            self._log({"val/gain_over_start": _mean(quality - self.first_quality)}, self.step)
        if self.scenarios.family.affords_classical:
            if self.classical_quality is None:
                self.classical_quality = quality_of(Classical(), batch)
            gain = _mean(quality - self.classical_quality)
            self._log({"val/gain_over_classical": gain}, self.step)
        logged, schedule = {"val/loss": -_mean(quality)}, self.solver.schedule
        values = schedule.values(schedule(view.model, view.chunk))
        for name, by_layer in zip(COEFFICIENTS, values.mean((0, 1)).T, strict=True):
            logged |= {f"schedule_{name}/layer_{k + 1}": x for k, x in enumerate(by_layer)}
        self._log(logged, self.step, in_bar=False)

    def _log(self, values: dict[str, Tensor], step: int, in_bar: bool = True) -> None:
        """At the run's own step, since Lightning's count begins anew after an interruption."""
        if in_bar:
            self.log_dict(values, prog_bar=True, logger=False, on_epoch=False, on_step=True)
        if self.logger is not None:
            self.logger.log_metrics({name: float(x) for name, x in values.items()}, step)

    def _groups(self) -> list[dict[str, Any]]:
        """Reflexes have so many coefficients that adapting them at full rate follows the noise."""
        weights = dict(self.named_parameters())
        adapting = [x for x in weights if "base" not in x and not x.startswith("sieve.")]
        slow = [weights.pop(name) for name in adapting if self.solver.reflexes]
        rate = _SLOW_ADAPTATION * self.settings.learning_rate
        return [{"params": list(weights.values())}, *[{"params": slow, "lr": rate}] * bool(slow)]

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.Adam(self._groups(), self.settings.learning_rate)
        self.progress.restore(optimiser)

        def cosine(done: int) -> float:
            angle = math.pi * (self.progress.first_step + done) / self.settings.max_steps
            return (1 + math.cos(angle)) / 2

        decay = torch.optim.lr_scheduler.LambdaLR(optimiser, cosine)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": decay, "interval": "step"}}


def quality_of(solver: Solver, scenario: TrainingScenario) -> Tensor:
    """Of each channel's result."""
    solution = solver.solve(scenario.problem, scenario.channels, knowledge=scenario.knowledge)
    return scenario.problem.quality(solution.metric)


def _sizes(problem: Any) -> str:
    return f"{problem.num_rx} x {problem.num_tx}" if hasattr(problem, "num_rx") else repr(problem)


def _mean(values: Tensor) -> Tensor:
    return values[values.isfinite()].mean()


def _loader(items: Any, make: Any) -> DataLoader[Any]:
    return DataLoader(items, batch_size=None, collate_fn=make)
