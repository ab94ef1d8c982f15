"""The study of recorded pilots: their estimate takes the place of the channels."""

from dataclasses import replace
from typing import Any

from unfold.channels.model import Channels
from unfold.commands.launch import Settings, default_settings, dotted_keys
from unfold.commands.problem import build_problem, problem_class
from unfold.commands.study import problem_for
from unfold.errors import InputError, require_flag, warn
from unfold.evaluation.scoring import Recording
from unfold.model.problem import Problem
from unfold.pilots.estimators import estimate
from unfold.pilots.files import load_pilots
from unfold.pilots.recorded import Pilots

_APPLY = ("csi.estimator", "csi.checkpoint", "channels.normalize", "channels.format.carrier_hz")
_UNCOVERED = 0.3  # share of a region's width beyond the outermost pilots


def recording_for(settings: Settings) -> Recording | None:
    """None without the key pilots.file."""
    file, unit = settings["pilots"]["file"], settings["pilots"]["unit"]
    if file is None:
        if unit is not None:
            raise InputError("pilots.unit describes a file. Give pilots.file, or drop it.")
        return None
    carrier_hz = settings["channels"]["format"]["carrier_hz"]
    return Recording(load_pilots(file, unit, carrier_hz), carrier_hz)


def study_of_recording(settings: Settings, recording: Recording) -> tuple[Any, Any]:
    """The task, and its data."""
    _require_no_simulation(settings)
    csi, pilots = settings["csi"], recording.pilots
    estimated = estimate(pilots, csi["estimator"], csi["checkpoint"])
    channels = _scaled(estimated, settings["channels"]["normalize"])
    if not issubclass(problem_class(settings["problem"]), Problem):
        system = build_problem(settings["problem"], recording.carrier_hz)
        return system, system.from_links(channels)
    if pilots.users == 1 and len(problem_class(settings["problem"]).moving) == 2:
        channels = replace(channels, path_user=None)
    problem = problem_for(settings, channels)
    for side in problem.moving:
        _require_covered(problem, side, pilots)
    return problem, channels


def _require_no_simulation(settings: Settings) -> None:
    usual = default_settings("evaluate")
    if settings["csi"]["kind"] == "pilots":
        usual["csi"]["kind"] = "pilots"
    for key in dotted_keys({group: usual[group] for group in ("channels", "csi", "band")}):
        given, default = settings, usual
        for part in key.split("."):
            given, default = given[part], default[part]
        if given != default and key not in _APPLY:
            raise InputError(f"{key} has no effect on recorded pilots. Drop it, or pilots.file.")


def _scaled(channels: Channels, normalize: bool | None) -> Channels:
    """By default a channel's links have a mean power of 1, and keep their ratios."""
    if normalize is not None:
        return channels.normalized() if require_flag("channels.normalize", normalize) else channels
    power = channels.link_powers().mean(1)
    amplitude = power.where(power > 0, 1).sqrt().view(-1, *[1] * (channels.gains.ndim - 1))
    return replace(channels, gains=channels.gains / amplitude)


def _require_covered(problem: Problem, side: str, pilots: Pilots) -> None:
    """An estimate says little about where nothing was measured."""
    if side not in pilots.positions:
        raise InputError(
            f"{problem.name} moves its {side} antennas, and the pilots have no {side}_positions. "
            "Add them, or choose a problem that moves the other side."
        )
    points = pilots.positions[side].flatten(0, -2)
    (low, high), first, last = (
        problem.region_of(side).bounds(points),
        points.amin(0),
        points.amax(0),
    )
    if ((first - low).maximum(high - last) > _UNCOVERED * (high - low) + 1e-9).any():
        warn(
            f"The {side} pilots lie within {first.numpy().round(2)} to {last.numpy().round(2)} "
            f"wavelengths, and the region is {low.numpy()} to {high.numpy()}. Count positions from "
            "the region's centre, and check pilots.unit and problem.side."
        )
