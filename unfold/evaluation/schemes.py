"""A scheme from the dictionary that describes it, in a config or in Python."""

from collections.abc import Mapping
from dataclasses import fields, replace
from inspect import signature
from typing import Any, NamedTuple

import torch

from unfold.errors import InputError, require_choice, suggest, warn
from unfold.evaluation.comparison import Scheme
from unfold.evaluation.scoring import Case
from unfold.files import digest
from unfold.knowledge.settings import CSI, Band, Group, Knowledge
from unfold.model.members import overrides
from unfold.model.records import Records
from unfold.model.system import System
from unfold.model.task import Hold, Task, held_values, posed
from unfold.solvers.base import Solver
from unfold.solvers.named import SOLVER_NAMES, UNTRAINED, make_solver
from unfold.solvers.search import UnfoldedSearch
from unfold.solvers.unfolded import Unfolded

_KNOWLEDGE = {"group": Group, "csi": CSI, "band": Band}
_OF_THE_CASE = ("hold", "problem", "knowledge", *_KNOWLEDGE)
_OF_A_NETWORK = ["checkpoint", "backend", "placement", "finish"]
_CLASSES = UNTRAINED | {"unfolded": Unfolded, "unfolded_search": UnfoldedSearch}


class Description(NamedTuple):
    """A scheme's dictionary, checked and sorted."""

    solver: str | Solver
    options: dict[str, Any]  # the solver's keys
    changes: dict[str, Any]  # of the case: hold, problem, knowledge, group, csi and band


def by_label(schemes: Any) -> dict[str, Any]:
    """With labels as text, since YAML reads one such as 8 as a number."""
    if not isinstance(schemes, Mapping):
        raise InputError(
            "schemes must map labels to settings, as in {Proposed:{solver:unfolded},"
            "Fixed:{solver:upa}}."
        )
    labelled = {" ".join(str(label).split()): x for label, x in schemes.items()}
    if len(labelled) < len(schemes) or "" in labelled:
        raise InputError("Two schemes have the same label, or one has none. Rename one.")
    return labelled


def parse_scheme(given: Any) -> Description:
    """A key may be nested or dotted, and a solver's own may stand with or without its name."""
    if not isinstance(given, Mapping):
        raise InputError(f"Give a dictionary such as {{solver:upa}}, not {given!r}.")
    keys = _nested(given)
    solver = keys.pop("solver", "unfolded")
    changes = {name: x for name in _OF_THE_CASE if (x := keys.pop(name, None)) is not None}
    for name in ("problem", *_KNOWLEDGE):
        is_object = hasattr(changes.get(name), "posed")  # a whole task, in Python
        if not isinstance(changes.get(name, {}), Mapping) and not is_object:
            raise InputError(f"{name} takes keys and values, as in {name}:{{key:value}}.")
    if isinstance(solver, Solver):
        takes, name = [], type(solver).__name__
    else:
        name = require_choice("solver", solver, SOLVER_NAMES)
        takes = keys_of(name)
        if isinstance(keys.get(name), Mapping):
            keys |= keys.pop(name)
    for key in keys.keys() - takes:
        known = [*takes, "solver", *(x for x in _OF_THE_CASE if x != "knowledge")]
        raise InputError(f"With {name}, there is no key {key!r}. {suggest(key, known)}")
    return Description(solver, keys, changes)


def _nested(given: Mapping[Any, Any]) -> dict[str, Any]:
    """{"csi.kind": x} becomes {"csi": {"kind": x}}."""
    result = {str(key): x for key, x in given.items() if "." not in str(key)}
    for key, value in given.items():
        group, dot, name = str(key).partition(".")
        if dot and not isinstance(result.setdefault(group, {}), Mapping):
            raise InputError(f"{key} does not go with {group}:{result[group]}. Drop one.")
        if dot:
            result[group] = {**result[group], name: value}
    return result


def keys_of(solver: str) -> list[str]:
    """The settings that the solver of this name takes."""
    if solver not in UNTRAINED:
        return _OF_A_NETWORK + ["effort", "seed"] * (solver == "unfolded_search")
    return list(signature(UNTRAINED[solver]).parameters)


def scheme_of(label: str, description: Description, shared: Case) -> Scheme:
    """What the description does not change is as in the `shared` case."""
    solver, options, changes = description
    case = _changed_case(shared, changes) if changes else shared
    if isinstance(solver, str):
        return Scheme(make_solver(solver, case.task, **options), solver, case)
    names = (name for name, kind in _CLASSES.items() if kind is type(solver))
    return Scheme(solver, next(names, label), case)


def _changed_case(shared: Case, changes: Mapping[str, Any]) -> Case:
    task = _changed_task(shared.task, changes.get("problem", {}))
    knowledge = _changed_knowledge(changes.get("knowledge", shared.knowledge), changes)
    names = list(posed(task, shared.channels[:1]).model.variables)
    hold: Hold = held_values(shared.users_hold, names) | held_values(changes.get("hold"), names)
    return Case(task, shared.channels, shared.users_start, knowledge, hold, shared.recording)


def _changed_task(task: Any, given: Any) -> Task:
    """`given` has the fields that change, or is another task."""
    if isinstance(given, Mapping):
        if not given:
            return task
        if not fields(task):
            raise InputError(
                f"{type(task).__name__} has no settings. Put @dataclass above the class, and "
                "declare each with its type, as in noise_w: float = 1e-11."
            )
        for key in given:
            require_choice(f"{type(task).__name__} key", key, [x.name for x in fields(task)])
        given = replace(task, **given)
        if _drawn(given) != _drawn(task):
            warn(
                f"A scheme's fields change what {type(task).__name__} draws, but all schemes are "
                "solved on the data that you gave. Check that it suits them."
            )
    if (given.metric_name, given.higher_is_better) != (task.metric_name, task.higher_is_better):
        raise InputError(
            f"It reports {given.metric_name!r}, and the others {task.metric_name!r}. Schemes share "
            "an axis, so evaluate it by itself."
        )
    return given


def _drawn(task: Any) -> str:
    """A fingerprint of what a system draws; empty if it draws nothing."""
    if not isinstance(task, System) or not overrides(task, System, "sample"):
        return ""
    return digest(Records.of(task.sample(1, torch.Generator().manual_seed(0))).tensors())


def _changed_knowledge(knowledge: Any, changes: Mapping[str, Any]) -> Knowledge:
    if not isinstance(knowledge, Knowledge):
        raise InputError(
            "knowledge must be an unfold.Knowledge. In a config, set csi, group or band."
        )
    for name, kind in _KNOWLEDGE.items():
        for key in changes.get(name, ()):
            require_choice(f"{name} key", key, [each.name for each in fields(kind)])
    return Knowledge(
        replace(knowledge.group, **changes.get("group", {})),
        knowledge.csi.changed(**changes.get("csi", {})),
        replace(knowledge.band, **changes.get("band", {})),
    )
