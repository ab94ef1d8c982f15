"""What both backends are told about a run of the network, and what they give back."""

from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from unfold import coefficients as c
from unfold.channels.propagation import Positions
from unfold.geometry.region import Region
from unfold.solvers.network.schedule import Schedule
from unfold.solvers.scoring import Score

_LATTICES = 32


class Run(NamedTuple):
    """Stages, from a feasible start. Each channel has `share` lanes in a row."""

    plan: Any  # [stages, columns], from `stage`
    start: Positions | None = None  # [B, antennas, 2]; by default the problem's
    share: int = 1
    draws: Tensor | None = None  # uniform, [lanes, stages, antennas + 1, 3]
    perturbation: Tensor | None = None  # added to the raw coefficients, [lanes, sides, all]
    ceiling: Tensor | None = None  # [B], which the result's objective is not to exceed
    history: bool = False


def stage(
    schedule: int,
    row: int = -1,
    kick: float = 0.0,
    noise: float = 0.0,
    survivors: int = c.POPULATION,
    polish: bool = False,
) -> list[float]:
    """One row of a plan; see `coefficients`."""
    return [float(x) for x in (schedule, row, kick, noise, survivors, polish)]


class Reached(NamedTuple):
    """Each lane's best layout."""

    positions: Positions
    score: Score
    feasible: Tensor
    residual: Tensor
    without_gradient: Tensor
    course: list[tuple[Positions, Positions]]  # r and z after the first layers, then the stages


class Tactics(NamedTuple):
    """How the network is applied to one problem."""

    schedules: tuple[Schedule, Schedule, Schedule]  # the first layers', the refiner's, the policy
    steps: int  # 0 where placement sees every point of the region
    guarded: bool  # every layer's result is a candidate, and not only a stage's last
    model: int  # by which placement ranks points
    matrices: int  # that placement looks at
    least_clearance: float

    def records(self, plan: Any) -> int:
        """The length of a course."""
        return len(plan) + (len(self.schedules[int(plan[0, c.SCHEDULE])].base) - 1) * (
            self.steps > 0
        )

    def sites(self, region: Region) -> Tensor:
        """[lattices, G, 2], or [B, G, 2] where there is a reach."""
        density = 0.5 if self.model == c.BY_OBJECTIVE else 1.0
        return region.sites(1, density) if region.tether else _sites(region, density)


@lru_cache(maxsize=64)
def _sites(region: Region, density: float) -> Tensor:
    return region.sites(_LATTICES, density).contiguous()


class Engine(Protocol):
    """The network, applied to a problem and some channels."""

    tactics: Tactics

    def run(self, run: Run) -> Reached: ...


def plan_of(stages: list[list[float]]) -> Any:
    """The array that a run takes."""
    return np.array(stages)
