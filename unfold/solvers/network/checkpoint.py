"""Trained models on disk. A checkpoint holds only tensors and plain values."""

import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from unfold.errors import InputError, require_flag
from unfold.files import plain, replacing, shipped_folder
from unfold.problems.base import Problem
from unfold.problems.shipped import SHIPPED
from unfold.solvers.network.unfolded import Unfolded

# A version also fixes what the weights mean: the features, the coefficients and their ranges.
# Format 2 adds the placement layers. Format 1 is format 2 with none.
FORMAT_VERSION = 2
_SHAPE = ("layers", "steps", "hidden", "refiner_layers", "placements")
SHALLOW: dict[str, Any] = {
    "layers": 1,
    "steps": 6,
    "hidden": 8,
    "refiner_layers": 1,
    "placements": 0,
}


def save_checkpoint(
    path: Path,
    solver: Unfolded,
    problem: Problem,
    config: Mapping[str, Any],
    step: int,
    optimizer: Mapping[int, Any] | None = None,
) -> None:
    """Write `solver`, trained for `step` steps on `problem` with the settings `config`.

    Only an unfinished run has an `optimizer` state.
    """
    contents = {
        "format_version": FORMAT_VERSION,
        "problem": problem.name,
        "model": {name: getattr(solver, name) for name in _SHAPE},
        "state_dict": {name: value.cpu() for name, value in solver.state_dict().items()},
        "config": plain(config),
        "step": step,
    }
    if optimizer is not None:
        contents["optimizer"] = optimizer
    with replacing(path) as scratch:
        torch.save(contents, scratch)


def has_shipped_model(kind: type[Problem]) -> bool:
    """True for the built-in problems, and not for their subclasses."""
    return kind in SHIPPED.values()


def load_solver(
    problem: Problem,
    checkpoint: str | PathLike[str] | None = None,
    backend: str = "auto",
    *,
    placement: bool = True,
) -> Unfolded:
    """The unfolded solver in `checkpoint`, which must have been trained for this kind of problem.

    Without a checkpoint it is the shipped model for a built-in problem, and the hand-set network
    for any other. "shallow" is a much faster one. Without `placement` it is the pure unfolded
    penalty method.
    """
    require_flag("placement", placement)
    path = Path(str(checkpoint)).expanduser()
    if checkpoint is None or (checkpoint == "shallow" and not path.exists()):
        variant = "-shallow" if checkpoint else "" if placement else "-pure"
        key = next((key for key, kind in SHIPPED.items() if kind is type(problem)), None)
        path = shipped_folder("checkpoints") / f"{key}{variant}.ckpt"
        if key is not None and not checkpoint and not path.is_file():
            path = path.with_name(f"{key}.ckpt")
        if key is None or not path.is_file():
            shape = SHALLOW if checkpoint else {}
            return _placing(Unfolded(**shape, backend=backend), placement)
    contents = read_checkpoint(path / "model.ckpt" if path.is_dir() else path)
    if contents.get("problem") != problem.name:
        raise InputError(
            f"{path} was trained for {contents.get('problem')}, not {problem.name}. "
            "Choose that problem, or train a model for this one."
        )
    damaged = InputError(f"The model in {path} is damaged. Train it again with train.py.")
    try:
        given = {"placements": 0} | contents["model"]
        shape = {name: given[name] for name in _SHAPE}
        solver = Unfolded(**shape, backend=backend)
        solver.load_state_dict(contents["state_dict"])
    except (KeyError, TypeError, AttributeError, RuntimeError):
        raise damaged from None
    if not all(weight.isfinite().all() for weight in solver.parameters()):
        raise damaged
    return _placing(solver, placement)


def _placing(solver: Unfolded, placement: bool) -> Unfolded:
    if not placement:
        solver.drop_placement()
    return solver


def read_checkpoint(path: Path) -> dict[str, Any]:
    """The dictionary in a checkpoint of a known format. No code from the file is run."""
    if not path.is_file():
        raise InputError(f"There is no checkpoint {path}. Give the model.ckpt that train.py wrote.")
    try:
        with warnings.catch_warnings(action="ignore"):
            contents = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # the unpickler fails in many ways on a foreign file
        contents = None
    version = contents.get("format_version") if isinstance(contents, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path} is not a whole checkpoint. Give a model.ckpt from train.py.")
    if not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads 1 to {FORMAT_VERSION}. "
            "Upgrade ma-unfold."
        )
    return dict(contents)
