"""The evaluate command."""

from copy import deepcopy
from dataclasses import asdict, fields
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

from unfold.channels.model import Channels
from unfold.channels.sampling import sample_channels
from unfold.commands.launch import Settings, dotted_keys, launch, save_settings, unknown_key
from unfold.commands.problem import build_problem, channels_for, problem_class
from unfold.errors import InputError, require_device, require_flag
from unfold.evaluation import evaluate
from unfold.evaluation.redraw import redraw
from unfold.evaluation.results import read_start
from unfold.evaluation.run import Output
from unfold.evaluation.scoring import Comparison
from unfold.evaluation.sweep import Sweep, run_sweep
from unfold.evaluation.tables import format_table
from unfold.problems.base import Problem
from unfold.solvers.named import UNTRAINED, make_solver
from unfold.solvers.network.checkpoint import has_shipped_model

_OUTPUT_KEYS = [each.name for each in fields(Output)]
_SHARED_BY_SOLVERS = ("checkpoint", "backend", "effort", "seed")


def main() -> None:
    """Evaluate as conf/evaluate.yaml and the command line say."""
    launch("evaluate", _evaluate)


def _evaluate(settings: Settings) -> None:
    if settings["redraw"] is not None:
        folder = Path(str(settings["redraw"])).expanduser()
        redraw(folder.parent if folder.is_file() else folder)
        print(f"Redrew {folder}")
        return
    output = Output(**{key: settings[key] for key in _OUTPUT_KEYS})
    if settings["sweep"]["key"] is None and not settings["sweep"]["values"]:
        comparison = _comparison(settings)
        inputs = comparison.problem, comparison.channels, comparison.solvers
        rows = evaluate(*inputs, settings["out"], start=comparison.start, **asdict(output))
        print(format_table(comparison.problem, rows))
    else:
        for problem, rows in run_sweep(_sweep(settings), Path(settings["out"]), output):
            print(
                f"{rows[0]['key']}={rows[0]['value']}\n{format_table(problem, rows)}\n", flush=True
            )
    save_settings(settings, "evaluate")
    untrained = settings["checkpoint"] is None and settings["sweep"]["key"] != "checkpoint"
    if untrained and "unfolded" in str(settings["solvers"]) and not _is_built_in(settings):
        print("unfolded ran untrained. Train it with train.py, then pass checkpoint=.")
    print(f"Wrote {settings['out']}")


def _is_built_in(settings: Settings) -> bool:
    return has_shipped_model(problem_class(settings["problem"]))


def _comparison(settings: Settings) -> Comparison:
    problem, names = build_problem(settings["problem"]), settings["solvers"]
    shared = {key: settings[key] for key in _SHARED_BY_SOLVERS}
    solvers = {
        str(name): make_solver(name, problem, **shared, **_options(settings, name))
        for name in (names if isinstance(names, list) else [names])
    }
    channels = _channels(problem, **settings["channels"])
    start = None if settings["start"] is None else read_start(settings["start"], problem.moving)
    return Comparison(
        problem, channels.to(require_device("device", settings["device"])), solvers, start
    )


def _options(settings: Settings, name: Any) -> Settings:
    return settings.get(name, {}) if name in tuple(UNTRAINED) else {}


def _channels(
    problem: Problem, file: str | None, normalize: bool, own_paths: bool, **sampling: Any
) -> Channels:
    if file is None:
        if require_flag("channels.own_paths", own_paths) and problem.num_users is None:
            raise InputError(f"{problem.name} has no users. Set channels.own_paths=false.")
        return sample_channels(**sampling, users=problem.num_users if own_paths else None)
    return channels_for(problem, file, normalize)


def _sweep(settings: Settings) -> Sweep:
    key, values, convergence = (
        settings["sweep"][name] for name in ("key", "values", "convergence")
    )
    fixed = {
        k: x for k, x in settings.items() if k not in (*_OUTPUT_KEYS, "out", "redraw", "sweep")
    }
    known = [
        "antennas",
        *(k for k in dotted_keys(fixed) if k not in ("solvers", "problem._target_")),
    ]
    if key is None or not isinstance(values, list) or not values:
        raise InputError(
            "A sweep needs both keys, as in sweep.key=problem.side 'sweep.values=[2,3]'."
        )
    if key not in known:
        raise InputError(f"Cannot sweep it. {unknown_key(str(key), known)}")
    drawing = key.startswith("channels.") and key not in ("channels.file", "channels.normalize")
    if drawing and settings["channels"]["file"] is not None:
        raise InputError(f"{key} has no effect on a file's channels. Drop channels.file.")
    sides = problem_class(settings["problem"]).moving
    keys = [f"problem.num_{side}" for side in sides] if key == "antennas" else [key]

    def at(value: Any) -> Settings:
        changed = deepcopy(fixed)
        for each in keys:
            group, _, name = each.rpartition(".")
            reduce(getitem, filter(None, group.split(".")), changed)[name] = value
        return changed

    config = at(None) | {
        "sweep": {"key": key, "convergence": require_flag("sweep.convergence", convergence)}
    }

    def seed(value: Any) -> int:
        return at(value)["channels"]["seed"]

    return Sweep(key, values, lambda value: _comparison(at(value)), seed, config, convergence)
