"""The comparison that the settings of conf/evaluate.yaml describe."""

from contextlib import nullcontext
from copy import deepcopy
from pathlib import Path
from typing import Any

from unfold.channels.sampling import in_motion
from unfold.commands.arguments import typed_label
from unfold.commands.launch import Settings, default_settings, dotted_keys, was_typed
from unfold.commands.recording import recording_for, study_of_recording
from unfold.commands.study import knowledge_for, read_estimate, study_for
from unfold.errors import InputError, require_count, require_device, warn
from unfold.evaluation.comparison import Comparison, Scheme, naming_scheme
from unfold.evaluation.results import read_start
from unfold.evaluation.schemes import Description, by_label, keys_of, parse_scheme, scheme_of
from unfold.evaluation.scoring import Case, Recording
from unfold.files import digest
from unfold.solvers.checkpoint import has_shipped_model
from unfold.solvers.named import UNTRAINED
from unfold.solvers.tracking import Tracking

_SHARED_BY_SOLVERS = ("checkpoint", "backend", "effort", "seed", "placement", "finish")


def without_stale_keys(settings: Settings) -> Settings:
    """What is typed replaces an experiment's choice, and so also the keys that went with that."""
    usual, result = default_settings("evaluate"), deepcopy(settings)

    def reset(key: str) -> None:
        group, _, name = key.rpartition(".")
        ours, theirs = (x[group] if group else x for x in (result, usual))
        if not was_typed(key):
            ours[name] = theirs[name]

    result["schemes"] = by_label(result["schemes"] or {})
    if was_typed("schemes") and result["schemes"]:
        result["schemes"] = by_label({typed_label(k): x for k, x in result["schemes"].items()})
        reset("solvers")
    if was_typed("solvers"):
        reset("schemes")
    if result["schemes"] and (was_typed("solvers") or result["solvers"] != usual["solvers"]):
        raise InputError("Give solvers or schemes, not both. Each scheme names its own solver.")
    labels = map(str, result["schemes"] or _solver_names(result))
    if (was_typed("solvers") or was_typed("schemes")) and str(result["reference"]) not in labels:
        reset("reference")
    if was_typed("sweep.key"):
        reset("plot.xlabel")
        reset("plot.xscale")
        if result["sweep"]["key"] is None:
            reset("sweep.values")
    return result


def inputs_for(settings: Settings, recording: Recording | None) -> tuple[Any, Any]:
    """The task, and its data."""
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


def comparison_for(settings: Settings) -> Comparison:
    """A name in `solvers` is a scheme that changes nothing."""
    recording = recording_for(settings)
    problem, channels = inputs_for(settings, recording)
    start = settings["start"] and read_start(settings["start"], problem.posed(channels[:1]).model)
    channels = channels.to(require_device("device", settings["device"]))
    # The solvers get a recording's estimate as it is.
    exact = {} if recording is None else {"csi": default_settings("evaluate")["csi"]}
    knowledge = knowledge_for(settings | exact)
    shared, schemes = Case(problem, channels, start, knowledge, settings["hold"], recording), {}
    for label, description in _descriptions(settings).items():
        with naming_scheme(label) if settings["schemes"] else nullcontext():
            schemes[label] = _scheme(label, description, settings, shared)
    return Comparison(shared, schemes, settings["reference"])


def _solver_names(settings: Settings) -> list[Any]:
    names = settings["solvers"]
    return names if isinstance(names, list) else [names]


def _scheme(label: str, description: Description, settings: Settings, shared: Case) -> Scheme:
    """What the scheme does not set is as in `settings`."""
    name, options, changes = description
    options = {key: settings[key] for key in _SHARED_BY_SOLVERS} | _options(settings, name, options)
    if changes.get("problem"):
        changes = changes | {"problem": _changed_problem(settings, changes["problem"], shared)}
    if "csi" in changes:
        if shared.recording is not None:
            raise InputError("csi has no effect on recorded pilots. Drop it, or pilots.file.")
        changes = changes | {"csi": _with_estimate_read(changes["csi"], settings)}
    scheme = scheme_of(label, Description(name, options, changes), shared)
    if (steps := settings["track"]["steps"]) is not None:
        return scheme._replace(solver=Tracking(scheme.solver, steps))
    return scheme


def _options(settings: Settings, name: Any, own: Settings) -> Settings:
    """The solver's block of the config, with the scheme's `own` keys."""
    block = settings.get(name, {}) if name in UNTRAINED else {}
    return {key: x for key, x in (block | own).items() if x is not None or key not in block}


def _changed_problem(settings: Settings, fields: Settings, shared: Case) -> Any:
    """A field that shapes the channels would be ignored, since those are shared."""
    is_other_class = "_target_" in fields and fields["_target_"] != settings["problem"]["_target_"]
    keys = fields if is_other_class else settings["problem"] | fields
    problem, channels = inputs_for(settings | {"problem": keys}, shared.recording)
    if digest(problem.posed(channels).source.tensors()) != digest(shared.channels.tensors()):
        raise InputError(
            f"With this {', '.join(fields)} the channels are others, and all schemes share them. "
            "Sweep that key, or evaluate this scheme by itself."
        )
    return problem


def _with_estimate_read(csi: Settings, settings: Settings) -> Settings:
    keys = dict(csi)
    if "file" in keys:
        file = keys.pop("file")
        keys["estimate"] = file and read_estimate(Path(str(file)).expanduser(), settings)
    return keys


def _descriptions(settings: Settings) -> dict[str, Description]:
    """By label, from `schemes` or else from `solvers`."""
    found = {}
    for label, given in settings["schemes"].items():
        with naming_scheme(label):
            found[label] = parse_scheme(given)
    return found or {str(name): parse_scheme({"solver": name}) for name in _solver_names(settings)}


def warn_of_unused_keys(settings: Settings) -> None:
    """Those typed for a solver that does not run, or that all its schemes set for themselves."""
    used = {"backend"}  # which changes no result, and may be given for any solver
    for name, own, _ in _descriptions(settings).values():
        for key in set(keys_of(str(name))) - own.keys():
            used |= {key, f"{name}.{key}"}
    blocks = {name: settings[name] for name in UNTRAINED if name in settings}
    for key in filter(was_typed, (*_SHARED_BY_SOLVERS, *dotted_keys(blocks))):
        if key not in used:
            warn(f"{key} has no effect on the solvers that run here. Drop it, or add its solver.")


def runs_untrained(settings: Settings, task: Any) -> bool:
    """Whether an unfolded solver has no trained weights, though none asked for that."""
    described = _descriptions(settings).values()
    networks = [settings | x.options for x in described if x.solver not in UNTRAINED]
    return settings["sweep"]["key"] != "checkpoint" and any(
        keys["checkpoint"] is None and not has_shipped_model(task, keys["placement"])
        for keys in networks
    )
