"""The problem that a config names."""

from dataclasses import fields
from importlib import import_module
from inspect import signature
from typing import Any

from unfold.errors import InputError, require_choice
from unfold.formats.points import with_files_read
from unfold.model.problem import Problem
from unfold.model.system import System


def problem_class(settings: Any) -> Any:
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
    if not isinstance(kind, type) or not issubclass(kind, Problem | System):
        raise InputError(
            f"{module} has no subclass of unfold.Problem or unfold.System named {name}. Fix "
            "_target_."
        )
    if kind.__abstractmethods__:
        missing = sorted(kind.__abstractmethods__)[0]
        arguments = ", ".join(signature(getattr(kind, missing)).parameters)
        raise InputError(f"{name} has no {missing}. Write {missing}({arguments}).")
    return kind


def build_problem(settings: Any, carrier_hz: float | None = None) -> Any:
    """That class, given the other keys as arguments."""
    kind = problem_class(settings)
    arguments = {key: value for key, value in settings.items() if key != "_target_"}
    for key in ("shape", "ports", "reach"):  # a user's class may have a default of its own
        if arguments.get(key) is None:
            arguments.pop(key, None)
    if "ports" in arguments:
        arguments["ports"] = with_files_read(arguments["ports"], carrier_hz)
    for key in arguments:
        require_choice(f"{kind.__name__} key", key, [each.name for each in fields(kind)])
    return kind(**arguments)
