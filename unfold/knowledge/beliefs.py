"""The channels as a solver believes them to be, and the scenarios that stand for each."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.channels.model import PATH_EXTRAS, Channels, angles_of, direction
from unfold.channels.plausibility import check_delays
from unfold.channels.randomness import ChannelRandom
from unfold.errors import InputError, warn
from unfold.knowledge.settings import CSI, Band, Knowledge
from unfold.model.model import Model
from unfold.model.parts import Source

_ESTIMATE, _DRAWS = 11, 12  # streams of random numbers


@dataclass(frozen=True, eq=False)
class Belief:
    """All channels as the solver believes them to be."""

    data: Source  # with a row for each channel
    knowledge: Knowledge

    def scenarios(self, rows: Tensor, draws: int) -> Source:
        """In a row for each of these channels: its `draws`, each with all its subcarriers."""
        known = self.knowledge
        seen = self.data[rows].with_links(lambda link: drawn(link, known.csi, draws))
        return over_band(seen, known.band)

    def best_guess(self, rows: Tensor) -> Source:
        """The subcarriers of these channels, without any draws."""
        return over_band(self.data[rows], self.knowledge.band)

    def nmse(self, rows: Tensor) -> Tensor | None:
        """Of these channels, if it is known."""
        return None


@dataclass(frozen=True, eq=False)
class BeliefFromPilots(Belief):
    """Pilots tell no delays. So each subcarrier is estimated alone, and has a row of `data`."""

    errors: Tensor | None  # the NMSE of each row

    def scenarios(self, rows: Tensor, draws: int) -> Source:
        return self.best_guess(rows)

    def best_guess(self, rows: Tensor) -> Source:
        count = self.knowledge.band.subcarriers
        return self.data[
            (count * rows[:, None] + torch.arange(count, device=rows.device)).flatten()
        ]

    def nmse(self, rows: Tensor) -> Tensor | None:
        count = self.knowledge.band.subcarriers
        return None if self.errors is None else self.errors.view(-1, count).mean(1)[rows]


def with_task_extras(model: Model, channels: Source, data: Source) -> Source:
    """`data` with the extras that a problem draws for `channels`, such as tasks."""
    drawn = {k: x for k, x in model.reader.extras(channels).items() if k not in PATH_EXTRAS}
    return data.with_links(lambda link: replace(link, extras=drawn | dict(link.extras)))


def believed(model: Model, channels: Source, csi: CSI) -> Source:
    """The channels with the estimate, errors or statistics of `csi` in the place of their paths."""
    if csi.estimate is not None and len(channels.links()) != 1:
        raise InputError(
            f"csi.file estimates one link, and this data has {len(channels.links())} that are "
            "Channels. Use csi.angle_error_deg or csi.gain_error."
        )
    return with_task_extras(model, channels, channels.with_links(lambda link: _believed(link, csi)))


def _believed(channels: Channels, csi: CSI) -> Channels:
    belief = channels
    if csi.estimate is not None:
        belief = _matched(csi.estimate.to(channels.device), channels)
    elif csi.has_errors:
        belief = with_errors(channels, csi, ChannelRandom(channels.gains, csi.seed, _ESTIMATE), 1)
    if csi.kind == "instantaneous":
        return belief
    # Rounded, so that no trace of a phase is left in the last digits.
    sizes = belief.gains.abs().float().to(belief.gains.dtype)
    known = _line_of_sight(belief) & (csi.kind == "rician")
    return replace(belief, gains=belief.gains.where(known, sizes))


def _matched(estimate: Channels, channels: Channels) -> Channels:
    owners = estimate.path_user, channels.path_user
    users = [None if x is None else int(x.max()) + 1 for x in owners]
    if len(estimate) != len(channels) or users[0] != users[1]:
        raise InputError(
            f"The estimate has {len(estimate)} channels of {users[0] or 1} links, and the true "
            f"channels are {len(channels)} of {users[1] or 1}. Give one estimate for each channel."
        )
    for kind in estimate.labels.keys() & channels.labels.keys():
        if (estimate.labels[kind] != channels.labels[kind]).any():
            raise InputError(
                f"The estimate's {kind} ids differ. List the same ones, in that order."
            )
    powers = [float(x.gains.abs().square().sum()) + 1e-300 for x in (estimate, channels)]
    if abs(ratio := 10 * math.log10(powers[0] / powers[1])) > 15:
        warn(
            f"The estimate's power is {ratio:+.0f} dB from the channels'. Give both the same scale."
        )
    if estimate.elements != channels.elements:
        warn(
            "The estimate and the true channels were not turned and patterned alike. Apply the "
            "same with_elements to both, unless the estimate's paths include that already."
        )
    shared = {name: x for name, x in channels.extras.items() if name not in PATH_EXTRAS}
    matched = replace(estimate, extras=shared | dict(estimate.extras))
    return matched.with_near_field() if channels.near_field else matched


def _line_of_sight(channels: Channels) -> Tensor:
    """Marks the strongest gain of each link."""
    sizes = channels.gains.abs().flatten(1)
    user = torch.zeros_like(sizes).long() if channels.path_user is None else channels.path_user
    top = sizes.new_zeros(len(sizes), int(user.max()) + 1).scatter_reduce(1, user, sizes, "amax")
    return (sizes == top.gather(1, user)).view(channels.gains.shape)


def _each(channels: Channels, times: int) -> Channels:
    rows = torch.arange(len(channels), device=channels.device).repeat_interleave(times)
    return replace(channels, labels={})[rows]


def _complex_normal(random: ChannelRandom, draws: int, gains: Tensor) -> Tensor:
    parts = random.normal(draws, *gains.shape[1:], 2).flatten(0, 1)
    return torch.view_as_complex(parts) / math.sqrt(2)


def with_errors(channels: Channels, csi: CSI, random: ChannelRandom, draws: int) -> Channels:
    """`draws` channels in a row for each one, with errors of the sizes in `csi`."""
    channels = _each(channels, draws)
    noise = csi.gain_error * _complex_normal(random, draws, channels.gains)
    gains, directions, depths = channels.gains + channels.gains.abs() * noise, [], {}
    if not csi.angle_error_deg:
        return replace(channels, gains=gains)
    for side in ("rx", "tx"):
        angles = torch.stack(angles_of(channels.directions(side), channels.depth(side)), 1)
        errors = random.normal(draws, *angles.shape[1:]).flatten(0, 1)
        zenith, azimuth = (angles + math.radians(csi.angle_error_deg) * errors).unbind(1)
        directions.append(direction(zenith, azimuth))
        depths[side] = zenith.sin() * azimuth.sin()
    rx, tx = directions
    return replace(channels, rx_directions=rx, tx_directions=tx, gains=gains, depths=depths)


def drawn(belief: Channels, csi: CSI, draws: int) -> Channels:
    """`draws` channels in a row for each one, from what the solver does not know."""
    if csi.draws == 1 and csi.kind == "instantaneous":
        return belief
    random, shape = ChannelRandom(belief.gains, csi.seed, _DRAWS), belief.gains.shape[1:]
    errors = csi.robust and csi.has_errors
    result = with_errors(belief, csi, random, draws) if errors else _each(belief, draws)
    if csi.kind == "statistical":
        # Each path's phases cover the circle evenly, in an order of their own.
        turns = (random.uniform(draws, *shape).argsort(1) + random.uniform(1, *shape)) / draws
        return replace(result, gains=result.gains * (2j * math.pi * turns.flatten(0, 1)).exp())
    if csi.kind == "rician":
        known = _line_of_sight(belief).repeat_interleave(draws, 0)
        fading = _complex_normal(random, draws, result.gains)
        return replace(result, gains=result.gains.where(known, result.gains * fading))
    return result


def require_delays(channels: Channels, band: Band, owner: str) -> None:
    """That `channels`, called `owner`, can be spread over the band."""
    if "delays" not in channels.extras or channels.gains.ndim != 2:
        raise InputError(
            f"Subcarriers need a delay for each path, and {owner} have none. Add the array delays "
            "or the column delay_s (with diagonal gains), or set channels.delay_spread_s."
        )
    check_delays("delays", channels.per_path("delays").numpy(force=True))
    if band.carrier_hz is not None and channels.near_field:
        raise InputError("Beam squint is for plane waves. Drop band.carrier_hz or near_field.")


def on_subcarriers(channels: Channels, band: Band) -> Channels:
    """A channel for each subcarrier, in a row for each of `channels`."""
    count = band.subcarriers
    if count == 1:
        return channels
    index = torch.arange(count, dtype=torch.float64, device=channels.device)
    offsets = ((index - (count - 1) / 2) * (band.bandwidth_hz or 0) / count).repeat(len(channels))
    channels = _each(channels, count)
    turns = (-2j * math.pi * offsets[:, None] * channels.extras["delays"]).exp()
    channels = replace(channels, gains=channels.gains * turns)
    if band.carrier_hz is None:
        return channels
    return channels.stretched(1 + offsets / band.carrier_hz)


def over_band(data: Source, band: Band) -> Source:
    """`on_subcarriers` for all links of some data. What belongs to a subcarrier goes to its row."""
    if isinstance(data, Channels):
        return on_subcarriers(data, band)
    return data.with_subcarriers(lambda link: on_subcarriers(link, band))
