"""A simulated radio: it measures the true channels, and believes only what the pilots say."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import Literal

import torch
from torch import Tensor

from unfold.channels.chunk import Positions
from unfold.channels.model import PATH_EXTRAS
from unfold.channels.randomness import ChannelRandom, Stream
from unfold.errors import InputError, warn
from unfold.geometry.reach import Reach
from unfold.geometry.region import Region
from unfold.geometry.repulsion import repaired
from unfold.knowledge.settings import CSI
from unfold.model.model import Model
from unfold.model.parts import Source, Variable
from unfold.pilots.ends import observed
from unfold.pilots.estimators import as_channels, estimator_for, paths_of
from unfold.pilots.interpolation import through_values
from unfold.pilots.plan import anchors_of, arrays_among, plan_for
from unfold.pilots.soundings import Measured, Paths
from unfold.problems.gram import squared_magnitude

# What a solver takes from pilots: estimated paths, the measured values as they are, or nothing.
Listening = Literal["paths", "values", "nothing"]

_NMSE_LAYOUTS = 24  # layouts at which an estimate is compared with the truth
_HOPELESS_DB, _DOUBTFUL_DB, _USUAL_DB = -35, -12, 10  # received SNRs of a pilot
_PATH_LOSS_DB = -15  # hopeless pilots are an error only if a path loss seems to have been forgotten


def planned_layouts(model: Model, csi: CSI, start: Positions | None) -> Positions:
    """Of the arrays that move, [B or 1, moves, antennas, 2]."""
    return plan_for(_planned_arrays(model), csi.moves, start)


def moved_arrays(model: Model) -> list[str]:
    """Those that change their place between pilots. A Problem's held side has a reach of 0."""
    return [name for name, x in _planned_arrays(model).items() if x.reach != 0]


def _planned_arrays(model: Model) -> dict[str, Variable]:
    return arrays_among({name: model.variables[name] for name in model.moving})


def sounded(
    model: Model, data: Source, csi: CSI, plan: Positions, subcarriers: int = 1
) -> dict[str, Measured]:
    """Each link's pilots, with the positions at which the radio believes it has measured.

    Each run of `subcarriers` rows is one channel. They share the errors of phase and position.
    """
    actual = links = observed(model, data, plan)
    if csi.position_error:
        actual = observed(model, data, _misplaced(model, data, csi, plan, subcarriers))
    if not plan:  # no array moves, so the same points are measured again and again
        actual = links = {name: x.repeated(csi.moves) for name, x in links.items()}
    pilots = {}
    for name, link in data.links().items():
        random = partial(ChannelRandom, link.gains[::subcarriers], csi.seed)
        phases = random(Stream.PHASE_ERRORS).normal(link.num_users or 1, csi.moves, 1, 1)
        phases = phases.repeat_interleave(subcarriers, 0).flatten(0, 1)
        values = actual[name].values * torch.exp(1j * math.radians(csi.phase_error_deg) * phases)
        pilots[name] = _with_noise(links[name]._replace(values=values), csi, random(Stream.PILOTS))
    return pilots


def _misplaced(
    model: Model, data: Source, csi: CSI, plan: Positions, subcarriers: int
) -> Positions:
    """Where the antennas really stand. One that is held is not moved, and has no error."""
    link, *_ = data.links().values()
    if not moved_arrays(model) or any(x.ports is not None for x in data.links().values()):
        raise InputError(
            "csi.position_error needs antennas that move, and channels that are known between "
            "the ports. Drop it."
        )
    random = ChannelRandom(link.gains[::subcarriers], csi.seed, Stream.POSITION_ERRORS)
    actual = dict(plan)
    for name in moved_arrays(model):
        errors = csi.position_error * random.normal(*plan[name].shape[1:])
        actual[name] = plan[name].to(errors) + errors.repeat_interleave(subcarriers, 0)
    return actual


