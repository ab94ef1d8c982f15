"""What a backend is asked to run, and what it gives back.

A *lane* is one try at one channel. The search tries each channel several times side by side, and
the kernels work on 8 or 16 lanes at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from unfold.channels.chunk import Positions
from unfold.model.scoring import Score
from unfold.network.coefficients import POPULATION, REFINER

_EVERY_ELEMENT = 1e3  # a kick that is nearly always above 1, though it is scaled by a uniform u
_FRESH_NOISE = 0.6


class Stage(NamedTuple):
    """A placement layer if it has a `policy_row`, and then the penalty layers of a schedule."""

    schedule: int = REFINER  # or FIRST
    policy_row: int | None = None  # row 0 builds a layout, and the others mend one
    kick: float = 0.0  # first an element is put anywhere with the probability u kick, u uniform
    noise: float = 0.0  # disturbs the scores of the points that an element tries
    survivors: int = POPULATION  # the best this many of each POPULATION lanes replace the others
    polishes: bool = False  # steps are shorter, and follow a random stand-in

    def fresh(self) -> "Stage":
        """With every element kicked, which makes the lanes of a channel independent."""
        return self._replace(kick=_EVERY_ELEMENT, noise=_FRESH_NOISE)

    @property
    def is_fresh(self) -> bool:
        """Whether it was made by `fresh`."""
        return self.kick == _EVERY_ELEMENT


class Run(NamedTuple):
    """A plan, from a feasible start. Each channel has `tries` lanes in a row."""

    plan: Sequence[Stage]
    start: Positions | None = None  # [lanes, elements, width]; by default the model's
    tries: int = 1  # starts that run side by side
    # Uniform, [lanes, stages, elements that jump + 1, DRAWS]. The last row is the stage's own.
    draws: Tensor | None = None
    perturbation: Tensor | None = None  # added to the raw coefficients, [lanes, variables, all]
    ceiling: Tensor | None = None  # [B], which the result's objective is not to exceed
    history: bool = False
    seed: int = 0  # of the tries
    # Only these stages, which may be none. `draws` are then theirs, and the result has an outlook.
    part: range | None = None
    multipliers: Tensor | None = None  # those of an earlier `Outlook`, to go on from

    @property
    def indices(self) -> range:
        """Of the stages that are run."""
        return range(len(self.plan)) if self.part is None else self.part


@dataclass(frozen=True, eq=False)
class Outlook:
    """What further steps would go on from, for each lane."""

    merit: Tensor  # the value on which they descend: the objective, and what constraints add to it
    slope: Tensor  # the length of its gradient along the sets, in their units
    multipliers: Tensor  # [lanes, numbers]: for each scenario in turn, as `unpacked` takes them


@dataclass(frozen=True, eq=False)
class Reached:
    """Each lane's best layout, or each channel's."""

    positions: Positions
    score: Score
    feasible: Tensor  # as to sets and spacing
    residual: Tensor
    without_gradient: Tensor  # most of its gradients were not finite
    doubted: Tensor  # compiled code may have chosen badly, so that PyTorch is to solve it again
    course: list[tuple[Positions, Positions]]  # r and z along the way, if a history was asked for
    outlook: Outlook | None = None  # after a part of a plan
