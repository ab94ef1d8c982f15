"""How far the run in a folder has come. Its model.ckpt is the only record, so it is never torn."""

from pathlib import Path
from typing import Any

from torch.optim import Optimizer

from unfold.errors import InputError
from unfold.files import digest, first_difference, plain
from unfold.problems.model import Task
from unfold.solvers.network.checkpoint import load_solver, read_checkpoint, save_checkpoint
from unfold.solvers.network.unfolded import Unfolded


class Progress:
    """Puts an interrupted run's weights into `solver`, if `config` is the same as it was."""

    def __init__(
        self, path: Path, solver: Unfolded, problem: Task, config: Any, overwrite: bool
    ) -> None:
        self.path, self.solver, self.problem, self.config = path, solver, problem, plain(config)
        self.config["first_weights"] = digest(solver.state_dict().values())
        self.first_step = 0
        self._moments: dict[int, Any] = {}
        if not path.exists():
            return
        try:
            self._resume(read_checkpoint(path))
        except InputError:
            if not overwrite:
                raise

    def _resume(self, contents: dict[str, Any]) -> None:
        fix = "Choose another out, or set overwrite=true."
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
