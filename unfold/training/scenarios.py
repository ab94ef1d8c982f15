"""Training data: problem sizes and channels, from (seed, split, step, rank)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, singledispatch
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.channels.model import Channels
from unfold.channels.sampling import sample_channels
from unfold.errors import InputError
from unfold.files import plain
from unfold.knowledge.batches import group_numbers
from unfold.knowledge.settings import Knowledge
from unfold.model.members import naming_hidden_methods
from unfold.model.parts import Source
from unfold.model.problem import Problem
from unfold.model.system import System
from unfold.model.task import posed, require_task
from unfold.training.settings import DataSettings

Sampler = Callable[[Problem, int, int], Channels]  # from the problem, a count and a seed

_TRAINING, _VALIDATION, _SPLIT, _PROBLEM = 1, 2, 3, 4

_ATTEMPTS = 500
# Heights relative to the width. A few fixed shapes keep the search for packings cached.
_SHAPES, _SHAPE_SHARES = (1.0, 0.5, 0.0), (0.84, 0.08, 0.08)


@dataclass(eq=False)
class Scenario:
    """A problem, channels for it, and a seed for whatever else is random about solving them."""

    problem: Any  # a Problem or a System
    channels: Source
    seed: int
    knowledge: Knowledge = field(default_factory=Knowledge)
    is_given: bool = True

    def first(self, count: int) -> "Scenario":
        """With no more than this many channels."""
        rows = slice(count)
        return replace(self, channels=self.channels[rows], knowledge=self.knowledge.select(rows))


class Scenarios:
    """Draws fresh synthetic channels, or picks from `channels` after holding some out."""

    # Varied problems come from a stock that is renewed slowly, since each may need code of its own.
    stock, steps_per_renewal = 24, 3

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
        self._stocked = lru_cache(2 * self.stock)(self._varied_problem)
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

    def training(self, step: int, rank: int = 0) -> list[Scenario]:
        """The scenarios of one step in one process, those of the problem as given first."""
        rng, settings = np.random.default_rng([self.seed, _TRAINING, step, rank]), self.settings
        given = [self._given(rng, settings.channels) for _ in range(settings.given_scenarios)]
        places = rng.integers(self.stock, size=settings.varied_scenarios).tolist()
        ages = [(step // self.steps_per_renewal + place) // self.stock for place in places]
        problems = [self._stocked(*each, rank) for each in zip(places, ages, strict=True)]
        return given + [replace(self._varied(rng, each), is_given=False) for each in problems]

    def validation(self, count: int) -> Scenario:
        """Up to `count` channels of the problem as given that training never sees."""
        if self.channels is not None:
            return self._of(self.problem, self.channels, self._kept, 0).first(count)
        return self._given(np.random.default_rng([self.seed, _VALIDATION]), count)

    def _given(self, rng: np.random.Generator, count: int) -> Scenario:
        if self.channels is not None or self.sampler is not None:
            return self._from_source(rng, self.problem, count)
        return Scenario(
            self.problem, self._drawn(self.problem, count, _seed(rng)), _seed(rng), self.knowledge
        )

    def _drawn(self, problem: Any, count: int, seed: int) -> Source:
        return sample_channels(count, self.settings.given_paths, seed)

    def _from_source(self, rng: np.random.Generator, problem: Problem, count: int) -> Scenario:
        if self.channels is None:
            assert self.sampler is not None
            return Scenario(
                problem, self.sampler(problem, count, _seed(rng)), _seed(rng), self.knowledge
            )
        picks = rng.integers(len(self._pool), size=math.ceil(count / len(self._pool[0])))
        return self._of(problem, self.channels, [self._pool[k] for k in picks], _seed(rng))

    def _of(self, problem: Problem, every: Source, units: list[Tensor], seed: int) -> Scenario:
        """Groups stay whole, and apart even if one is picked twice."""
        rows = torch.cat(units)
        channels, known = every[rows], self.knowledge.select(rows)
        if self._is_grouped:
            numbers = torch.repeat_interleave(torch.tensor([len(x) for x in units]))
            channels = channels.with_groups(numbers.double())
            known = replace(known, group=replace(known.group, size=None))
        return Scenario(problem, channels, seed, known)

    def _varied(self, rng: np.random.Generator, problem: Problem) -> Scenario:
        if self.channels is not None or self.sampler is not None:
            return self._from_source(rng, problem, self.settings.channels)
        users, paths = problem.num_users, _whole(rng, self.settings.paths)
        own_paths = users is not None and rng.random() < 0.5
        # Real sites have a stronger line of sight and narrower angles than the paper's model.
        like_paper = rng.random() < 0.6
        channels = sample_channels(
            self.settings.channels,
            paths if own_paths else max(paths, users or 1),
            _seed(rng),
            rician_factor=1.0 if like_paper else _log_uniform(rng, (0.1, 20)),
            angular_spread=1.0 if like_paper else rng.uniform(0.15, 1),
            full_gains=not own_paths and paths <= 12 and rng.random() < 0.1,
            users=users if own_paths else None,
        )
        return Scenario(problem, channels, _seed(rng), self.knowledge)

    def _varied_problem(self, place: int, age: int, rank: int) -> Any:
        rng = np.random.default_rng([self.seed, _PROBLEM, place, age, rank])
        settings, moving = self.settings, self.problem.moving
        lowest_snr, highest_snr = settings.snr_db or self.problem.training_snr_db
        for _ in range(_ATTEMPTS):
            num_rx, num_tx = (
                _whole(rng, settings.antennas if side in moving else settings.users)
                for side in ("rx", "tx")
            )
            if len(moving) == 2 and rng.random() < 0.4:
                num_tx = num_rx
            width = _log_uniform(rng, settings.side)
            side = (width, width * rng.choice(_SHAPES, p=_SHAPE_SHARES))
            snr_db = rng.uniform(lowest_snr, highest_snr)
            spacing = self.problem.min_distance
            spacing *= _log_uniform(rng, (0.4, 2)) if rng.random() < 0.15 else 1
            sizes: dict[str, Any] = {"num_rx": num_rx, "num_tx": num_tx}
            if self.channels is not None:  # a file's users and their data cannot be varied
                sizes = {f"num_{each}": sizes[f"num_{each}"] for each in moving}
            if self.problem.shape is None and self.problem.ports is None:
                sizes |= {"side": side, "min_distance": spacing}
            try:
                return self.problem.varied(**sizes, snr_db=snr_db)
            except InputError as error:
                refusal = error
        raise InputError(f"The ranges under data give no valid problem. For example: {refusal}")


class _SystemScenarios(Scenarios):
    """A system draws its own data, and its own variations."""

    stock, steps_per_renewal = 60, 8

    def _drawn(self, problem: Any, count: int, seed: int) -> Source:
        with naming_hidden_methods(problem):
            data = problem.sample(count, torch.Generator().manual_seed(seed))
        return posed(problem, data).source

    def _varied(self, rng: np.random.Generator, problem: Any) -> Scenario:
        if self.channels is not None or self.sampler is not None:
            return self._from_source(rng, self.problem, self.settings.channels)
        return Scenario(
            problem,
            self._drawn(problem, self.settings.channels, _seed(rng)),
            _seed(rng),
            self.knowledge,
        )

    def _varied_problem(self, place: int, age: int, rank: int) -> Any:
        seed = _seed(np.random.default_rng([self.seed, _PROBLEM, place, age, rank]))
        with naming_hidden_methods(self.problem):
            return self.problem.variation(torch.Generator().manual_seed(seed))


@singledispatch
def scenarios_for(problem: Any, settings: DataSettings, *rest: Any) -> Scenarios:
    """With the arguments of `Scenarios`."""
    require_task(problem)
    return Scenarios(problem, settings, *rest)


@scenarios_for.register
def _(problem: System, settings: DataSettings, *rest: Any) -> Scenarios:
    for key in ("given_paths", "antennas", "users", "side", "paths", "snr_db"):
        if plain(getattr(settings, key)) != plain(getattr(DataSettings, key)):
            raise InputError(
                f"data.{key} is for a Problem. A system has sample() and variation() instead."
            )
    return _SystemScenarios(problem, settings, *rest)


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))


def _log_uniform(rng: np.random.Generator, bounds: Sequence[float]) -> float:
    return math.exp(rng.uniform(math.log(bounds[0]), math.log(bounds[1])))


def _whole(rng: np.random.Generator, bounds: Sequence[int]) -> int:
    """Uniform in the square root, since small sizes differ more from each other than large."""
    return min(int(rng.uniform(bounds[0] ** 0.5, (bounds[1] + 1) ** 0.5) ** 2 + 1e-9), bounds[1])
