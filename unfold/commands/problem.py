"""The problem that a config names."""

from dataclasses import fields
from importlib import import_module
from typing import Any

from unfold.errors import InputError, require_choice
from unfold.formats.points import read_points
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
    for key in ("shape", "ports", "reach"):  # a user's class may have a default of its own
        if arguments.get(key) is None:
            arguments.pop(key, None)
    if "ports" in arguments:
        arguments["ports"] = _with_files_read(arguments["ports"])
    for key in arguments:
        require_choice(f"{kind.__name__} key", key, [each.name for each in fields(kind)])
    return kind(**arguments)


def _with_files_read(ports: Any) -> Any:
    if isinstance(ports, dict):
        return {side: _with_files_read(each) for side, each in ports.items()}
    return read_points(ports) if isinstance(ports, str) else ports
