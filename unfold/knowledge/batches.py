"""The channels cut into batches, each as the solver sees it and as it truly is.

In a plain `Batch` the two are the same. In a `SharedBatch` the solver sees several scenarios for
each layout: members of a group, draws of what it does not know, and subcarriers.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.channels.chunk import Chunk, Positions, take
from unfold.errors import InputError
from unfold.knowledge.beliefs import (
    Belief,
    BeliefFromPilots,
    believed,
    over_band,
    require_delays,
    with_task_extras,
)
from unfold.knowledge.effects import (
    require_effect,
    require_fitting_estimate,
    require_shared_variable,
)
from unfold.knowledge.radio import Listening, freshly_measured, heard, require_audible
from unfold.knowledge.settings import Knowledge
from unfold.knowledge.starts import carrying_start, require_common_start, require_subcarriers
from unfold.knowledge.subcarriers import Subcarriers
from unfold.knowledge.thinning import picked_scenarios
from unfold.model.memory import Room
from unfold.model.model import Model
from unfold.model.parts import Source
from unfold.model.pool import Pool
from unfold.model.pooled import pooled
from unfold.pilots.ends import require_measurable
from unfold.sets.declaration import Per

# Paths times antennas over the scenarios of one layout. Beyond it, fewer draws and members count.
_MOST_ENTRIES = 2**20
_SITE_STARTS = 4  # sets of independent starts, for the one layout of a whole site
_FURTHER_SCENARIO = 1 / 8  # what each scenario of a layout but the first adds to a batch's size
_FEWEST_LANES = 16  # tries in a batch, enough to keep two threads busy
# Shared layouts are slow in small batches, so they may take this many times the usual memory.
_SHARED_MEMORY = 3
# For a variable with per="channel". The kernels keep a program's numbers for each subcarrier.
_MOST_SUBCARRIERS = 256


def _for_solvers(model: Model, chunk: Chunk, start: Positions | None) -> Chunk:
    """`Model.prepare`, and with channels of ordinary strength."""
    measured = model.units.measured(model, model.with_regions(chunk, start))
    return model.units.normalised(model, measured)


@dataclass(frozen=True, eq=False)
class Batch:
    """Consecutive channels that are known exactly, each with a layout of its own."""

    model: Model
    channels: Source  # all of them
    rows: slice | Tensor

    @property
    def count(self) -> int:
        """The number of channels."""
        return self.rows.stop - self.rows.start if isinstance(self.rows, slice) else len(self.rows)

    @property
    def members(self) -> int:
        """Channels per layout."""
        return 1

    @property
    def leaders(self) -> slice | Tensor:
        """The first channel of each layout."""
        return self.rows

    def as_seen(self, start: Positions | None) -> tuple[Model, Chunk]:
        """What the solver works on. A reach counts from `start`."""
        whole = self.count == len(self.channels)
        seen = self.channels if whole else self.channels[self.rows]
        return self.model, _for_solvers(self.model, self.model.reader.propagate(seen), start)

    def nmse(self) -> Tensor | None:
        """Of each channel's estimate from pilots, if there is one."""
        return None

    def halves(self) -> list["Batch"]:
        """Two smaller batches, or none if there is a single layout."""
        if self.count == self.members:
            return []
        cut = self.count // self.members // 2 * self.members
        if isinstance(self.rows, Tensor):
            return [replace(self, rows=rows) for rows in (self.rows[:cut], self.rows[cut:])]
        ends = self.rows.start, self.rows.start + cut, self.rows.stop
        return [replace(self, rows=slice(*pair)) for pair in (ends[:2], ends[1:])]


