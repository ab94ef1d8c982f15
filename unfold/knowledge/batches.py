"""The channels cut into batches, each as the solver sees it and as it truly is."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.channels.propagation import Positions, Propagation
from unfold.errors import InputError
from unfold.knowledge.beliefs import (
    drawn,
    on_subcarriers,
    require_delays,
    require_effect,
    truth_and_belief,
)
from unfold.knowledge.scaling import at_ordinary_scale, with_constraint_factors
from unfold.knowledge.settings import Knowledge
from unfold.knowledge.shared import shared
from unfold.problems.model import Model, Source
from unfold.problems.pooled import Pool

# Paths times antennas over the matrices of one layout. Beyond it, fewer draws and members count.
_MOST_ENTRIES = 2**20
_SITE_STARTS = 4


def prepared(problem: Model, channels: Source, start: Positions | None) -> Propagation:
    """Channels that each have a layout of their own, at the scale at which solvers work."""
    propagation = with_constraint_factors(problem, problem.prepare(channels, start))
    return at_ordinary_scale(problem, propagation)


@dataclass(frozen=True, eq=False)
class Batch:
    """Consecutive channels that are known exactly, each with a layout of its own."""

    problem: Model
    channels: Source  # all of them
    rows: slice | Tensor

    sees_truth = True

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

    def as_seen(self, start: Positions | None) -> tuple[Model, Propagation]:
        """What the solver works on. A reach counts from `start`."""
        whole = self.count == len(self.channels)
        seen = self.channels if whole else self.channels[self.rows]
        return self.problem, prepared(self.problem, seen, start)

    @property
    def subcarriers(self) -> int:
        """How many true matrices each channel has."""
        return 1

    def truths(self) -> Iterator[tuple[Tensor, Propagation]]:
        """Pieces of the batch: their places in it, and each channel's true subcarriers in a row."""
        places = torch.arange(self.count, device=self.channels.device)
        yield places, self.problem.prepare(self.channels[self.rows])

    def pooled(self, values: Tensor) -> Tensor:
        """What each layout is worth, from a value for each channel."""
        return values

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
    belief: Source
    knowledge: Knowledge
    size: int
    piece: int  # matrices that are scored at once

    sees_truth = False

    @property
    def members(self) -> int:
        return self.size

    @property
    def leaders(self) -> Tensor:
        return self.rows[:: self.size]

    def pooled(self, values: Tensor) -> Tensor:
        return Pool(self.size, self.knowledge.group.quantile).value(values.view(-1, self.size))

    def sample(self) -> tuple[int, int]:
        """How many members, and draws of each, the solver sees."""
        entries = self.problem.entries_per_channel(self.belief)
        most = max(1, _MOST_ENTRIES // (entries * self.subcarriers))
        members = min(self.size, most)
        return members, max(1, min(self.knowledge.csi.draws, most // members))

    def as_seen(self, start: Positions | None) -> tuple[Model, Propagation]:
        (members, draws), known, problem = self.sample(), self.knowledge, self.problem
        kept = torch.arange(members, device=self.rows.device) * self.size // members
        rows = self.rows.view(-1, self.size)[:, kept]
        seen = self.belief[rows.flatten()].with_links(
            lambda link: on_subcarriers(drawn(link, known.csi, draws), known.band)
        )
        if len(seen) == len(rows):
            return problem, prepared(problem, seen, start)
        turned = (known.csi.robust and known.csi.angle_error_deg) or known.band.carrier_hz
        # Alone, a channel's draws are what a quantile is taken over.
        counted = members if members > 1 else draws
        pool = Pool(counted, known.group.quantile, _SITE_STARTS * (known.group.size == "all"))
        flat = with_constraint_factors(problem, problem.propagate(seen))
        model, together = shared(problem, flat, len(rows), pool, members == 1 and not turned)
        return model, at_ordinary_scale(model, model.with_regions(together, start))

    @property
    def subcarriers(self) -> int:
        return self.knowledge.band.subcarriers

    def truths(self) -> Iterator[tuple[Tensor, Propagation]]:
        every, band = torch.arange(self.count, device=self.rows.device), self.knowledge.band
        for places in every.split(max(1, self.piece // band.subcarriers)):
            channels = self.channels[self.rows[places]]
            yield (
                places,
                self.problem.prepare(channels.with_links(lambda x: on_subcarriers(x, band))),
            )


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
    problem: Model, channels: Source, knowledge: Knowledge, matrices: int, layouts: int
) -> list[Batch]:
    """Each has at most `matrices` channel matrices, where a solver holds `layouts` of each."""
    if not isinstance(knowledge, Knowledge):
        raise InputError("knowledge must be an unfold.Knowledge, such as Knowledge(Group(4)).")
    count, size = len(channels), max(1, matrices // layouts)
    groups, band = group_numbers(channels, knowledge), knowledge.band
    if groups is None and knowledge.csi.is_perfect and band.subcarriers == 1:
        return [
            Batch(problem, channels, slice(k, min(k + size, count))) for k in range(0, count, size)
        ]
    truth, belief = truth_and_belief(problem, channels, knowledge.csi)
    if band.subcarriers > 1:
        for data, owner in ((truth, "these channels"), (belief, "their estimates")):
            for name, link in data.links().items():
                require_delays(
                    link, band, owner if len(data.links()) == 1 else f"those of {name!r}"
                )
    require_effect(problem, truth, belief, knowledge)
    groups = torch.arange(count, device=channels.device) if groups is None else groups
    order = groups.argsort(stable=True)
    sizes, result = groups.bincount()[groups[order]], list[Batch]()
    for members in sizes.unique().tolist():
        whole = SharedBatch(
            problem, truth, order[sizes == members], belief, knowledge, members, matrices
        )
        seen, draws = whole.sample()
        at_once = max(1, 8 * size // (seen * draws * band.subcarriers + 7))
        at_once = max(at_once, min(size, 16 // layouts))  # enough to fill two threads' lanes
        result += [replace(whole, rows=rows) for rows in whole.rows.split(at_once * members)]
    return result
