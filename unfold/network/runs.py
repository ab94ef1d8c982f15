"""What both backends are told about a run of the network, and what they give back."""

from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from unfold.channels.chunk import Chunk, Positions
from unfold.geometry.domain import Domain
from unfold.geometry.region import Region
from unfold.model.model import Model
from unfold.model.scoring import Score
from unfold.network import coefficients as c
from unfold.network.schedule import Schedule

_LATTICES = 32
FIRST, REFINER, POLICY, REFLEXES = range(4)  # the order of a network's schedules


class Run(NamedTuple):
    """Stages, from a feasible start. Each channel has `share` lanes in a row."""

    plan: Any  # [stages, columns], from `stage`
    start: Positions | None = None  # [B or lanes, elements, width]; by default the model's
    share: int = 1
    draws: Tensor | None = None  # uniform, [lanes, stages, antennas and points + 1, 3]
    perturbation: Tensor | None = None  # added to the raw coefficients, [lanes, variables, all]
    ceiling: Tensor | None = None  # [B], which the result's objective is not to exceed
    history: bool = False

    @property
    def start_count(self) -> int:
        """Whether `start` has a row for each channel or for each lane."""
        return len(next(iter((self.start or {}).values()), ()))


def stage(
    schedule: int,
    row: int | None = None,
    kick: float = 0.0,
    noise: float = 0.0,
    survivors: int = c.POPULATION,
    polish: bool = False,
) -> list[float]:
    """For `plan_of`; see `coefficients`. Without a `row` of the policy, nothing is placed."""
    return [float(x) for x in (schedule, row is not None, row or 0, kick, noise, survivors, polish)]


class Reached(NamedTuple):
    """Each lane's best layout."""

    positions: Positions
    score: Score
    feasible: Tensor
    residual: Tensor
    without_gradient: Tensor
    course: list[tuple[Positions, Positions]]  # r and z after the first layers, then the stages
    redone: Tensor | None = None  # see `Outcome`
    too_coarse: Tensor | None = None  # float32, in which steps are taken, misses the objective


class Tactics(NamedTuple):
    """How the network is applied to one problem."""

    schedules: tuple[Schedule, ...]  # the first layers', the refiner's, the policy, any reflexes
    steps: int  # 0 where placement sees every point of the region
    guarded: bool  # every layer's result is a candidate, and not only a stage's last
    ranking: int  # by which placement ranks points
    ridge: float  # of the closed forms
    matrices: int  # that placement looks at
    least_clearance: float
    points: int  # that an element tries in a jump
    is_exact: bool = False  # steps follow the true gradient, and no stand-in; in PyTorch only

    @property
    def reflexes(self) -> Schedule | None:
        """The network that adapts each step to the variable's history."""
        return next(iter(self.schedules[REFLEXES:]), None)

    @property
    def search_row(self) -> int:
        """The policy's row for the search's rounds."""
        return len(self.schedules[POLICY].base) - 1

    def takes_steps(self, region: Domain) -> bool:
        """Between a few ports, reflexes leave all moving to the jumps."""
        return self.reflexes is None or not region.is_all_sites()

    def units(self, region: Domain, like: Tensor) -> Tensor:
        """`Domain.units`, or 0 where no steps are taken."""
        return region.units(like) * self.takes_steps(region)

    def records(self, plan: Any) -> int:
        """The length of a course."""
        return len(plan) + (len(self.schedules[int(plan[0, c.SCHEDULE])].base) - 1) * (
            self.steps > 0
        )

    def sites(self, region: Region) -> Tensor:
        """[lattices, G, 2], or [B, G, 2] where there is a reach."""
        density = 0.5 if self.ranking == c.BY_OBJECTIVE else 1.0
        return region.sites(1, density) if region.tether else _sites(region, density)


@lru_cache(maxsize=64)
def _sites(region: Region, density: float) -> Tensor:
    return region.sites(_LATTICES, density).contiguous()


def expansion_share(model: Model, name: str) -> float:
    """How much of `expansion` applies. Where free variables are tuned to the layout, none does."""
    if name not in model.sides:
        return 0.0
    return c.LARGEST_EXPANDED / max(*model.region_of(name).extent, c.LARGEST_EXPANDED)


def placed_count(elements: int, row: int) -> int:
    """How many of a variable's elements a placement layer with this row of the policy moves."""
    return elements if row == 0 else min(elements, c.MENDED_ANTENNAS)


class Engine(Protocol):
    """The network, applied to a problem and some channels."""

    tactics: Tactics
    model: Model
    chunk: Chunk
    is_generated: bool  # its scores come from a generated program, and must be confirmed

    def run(self, run: Run) -> Reached: ...


def plan_of(stages: list[list[float]]) -> Any:
    """The array that a run takes."""
    return np.array([[*each, index / len(stages)] for index, each in enumerate(stages)])
