"""Trained estimators on disk."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from unfold.errors import InputError, require_count
from unfold.files import shipped_folder
from unfold.formats.checkpoints import read_checkpoint, read_shipped, write_checkpoint
from unfold.pilots.network import UnfoldedEstimator

_NAME = "channel estimator"  # stands where a solver's checkpoint names its problem


def save_estimator(
    path: Path,
    network: UnfoldedEstimator,
    config: Mapping[str, Any],
    step: int,
    optimizer: Mapping[int, Any] | None = None,
) -> None:
    """`write_checkpoint` for an estimator."""
    description = {"problem": _NAME, "model": {"hidden": network.hidden}}
    write_checkpoint(path, description, network, config, step, optimizer)


def load_estimator(checkpoint: str | PathLike[str] | None = None) -> UnfoldedEstimator:
    """The shipped estimator, that of a file or a run's folder, or an "untrained" one."""
    path = Path(str(checkpoint)).expanduser()
    if checkpoint == "untrained" and not path.exists():
        return _untrained()
    if checkpoint is None:
        path = shipped_folder("checkpoints") / "estimator.ckpt"
        contents = read_shipped(path)
    else:
        contents = read_checkpoint(path / "model.ckpt" if path.is_dir() else path)
    if contents.get("problem") != _NAME:
        raise InputError(
            f"{path} holds a solver, and no estimator. Train one with train.py network=estimator."
        )
    damaged = InputError(f"The model in {path} is damaged. Train it again with train.py.")
    try:
        network = _untrained(hidden=require_count("hidden", contents["model"]["hidden"], 2, 1024))
        network.load_state_dict(contents["state_dict"])
    except (KeyError, TypeError, AttributeError, RuntimeError):
        raise damaged from None
    if not all(weight.isfinite().all() for weight in network.parameters()):
        raise damaged
    return network


def _untrained(**shape: int) -> UnfoldedEstimator:
    """The same weights every time, and the caller's random numbers stay as they were."""
    with torch.random.fork_rng([]), torch.device("cpu"):
        torch.default_generator.manual_seed(0)
        return UnfoldedEstimator(**shape).float()
