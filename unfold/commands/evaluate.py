"""The evaluate command."""

import re
from copy import deepcopy
from dataclasses import MISSING, fields
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import torch

from unfold.channels.description import describe
from unfold.channels.patterns import Element
from unfold.channels.sampling import in_motion
from unfold.commands.launch import (
    Settings,
    default_settings,
    dotted_keys,
    launch,
    settings_text,
    unknown_key,
)
from unfold.commands.problem import problem_class
from unfold.commands.recording import recording_for, study_of_recording
from unfold.commands.study import DRAWING_KEYS, given_channels, knowledge_for, study_for
from unfold.errors import InputError, require_count, require_device, require_flag
from unfold.evaluation.directions import paths_figure
from unfold.evaluation.redraw import redraw
from unfold.evaluation.results import read_start
from unfold.evaluation.run import Output, run_comparison
from unfold.evaluation.scoring import Comparison, Recording
from unfold.evaluation.style import write_figure
from unfold.evaluation.summary import warn_of_unconverged
from unfold.evaluation.sweep import Sweep, run_sweep
from unfold.evaluation.tables import format_table
from unfold.files import plain, require_folder
from unfold.formats.conventions import Format
from unfold.formats.files import read_channels
from unfold.model.problem import Problem
from unfold.solvers.checkpoint import has_shipped_model
from unfold.solvers.named import UNTRAINED, make_solver
from unfold.solvers.tracking import Tracking

_OUTPUT_KEYS = [each.name for each in fields(Output)]
_SHARED_BY_SOLVERS = ("checkpoint", "backend", "effort", "seed", "placement", "finish")


def main() -> None:
    """Evaluate as conf/evaluate.yaml and the command line say."""
    launch("evaluate", _evaluate)


def _evaluate(settings: Settings) -> None:
    if settings["redraw"] is not None:
        folder = Path(str(settings["redraw"])).expanduser()
        redraw(folder.parent if folder.is_file() else folder)
        print(f"Redrew {folder}")
        return
    if require_flag("inspect", settings["inspect"]):
        _inspect(settings)
        return
    output = Output(**{key: settings[key] for key in _OUTPUT_KEYS})
    folder, record, problem = Path(settings["out"]), settings_text(settings), None
    if settings["sweep"]["key"] is None and not settings["sweep"]["values"]:
        comparison = _comparison(settings)
        rows, problem = run_comparison(comparison, folder, output, record), comparison.model
        print(format_table(problem, rows))
        warn_of_unconverged(rows)
    else:
        for problem, rows in run_sweep(_sweep(settings), folder, output, record):
            print(
                f"{rows[0]['key']}={rows[0]['value']}\n{format_table(problem, rows)}\n", flush=True
            )
            warn_of_unconverged(rows)
    if problem is None:
        print(f"Every point was already solved. See {folder / 'sweep.csv'}")
        return
    untrained = settings["checkpoint"] is None and settings["sweep"]["key"] != "checkpoint"
    untrained = untrained and not has_shipped_model(problem.task, settings["placement"])
    if untrained and "unfolded" in str(settings["solvers"]):
        print("unfolded ran untrained. Train it with train.py, then pass checkpoint=.")
    print(f"Wrote {settings['out']}")


def _inspect(settings: Settings) -> None:
    """A file need not fit the problem for this."""
    source = settings["channels"]
    is_problem = issubclass(problem_class(settings["problem"]), Problem)
    data = (given_channels(source) if is_problem else None) or _inputs(
        settings, recording_for(settings)
    )[1]
    if source["file"] is not None and is_problem:
        conventions = read_channels(
            source["file"], source["normalize"], Format(**source["format"])
        ).conventions
        for side in ("tx", "rx"):
            if (element := Element(**source[side])).bearing_deg or element.downtilt_deg:
                axes = (
                    Format(**source["format"]).panel_axes(side)
                    @ element.turned(torch.eye(3)).numpy()
                )
                conventions[f"{side} boresight, turned"] = str((axes[:, 1].round(3) + 0).tolist())
        print("\n".join(f"{name:24}{text}" for name, text in conventions.items()))
    for name, values in data.extras.items() if not data.links() else ():
        print(f"{name:24}{values.dtype}, {list(values.shape)}")
    for name, channels in data.links().items():
        label = "paths" if len(data.links()) == 1 else f"paths_{re.sub(r'[^A-Za-z0-9]', '_', name)}"
        print(
            f"{name}:\n" * (len(data.links()) > 1)
            + describe(channels, settings["problem"].get("snr_db", Problem.snr_db))
        )
        if channels.ports is None:
            folder = require_folder(Path(settings["out"]))
            write_figure(folder / label, paths_figure, channels)
            print(f"Wrote {folder / label}.png")


