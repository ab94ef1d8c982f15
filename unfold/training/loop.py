"""What every training shares: Lightning's loop, saving, resuming, and the log."""

import logging
import math
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import ClusterEnvironment
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor
from torch.utils.data import DataLoader

from unfold.errors import require_device
from unfold.files import require_folder
from unfold.formats.records import save_data
from unfold.model.parts import Source
from unfold.training.progress import HELD_OUT, Progress
from unfold.training.settings import TrainerSettings
from unfold.training.termination import TerminatedError, Termination


class ResumableTraining(LightningModule):
    """Adam along a cosine, from where `progress` stands.

    `scenarios` gives the batches, by `training(step, rank)` and `validation(count)`.
    """

    def __init__(self, settings: TrainerSettings, scenarios: Any, progress: Progress) -> None:
        super().__init__()
        self.settings, self.scenarios, self.progress = settings, scenarios, progress

    @property
    def step(self) -> int:
        """Steps done, those before an interruption included."""
        return self.progress.first_step + self.global_step

    def train_dataloader(self) -> DataLoader[Any]:
        steps = range(self.progress.first_step, self.settings.max_steps)
        return _loader(steps, lambda step: self.scenarios.training(step, self.global_rank))

    def val_dataloader(self) -> DataLoader[Any]:
        return _loader([self.settings.validation_channels], self.scenarios.validation)

    def on_train_batch_end(self, outputs: Any, batch: Any, index: int) -> None:
        last = self.step == self.settings.max_steps
        if self.trainer.is_global_zero and (last or self.step % self.settings.validate_every == 0):
            self.progress.save(self.step, None if last else self.trainer.optimizers[0])

    def zero_loss(self) -> Tensor:
        """In which every weight takes part, since DDP waits for each one's gradient."""
        return 0 * torch.cat([each.flatten() for each in self.parameters()]).sum()

    def log_at(self, values: dict[str, Tensor], step: int, in_bar: bool = True) -> None:
        """At the run's own step, since Lightning's count begins anew after an interruption."""
        if in_bar:
            self.log_dict(
                values, prog_bar=True, logger=False, on_epoch=False, on_step=True, batch_size=1
            )
        if self.logger is not None:
            self.logger.log_metrics({name: float(x) for name, x in values.items()}, step)

    def weight_groups(self) -> list[dict[str, Any]]:
        """As Adam takes them."""
        return [{"params": list(self.parameters())}]

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.Adam(self.weight_groups(), self.settings.learning_rate)
        self.progress.restore(optimiser)

        def cosine(done: int) -> float:
            angle = math.pi * (self.progress.first_step + done) / self.settings.max_steps
            return (1 + math.cos(angle)) / 2

        decay = torch.optim.lr_scheduler.LambdaLR(optimiser, cosine)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": decay, "interval": "step"}}


def _loader(items: Any, make: Any) -> DataLoader[Any]:
    return DataLoader(items, batch_size=None, collate_fn=make)


def run_training(
    module: ResumableTraining, environment: ClusterEnvironment | None, record: str | None
) -> None:
    """The steps that are left. The text `record` is saved with the finished model."""
    progress, settings = module.progress, module.settings
    rank_zero_only(_open_run)(progress, module.scenarios.held_out)
    if settings.max_steps == 0:
        rank_zero_only(progress.save)(0, None)
        rank_zero_only(progress.finish)(record)
        return
    termination = Termination(lambda: progress.save(module.step, module.trainer.optimizers[0]))
    steps = settings.max_steps - progress.first_step
    with _quiet_lightning():
        loop = _loop(settings, steps, progress.folder, environment, termination)
        with termination.listening(loop):
            _fit(module, loop, termination, record)


def _fit(
    module: ResumableTraining, loop: Trainer, termination: Termination, record: str | None
) -> None:
    progress, settings = module.progress, module.settings
    try:
        if progress.first_step == 0:
            loop.validate(module, verbose=False)
        loop.fit(module)
    except TerminatedError:
        _exit_terminated(
            f"step {module.step} of {settings.max_steps}. The same command with "
            f"out={progress.folder} resumes the training."
        )
    rank_zero_only(progress.finish)(record)
    is_validated = loop.max_steps % min(settings.validate_every, loop.max_steps) == 0
    if not is_validated and not termination.is_agreed(loop):
        loop.validate(module, verbose=False)
    if termination.is_agreed(loop):
        _exit_terminated(f"the last step. {progress.folder} holds the finished model.")


def _exit_terminated(when: str) -> NoReturn:
    rank_zero_only(print)(f"error: Terminated after {when}", file=sys.stderr)
    raise SystemExit(128 + signal.SIGTERM) from None


def _open_run(progress: Progress, held_out: Source | None) -> None:
    require_folder(progress.folder)
    progress.begin()
    if held_out is not None:
        save_data(progress.path.with_name(HELD_OUT), held_out)
    if progress.first_step:
        print(f"Resuming {progress.folder} after step {progress.first_step}")


def _loop(
    settings: TrainerSettings,
    steps: int,
    folder: Path,
    environment: ClusterEnvironment | None,
    termination: Termination,
) -> Trainer:
    return Trainer(
        accelerator=require_device("trainer.accelerator", settings.accelerator),
        devices=settings.devices,
        num_nodes=settings.num_nodes,
        strategy="ddp" if settings.devices * settings.num_nodes > 1 else "auto",
        plugins=environment,
        use_distributed_sampler=False,  # each rank draws channels of its own
        max_steps=steps,
        val_check_interval=min(settings.validate_every, steps),
        logger=TensorBoardLogger(folder, "tensorboard", default_hp_metric=False),
        log_every_n_steps=1,
        callbacks=[termination, *[TQDMProgressBar(refresh_rate=10)] * settings.progress_bar],
        enable_progress_bar=settings.progress_bar,
        enable_checkpointing=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
        inference_mode=False,  # a user's objective is differentiated inside the solver
    )


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide advice on accelerators, loader workers and samplers, which does not apply here."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    advice = "(?s).*(many workers|LeafSpec|available but not used|DistributedSampler|srun).*"
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", advice)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
