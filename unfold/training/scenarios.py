"""What each training step works on, as a function of the seed, the step and the process.

A *training scenario* is a task at some sizes, with channels for it. They are drawn from the task's
`Family` or by a sampler, or picked from the user's channels after some have been held out.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.channels.model import Channels
from unfold.errors import InputError
from unfold.knowledge.batches import group_numbers
from unfold.knowledge.settings import Knowledge
from unfold.model.parts import Source
from unfold.model.problem import Problem
from unfold.model.task import posed
from unfold.training.families import family_of, seed_from
from unfold.training.settings import DataSettings

Sampler = Callable[[Problem, int, int], Channels]  # from the problem, a count and a seed

_TRAINING, _VALIDATION, _SPLIT, _PROBLEM = 1, 2, 3, 4


@dataclass(eq=False)
class TrainingScenario:
    """A problem, channels for it, and a seed for whatever else is random about solving them."""

    problem: Any  # a Problem or a System
    channels: Source
    seed: int
    knowledge: Knowledge = field(default_factory=Knowledge)
    is_given: bool = True

    def first(self, count: int) -> "TrainingScenario":
        """With no more than this many channels."""
        rows = slice(count)
        return replace(self, channels=self.channels[rows], knowledge=self.knowledge.select(rows))


class Scenarios:
    """The scenarios of one run."""

    def __init__(
        self,
        problem: Any,
        settings: DataSettings,
        seed: int,
        channels: Source | None = None,
        knowledge: Knowledge | None = None,
        sampler: Sampler | None = None,
    ) -> None:
        self.problem, self.settings, self.seed = problem, settings, seed
        self.knowledge, self.sampler, self.channels = knowledge or Knowledge(), sampler, channels
        self.held_out: Source | None = None
        self.family = family_of(problem, settings, has_file=channels is not None)
        self._stocked = lru_cache(2 * self.family.stock)(self._variation)
        if channels is None:
            if self.knowledge.csi.estimate is not None:
                raise InputError("An estimate needs its true channels. Give channels.file too.")
            return
        self.channels = channels = posed(problem, channels).source
        groups = group_numbers(channels, self.knowledge)
        self._is_grouped = groups is not None and self.knowledge.group.size != "all"
        numbers = groups if groups is not None and self._is_grouped else torch.arange(len(channels))
        units = numbers.argsort(stable=True).split(numbers.bincount().tolist())
        if len(units) < 2:
            raise InputError("One channel cannot be split for validation. Give at least two.")
        order = np.random.default_rng([seed, _SPLIT]).permutation(len(units))
        count = min(math.ceil(settings.held_out * len(units)), len(units) - 1)
        self._kept = [units[k] for k in np.sort(order[:count])]
        self._pool = [units[k] for k in order[count:]]
        self.held_out = channels[torch.cat(self._kept)]

    def training(self, step: int, rank: int = 0) -> list[TrainingScenario]:
        """The scenarios of one step in one process, those of the problem as given first."""
        rng, settings = np.random.default_rng([self.seed, _TRAINING, step, rank]), self.settings
        stock, period = self.family.stock, self.family.steps_per_renewal
        given = [self._given(rng, settings.channels) for _ in range(settings.given_scenarios)]
        places = rng.integers(stock, size=settings.varied_scenarios).tolist()
        problems = [self._stocked(k, (step // period + k) // stock, rank) for k in places]
        return given + [replace(self._varied(rng, each), is_given=False) for each in problems]

    def validation(self, count: int) -> TrainingScenario:
        """Up to `count` channels of the problem as given that training never sees."""
        if self.channels is not None:
            return self._of(self.problem, self.channels, self._kept, 0).first(count)
        return self._given(np.random.default_rng([self.seed, _VALIDATION]), count)

    def _given(self, rng: np.random.Generator, count: int) -> TrainingScenario:
        if self.channels is not None or self.sampler is not None:
            return self._from_source(rng, self.problem, count)
        channels = self.family.sample(count, rng)
        return TrainingScenario(self.problem, channels, seed_from(rng), self.knowledge)

    def _from_source(
        self, rng: np.random.Generator, problem: Problem, count: int
    ) -> TrainingScenario:
        if self.channels is None:
            assert self.sampler is not None
            drawn = self.sampler(problem, count, seed_from(rng))
            return TrainingScenario(problem, drawn, seed_from(rng), self.knowledge)
        picks = rng.integers(len(self._pool), size=math.ceil(count / len(self._pool[0])))
        return self._of(problem, self.channels, [self._pool[k] for k in picks], seed_from(rng))

    def _of(
        self, problem: Problem, every: Source, units: list[Tensor], seed: int
    ) -> TrainingScenario:
        """Groups stay whole, and apart even if one is picked twice."""
        rows = torch.cat(units)
        channels, known = every[rows], self.knowledge.select(rows)
        if self._is_grouped:
            numbers = torch.repeat_interleave(torch.tensor([len(x) for x in units]))
            channels = channels.with_groups(numbers.double())
            known = replace(known, group=replace(known.group, size=None))
        return TrainingScenario(problem, channels, seed, known)

    def _varied(self, rng: np.random.Generator, problem: Any) -> TrainingScenario:
        if self.channels is not None or self.sampler is not None:
            task = problem if self.family.fits_any_data else self.problem
            return self._from_source(rng, task, self.settings.channels)
        channels = self.family.varied_sample(problem, rng)
        return TrainingScenario(problem, channels, seed_from(rng), self.knowledge)

    def _variation(self, place: int, age: int, rank: int) -> Any:
        """The task that has this place in the stock, after it was renewed `age` times."""
        return self.family.variation(np.random.default_rng([self.seed, _PROBLEM, place, age, rank]))