def _with_noise(clean: Measured, csi: CSI, random: ChannelRandom) -> Measured:
    draws = random.normal(clean.values.numel() // len(random.keys), 2)
    return clean.with_noise(10 ** (-csi.pilot_snr_db / 10), draws)


def require_rate(model: Model, csi: CSI) -> None:
    """Time that is lost scales a rate, and no other metric."""
    if (csi.move_share or csi.pilot_share) and "bit/s" not in model.task.metric_name:
        raise InputError(
            f"csi.move_share and csi.pilot_share scale a rate, and the metric of {model.name} is "
            f"{model.task.metric_name!r}. Drop them, or give a rate the unit bit/s in metric_name."
        )


def require_audible(data: Source, csi: CSI) -> None:
    """The pilots' SNR is that of a link of gain 1, so path loss needs a higher one."""
    for name, link in data.links().items():
        if (powers := link.link_powers()).any():
            which = "link" if len(data.links()) == 1 else f"link of {name!r}"
            _require_audible(which, 10 * math.log10(powers[powers > 0].median()), csi)


def _require_audible(link: str, gain_db: float, csi: CSI) -> None:
    cause = (
        f"The median {link} has a gain of {gain_db:.0f} dB, so its pilots arrive at "
        f"{csi.pilot_snr_db + gain_db:.0f} dB. For {_USUAL_DB} dB, set "
        f"csi.pilot_snr_db={_USUAL_DB - gain_db:.0f}."
    )
    if csi.pilot_snr_db + gain_db < _HOPELESS_DB and gain_db < _PATH_LOSS_DB:
        raise InputError(cause)
    if csi.pilot_snr_db + gain_db < _DOUBTFUL_DB:
        warn(cause)


@torch.no_grad()
def heard(
    model: Model,
    data: Source,
    csi: CSI,
    start: Positions | None,
    listening: Listening,
    subcarriers: int = 1,
) -> tuple[Source, Tensor | None]:
    """`data` with each link as the pilots tell it, and for estimated paths their NMSE [B]."""
    pilots = sounded(model, data, csi, planned_layouts(model, csi, start), subcarriers)
    if listening == "values":
        return _as_measured(data, pilots), None
    estimator = estimator_for(csi.estimator, csi.checkpoint)
    paths = {name: paths_of(each, estimator) for name, each in pilots.items()}
    truths = observed(model, data, probe_layouts(model, start))
    each = torch.stack([nmse(paths[name], truths[name], len(data)) for name in truths])
    return _with_paths(data, paths), each.nanmean(0)


def nmse(paths: Paths, truth: Measured, channels: int) -> Tensor:
    """For each of `channels` equal runs of links, the error's power over the truth's, or NaN."""
    parts = _squared_errors(paths, truth), squared_magnitude(truth.values)
    errors, powers = (x.reshape(channels, -1).sum(1) for x in parts)
    return (errors / powers.where(powers > 0, 1)).where(powers > 0, torch.nan)


def _squared_errors(paths: Paths, truth: Measured) -> Tensor:
    """Of the field of `paths`, summed over the positions of `truth`, [n]."""
    size = max(1, 2**18 // (paths.gains.shape[1] * truth.values[0].numel()))
    errors = []
    for first in range(0, len(truth.values), size):
        rows = slice(first, first + size)
        some, true = paths.select(rows), truth.select(rows)
        errors.append(squared_magnitude(some.field(true.rx, true.tx) - true.values).sum((1, 2, 3)))
    return torch.cat(errors)


def probe_layouts(model: Model, start: Positions | None) -> Positions:
    """Layouts [B or 1, count, antennas, 2] from all over where each array may stand."""
    probes = {}
    for seed, (name, variable) in enumerate(_planned_arrays(model).items()):
        if variable.reach is None:
            probes[name] = random_layouts(
                variable.domain, len(variable.start), _NMSE_LAYOUTS, seed
            )[None]
            continue
        anchors = anchors_of(name, variable, start)
        near = Reach(variable.domain, anchors.repeat_interleave(_NMSE_LAYOUTS, 0), variable.reach)
        draws = _draws(_NMSE_LAYOUTS, len(variable.start), seed).repeat(len(anchors), 1, 1)
        probes[name] = repaired(near.scattered(draws), near).unflatten(0, (-1, _NMSE_LAYOUTS))
    return probes


@lru_cache(maxsize=1024)
def random_layouts(region: Region, antennas: int, count: int, seed: int) -> Tensor:
    """Feasible ones, [count, antennas, 2]."""
    return repaired(region.scattered(_draws(count, antennas, seed)), region)


def _draws(count: int, antennas: int, seed: int) -> Tensor:
    generator, shape = torch.Generator().manual_seed(seed), (count, antennas, 2)
    return 2 * torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu") - 1


@torch.no_grad()
def freshly_measured(
    model: Model, data: Source, csi: CSI, layouts: Positions, subcarriers: int
) -> Source:
    """`data` whose links are H plus new noise at `layouts` [B, antennas, 2], and only there."""
    if unplaced := sorted(_planned_arrays(model).keys() - layouts.keys()):
        raise InputError(
            f'csi.beams=pilots measures at the final layout, so {unplaced[0]!r} needs per="layout".'
        )
    there = {name: layouts[name][:, None] for name in _planned_arrays(model)}
    pilots = {}
    for name, clean in observed(model, data, there).items():
        gains = data.links()[name].gains[::subcarriers]
        pilots[name] = _with_noise(clean, csi, ChannelRandom(gains, csi.seed, Stream.FRESH_PILOTS))
    return _as_measured(data, pilots)


def _as_measured(data: Source, pilots: Mapping[str, Measured]) -> Source:
    """`data` whose links take the very values of `pilots` at their positions."""
    return _with_paths(data, {name: through_values(each) for name, each in pilots.items()})


def _with_paths(data: Source, paths: Mapping[str, Paths]) -> Source:
    """Of a true link, only the extras that are not about its paths are kept, such as tasks."""
    believed = {}
    for name, link in data.links().items():
        extras = {k: x for k, x in link.extras.items() if k not in PATH_EXTRAS}
        believed[id(link)] = replace(as_channels(paths[name], link.num_users), extras=extras)
    return data.with_links(lambda link: believed[id(link)])
