"""Trained solvers: which one is shipped for a task, and how one is saved and loaded."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from unfold.errors import InputError, require_flag
from unfold.files import shipped_folder
from unfold.formats.checkpoints import read_checkpoint, read_shipped, write_checkpoint
from unfold.model.findings import Findings, snapshot
from unfold.model.task import Task, require_task
from unfold.network.architecture import GENERAL, PRESETS, REFORMULATING, Architecture, preset_for
from unfold.network.features import are_known
from unfold.problems import SHIPPED
from unfold.solvers.unfolded import Unfolded

_GENERAL = "general"  # the model that serves any system
_SHAPE = ("layers", "steps", "hidden", "refiner_layers", "placements", "points")
SHALLOW = {"layers": 1, "steps": 6, "hidden": 8, "refiner_layers": 1, "placements": 0}
_NEW_FEATURES = 0.3  # on their hand-set weights, so that an upgrade changes little at first
_SHALLOW_PLACEMENTS = 2  # of the general model, whose weights serve any number
_SHARED = Findings(most=16)


def save_checkpoint(
    path: Path,
    solver: Unfolded,
    problem: Task,
    config: Mapping[str, Any],
    step: int,
    optimizer: Mapping[int, Any] | None = None,
) -> None:
    """`write_checkpoint` for a `solver` that was trained on `problem`."""
    description = {
        "problem": problem.name,
        "model": {name: getattr(solver, name) for name in _SHAPE},
        "architecture": solver.architecture.name,
        "features": list(solver.architecture.features),
    }
    write_checkpoint(path, description, solver, config, step, optimizer)


def has_shipped_model(problem: Any, placement: bool = True) -> bool:
    """Whether `load_solver` gives trained weights without a checkpoint."""
    return _shipped(problem, None, placement) is not None


def model_to_train(problem: Any, backend: str = "auto", **shape: int) -> Unfolded:
    """A network that shares its weights among stages is fine-tuned, unless it gets a new shape."""
    if problem.network_shape and not shape:
        return load_solver(problem, backend=backend)
    return _hand_set(problem.network_shape | shape, backend, None)


def upgraded(solver: Unfolded) -> Unfolded:
    """A general model of format 3 in today's architecture, for training to go on from.

    It keeps its weights, and has hand-set ones for what is new. Any other model stays as it is.
    """
    if solver.architecture != GENERAL:
        return solver
    newer = _hand_set(
        {name: getattr(solver, name) for name in _SHAPE}, solver.backend, solver.finish
    )
    weights = newer.state_dict()
    for name, old in solver.state_dict().items():
        weights[name][len(old) :] *= _NEW_FEATURES  # they are further rows of the first weights
        weights[name][: len(old)] = old
    return newer


def _hand_set(shape: Mapping[str, Any], backend: str, finish: bool | None) -> Unfolded:
    """With the newest architecture for this shape."""
    architecture = REFORMULATING if shape.get("points") else None
    return Unfolded(**shape, backend=backend, architecture=architecture, finish=finish)


def load_solver(
    problem: Any,
    checkpoint: str | PathLike[str] | None = None,
    backend: str = "auto",
    *,
    placement: bool = True,
    finish: bool | None = None,
) -> Unfolded:
    """The unfolded solver in `checkpoint`, which must have been trained for this kind of problem.

    Without a checkpoint it is the shipped model for a built-in problem, the general model for a
    system and for a problem that `suits_general_model`, and else the hand-set network. "general"
    asks for that model, "untrained" for the hand-set weights, and "shallow" for a much faster
    network. Without `placement` it is the pure unfolded penalty method. `finish` switches the
    finishing layer, which by default is on for a System and off for a Problem.
    """
    require_flag("placement", placement)
    require_task(problem)
    path = Path(str(checkpoint)).expanduser()
    is_named = checkpoint in ("shallow", "untrained", _GENERAL) and not path.exists()
    if checkpoint is None or is_named:
        shipped = _shipped(problem, checkpoint, placement)
        if shipped is None:
            shape = problem.network_shape or (SHALLOW if checkpoint == "shallow" else {})
            return _placing(_hand_set(shape, backend, finish), placement)
        path = shipped
        contents = read_shipped(path)
    else:
        contents = read_checkpoint(path / "model.ckpt" if path.is_dir() else path)
    if contents.get("problem") not in (problem.name, _GENERAL):
        raise InputError(
            f"{path} was trained for {contents.get('problem')}, not {problem.name}. "
            "Choose that problem, or train a model for this one."
        )
    damaged = InputError(f"The model in {path} is damaged. Train it again with train.py.")
    try:
        given = {"placements": 0, "points": 0} | contents["model"]
        shape = {name: given[name] for name in _SHAPE}
        architecture = _architecture(contents, shape, path)
        solver = Unfolded(**shape, backend=backend, architecture=architecture, finish=finish)
        solver.load_state_dict(contents["state_dict"])
    except (KeyError, TypeError, AttributeError, RuntimeError):
        raise damaged from None
    if not all(weight.isfinite().all() for weight in solver.parameters()):
        raise damaged
    if checkpoint == "shallow" and solver.has_free_depth:
        solver.placements = _SHALLOW_PLACEMENTS
    return _placing(solver, placement)


def shared_solver(
    problem: Any, checkpoint: Any, backend: str, *, placement: bool, finish: bool | None
) -> Unfolded:
    """`load_solver` for a caller that neither changes nor hands on the solver.

    A shipped one is then built just once.
    """
    load = partial(load_solver, problem, checkpoint, backend, placement=placement, finish=finish)
    if checkpoint is not None or (path := _shipped(problem, None, placement)) is None:
        return load()
    key = snapshot([path.read_bytes(), backend, placement, finish, torch.get_default_device()])
    with torch.inference_mode(False):
        return _SHARED.recall(key, load)


def _architecture(contents: dict[str, Any], shape: dict[str, int], path: Path) -> Architecture:
    """Earlier releases named none, and had the preset that their counts stand for."""
    name = contents.get("architecture", preset_for(shape["placements"], shape["points"]).name)
    features = tuple(contents.get("features") or PRESETS[name].features)
    if name not in PRESETS or not are_known(features):
        raise InputError(
            f"{path} needs parts or features that this release lacks. Upgrade ma-unfold."
        )
    return replace(PRESETS[name], features=features)


def _shipped(problem: Any, checkpoint: Any, placement: bool) -> Path | None:
    """The file of the shipped model that is asked for, if there is one."""
    own = next((key for key, kind in SHIPPED.items() if kind is type(problem)), None)
    if checkpoint == "untrained":
        return None
    if checkpoint == _GENERAL or problem.network_shape:
        names = [_GENERAL]
    elif own is None:
        suits = checkpoint is None and placement and problem.suits_general_model
        names = [_GENERAL] if suits else []
    elif checkpoint == "shallow":
        names = [f"{own}-shallow"]
    else:
        names = [own] if placement else [f"{own}-pure", own]
    paths = (shipped_folder("checkpoints") / f"{name}.ckpt" for name in names)
    return next((path for path in paths if path.is_file()), None)


def _placing(solver: Unfolded, placement: bool) -> Unfolded:
    if not placement:
        solver.drop_placement()
    return solver
