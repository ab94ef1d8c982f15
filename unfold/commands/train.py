"""The train command."""

from pathlib import Path

from unfold.commands.launch import Settings, is_multirun, launch, save_settings
from unfold.commands.problem import build_problem, channels_for
from unfold.errors import InputError
from unfold.solvers.network.checkpoint import load_solver
from unfold.solvers.network.unfolded import Unfolded


def main() -> None:
    """Train as conf/train.yaml and the command line say."""
    launch("train", _train)


def _train(settings: Settings) -> None:
    problem = build_problem(settings["problem"])
    if settings["checkpoint"] is None:
        solver = Unfolded(**settings["model"], backend=settings["backend"])
    else:
        solver = load_solver(problem, settings["checkpoint"], settings["backend"])
        settings["model"] = {name: getattr(solver, name) for name in settings["model"]}
    from lightning.pytorch.utilities import rank_zero_only  # Lightning loads slowly

    from unfold.training import DataSettings, TrainerSettings, train

    trainer, source = TrainerSettings(**settings["trainer"]), settings["channels"]
    if trainer.devices * trainer.num_nodes > 1 and is_multirun():
        raise InputError("DDP would restart the sweep in each process. Drop -m or trainer.devices.")
    train(
        problem,
        settings["out"],
        solver=solver,
        seed=settings["seed"],
        trainer=trainer,
        data=DataSettings(**settings["data"]),
        channels=None if source["file"] is None else channels_for(problem, **source),
        overwrite=settings["overwrite"],
    )
    rank_zero_only(_finish)(settings)


def _finish(settings: Settings) -> None:
    save_settings(settings, "train")
    print(f"Wrote {Path(settings['out'], 'model.ckpt')}")
