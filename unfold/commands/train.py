"""The train command."""

import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

from torch import distributed

from unfold.commands.launch import (
    Settings,
    default_settings,
    is_multirun,
    launch,
    settings_text,
    was_typed,
)
from unfold.commands.study import knowledge_for, study_for
from unfold.errors import InputError, require_choice, require_count, require_flag
from unfold.knowledge.settings import Knowledge
from unfold.model.problem import Problem
from unfold.solvers.checkpoint import load_solver, model_to_train, upgraded

_BUDGET = {"placements", "points", "steps"}  # on which no weight of a network for systems depends


def main() -> None:
    """Train as conf/train.yaml and the command line say."""
    launch("train", _train)


def _train(settings: Settings) -> None:
    train = _NETWORKS[require_choice("network", settings["network"], _NETWORKS)]
    source, defaults = settings["channels"], default_settings("train")
    paths = settings["data"]["given_paths"] if source["paths"] is None else source["paths"]
    usual = defaults["channels"] | {"paths": settings["data"]["given_paths"]}
    problem, channels, draw = study_for(settings | {"channels": source | {"paths": paths}}, usual)
    sampler = None
    # `normalize` does nothing to a problem's drawn channels, so it must not switch on the sampler.
    unused = {"normalize": None} if isinstance(problem, Problem) or not source["normalize"] else {}
    if channels is None and source | unused != defaults["channels"]:
        sampler = draw
        if source["count"] is not None:
            channels, sampler = draw(problem, source["count"], source["seed"]), None

    train(settings, problem, channels=channels, sampler=sampler)
    if distributed.is_available() and distributed.is_initialized():
        # Together, and not one by one while the interpreter shuts down.
        distributed.barrier()
        distributed.destroy_process_group()
    from lightning.pytorch.utilities import rank_zero_only

    rank_zero_only(print)(f"Wrote {Path(settings['out'], 'model.ckpt')}")


def _train_solver(settings: Settings, problem: Any, **source: Any) -> None:
    if _is_set(settings, "data", "moves"):
        raise InputError("data.moves is for an estimator. Set network=estimator, or drop it.")
    shape = {key: x for key, x in settings["model"].items() if _is_set(settings, "model", key)}
    if settings["checkpoint"] is not None:
        solver = load_solver(problem, settings["checkpoint"], settings["backend"])
        if require_flag("upgrade", settings["upgrade"]):
            solver = upgraded(solver)
        for key in _BUDGET & shape.keys() if solver.has_free_depth else ():
            setattr(solver, key, require_count(f"model.{key}", shape[key], most=64))
    elif settings["upgrade"] is not False:
        raise InputError("upgrade needs the model to upgrade. Give checkpoint, or leave it out.")
    else:
        solver = model_to_train(problem, settings["backend"], **shape)
    settings["model"] = {name: getattr(solver, name) for name in settings["model"]}
    training, knowledge = _training(), knowledge_for(settings)
    usual = training.settings.FINE_TUNING if solver.has_free_depth else {}
    training.train(problem, solver=solver, knowledge=knowledge, **source, **_run(settings, usual))


def _train_estimator(settings: Settings, problem: Any, **source: Any) -> None:
    if not _is_set(settings, "csi", "kind"):
        settings["csi"]["kind"] = "pilots"
    knowledge, defaults = knowledge_for(settings), default_settings("train")
    idle = [key for key in ("model", "upgrade", "backend") if settings[key] != defaults[key]]
    if idle or knowledge != Knowledge(csi=knowledge.csi):
        keys = idle[0] if idle else "group and band"
        raise InputError(f"The settings of {keys} have no effect on an estimator. Drop them.")
    training = _training()
    run = _run(settings, training.settings.ESTIMATOR)
    training.train_estimator(
        problem, checkpoint=settings["checkpoint"], csi=knowledge.csi, **source, **run
    )


_NETWORKS = {"solver": _train_solver, "estimator": _train_estimator}


def _is_set(settings: Settings, group: str, key: str) -> bool:
    is_usual = settings[group][key] == default_settings("train")[group][key]
    return was_typed(f"{group}.{key}") or not is_usual


def _training() -> ModuleType:
    """Imported late, since Lightning loads slowly."""
    single_lines = warnings.formatwarning
    from unfold import training

    warnings.formatwarning = single_lines  # importing Lightning replaces it
    return training


def _run(settings: Settings, usual: dict[str, Settings]) -> dict[str, Any]:
    """The arguments that all networks share. `usual` has this one's defaults, by group."""
    for group, values in usual.items():
        settings[group] |= {k: x for k, x in values.items() if not _is_set(settings, group, k)}
    trainer = _training().TrainerSettings(**settings["trainer"])
    if trainer.devices * trainer.num_nodes > 1 and is_multirun():
        raise InputError("DDP would restart the sweep in each process. Drop -m or trainer.devices.")
    data = _training().DataSettings(**settings["data"])
    given = {key: settings[key] for key in ("out", "seed", "overwrite")}
    return given | {"trainer": trainer, "data": data, "record": settings_text(settings)}
