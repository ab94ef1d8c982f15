"""Training of the unfolded estimator, on the error of its field over the region."""

import warnings
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor

from unfold.errors import InputError, require_count, require_flag, warn
from unfold.files import digest, plain
from unfold.knowledge.radio import nmse, require_audible
from unfold.knowledge.settings import CSI
from unfold.model.parts import Source
from unfold.model.task import posed, require_task
from unfold.pilots.checkpoint import load_estimator, save_estimator
from unfold.pilots.ends import require_measurable
from unfold.pilots.estimators import Estimator, estimator_for, paths_of
from unfold.pilots.network import UnfoldedEstimator
from unfold.training.cluster import join
from unfold.training.examples import Example, Examples
from unfold.training.loop import ResumableTraining, run_training
from unfold.training.progress import Progress
from unfold.training.scenarios import Sampler
from unfold.training.settings import ESTIMATOR, DataSettings, TrainerSettings

_GOOD_ENOUGH = 1e-4  # an NMSE below which a further gain counts little
_LONGEST_GRADIENT = 0.5  # a wave that jumps to another peak can make it huge
_USED_OF_CSI = ("moves", "pilot_snr_db", "phase_error_deg", "position_error", "seed")


def train_estimator(
    problem: Any,
    out: str | PathLike[str],
    *,
    checkpoint: str | PathLike[str] | None = None,
    seed: int = 0,
    trainer: TrainerSettings | None = None,
    data: DataSettings | None = None,
    channels: Source | None = None,
    overwrite: bool = False,
    csi: CSI | None = None,
    sampler: Sampler | None = None,
    record: str | None = None,
) -> Path:
    """Train an estimator for the pilots that `csi` describes, and return its checkpoint's path.

    It goes on from `checkpoint`: by default the shipped model, or "untrained". The loss is the
    logarithm of the field's NMSE over the regions of `problem`. The other arguments, the files
    and resuming are those of `train`. The held-out NMSE is printed beside that of "nomp".
    """
    require_task(problem)
    trainer = trainer or TrainerSettings(**ESTIMATOR["trainer"])
    data, csi = data or DataSettings(**ESTIMATOR["data"]), csi or CSI(kind="pilots")
    _require_used(trainer, data, csi, is_drawn=channels is None and sampler is None)
    network, seed = load_estimator(checkpoint), require_count("seed", seed, 0)
    environment = join(trainer)
    examples = Examples(problem, data, seed, csi, channels, sampler)
    model, source, _, _ = posed(problem, examples.held_out_channels(trainer.validation_channels))
    require_measurable(model, source)
    require_audible(source, csi)
    held_out = examples.validation(trainer.validation_channels)
    before = {
        "start": _nmse_db(network, held_out),
        "nomp": _nmse_db(estimator_for("nomp"), held_out),
    }
    config = {
        "problem": {"name": problem.name, **asdict(problem)},
        "seed": seed,
        "trainer": {k: x for k, x in asdict(trainer).items() if k != "progress_bar"},
        "data": asdict(data),
        "csi": {key: getattr(csi, key) for key in _USED_OF_CSI},
        "channels": digest(
            (source if channels is None else posed(problem, channels).source).tensors()
        ),
    }
    folder = Path(out).expanduser()
    progress = _EstimatorProgress(folder, network, config, require_flag("overwrite", overwrite))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A link has only")  # few pilots are trained on too
        run_training(
            EstimatorTraining(network, trainer, examples, progress, before), environment, record
        )
        if trainer.max_steps:
            rank_zero_only(_report)(_nmse_db(network, held_out), before)
    return folder / "model.ckpt"


def _require_used(trainer: TrainerSettings, data: DataSettings, csi: CSI, is_drawn: bool) -> None:
    if not isinstance(csi, CSI) or not csi.has_pilots:
        raise InputError("An estimator is trained on pilots. Set csi.kind=pilots.")
    of_data = ["refiner_channels", "users"]
    of_data += ["side", "antennas", "paths"] * (not is_drawn or not data.varied_scenarios)
    of_data += ["moves", "snr_db"] * (not data.varied_scenarios)
    unused: dict[str, tuple[Any, list[Any], Any]] = {
        "csi": (csi, [CSI(kind="pilots")], [key for key in vars(csi) if key not in _USED_OF_CSI]),
        "trainer": (trainer, [TrainerSettings()], ["noise", "method", "parts"]),
        "data": (data, [DataSettings(), DataSettings(**ESTIMATOR["data"])], of_data),
    }
    for group, (given, defaults, keys) in unused.items():
        for key in keys:
            if all(plain(getattr(given, key)) != plain(getattr(x, key)) for x in defaults):
                raise InputError(
                    f"{group}.{key} has no effect on this estimator's training. Drop it."
                )


def _nmse(estimator: Estimator, example: Example) -> Tensor:
    return nmse(paths_of(example.pilots, estimator), example.truth, example.channels).nanmean()


@torch.no_grad()
def _nmse_db(estimator: Estimator, examples: list[Example]) -> Tensor:
    return 10 * torch.stack([_nmse(estimator, each) for each in examples]).mean().log10()


def _report(trained: Tensor, before: dict[str, Tensor]) -> None:
    print(
        f"NMSE on held-out channels: {trained:.2f} dB. The model at the start had "
        f"{before['start']:.2f} dB, and nomp has {before['nomp']:.2f} dB."
    )
    if trained > before["start"]:
        warn("The trained model is worse than its start on these channels. Keep the earlier one.")


class _EstimatorProgress(Progress):
    def __init__(
        self, folder: Path, network: UnfoldedEstimator, config: Any, overwrite: bool
    ) -> None:
        self.network = network
        super().__init__(folder, network, config, overwrite)

    def _write(self, step: int, moments: dict[int, Any] | None) -> None:
        save_estimator(self.path, self.network, self.config, step, moments)

    def _take_weights(self, contents: dict[str, Any]) -> None:
        trained = load_estimator(self.path)
        self._require_same(contents.get("config"), self.config)
        self.network.load_state_dict(trained.state_dict())


class EstimatorTraining(ResumableTraining):
    """Trains `network` in place. `before` has the held-out NMSE of others, in dB."""

    def __init__(
        self,
        network: UnfoldedEstimator,
        settings: TrainerSettings,
        examples: Examples,
        progress: Progress,
        before: dict[str, Tensor],
    ) -> None:
        super().__init__(settings, examples, progress)
        self.network, self.before = network, before

    def transfer_batch_to_device(self, batch: Any, device: torch.device, index: int) -> Any:
        return [example.to(device) for example in batch]

    def training_step(self, batch: list[Example], index: int) -> Tensor:
        losses = [(_nmse(self.network, each) + _GOOD_ENOUGH).log() for each in batch]
        loss = torch.stack(losses).mean()
        self.log_at({"train/loss": loss.detach()}, self.step + 1)
        return loss + self.zero_loss()

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        for weight in self.parameters():
            if weight.grad is not None:
                weight.grad.nan_to_num_(0, 0, 0)
        torch.nn.utils.clip_grad_norm_(self.parameters(), _LONGEST_GRADIENT)

    def validation_step(self, batch: list[Example], index: int) -> None:
        nmse_db = _nmse_db(self.network, batch)
        gains = {f"val/gain_over_{name}_db": x - nmse_db for name, x in self.before.items()}
        self.log_at({"val/nmse_db": nmse_db, **gains}, self.step)