@dataclass(frozen=True, eq=False)
class SharedBatch(Batch):
    """Groups of equal size, whose members are in a row, seen through `knowledge`."""

    rows: Tensor
    belief: Belief
    knowledge: Knowledge
    size: int
    room: Room
    anchors: Positions | None  # for all channels, where a reach counts from a start

    @property
    def members(self) -> int:
        return self.size

    @property
    def leaders(self) -> Tensor:
        return self.rows[:: self.size]

    def pooled(self, values: Tensor) -> Tensor:
        """What each layout is worth, from a value for each channel."""
        return Pool(self.size, self.knowledge.group.quantile).value(values.view(-1, self.size))

    def sample(self) -> tuple[int, int]:
        """How many members, and draws of each, the solver sees."""
        entries = self.model.reader.entries_per_channel(self.belief.data)
        scenarios = _MOST_ENTRIES // entries
        if _SHARED_MEMORY * self.room.most < self.model.most_scenarios:
            scenarios = min(scenarios, _SHARED_MEMORY * self.room.most)
        most = max(1, scenarios // self.subcarriers)
        members = min(self.size, most)
        return members, max(1, min(self.knowledge.csi.draws, most // members))

    def as_seen(self, start: Positions | None) -> tuple[Model, Chunk]:
        (members, draws), known = self.sample(), self.knowledge
        kept = torch.arange(members, device=self.rows.device) * self.size // members
        rows = self.rows.view(-1, self.size)[:, kept]
        seen = self.belief.scenarios(rows.flatten(), draws)
        model = self.model.for_data(seen)
        if len(seen) == len(rows):
            return model, _for_solvers(model, model.reader.propagate(seen), start)
        turned = (known.csi.robust and known.csi.angle_error_deg) or known.band.carrier_hz
        # Alone, a channel's draws are what a quantile is taken over.
        counted = members if members > 1 else draws
        pool = Pool(counted, known.group.quantile, _SITE_STARTS * (known.group.size == "all"))
        total = len(seen) // len(rows)
        picks = picked_scenarios(total, self.subcarriers, pool, model.most_scenarios)
        firsts = total * torch.arange(len(rows), device=rows.device)
        places = firsts[:, None] + picks.to(rows.device)
        chunk = model.reader.propagate(seen).select(places.flatten())
        chunk = chunk.pooled(
            len(rows), same_angles=members == 1 and not (turned or known.csi.has_pilots)
        )
        model = pooled(model.sharing(*self._shared_kinds()), pool, len(picks))
        return model, _for_solvers(model, chunk, start)

    @property
    def subcarriers(self) -> int:
        """Of each channel."""
        return self.knowledge.band.subcarriers

    def _shared_kinds(self) -> tuple[Per, ...]:
        """Over several members or draws, even a variable with per="channel" has a copy in each."""
        return ("layout", "channel") if self.sample() == (1, 1) else ("layout",)

    def decided(self) -> list[str]:
        """The variables that stay as the solver has found them.

        Those include positions with per="channel", if it has seen just that channel, and all of it.
        """
        model = self.model
        is_exact = self.size == 1 and self.knowledge.csi.is_perfect
        if not is_exact or self.subcarriers > model.most_scenarios:
            return model.moving_per("layout")
        places = [name for name in model.moving_per("channel") if name in model.positional()]
        return model.moving_per("layout") + places

    def warm_started(self) -> list[str]:
        """The other variables with per="channel", if the solver has found one value of each."""
        names = self.model.moving_per("channel") if "channel" in self._shared_kinds() else []
        return [name for name in names if name not in self.decided()]

    def pieces(self) -> tuple[Tensor, ...]:
        """The places of the batch's channels, as many at a time as fit with their subcarriers."""
        every = torch.arange(self.count, device=self.rows.device)
        return every.split(max(1, self.room.usual // self.subcarriers))

    def nmse(self) -> Tensor | None:
        return self.belief.nmse(self.rows)

    def for_beams(self, truth: Subcarriers, shared: Positions, places: Tensor) -> Subcarriers:
        """The channels for which all but the `shared` variables are found, as csi.beams says."""
        csi = self.knowledge.csi
        if csi.beams == "channel":
            return truth
        if csi.beams == "estimate":
            data = self.belief.best_guess(self.rows[places])
        else:
            data = freshly_measured(
                truth.model, truth.data, csi, truth.repeated(shared), truth.count
            )
        return replace(truth, model=self.model.for_data(data), data=data)

    def truth_at(self, places: Tensor) -> Subcarriers:
        """The true channels of one of the `pieces`."""
        rows = self.rows[places]
        data, anchors = over_band(self.channels[rows], self.knowledge.band), self.anchors
        most = min(_MOST_SUBCARRIERS, _SHARED_MEMORY * self.room.most)
        model = self.model.for_data(data)
        return Subcarriers(model, data, self.subcarriers, most, anchors and take(anchors, rows))

    def layouts_at_once(self, tries: int) -> int:
        """How many of these groups make a batch, for a solver that holds `tries` of each."""
        scenarios = math.prod(self.sample()) * self.subcarriers
        size = max(1, self.room.usual // tries)
        wanted = max(1, int(size / (1 + _FURTHER_SCENARIO * (scenarios - 1))))
        wanted = max(wanted, min(size, _FEWEST_LANES // tries))
        evaluated = min(scenarios, self.model.most_scenarios)
        return max(1, min(wanted, _SHARED_MEMORY * self.room.most // (tries * evaluated)))


def group_numbers(channels: Source, knowledge: Knowledge) -> Tensor | None:
    """Each channel's group, [B] from 0 on; None if each is alone."""
    size, given = knowledge.group.size, channels.extras.get("group")
    if size == 1 or (size is None and given is None):
        return None
    if size is not None or given is None:
        run = size if isinstance(size, int) else len(channels)
        return torch.arange(len(channels), device=channels.device) // run
    if given.numel() != len(channels) or given.is_complex():
        raise InputError("group must be one real number for each channel. Or set group.size=1.")
    return given.flatten().unique(return_inverse=True)[1]


def batches(
    model: Model,
    channels: Source,
    knowledge: Knowledge,
    room: Room,
    tries: int,
    start: Positions | None = None,
    improves: bool = False,
    listening: Listening = "paths",
) -> list[Batch]:
    """Each fits the `room`, where a solver holds `tries` layouts of each channel at once.

    Unless the solver `improves` on the `start`, only a reach counts from it.
    """
    count, size = len(channels), max(1, room.usual // tries)
    groups, band = group_numbers(channels, knowledge), knowledge.band
    if groups is not None:
        require_common_start(model, start, groups)
    anchors = start and {name: start[name] for name in model.reaches()}
    start = start if improves else None
    require_subcarriers(channels, start, band)
    if groups is None and knowledge.csi.is_perfect and band.subcarriers == 1:
        pieces = [slice(k, min(k + size, count)) for k in range(0, count, size)]
        return [Batch(model, channels, rows) for rows in pieces]
    channels = carrying_start(model, channels, start)
    truth = with_task_extras(model, channels, channels)
    belief = _checked_belief(model, channels, truth, knowledge, anchors, start, listening)
    require_shared_variable(model, knowledge, is_grouped=groups is not None)
    groups = torch.arange(count, device=channels.device) if groups is None else groups
    order = groups.argsort(stable=True)
    sizes, result = groups.bincount()[groups[order]], list[Batch]()
    for members in sizes.unique().tolist():
        rows = order[sizes == members]
        whole = SharedBatch(model, truth, rows, belief, knowledge, members, room, anchors)
        pieces = rows.split(whole.layouts_at_once(tries) * members)
        result += [replace(whole, rows=each) for each in pieces]
    return result


def _checked_belief(
    model: Model,
    channels: Source,
    truth: Source,
    knowledge: Knowledge,
    anchors: Positions | None,
    start: Positions | None,
    listening: Listening,
) -> Belief:
    csi, count = knowledge.csi, knowledge.band.subcarriers
    _require_delays(truth, knowledge, "these channels")
    if csi.has_pilots or csi.beams == "pilots":
        require_measurable(model, truth)
        require_audible(truth, csi)
    if not csi.has_pilots:
        seen = believed(model, channels, csi)
        require_fitting_estimate(model, truth, seen, csi, start)
        _require_delays(seen, knowledge, "their estimates")
        require_effect(model, truth, seen, knowledge)
        return Belief(seen, knowledge)
    require_effect(model, truth, truth, knowledge)
    anchors = anchors and {name: x.repeat_interleave(count, 0) for name, x in anchors.items()}
    seen, errors = heard(model, over_band(truth, knowledge.band), csi, anchors, listening, count)
    require_fitting_estimate(model, truth, seen[::count], csi, start)
    return BeliefFromPilots(seen, knowledge, errors)


def _require_delays(data: Source, knowledge: Knowledge, owner: str) -> None:
    for name, link in data.links().items() if knowledge.band.subcarriers > 1 else ():
        require_delays(
            link, knowledge.band, owner if len(data.links()) == 1 else f"those of {name!r}"
        )
