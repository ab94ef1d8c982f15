"""One training run, from a problem to a checkpoint."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities import rank_zero_only

from unfold.channels.model import Channels
from unfold.errors import require_count, require_device, require_flag
from unfold.files import digest, require_folder
from unfold.formats.files import save_channels
from unfold.problems.base import Problem
from unfold.solvers.network.unfolded import Unfolded
from unfold.training.module import ScheduleTraining
from unfold.training.progress import Progress
from unfold.training.scenarios import Scenarios
from unfold.training.settings import DataSettings, TrainerSettings


def train(
    problem: Problem,
    out: str | PathLike[str],
    *,
    solver: Unfolded | None = None,
    seed: int = 0,
    trainer: TrainerSettings | None = None,
    data: DataSettings | None = None,
    channels: Channels | None = None,
    overwrite: bool = False,
) -> Unfolded:
    """Train `solver`, by default a new one, without labels: on `channels`, or on synthetic ones.

    Writes `out`/model.ckpt, TensorBoard logs and, with `channels`, the held_out.npz that training
    never sees. The same seed gives the same weights, also if the run is interrupted and the call
    repeated. A finished run is replaced only with `overwrite`.
    """
    model = Unfolded() if solver is None else solver
    trainer, data = trainer or TrainerSettings(), data or DataSettings()
    scenarios = Scenarios(problem, data, require_count("seed", seed, 0), channels)
    for scenario in scenarios.training(0):  # fail on bad settings before anything is written
        model.solve(scenario.problem, scenario.channels[0])
    config: dict[str, Any] = {
        "problem": {"name": problem.name, **asdict(problem)},
        "seed": seed,
        "trainer": {key: x for key, x in asdict(trainer).items() if key != "progress_bar"},
        "data": asdict(data),
        "backend": model.backend,
        "first_weights": digest(model.state_dict().values()),
        "channels": None if channels is None else digest(channels.tensors()),
    }
    folder, overwrite = Path(out).expanduser(), require_flag("overwrite", overwrite)
    progress = Progress(folder / "model.ckpt", model, problem, config, overwrite)
    rank_zero_only(_open_run)(folder, scenarios, progress.first_step)
    if trainer.max_steps == 0:
        rank_zero_only(progress.save)(0, None)
        return model
    module = ScheduleTraining(model, trainer, scenarios, progress)
    with _quiet_lightning():
        remaining = trainer.max_steps - progress.first_step
        loop = _loop(trainer, remaining, folder, bool(data.refiner_channels))
        if progress.first_step == 0:
            loop.validate(module, verbose=False)
        loop.fit(module)
        if remaining % min(trainer.validate_every, remaining):
            loop.validate(module, verbose=False)
    return model


def _open_run(folder: Path, scenarios: Scenarios, first_step: int) -> None:
    require_folder(folder)
    if scenarios.held_out is not None:
        save_channels(folder / "held_out.npz", scenarios.held_out, overwrite=True)
    if first_step:
        print(f"Resuming {folder} after step {first_step}")


def _loop(settings: TrainerSettings, steps: int, folder: Path, trains_all: bool) -> Trainer:
    ddp = "ddp" if trains_all else "ddp_find_unused_parameters_true"
    return Trainer(
        accelerator=require_device("trainer.accelerator", settings.accelerator),
        devices=settings.devices,
        num_nodes=settings.num_nodes,
        strategy=ddp if settings.devices * settings.num_nodes > 1 else "auto",
        # A requeued job resumes from model.ckpt, and needs no checkpoint of Lightning's.
        plugins=[SLURMEnvironment(auto_requeue=False)] if SLURMEnvironment.detect() else None,
        use_distributed_sampler=False,  # each rank draws channels of its own
        max_steps=steps,
        val_check_interval=min(settings.validate_every, steps),
        logger=TensorBoardLogger(folder, "tensorboard", default_hp_metric=False),
        log_every_n_steps=1,
        callbacks=[TQDMProgressBar(refresh_rate=10)] if settings.progress_bar else [],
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
    advice = "(?s).*(many workers|LeafSpec|available but not used|DistributedSampler).*"
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", advice)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
