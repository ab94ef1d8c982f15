"""The study of recorded pilots: their estimate takes the place of the channels."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from unfold.commands.launch import Settings, default_settings, dotted_keys
from unfold.commands.problem import build_problem, problem_class
from unfold.commands.study import problem_for
from unfold.errors import InputError, require_flag, warn
from unfold.evaluation.scoring import Recording
from unfold.geometry.layouts import half_wavelength_line
from unfold.geometry.region import Region, distances
from unfold.model.posing import table_of
from unfold.model.problem import Problem
from unfold.pilots.estimators import estimate
from unfold.pilots.files import load_pilots
from unfold.pilots.plan import arrays_among
from unfold.pilots.recorded import Pilots

_APPLY = ("csi.estimator", "csi.checkpoint", "channels.normalize", "channels.format.carrier_hz")
_NEAR = 0.25  # wavelengths
_TOO_WIDE = 3.0  # times the region's size
_UNCOVERED = 0.22  # share of a region's width beyond the outermost pilots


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
    scaled = _scaled(pilots, settings["channels"]["normalize"])
    channels = estimate(scaled, csi["estimator"], csi["checkpoint"])
    if not issubclass(problem_class(settings["problem"]), Problem):
        system = build_problem(settings["problem"], recording.carrier_hz)
        arrays = arrays_among(table_of(system))
        if len(arrays) == len(pilots.positions) == 1:  # otherwise it is unclear which is which
            _check_covered(*(x.domain for x in arrays.values()), *pilots.positions.values())
        return system, system.from_links(channels)
    # A single fixed antenna, as in capacity with fixed=rx, is no user.
    if pilots.users == 1 and len(problem_class(settings["problem"]).moving) == 2:
        channels = replace(channels, path_user=None)
    problem = problem_for(settings, channels)
    _require_sides(problem, pilots)
    for side in problem.moving:
        _check_covered(problem.region_of(side), pilots.positions[side])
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


def _scaled(pilots: Pilots, normalize: bool | None) -> Pilots:
    """By default a channel's links are received at a mean power of 1, and keep their ratios."""
    if normalize is not None and not require_flag("channels.normalize", normalize):
        return pilots
    measured = pilots.measured()
    powers, noise = (x.view(len(pilots), -1) for x in (measured.signal_powers(), measured.noise))
    powers = powers if normalize else powers.mean(1, keepdim=True)
    powers = powers.where(powers > 0, 1)
    by_link = powers[:, None, None] if "rx" in pilots.positions else powers[:, None, :, None]
    return Pilots(pilots.positions, pilots.values / by_link.sqrt(), noise / powers)


def _require_sides(problem: Problem, pilots: Pilots) -> None:
    if missing := [side for side in problem.moving if side not in pilots.positions]:
        raise InputError(
            f"{problem.name} moves its {missing[0]} antennas, and the pilots have no "
            f"{missing[0]}_positions. Add them, or choose a problem that moves the other side."
        )
    for side in pilots.positions.keys() - set(problem.moving):
        if problem.num_users is not None:
            raise InputError(
                f"In {problem.name} the {side} side is users, who do not move. Remove "
                f"{side}_positions from the file."
            )
        line = half_wavelength_line(problem.count(side))
        if distances(line, pilots.positions[side].flatten(0, -2)).amin(1).max() > _NEAR:
            warn(
                f"The fixed {side} antennas are a centred half-wavelength line along x, and not "
                "all of them stand where pilots were measured."
            )


def _check_covered(region: Region, layouts: Tensor) -> None:
    """An estimate says little about where nothing was measured."""
    points = layouts.flatten(0, -2)
    (low, high), first, last = region.bounds(points), points.amin(0), points.amax(0)
    is_short = ((first - low).maximum(high - last) > _UNCOVERED * (high - low) + 1e-9).any()
    if is_short or (last - first).max() > _TOO_WIDE * (high - low).max():
        warn(
            f"The pilots lie within {first.numpy().round(2)} to {last.numpy().round(2)} "
            f"wavelengths, and the region is {low.numpy()} to {high.numpy()}. Count positions from "
            "the region's centre, and check pilots.unit and problem.side."
        )
