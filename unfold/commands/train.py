"""The train command."""

import warnings
from functools import partial
from pathlib import Path

from torch import distributed

from unfold.commands.launch import Settings, default_settings, is_multirun, launch, save_settings
from unfold.commands.study import drawn_channels, given_channels, knowledge_for, problem_for
from unfold.errors import InputError
from unfold.solvers.network.checkpoint import load_solver
from unfold.solvers.network.unfolded import Unfolded


def main() -> None:
    """Train as conf/train.yaml and the command line say."""
    launch("train", _train)


def _train(settings: Settings) -> None:
    source = settings["channels"]
    channels, sampler = given_channels(source), None
    problem = problem_for(settings, channels)
    if channels is None and source | {"normalize": None} != default_settings("train")["channels"]:
        paths = settings["data"]["given_paths"] if source["paths"] is None else source["paths"]
        sampler = partial(drawn_channels, source | {"paths": paths})
        if source["count"] is not None:
            channels, sampler = sampler(problem, source["count"], source["seed"]), None
    if settings["checkpoint"] is None:
        solver = Unfolded(**settings["model"], backend=settings["backend"])
    else:
        solver = load_solver(problem, settings["checkpoint"], settings["backend"])
        settings["model"] = {name: getattr(solver, name) for name in settings["model"]}
    single_lines = warnings.formatwarning
    from lightning.pytorch.utilities import rank_zero_only  # Lightning loads slowly

    from unfold.training import DataSettings, TrainerSettings, train

    warnings.formatwarning = single_lines  # importing Lightning replaces it
    trainer = TrainerSettings(**settings["trainer"])
    if trainer.devices * trainer.num_nodes > 1 and is_multirun():
        raise InputError("DDP would restart the sweep in each process. Drop -m or trainer.devices.")
    train(
        problem,
        settings["out"],
        solver=solver,
        seed=settings["seed"],
        trainer=trainer,
        data=DataSettings(**settings["data"]),
        channels=channels,
        overwrite=settings["overwrite"],
        knowledge=knowledge_for(settings),
        sampler=sampler,
    )
    if distributed.is_available() and distributed.is_initialized():
        # Together, and not one by one while the interpreter shuts down.
        distributed.barrier()
        distributed.destroy_process_group()
    rank_zero_only(_finish)(settings)


def _finish(settings: Settings) -> None:
    save_settings(settings, "train")
    print(f"Wrote {Path(settings['out'], 'model.ckpt')}")
