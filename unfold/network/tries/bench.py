"""The way from a layer of tries to the engine that values them.

Tries are values of all variables, [lanes, tries, elements, width]. The engine runs each as a
lane of its own, and the results come back as [lanes, tries, ...].
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import torch
from torch import Tensor

from unfold.channels.chunk import DERIVED, Arguments, Chunk, Positions
from unfold.channels.randomness import ChannelRandom, Stream
from unfold.model.model import Model, Tuning
from unfold.model.ranking import Rank
from unfold.network.coefficients import POPULATION
from unfold.network.constraints import handling_of
from unfold.network.plan import Outlook, Reached, Run, Stage
from unfold.network.setup import Setup
from unfold.tensors import chosen, map_tensors

_MULTIPLIERS = f"{DERIVED}multipliers"

Tabulated = Callable[[Arguments, Positions], Tensor]


class Runner(Protocol):
    """What the layers need of `backends.interface.Engine`."""

    setup: Setup
    chunk: Any

    def run(self, run: Run) -> Reached: ...

    def tabulated(self, function: Callable[[Arguments], Tensor], like: Arguments) -> Tabulated: ...


@dataclass(frozen=True, eq=False)
class Tried:
    """Some values, and what they are worth. All tensors have the same leading axes."""

    reached: Reached
    rank: Rank
    outlook: Outlook

    @property
    def positions(self) -> Positions:
        return self.reached.positions

    def best(self) -> "Tried":
        """[lanes], from [lanes, tries]. The first wins a tie."""
        places = self.rank.best()[1]
        return map_tensors(lambda x: x[torch.arange(len(x), device=x.device), places], self)

    def or_better(self, other: "Tried") -> "Tried":
        """In each lane this, unless `other` ranks higher."""
        return map_tensors(partial(chosen, other.rank.beats(self.rank)), other, self)


class Bench:
    """For the lanes of one `run`. `model` is the engine's, but also has gradients in decisions."""

    def __init__(self, engine: Runner, model: Model, run: Run) -> None:
        self.engine, self.model, self.run = engine, model, run
        self.lanes, self.device = len(engine.chunk) * run.tries, engine.chunk.device
        self._random = ChannelRandom(engine.chunk.identity, run.seed, Stream.TRIES)

    @cached_property
    def chunk(self) -> Chunk:
        """With a row for each lane."""
        owners = torch.arange(self.lanes, device=self.device) // self.run.tries
        return self.engine.chunk.select(owners)

    def uniform(self, *shape: int) -> Tensor:
        """The next random numbers [lanes, *shape], which belong to the channels and the seed."""
        return self._random.uniform(self.run.tries, *shape).flatten(0, 1)

    def valued(self, tries: Positions, multipliers: Tensor | None) -> Tried:
        """As they stand."""
        return self._ran(tries, multipliers, self.run._replace(part=range(0), draws=None))

    def refined(self, tries: Positions, multipliers: Tensor | None, index: int) -> Tried:
        """After the steps of one stage, as if that were number `index` of the plan."""
        plan = [Stage()] * len(self.run.plan)
        run = self.run._replace(plan=plan, part=range(index, index + 1), draws=None)
        return self._ran(tries, multipliers, run)

    def staged(self, tries: Positions, multipliers: Tensor, index: int) -> Tried:
        """After stage `index` of the plan, with its jumps."""
        plan = [stage._replace(survivors=POPULATION) for stage in self.run.plan]
        draws = None if self.run.draws is None else self.run.draws[:, index, None]
        run = self.run._replace(plan=plan, part=range(index, index + 1), draws=draws)
        return self._ran(tries, multipliers, run)

    def _ran(self, tries: Positions, multipliers: Tensor | None, run: Run) -> Tried:
        count = next(iter(tries.values())).shape[1]
        draws, perturbation, multipliers = (
            None if x is None else x.repeat_interleave(count, 0)
            for x in (run.draws, run.perturbation if run.indices else None, multipliers)
        )
        run = run._replace(
            start={name: x.flatten(0, 1) for name, x in tries.items()},
            tries=run.tries * count,
            draws=draws,
            perturbation=perturbation,
            multipliers=multipliers,
            ceiling=None,
            history=False,
        )
        reached = self.engine.run(run)
        assert reached.outlook is not None
        tried = Tried(
            replace(reached, outlook=None), reached.score.rank(self.model), reached.outlook
        )
        return map_tensors(lambda x: x.unflatten(0, (-1, count)), tried)

    def scenarios_at(self, positions: Positions, multipliers: Tensor) -> Arguments:
        """For `merit`: a row for each scenario of each lane."""
        args = self.model.separated(self.chunk.at(positions).args, {})[0]
        own = multipliers.reshape(len(args.ones()), multipliers.shape[1] // self.chunk.scenarios)
        return args.replaced(extras={**args.extras, _MULTIPLIERS: own})

    def merit(self, args: Arguments) -> Tensor:
        """`Outlook.merit` of single scenarios, in PyTorch."""
        single = self.model.single
        return self.merit_from(args, single.objective(args, {}), single.constraints(args, {}))

    def merit_from(self, args: Arguments, objective: Tensor, constraints: Tensor) -> Tensor:
        """The same, where those two are known."""
        handling = handling_of(self.model)
        multipliers = handling.unpacked(args.extras[_MULTIPLIERS])
        return handling.lagrangian(objective, constraints, multipliers, Tuning.neutral(args))[0]


def as_tries(positions: Positions, count: int = 1) -> Positions:
    """Each lane's values, `count` times."""
    return {name: x[:, None].expand(-1, count, -1, -1) for name, x in positions.items()}


def side_by_side(*parts: Any) -> Any:
    """Tries, or their results, joined along the tries."""
    return map_tensors(lambda *tensors: torch.cat(tensors, 1), *parts)


def picked(tries: Any, places: Tensor) -> Any:
    """Of tries or their results, those at `places` [lanes, count]."""
    lanes = torch.arange(len(places), device=places.device)[:, None]
    return map_tensors(lambda x: x[lanes, places], tries)
