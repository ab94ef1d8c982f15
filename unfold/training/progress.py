"""How far the run in a folder has come. Its model.ckpt is the only record, so it is never torn."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from torch.optim import Optimizer

from unfold.errors import InputError
from unfold.files import digest, first_difference, plain, write_text
from unfold.problems.model import Task
from unfold.replacement import discard, swap_in
from unfold.solvers.network.checkpoint import (
    DamagedError,
    load_solver,
    read_checkpoint,
    save_checkpoint,
)
from unfold.solvers.network.unfolded import Unfolded

MODEL, HELD_OUT, SETTINGS = "model.ckpt", "held_out.npz", "train.yaml"
_STAGING = ".partial-training"


class Progress:
    """Puts an interrupted run's weights into `solver`, if `config` is the same as it was.

    A run that overwrites another works in a staging folder, and resumes there, until `finish`.
    """

    def __init__(
        self, folder: Path, solver: Unfolded, problem: Task, config: Any, overwrite: bool
    ) -> None:
        self.folder, self.solver, self.problem, self.config = folder, solver, problem, plain(config)
        self.config["first_weights"] = digest(solver.state_dict().values())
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
        fix = "Choose another out, or set overwrite=true."
        try:
            contents = read_checkpoint(self.path)
        except DamagedError:
            raise InputError(f"{self.path} is damaged, so its run cannot resume. {fix}") from None
        if "optimizer" not in contents:
            raise InputError(f"{self.path.parent} holds a finished run. {fix}")
        config = dict(self.config)
        if not contents["model"].get("placements"):  # as all runs in format 1, which go on as such
            weights = self.solver.state_dict().items()
            config["first_weights"] = digest(x for k, x in weights if not k.startswith("policy."))
        if difference := first_difference(contents.get("config"), config):
            raise InputError(f"{self.path.parent} holds an unfinished run with {difference}. {fix}")
        self.solver.load_state_dict(load_solver(self.problem, self.path).state_dict())
        self.config = config
        self.first_step, self._moments = contents["step"], contents["optimizer"]

    def restore(self, optimiser: Optimizer) -> None:
        """Give Adam its running means back."""
        optimiser.load_state_dict(optimiser.state_dict() | {"state": self._moments})

    def save(self, step: int, optimiser: Optimizer | None) -> None:
        """Without an optimiser, the run counts as finished."""
        moments = None if optimiser is None else optimiser.state_dict()["state"]
        save_checkpoint(self.path, self.solver, self.problem, self.config, step, moments)
