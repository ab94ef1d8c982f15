"""Unfolded layers with non-local moves, `unfolded_search`."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.channels.propagation import Positions, Propagation, take
from unfold.channels.randomness import ChannelRandom
from unfold.coefficients import COEFFICIENTS
from unfold.errors import InputError, require_count, require_number
from unfold.problems.base import Problem
from unfold.solvers.base import Outcome, Solver, better_of, score, settled_outcome
from unfold.solvers.network.unfolded import Unfolded
from unfold.solvers.search.jumps import explore
from unfold.solvers.solution import History

_STARTS, _ROUNDS = 5, 12  # at effort 1
_MOST_STARTS = 64
# One round in this many only polishes. That pays at a high effort, where the best basin is found.
_ROUNDS_PER_POLISH = 16
_POLISH_OFFSETS = {"step": (-3.0, 0.0), "smoothing": (-1.0, 1.0), "blend": (-1.0, 1.0)}
_KICK = 0.35  # a start's antennas are kicked with a probability drawn from 0 to this


@dataclass(frozen=True, eq=False)
class UnfoldedSearch(Solver):
    """A population search from the result of `unfolded`, and never worse than that.

    In each round every start is kicked at random, its antennas jump, and the trained refiner
    layers follow. A start keeps what is better, and weak starts are replaced by strong ones.

    Args:
        unfolded: the layers, such as `load_solver` gives. Its backend is the search's too.
        effort: time grows in proportion to it.
        seed: with the channel itself, fixes every random choice.
    """

    unfolded: Unfolded
    effort: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.unfolded, Unfolded):
            raise InputError("UnfoldedSearch needs an Unfolded. Pass load_solver(problem).")
        require_number("effort", self.effort, 0.01, 1e4)
        require_count("seed", self.seed, 0)

    @property
    def starts(self) -> int:
        """Layouts per channel that are worked on side by side."""
        return max(2, min(_MOST_STARTS, round(_STARTS * math.sqrt(self.effort))))

    @property
    def rounds(self) -> int:
        """How often each of them is changed."""
        return max(1, round(_STARTS * _ROUNDS * self.effort / self.starts))

    def threading(self, problem: Problem, device: torch.device) -> AbstractContextManager[None]:
        return self.unfolded.threading(problem, device)

    def layouts_per_channel(self) -> int:
        return self.starts

    def solve_chunk(self, problem: Problem, propagation: Propagation, history: bool) -> Outcome:
        first = self.unfolded.solve_chunk(problem, propagation, False)
        return self._search(problem, propagation, first, history)

    def improve_chunk(
        self, problem: Problem, propagation: Propagation, start: Outcome, history: bool
    ) -> Outcome:
        first = self.unfolded.improve_chunk(problem, propagation, start, False)
        return self._search(problem, propagation, better_of(problem, start, first), history)

    def _search(
        self, problem: Problem, propagation: Propagation, first: Outcome, history: bool
    ) -> Outcome:
        population = _Population(problem, first, self.starts)
        spread = propagation.select(population.owner)
        random, course = ChannelRandom(propagation.core, self.seed), [first.score.metric]
        compiled = self.unfolded.is_compiled(problem, propagation.core.device)
        exploring = self.rounds - self.rounds // _ROUNDS_PER_POLISH
        for index in range(self.rounds):
            population.keep_best(math.ceil(self.starts * (1 - index / self.rounds)))
            start, offsets = population.positions, None
            if index < exploring:
                # The first round kicks every antenna, which makes the starts independent.
                strength = random.uniform(self.starts) * _KICK + (index == 0)
                start = explore(problem, spread, start, strength, random, compiled)
            else:
                offsets = self._shorter_steps(problem, random)
            population.offer(self.unfolded.refine(problem, spread, start, False, offsets))
            if history:
                course.append(score(problem, propagation, population.champion).metric)
        found = better_of(
            problem, first, settled_outcome(problem, propagation, population.champion)
        )
        metrics = torch.stack(course, 1)
        return replace(
            found,
            iterations=torch.full_like(first.iterations, self.rounds),
            history=History(metrics, torch.zeros_like(metrics)) if history else None,
        )

    def _shorter_steps(self, problem: Problem, random: ChannelRandom) -> Tensor:
        """Offsets [B x starts, sides, layers, coefficients] that make the refiner a polisher."""
        ranges = [_POLISH_OFFSETS.get(name, (0.0, 0.0)) for name in COEFFICIENTS]
        draws = random.uniform(self.starts, len(ranges)).flatten(0, 1)
        low, high = draws.new_tensor(ranges).T
        offsets = torch.lerp(low, high, draws)[:, None, None]
        return offsets.expand(-1, len(problem.moving), self.unfolded.refiner_layers, -1)


class _Population:
    """`size` feasible layouts for each channel, a channel's in consecutive rows.

    `champion` has the best metric among the layouts whose objective is no worse than at first.
    """

    def __init__(self, problem: Problem, first: Outcome, size: int) -> None:
        channel = torch.arange(len(first.feasible), device=first.feasible.device)
        self.problem, self.size, self.owner = problem, size, channel.repeat_interleave(size)
        self.positions = take(first.positions, self.owner)
        self.ceiling = first.score.objective[self.owner].nan_to_num(torch.inf)
        # Starts rank by what they have found themselves, so that they do not all stay at `first`.
        self.quality = torch.full_like(self.ceiling, -torch.inf)
        self.champion = first.positions
        self.record = problem.quality(first.score.metric).nan_to_num(-torch.inf)

    def offer(self, outcome: Outcome) -> None:
        """Each start takes its new layout if that is better."""
        quality = self.problem.quality(outcome.score.metric).nan_to_num(-torch.inf)
        self.positions = _chosen(quality > self.quality, outcome.positions, self.positions)
        self.quality = torch.maximum(quality, self.quality)
        eligible = quality.where(outcome.score.objective <= self.ceiling, -torch.inf)
        record, start = eligible.view(-1, self.size).max(1)
        winners = take(outcome.positions, self.owner[:: self.size] * self.size + start)
        self.champion = _chosen(record > self.record, winners, self.champion)
        self.record = torch.maximum(record, self.record)

    def keep_best(self, count: int) -> None:
        """The best `count` starts take the others' places."""
        order = self.quality.view(-1, self.size).argsort(dim=1, descending=True, stable=True)
        ranks = torch.arange(self.size, device=order.device) % count
        rows = self.owner * self.size + order[:, ranks].flatten()
        self.positions, self.quality = take(self.positions, rows), self.quality[rows]


def _chosen(mask: Tensor, first: Positions, second: Positions) -> Positions:
    return {side: torch.where(mask[:, None, None], x, second[side]) for side, x in first.items()}
