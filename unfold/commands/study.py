"""The problem, the channels and the knowledge that the settings of conf/study.yaml describe."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from unfold.channels.model import Channels
from unfold.channels.sampling import plane_waves, sample_bessel, sample_channels
from unfold.commands.launch import Settings, was_typed
from unfold.commands.link_ends import as_seen, links_as_seen, with_one_surface
from unfold.commands.link_scale import at_scale_of, can_draw
from unfold.commands.problem import build_problem, problem_class
from unfold.errors import InputError, naming_file, require_choice, require_count, require_flag, warn
from unfold.formats.conventions import Format
from unfold.formats.files import load_channels
from unfold.formats.records import holds_entries, load_entries
from unfold.knowledge.settings import CSI, Band, Group, Knowledge
from unfold.model.members import naming_hidden_methods, overrides
from unfold.model.problem import Problem
from unfold.model.records import Records
from unfold.model.system import System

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


def _is_given(source: Settings) -> bool:
    """Whether the channels come from a file or from plain angles."""
    if source["file"] is not None and source["angles"] is not None:
        raise InputError("channels.angles takes the place of a file. Drop one of the two.")
    return source["file"] is not None or source["angles"] is not None


def given_channels(source: Settings) -> Channels | None:
    """Those of a file or of plain angles; None if they are to be drawn."""
    if not _is_given(source):
        return None
    for key in ("delay_spread_s", "distance"):
        if source[key] is not None:
            warn(f"channels.{key} is for drawn channels, and has no effect on these.")
    if source["angles"] is not None:
        return as_seen(plane_waves(source["angles"]), source)
    return _read(source["file"], source)


def problem_for(settings: Settings, given: Channels | None) -> Problem:
    """Angles and pilots also give the number of users, and channels per port give the ports."""
    keys, source = dict(settings["problem"]), settings["channels"]
    moving = problem_class(keys).moving
    users = "num_tx" if moving == ("rx",) else "num_rx"
    tells = given is not None and (
        given.ports is not None or (source["file"] is None and given.path_user is not None)
    )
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
    return as_seen(channels, source)


class Study(NamedTuple):
    """What is solved, on the data of a file or else on what `draw(problem, count, seed)` gives."""

    problem: Any
    given: Any
    draw: Callable[[Any, int, int], Any]


def study_for(settings: Settings, defaults: Settings) -> Study:
    """`defaults` are the command's keys under `channels`."""
    source = settings["channels"]
    _require_no_format(settings)
    if source["normalize"] is not None:
        require_flag("channels.normalize", source["normalize"])
    if issubclass(problem_class(settings["problem"]), Problem):
        given = given_channels(source)
        if given is None and source["normalize"]:  # old saved configs have it, so it is not refused
            warn("channels.normalize has no effect on drawn channels. Their mean power is 1.")
        return Study(problem_for(settings, given), given, partial(_drawn_channels, source))
    system = build_problem(settings["problem"], source["format"]["carrier_hz"])
    for key in ("model", "own_paths", *_GEOMETRIC):
        if source[key] != defaults[key]:
            raise InputError(
                f"channels.{key} is for a Problem. {system.name} draws its own data; see its keys "
                "under problem."
            )
    with naming_hidden_methods(system):
        return Study(system, _given_data(system, source), partial(_drawn_data, source))


def _drawn_data(source: Settings, system: System, count: int, seed: int) -> Any:
    generator = torch.Generator().manual_seed(require_count("seed", seed, 0))
    with naming_hidden_methods(system):
        data = Records.of(system.sample(require_count("count", count), generator))
    if len(data) != count:
        raise InputError(
            f"sample of {system.name} gave {len(data)} rows for {count}. Use its count."
        )
    return links_as_seen(system, _scaled(data, source), source)


def _given_data(system: System, source: Settings) -> Any:
    """A file has the system's entries by name, or channels, which `from_links` turns into them."""
    if not _is_given(source):
        return None
    path, format = Path(str(source["file"])).expanduser(), Format(**source["format"])
    like = system.sample(1, torch.Generator()) if can_draw(system) else None
    if source["file"] is not None and not isinstance(like, Channels) and holds_entries(path, like):
        data = with_one_surface(system, lambda x: Records.of(load_entries(path, like, x)), format)
        if not data.links() and format != Format(carrier_hz=format.carrier_hz):
            raise InputError(
                f"channels.format describes paths, and {system.name} takes plain arrays. Drop it."
            )
        return links_as_seen(system, _scaled(data, source), source)
    if isinstance(like, Mapping) and not overrides(system, System, "from_links"):
        raise InputError(
            f"{system.name} needs the arrays {', '.join(like)}. Give them in a .npz or .mat file."
        )

    def links(format: Format) -> Channels:
        if source["file"] is None:
            return plane_waves(source["angles"])
        return _links_for(system, path, source["normalize"], format)

    if not system.surface_ends:  # from_links may then also make plain arrays of the paths
        return Records.of(system.from_links(as_seen(links(format), source)))
    data = with_one_surface(system, lambda x: Records.of(system.from_links(links(x))), format)
    return links_as_seen(system, data, source)


def _links_for(system: System, path: Path, normalize: bool | None, format: Format) -> Channels:
    """Unless `normalize` is given, at the scale that this system is written for."""
    links = load_channels(path, normalize=normalize, format=format)
    if normalize is not None:
        return links
    unscaled = partial(load_channels, path, normalize=False, format=format)
    return at_scale_of(system, path, links, unscaled)


def _scaled(data: Records, source: Settings) -> Records:
    """With unit power in each link if channels.normalize asks for it."""
    return data.with_links(Channels.normalized) if source["normalize"] else data


def knowledge_for(settings: Settings) -> Knowledge:
    """An estimate is read as the channels are."""
    csi = dict(settings["csi"])
    file = csi.pop("file")
    estimate = None if file is None else read_estimate(Path(str(file)).expanduser(), settings)
    return Knowledge(
        Group(**settings["group"]), CSI(estimate=estimate, **csi), Band(**settings["band"])
    )


def read_estimate(path: Path, settings: Settings) -> Channels:
    """The channels that a solver sees in place of the true ones."""
    source = settings["channels"]
    if issubclass(problem_class(settings["problem"]), Problem):
        return _read(path, source)
    format = Format(**source["format"])
    system = build_problem(settings["problem"], format.carrier_hz)
    # Only data with a single link takes an estimate, so all ends that are named are that link's.
    on_surface = [end.rpartition(".")[2] for end in system.surface_ends or ()]
    return as_seen(_links_for(system, path, source["normalize"], format), source, on_surface)


def _read(file: Any, source: Settings) -> Channels:
    format = Format(**source["format"])
    return as_seen(load_channels(file, normalize=source["normalize"], format=format), source)
