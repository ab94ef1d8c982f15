"""One training run, from a problem to a checkpoint."""

import logging
import signal
import sys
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
from lightning.pytorch.plugins.environments import ClusterEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException

from unfold.channels.model import Channels
from unfold.errors import InputError, require_count, require_device, require_flag, warn
from unfold.files import digest, require_folder
from unfold.formats.files import save_channels
from unfold.knowledge.settings import Knowledge
from unfold.problems.base import Problem
from unfold.solvers.network.unfolded import Unfolded
from unfold.training.cluster import join
from unfold.training.module import ScheduleTraining
from unfold.training.progress import Progress
from unfold.training.scenarios import Sampler, Scenario, Scenarios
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
    knowledge: Knowledge | None = None,
    sampler: Sampler | None = None,
) -> Unfolded:
    """Train `solver`, by default a new one, without labels: on `channels`, or on synthetic ones.

    Writes `out`/model.ckpt, TensorBoard logs and, with `channels`, the held_out.npz that training
    never sees. The same seed gives the same weights, also if the run is interrupted and the call
    repeated. A finished run is replaced only with `overwrite`.

    The solver sees the channels through `knowledge`, and is rewarded on the true ones.
    `sampler(problem, count, seed)` takes the place of the built-in synthetic channels.
    """
    model = Unfolded() if solver is None else solver
    trainer, data = trainer or TrainerSettings(), data or DataSettings()
    seed, environment = require_count("seed", seed, 0), join(trainer)
    scenarios = Scenarios(problem, data, seed, channels, knowledge, sampler)
    scenarios.training(0)  # fail on bad settings before anything is written
    _try_out(model, scenarios.validation(8))
    folder, overwrite = Path(out).expanduser(), require_flag("overwrite", overwrite)
    config = _config(model, trainer, scenarios)
    progress = Progress(folder / "model.ckpt", model, problem, config, overwrite)
    rank_zero_only(_open_run)(folder, scenarios, progress.first_step)
    if trainer.max_steps == 0:
        rank_zero_only(progress.save)(0, None)
        return model
    module = ScheduleTraining(model, trainer, scenarios, progress)
    with _quiet_lightning():
        _fit(module, _loop(trainer, trainer.max_steps - progress.first_step, folder, environment))
    if module.skipped:
        count, first = len(module.skipped), module.skipped[0]
        warn(f"Skipped {count} scenarios that {problem.name} could not take, such as {first}")
    return model


def _try_out(model: Unfolded, scenario: Scenario) -> None:
    try:
        model.solve(scenario.problem, scenario.channels, knowledge=scenario.knowledge)
    except KeyError as error:
        raise InputError(
            f"{scenario.problem.name} asks for {error}, which these channels lack. Train on a "
            "channels.file that has it, or draw it in the problem's extras()."
        ) from error


def _config(model: Unfolded, trainer: TrainerSettings, scenarios: Scenarios) -> dict[str, Any]:
    """What a resumed run must share. A setting that format 1 lacks is None at its default."""
    problem, channels, known = scenarios.problem, scenarios.channels, scenarios.knowledge
    method = None if trainer.method == TrainerSettings.method else trainer.method
    drawn = scenarios.sampler and scenarios.validation(2).channels
    return {
        "problem": {"name": problem.name, **asdict(problem)},
        "seed": scenarios.seed,
        "trainer": {k: x for k, x in asdict(trainer).items() if k != "progress_bar"}
        | {"method": method},
        "data": asdict(scenarios.settings),
        "backend": model.backend,
        "channels": channels and digest(channels.tensors()),
        "sampler": drawn and digest(drawn.tensors()),
        "near_field": any(each and each.near_field for each in (channels, drawn)) or None,
        "knowledge": None if known == Knowledge() else repr(known),
        "estimate": known.csi.estimate and digest(known.csi.estimate.tensors()),
    }


def _fit(module: ScheduleTraining, loop: Trainer) -> None:
    progress, settings = module.progress, module.settings
    try:
        if progress.first_step == 0:
            loop.validate(module, verbose=False)
        if loop.received_sigterm:  # fit would forget it
            raise SIGTERMException
        loop.fit(module)
    except SIGTERMException:  # raised between two steps, and Lightning would exit with 0
        if module.step == settings.max_steps:
            return
        if loop.optimizers:
            rank_zero_only(progress.save)(module.step, loop.optimizers[0])
        print(
            f"error: Terminated after step {module.step} of {settings.max_steps}. The same "
            f"command with out={progress.path.parent} resumes the training.",
            file=sys.stderr,
        )
        raise SystemExit(128 + signal.SIGTERM) from None
    if loop.max_steps % min(settings.validate_every, loop.max_steps):
        loop.validate(module, verbose=False)


def _open_run(folder: Path, scenarios: Scenarios, first_step: int) -> None:
    require_folder(folder)
    if scenarios.held_out is not None:
        save_channels(folder / "held_out.npz", scenarios.held_out, overwrite=True)
    if first_step:
        print(f"Resuming {folder} after step {first_step}")


def _loop(
    settings: TrainerSettings, steps: int, folder: Path, environment: ClusterEnvironment | None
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
