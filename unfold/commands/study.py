"""The problem, the channels and the knowledge that the settings of conf/study.yaml describe."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from unfold.channels.model import Channels
from unfold.channels.patterns import Element, with_elements
from unfold.channels.sampling import plane_waves, sample_bessel, sample_channels
from unfold.commands.launch import Settings, was_typed
from unfold.commands.problem import build_problem, problem_class
from unfold.errors import InputError, naming_file, require_choice, require_count, require_flag, warn
from unfold.formats.conventions import Format
from unfold.formats.files import load_channels
from unfold.formats.records import holds_entries, load_entries
from unfold.knowledge.settings import CSI, Band, Group, Knowledge
from unfold.problems.base import Problem
from unfold.problems.records import Records
from unfold.problems.system import System

_GEOMETRIC = (
    "paths",
    "rician_factor",
    "angular_spread",
    "full_gains",
    "delay_spread_s",
    "distance",
)
DRAWING_KEYS = ("model", "count", "seed", "own_paths", *_GEOMETRIC)


def _require_no_format(settings: Settings) -> None:
    """The carrier may also be that of a file of ports."""
    keys = [
        key for key in Format(**settings["channels"]["format"]).given_keys() if key != "carrier_hz"
    ]
    if keys and settings["channels"]["file"] is None and settings["csi"]["file"] is None:
        raise InputError(
            f"channels.format.{keys[0]} describes a file. Give channels.file, or drop it."
        )


def given_channels(source: Settings) -> Channels | None:
    """Those of a file or of plain angles; None if they are to be drawn."""
    if source["file"] is None and source["angles"] is None:
        return None
    if source["file"] is not None and source["angles"] is not None:
        raise InputError("channels.angles takes the place of a file. Drop one of the two.")
    for key in ("delay_spread_s", "distance"):
        if source[key] is not None:
            warn(f"channels.{key} is for drawn channels, and has no effect on these.")
    if source["angles"] is not None:
        return _as_seen(plane_waves(source["angles"]), source)
    return _read(source["file"], source)


def _problem_for(settings: Settings, given: Channels | None) -> Problem:
    """Angles also give the number of users, and channels per port give the ports."""
    keys, source = dict(settings["problem"]), settings["channels"]
    moving = problem_class(keys).moving
    users = "num_tx" if moving == ("rx",) else "num_rx"
    tells = given is not None and (source["angles"] is not None or given.ports is not None)
    if given is not None and tells and len(moving) == 1 and not was_typed(f"problem.{users}"):
        keys[users] = given.link_powers().shape[1]
    if given is not None and given.ports is not None and keys.get("ports") is None:
        keys["ports"] = given.ports.tolist()
    problem = build_problem(keys, source["format"]["carrier_hz"])
    if given is not None and source["file"] is not None:
        with naming_file(Path(str(source["file"])).expanduser(), "channel"):
            problem.prepare(given[:1])
    return problem


def _drawn_channels(source: Settings, problem: Problem, count: int, seed: int) -> Channels:
    """From the model that `source` names."""
    if require_flag("channels.own_paths", source["own_paths"]) and problem.num_users is None:
        raise InputError(f"{problem.name} has no users. Set channels.own_paths=false.")
    if require_choice("channels.model", source["model"], ("geometric", "bessel")) == "bessel":
        widths = [math.hypot(*problem.region_of(side).extent) for side in problem.moving]
        # Fixed arrays and antenna selection may be longer than the region.
        aperture = max(*widths, *map(problem.count, problem.moving))
        channels = sample_bessel(count, aperture, seed, users=problem.num_users)
    else:
        options = {key: source[key] for key in _GEOMETRIC}
        users = problem.num_users if source["own_paths"] else None
        channels = sample_channels(count, seed=seed, users=users, **options)
    return _as_seen(channels, source)


class Study(NamedTuple):
    """What is solved, on the data of a file or else on what `draw(problem, count, seed)` gives."""

    problem: Any
    given: Any
    draw: Callable[[Any, int, int], Any]


def study_for(settings: Settings, defaults: Settings) -> Study:
    """`defaults` are the command's keys under `channels`."""
    source = settings["channels"]
    _require_no_format(settings)
    if issubclass(problem_class(settings["problem"]), Problem):
        given = given_channels(source)
        return Study(_problem_for(settings, given), given, partial(_drawn_channels, source))
    system = build_problem(settings["problem"], source["format"]["carrier_hz"])
    for key in ("model", "own_paths", *_GEOMETRIC):
        if source[key] != defaults[key]:
            raise InputError(
                f"channels.{key} is for a Problem. {system.name} draws its own data; see its keys "
                "under problem."
            )
    return Study(system, _given_data(system, source), partial(_drawn_data, source))


def _drawn_data(source: Settings, system: System, count: int, seed: int) -> Any:
    generator = torch.Generator().manual_seed(require_count("seed", seed, 0))
    data = Records.of(system.sample(require_count("count", count), generator))
    if len(data) != count:
        raise InputError(
            f"sample of {system.name} gave {len(data)} rows for {count}. Use its count."
        )
    return _links_as_seen(data, source)


def _given_data(system: System, source: Settings) -> Any:
    """A file has the system's entries by name, or channels, which `from_links` turns into them."""
    if source["file"] is None and source["angles"] is None:
        return None
    path, can_draw = (
        Path(str(source["file"])).expanduser(),
        type(system).sample is not System.sample,
    )
    like = system.sample(1, torch.Generator()) if can_draw else None
    if source["file"] is None or isinstance(like, Channels) or not holds_entries(path, like):
        links = given_channels(source)
        if isinstance(like, Mapping) and type(system).from_links is System.from_links:
            raise InputError(
                f"{system.name} needs the arrays {', '.join(like)}. Give them in a .npz or .mat "
                "file."
            )
        return Records.of(system.from_links(links))
    format = Format(**source["format"])
    data = Records.of(load_entries(path, like, format))
    if not data.links() and format != Format(carrier_hz=format.carrier_hz):
        raise InputError(
            f"channels.format describes paths, and {system.name} takes plain arrays. Drop it."
        )
    return _links_as_seen(data, source)


def _links_as_seen(data: Records, source: Settings) -> Records:
    plain = all(Element(**source[side]) == Element() for side in ("rx", "tx"))
    if not data.links() and (source["near_field"] or source["normalize"] or not plain):
        raise InputError(
            "Patterns, near_field and normalize act on Channels, and this data has none. Drop them."
        )
    return data.with_links(
        lambda link: _as_seen(link.normalized() if source["normalize"] else link, source)
    )


def knowledge_for(settings: Settings) -> Knowledge:
    """An estimate is read as the channels are."""
    csi = dict(settings["csi"])
    file = csi.pop("file")
    estimate = None if file is None else _read(file, settings["channels"])
    return Knowledge(
        Group(**settings["group"]), CSI(estimate=estimate, **csi), Band(**settings["band"])
    )


def _read(file: Any, source: Settings) -> Channels:
    format = Format(**source["format"])
    return _as_seen(load_channels(file, normalize=source["normalize"], format=format), source)


def _as_seen(channels: Channels, source: Settings) -> Channels:
    channels = with_elements(channels, Element(**source["rx"]), Element(**source["tx"]))
    is_near = require_flag("channels.near_field", source["near_field"])
    return channels.with_near_field() if is_near else channels
