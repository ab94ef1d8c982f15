"""Antenna selection, `selection`."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from unfold.channels.chunk import take
from unfold.channels.randomness import ChannelRandom
from unfold.errors import require_count
from unfold.geometry.layouts import half_wavelength_line
from unfold.limits import MAX_ANTENNAS
from unfold.model.model import Model
from unfold.model.ranking import Rank
from unfold.solvers.base import Solver
from unfold.solvers.baselines.candidates import Candidates, PortIndices
from unfold.solvers.outcome import Outcome, settled_outcome

_CANDIDATES_AT_ONCE = 2**22
_MARGIN = 1e-11  # keeps rounding from deciding between shifted copies of a subset


@dataclass(frozen=True)
class Selection(Solver):
    """The antennas of a longer half-wavelength line that give the best metric.

    Args:
        spare: the line's further antennas; by default it is twice as long as the array.
        budget: up to this many subsets, of both sides together, the result is the exact optimum.
        restarts: beyond it, single swaps improve the central antennas and this many random subsets.
        seed: fixes those.
    """

    spare: int | None = None
    budget: int = 1_000_000
    restarts: int = 2
    seed: int = 0

    bound_to_panel = False

    def __post_init__(self) -> None:
        if self.spare is not None:
            require_count("spare", self.spare, 1, MAX_ANTENNAS)
        require_count("budget", self.budget, 0, 20_000_000)
        require_count("restarts", self.restarts, 0)
        require_count("seed", self.seed, 0)

    def note(self, problem: Any) -> str:
        count = self._subset_count(problem)
        return f"swap search, since {count:.3g} subsets exceed the budget" * (count > self.budget)

    def layouts_per_channel(self) -> int:
        return 16

    def solve_chunk(self, model: Model, chunk: Any, history: bool) -> Outcome:
        lines = _Lines(model, chunk, self._lengths(model))
        if self._subset_count(model) <= self.budget:
            lines.enumerate()
        else:
            random = ChannelRandom(chunk.core, self.seed)
            lines.swap(lines.central())
            for _ in range(self.restarts):
                lines.swap({s: random.uniform(len(x)).argsort(1) for s, x in lines.points.items()})
        positions = {side: lines.points[side][x.sort(1).values] for side, x in lines.best.items()}
        return settled_outcome(model, chunk, positions, self.bound_to_panel)

    def _lengths(self, model: Model) -> dict[str, int]:
        return {s: model.count(s) + (self.spare or model.count(s)) for s in model.moving}

    def _subset_count(self, model: Model) -> int:
        return math.prod(math.comb(n, model.count(s)) for s, n in self._lengths(model).items())


class _Lines(Candidates):
    """The channels at all candidate antennas, and each channel's best choice so far."""

    def __init__(self, model: Model, chunk: Any, lengths: dict[str, int]) -> None:
        super().__init__(model, chunk, {s: half_wavelength_line(n) for s, n in lengths.items()})
        self.best = {side: x.clone() for side, x in self._first(self.central()).items()}
        self.record = self.rank(self.channels, self.best)

    def central(self) -> dict[str, Tensor]:
        """Orders [B, length] of each line, which begin with the fixed array."""
        orders = {side: x[:, 0].sub(0.1).abs().argsort() for side, x in self.points.items()}
        return {side: order.repeat(len(self.channels), 1) for side, order in orders.items()}

    def _offer(self, channel: Tensor, choice: PortIndices, rank: Rank) -> None:
        """One candidate for each of some channels."""
        wins = rank.beats(self.record[channel])
        self.record[channel[wins]] = rank[wins]
        for side, index in choice.items():
            self.best[side][channel[wins]] = index[wins]

    def swap(self, orders: dict[str, Tensor]) -> None:
        """On each side in turn, make the best exchange of one antenna, while any helps."""
        running = self.channels
        reached = self.rank(running, self._first(orders))
        while len(running):
            before = reached[running]
            for side, order in orders.items():
                swaps = _swaps(self.model.count(side), order.shape[1], self.device)
                for group in running.split(max(1, _CANDIDATES_AT_ONCE // swaps.numel())):
                    channel = group.repeat_interleave(len(swaps))
                    trials = take(orders, channel) | {side: order[group][:, swaps].flatten(0, 1)}
                    top, which = self.rank(channel, self._first(trials)).in_rows(len(group)).best()
                    less = top.quality - _MARGIN * top.quality.abs()
                    wins = Rank(top.violation * (1 + _MARGIN), less).beats(reached[group])
                    order[group[wins]] = order[group[wins]].gather(1, swaps[which[wins]])
                    reached[group[wins]] = top[wins]
            running = running[reached[running].beats(before)]
        self._offer(self.channels, self._first(orders), reached)

    def enumerate(self) -> None:
        """Value every subset, except those that the problem can prove to be worse."""
        subsets = {
            side: torch.tensor(
                list(combinations(range(len(x)), self.model.count(side))), device=self.device
            )
            for side, x in self.points.items()
        }
        shape = [len(each) for each in subsets.values()]
        if len(shape) == 2:
            self.swap(self.central())  # a good record makes the bounds bite
        for group in self.channels.split(max(1, _CANDIDATES_AT_ONCE // math.prod(shape))):
            good = self.link_of(group, take(self.best, group)).H
            bounds = self._bounds(group, good)
            for place, channel in enumerate(group.split(1)):
                if bounds is None:
                    open_ = torch.arange(math.prod(shape), device=self.device)
                else:
                    open_ = (bounds[place].flatten() > self.record.quality[channel]).nonzero()[:, 0]
                for part in open_.split(2**16) if len(open_) else ():
                    indices = (part // shape[1], part % shape[1]) if len(shape) == 2 else (part,)
                    choice = {s: x[i] for (s, x), i in zip(subsets.items(), indices, strict=True)}
                    top, which = self.rank(channel.expand(len(part)), choice).in_rows(1).best()
                    self._offer(channel, take(choice, which), top)

    def _bounds(self, group: Tensor, good: Tensor) -> Tensor | None:
        bounds = self.model.shortcuts.subset_bounds
        if bounds is None or self.model.constrained:
            return None
        return bounds(self.link.H[group], good)

    def _first(self, orders: dict[str, Tensor]) -> PortIndices:
        return {side: order[:, : self.model.count(side)] for side, order in orders.items()}


def _swaps(count: int, length: int, device: torch.device) -> Tensor:
    """The permutations [swaps, length] that exchange one of the first `count` and a later place."""
    places = torch.arange(length, device=device)
    chosen, spare = torch.cartesian_prod(places[:count], places[count:]).T
    swaps, index = places.repeat(len(chosen), 1), torch.arange(len(chosen), device=device)
    swaps[index, chosen], swaps[index, spare] = spare, chosen
    return swaps