def _inputs(settings: Settings, recording: Recording | None) -> tuple[Any, Any]:
    source, steps = settings["channels"], settings["track"]["steps"]
    if recording is not None:
        return study_of_recording(settings, recording)
    problem, channels, draw = study_for(settings, default_settings("evaluate")["channels"])
    if channels is not None:
        return problem, channels
    if steps is None:
        return problem, draw(problem, source["count"], source["seed"])
    count = require_count("count", source["count"])
    firsts = draw(problem, -(-count // require_count("track.steps", steps)), source["seed"])
    if not firsts.links():
        raise InputError(
            "track.steps moves the paths of Channels, and this data has none. Give sequences in "
            "channels.file."
        )
    return problem, firsts.with_links(
        lambda link: in_motion(link, steps, settings["track"]["travel"])
    )[:count]


def _comparison(settings: Settings) -> Comparison:
    recording = recording_for(settings)
    (problem, channels), names = _inputs(settings, recording), settings["solvers"]
    shared = {key: settings[key] for key in _SHARED_BY_SOLVERS}
    solvers = {
        str(name): make_solver(name, problem, **shared, **_options(settings, name))
        for name in (names if isinstance(names, list) else [names])
    }
    if (steps := settings["track"]["steps"]) is not None:
        solvers = {name: Tracking(solver, steps) for name, solver in solvers.items()}
    start = settings["start"] and read_start(settings["start"], problem.posed(channels[:1]).model)
    channels = channels.to(require_device("device", settings["device"]))
    if recording is not None:  # the solvers get its estimate as it is
        settings = settings | {"csi": default_settings("evaluate")["csi"]}
    knowledge, hold = knowledge_for(settings), settings["hold"]
    return Comparison(problem, channels, solvers, start, knowledge, hold, recording)


def _options(settings: Settings, name: Any) -> Settings:
    options = settings.get(name, {}) if name in tuple(UNTRAINED) else {}
    return {key: value for key, value in options.items() if value is not None}


def _sweep(settings: Settings) -> Sweep:
    key, values, convergence = (
        settings["sweep"][name] for name in ("key", "values", "convergence")
    )
    fixed = {
        k: x
        for k, x in settings.items()
        if k not in (*_OUTPUT_KEYS, "out", "redraw", "inspect", "sweep")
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
    if (
        key.removeprefix("channels.") in DRAWING_KEYS
        and "." in key
        and settings["channels"]["file"] is not None
    ):
        raise InputError(f"{key} has no effect on a file's channels. Drop channels.file.")
    sides = getattr(problem_class(settings["problem"]), "moving", ())
    keys = [f"problem.num_{side}" for side in sides] if key == "antennas" else [key]
    if not keys and "antennas" not in settings["problem"]:
        raise InputError("This system has no key antennas. Sweep one of its own, as problem.<key>.")
    keys = keys or ["problem.antennas"]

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

    # A sweep from before a problem gained a field ran with what is now that field's default.
    own = fields(problem_class(settings["problem"]))
    usual = {each.name: each.default for each in own if each.default is not MISSING}
    defaults = default_settings("evaluate") | {"problem": plain(usual)}
    return Sweep(
        key, values, lambda value: _comparison(at(value)), seed, config, convergence, defaults
    )
