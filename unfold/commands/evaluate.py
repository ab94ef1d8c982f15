"""The evaluate command."""

import re
from copy import deepcopy
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import torch

from unfold.channels.description import describe
from unfold.channels.patterns import Element
from unfold.commands.comparison import (
    comparison_for,
    inputs_for,
    runs_untrained,
    warn_of_unused_keys,
    without_stale_keys,
)
from unfold.commands.launch import (
    Settings,
    default_settings,
    dotted_keys,
    launch,
    settings_text,
    unknown_key,
    was_typed,
)
from unfold.commands.problem import problem_class
from unfold.commands.recording import recording_for
from unfold.commands.study import DRAWING_KEYS, given_channels
from unfold.errors import InputError, require_flag, warn
from unfold.evaluation.directions import paths_figure
from unfold.evaluation.plot import Plot
from unfold.evaluation.redraw import redraw
from unfold.evaluation.run import FLAGS, Output, run_comparison
from unfold.evaluation.style import write_figure
from unfold.evaluation.summary import warn_of_unconverged
from unfold.evaluation.sweep import Sweep, run_sweep
from unfold.evaluation.tables import format_table
from unfold.files import plain, require_folder
from unfold.formats.conventions import Format
from unfold.formats.files import read_channels
from unfold.model.members import field_defaults
from unfold.model.problem import Problem

_NO_NUMBER_DEPENDS_ON = (*FLAGS, "plot", "out", "redraw", "inspect")
_UNSWEEPABLE = ("solvers", "schemes", "reference", "problem._target_")


def main() -> None:
    """Evaluate as conf/evaluate.yaml and the command line say."""
    launch("evaluate", _evaluate)


def _evaluate(settings: Settings) -> None:
    if settings["redraw"] is not None:
        for key in filter(was_typed, ("reference", "schemes")):
            raise InputError(
                f"redraw solves nothing, so it takes no {key}. Run the comparison again."
            )
        folder = Path(str(settings["redraw"])).expanduser()
        redraw(folder.parent if folder.is_file() else folder, Plot.of(settings["plot"]))
        print(f"Redrew {folder}")
        return
    if require_flag("inspect", settings["inspect"]):
        _inspect(settings)
        return
    settings = without_stale_keys(settings)
    warn_of_unused_keys(settings)
    output = Output(**{key: settings[key] for key in FLAGS}, plot=Plot.of(settings["plot"]))
    folder, record, model = Path(settings["out"]), settings_text(settings), None
    if settings["sweep"]["key"] is None and not settings["sweep"]["values"]:
        comparison = comparison_for(settings)
        rows, model = run_comparison(comparison, folder, output, record), comparison.shared.model
        print(format_table(model, rows))
        warn_of_unconverged(rows)
    else:
        for model, rows in run_sweep(_sweep(settings), folder, output, record):
            print(f"{rows[0]['key']}={rows[0]['value']}\n{format_table(model, rows)}\n", flush=True)
            warn_of_unconverged(rows)
    if model is None:
        print(f"Every point was already solved. See {folder / 'sweep.csv'}")
        return
    if runs_untrained(settings, model.task):
        print("unfolded ran untrained. Train it with train.py, then pass checkpoint=.")
    print(f"Wrote {settings['out']}")


def _inspect(settings: Settings) -> None:
    """A file need not fit the problem for this."""
    source = settings["channels"]
    is_problem = issubclass(problem_class(settings["problem"]), Problem)
    data = (given_channels(source) if is_problem else None) or inputs_for(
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


def _sweep(settings: Settings) -> Sweep:
    key, values, convergence = (
        settings["sweep"][name] for name in ("key", "values", "convergence")
    )
    fixed = {k: x for k, x in settings.items() if k not in (*_NO_NUMBER_DEPENDS_ON, "sweep")}
    known = ["antennas", *(k for k in dotted_keys(fixed) if k not in _UNSWEEPABLE)]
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
    for typed in filter(was_typed, keys):
        warn(
            f"{typed} is swept, so your value for it is not used. Put it in sweep.values, or add "
            "sweep.key=null."
        )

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

    usual = field_defaults(problem_class(settings["problem"]))
    defaults = default_settings("evaluate") | {"problem": plain(usual)}
    return Sweep(
        key, values, lambda value: comparison_for(at(value)), seed, config, convergence, defaults
    )
