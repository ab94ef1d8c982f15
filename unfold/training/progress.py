"""How far the run in a folder has come. Its model.ckpt is the only record, so it is never torn."""

from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.optim import Optimizer

from unfold.errors import InputError
from unfold.files import digest, first_difference, plain, write_text
from unfold.formats.checkpoints import DamagedError, read_checkpoint
from unfold.model.members import field_defaults
from unfold.model.parts import Source
from unfold.model.samples import values_near_start
from unfold.model.task import Task
from unfold.network.architecture import GENERAL, REFORMULATING
from unfold.replacement import OVERWRITE_ADVICE, discard, swap_in
from unfold.solvers.checkpoint import load_solver, save_checkpoint
from unfold.solvers.unfolded import Unfolded

MODEL, HELD_OUT, SETTINGS = "model.ckpt", "held_out.npz", "train.yaml"
CODE_VALUES = "code_values"  # the key of a config that has `code_values`
_STAGING, _TRIED_CHANNELS = ".partial-training", 4


@torch.no_grad()
def code_values(problem: Task, channels: Source) -> list[list[float]]:
    """The objective, quality and constraints on a few channels, in which an edit shows."""
    model, data, _, _ = problem.posed(channels[:_TRIED_CHANNELS])
    link = model.reader.propagate(data).at(values_near_start(model, len(data), data.device)).args
    try:
        objective, metric, constraints = model.user_scores(link, model.resources.update(link, None))
    except torch.linalg.LinAlgError:
        return []
    parts = objective, model.task.quality(metric), constraints
    return [x.nan_to_num(0, 0, 0).flatten().tolist() for x in parts]


def _are_close(old: list[list[float]], new: list[list[float]]) -> bool:
    """Each part to 1e-5 of its largest value."""
    return list(map(len, old)) == list(map(len, new)) and all(
        np.allclose(x, y, rtol=0, atol=1e-5 * np.abs(x).max(initial=0))
        for x, y in zip(old, new, strict=True)
    )


class Progress(ABC):
    """Puts an interrupted run's weights into `network`, if `config` is the same as it was.

    A run that overwrites another works in a staging folder, and resumes there, until `finish`.
    """

    def __init__(self, folder: Path, network: nn.Module, config: Any, overwrite: bool) -> None:
        self.folder, self.config = folder, plain(config)
        self.config["first_weights"] = digest(network.state_dict().values())
        self.path, self.first_step = folder / MODEL, 0
        self._moments: dict[int, Any] = {}
        if not self.path.exists():
            return
        try:
            self._resume()
        except InputError:
            if not overwrite:
                raise
            self.path = folder / _STAGING / MODEL
            with suppress(InputError):
                self._resume()

    def begin(self) -> None:
        """Drop what an abandoned run has staged."""
        if not self.first_step:
            discard(self.folder / _STAGING)

    def finish(self, record: str | None) -> None:
        """After the last `save`. `record` is the text of the command's settings."""
        if record is not None:
            write_text(self.path.with_name(SETTINGS), record)
        if self.path.parent != self.folder:
            files = (self.folder / name for name in (MODEL, HELD_OUT, SETTINGS))
            swap_in(self.path.parent, [path for path in files if path.is_file()], [MODEL])

    def _resume(self) -> None:
        fix = OVERWRITE_ADVICE
        try:
            contents = read_checkpoint(self.path)
        except DamagedError:
            raise InputError(f"{self.path} is damaged, so its run cannot resume. {fix}") from None
        if "optimizer" not in contents:
            raise InputError(f"{self.path.parent} holds a finished run. {fix}")
        self._take_weights(contents)
        self.first_step, self._moments = contents["step"], contents["optimizer"]

    def restore(self, optimiser: Optimizer) -> None:
        """Give Adam its running means back."""
        optimiser.load_state_dict(optimiser.state_dict() | {"state": self._moments})

    def save(self, step: int, optimiser: Optimizer | None) -> None:
        """Without an optimiser, the run counts as finished."""
        moments = None if optimiser is None else optimiser.state_dict()["state"]
        self._write(step, moments)

    def _require_same(self, stored: Any, config: Any) -> None:
        if difference := first_difference(stored, config):
            raise InputError(
                f"{self.path.parent} holds an unfinished run with {difference}. {OVERWRITE_ADVICE}"
            )

    @abstractmethod
    def _take_weights(self, contents: dict[str, Any]) -> None:
        """From the checkpoint of an unfinished run, or refuse it."""

    @abstractmethod
    def _write(self, step: int, moments: dict[int, Any] | None) -> None:
        """The checkpoint, at `path`."""


class SolverProgress(Progress):
    """Of a `solver` that is trained on `problem`."""

    def __init__(
        self, folder: Path, solver: Unfolded, problem: Task, config: Any, overwrite: bool
    ) -> None:
        self.solver, self.problem = solver, problem
        super().__init__(folder, solver, config, overwrite)

    def _write(self, step: int, moments: dict[int, Any] | None) -> None:
        save_checkpoint(self.path, self.solver, self.problem, self.config, step, moments)

    def _take_weights(self, contents: dict[str, Any]) -> None:
        config = dict(self.config)
        if not contents["model"].get("placements"):  # as all runs in format 1, which go on as such
            weights = self.solver.state_dict().items()
            config["first_weights"] = digest(x for k, x in weights if not k.startswith("policy."))
        stored, trained = dict(contents.get("config") or {}), load_solver(self.problem, self.path)
        # A run in format 3 began with a model that is no longer shipped. It goes on as such.
        is_older = (trained.architecture.name, self.solver.architecture.name) == (
            GENERAL.name,
            REFORMULATING.name,
        )
        if is_older:
            config["first_weights"] = stored.get("first_weights")
        # Earlier releases kept no such values, and another machine rounds them differently.
        old_values, stored[CODE_VALUES] = stored.get(CODE_VALUES), config[CODE_VALUES]
        stored["problem"] = plain(field_defaults(self.problem)) | stored.get("problem", {})
        self._require_same(stored, config)
        if old_values is not None and not _are_close(old_values, config[CODE_VALUES]):
            raise InputError(
                f"{self.path.parent} holds an unfinished run from before the code of "
                f"{self.problem.name} changed. {OVERWRITE_ADVICE}"
            )
        if is_older:
            self.solver.take_parts_of(trained)
        self.solver.load_state_dict(trained.state_dict())
        self.config = config
