"""One training run, from a problem to a checkpoint."""

from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

from lightning.pytorch.utilities import rank_zero_only

from unfold.errors import InputError, require_count, require_flag, warn
from unfold.files import digest
from unfold.knowledge.settings import Knowledge
from unfold.model.parts import Source
from unfold.model.task import require_task
from unfold.solvers.checkpoint import model_to_train
from unfold.solvers.unfolded import Unfolded
from unfold.statistics import mean_and_interval
from unfold.training.cluster import join
from unfold.training.loop import run_training
from unfold.training.module import ScheduleTraining, quality_of
from unfold.training.progress import CODE_VALUES, SolverProgress, code_values
from unfold.training.scenarios import Sampler, Scenarios, TrainingScenario
from unfold.training.settings import FINE_TUNING, DataSettings, TrainerSettings


def train(
    problem: Any,
    out: str | PathLike[str],
    *,
    solver: Unfolded | None = None,
    seed: int = 0,
    trainer: TrainerSettings | None = None,
    data: DataSettings | None = None,
    channels: Source | None = None,
    overwrite: bool = False,
    knowledge: Knowledge | None = None,
    sampler: Sampler | None = None,
    record: str | None = None,
) -> Unfolded:
    """Train `solver` without labels: on `channels`, or on synthetic ones.

    By default a problem gets a new model, and a system fine-tunes the general one. The paired gain
    over the start on held-out channels is printed, and a loss gets a warning.

    Writes `out`/model.ckpt, TensorBoard logs and, with `channels`, the held_out.npz that training
    never sees. The same seed gives the same weights, also if the run is interrupted and the call
    repeated. A finished run is replaced only with `overwrite`, and only once the new one is
    complete. The text `record` is saved with the model, as train.yaml.

    The solver sees the channels through `knowledge`, and is rewarded on the true ones.
    `sampler(problem, count, seed)` takes the place of the built-in synthetic channels.
    """
    require_task(problem)
    model = solver or model_to_train(problem)
    usual: Any = FINE_TUNING if model.has_free_depth else {"trainer": {}, "data": {}}
    trainer = trainer or TrainerSettings(**usual["trainer"])
    data = data or DataSettings(**usual["data"])
    seed, environment = require_count("seed", seed, 0), join(trainer)
    scenarios = Scenarios(problem, data, seed, channels, knowledge, sampler)
    scenarios.training(0)  # fail on bad settings before anything is written
    held_out = scenarios.validation(trainer.validation_channels)
    first_quality = quality_of(model, held_out)
    _warn_if_futile(model, held_out)
    if trainer.parts == "sieve":
        _require_sieve(model, [held_out, *scenarios.training(0)])
    folder, overwrite = Path(out).expanduser(), require_flag("overwrite", overwrite)
    config = _config(model, trainer, scenarios)
    config[CODE_VALUES] = code_values(problem, held_out.channels)
    progress = SolverProgress(folder, model, problem, config, overwrite)
    module = ScheduleTraining(model, trainer, scenarios, progress)
    module.first_quality = first_quality
    run_training(module, environment, record)
    if trainer.max_steps == 0:
        return model
    if module.skipped:
        count, first = len(module.skipped), module.skipped[0]
        warn(f"Skipped {count} scenarios that {problem.name} could not take, such as {first}")
    rank_zero_only(_report_gain)(model, held_out, first_quality)
    return model


def _warn_if_futile(model: Unfolded, scenario: TrainingScenario) -> None:
    problem = scenario.problem.posed(scenario.channels).model
    if problem.decisions() == [*problem.moving]:
        warn(
            "Training changes little or nothing here: with decisions alone, a try is simply "
            "valued. Use the usual model, and raise effort for better results."
        )
    elif model.places and all(problem.domain_of(name).is_all_sites() for name in problem.moving):
        warn(
            "Training changes nothing here: on so few ports the hand-set placement sees them all, "
            "and no learned step is taken. Use the usual model, and raise effort for better "
            "layouts."
        )


def _require_sieve(model: Unfolded, scenarios: list[TrainingScenario]) -> None:
    has_decisions = any(x.problem.posed(x.channels).model.decisions() for x in scenarios)
    if model.sieve is None or not has_decisions:
        raise InputError(
            "trainer.parts=sieve needs a system with decisions, and a model that has a sieve. "
            "Leave it out, or set upgrade=true for an older model."
        )


def _report_gain(model: Unfolded, held_out: TrainingScenario, first_quality: Any) -> None:
    gains = quality_of(model, held_out) - first_quality
    gains = gains[gains.isfinite()]
    if len(gains) < 2:
        return
    gain, interval = mean_and_interval(gains)
    figures = f"{gain:+.3g} +- {interval:.2g} on {len(gains)} held-out channels"
    print(f"Gain in quality over the model at the start: {figures}")
    if gain < 0:
        warn(
            f"The trained model is worse than its start: {figures}. Keep the earlier one, or lower "
            "trainer.learning_rate."
        )


def _config(model: Unfolded, trainer: TrainerSettings, scenarios: Scenarios) -> dict[str, Any]:
    """What a resumed run must share. A setting that format 1 lacks is None at its default."""
    problem, channels, known = scenarios.problem, scenarios.channels, scenarios.knowledge
    later = {name: getattr(trainer, name) for name in ("method", "parts")}
    later = {k: None if x == getattr(TrainerSettings, k) else x for k, x in later.items()}
    drawn = scenarios.sampler and scenarios.validation(2).channels
    return {
        "problem": {"name": problem.name, **asdict(problem)},
        "seed": scenarios.seed,
        "trainer": {k: x for k, x in asdict(trainer).items() if k != "progress_bar"} | later,
        "data": {k: x for k, x in asdict(scenarios.settings).items() if k != "moves"},
        "backend": model.backend,
        "channels": channels and digest(channels.tensors()),
        "sampler": drawn and digest(drawn.tensors()),
        "near_field": any(
            x.near_field for each in (channels, drawn) if each for x in each.links().values()
        )
        or None,
        "knowledge": None if known == Knowledge() else repr(known),
        "estimate": known.csi.estimate and digest(known.csi.estimate.tensors()),
    }
