"""The problem that a config names, and the channel file that goes with it."""

from dataclasses import fields
from importlib import import_module
from pathlib import Path
from typing import Any

from unfold.channels.model import Channels
from unfold.errors import InputError, naming_file, require_choice
from unfold.formats.files import load_channels
from unfold.problems.base import Problem


def problem_class(settings: Any) -> type[Problem]:
    """The class that `_target_` names."""
    if not isinstance(settings, dict) or "." not in str(settings.get("_target_")).strip("."):
        raise InputError("The problem's config needs `_target_: module.ClassName`.")
    module, _, name = str(settings["_target_"]).strip(".").rpartition(".")
    try:
        kind = getattr(import_module(module), name, None)
    except ModuleNotFoundError as error:
        raise InputError(
            f"Cannot import {error.name}. Put your problem's file in the --config-dir, and "
            "install what it imports."
        ) from None
    if not isinstance(kind, type) or not issubclass(kind, Problem):
        raise InputError(f"{module} has no subclass of unfold.Problem named {name}. Fix _target_.")
    if kind.__abstractmethods__:
        raise InputError(f"{name} has no objective. Write objective(self, link, resources).")
    return kind


def build_problem(settings: Any) -> Problem:
    """That class, given the other keys as arguments."""
    kind = problem_class(settings)
    arguments = {key: value for key, value in settings.items() if key != "_target_"}
    for key in arguments:
        require_choice(f"{kind.__name__} key", key, [each.name for each in fields(kind)])
    return kind(**arguments)


def channels_for(problem: Problem, file: Any, normalize: bool) -> Channels:
    """The file's channels, or an error that names it if they do not fit the problem."""
    channels = load_channels(file, normalize=normalize)
    with naming_file(Path(str(file)).expanduser(), "channel"):
        problem.prepare(channels[:1])
    return channels
