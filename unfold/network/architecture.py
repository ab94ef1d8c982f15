"""Which parts a network is made of. Each checkpoint format so far added one preset of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch

from unfold.network import coefficients as c
from unfold.network.coefficients import Coefficients
from unfold.network.features import OF_THE_ARRAY, OF_THE_CHANNEL, OF_THE_MODEL, SET_FLAG
from unfold.network.finish_schedule import FINISH_COEFFICIENTS
from unfold.network.plan import Stage
from unfold.network.schedule import Policy, Schedule


class StepRule(NamedTuple):
    """The coefficients of the penalty layers, with their ranges and hand-set values."""

    first: Coefficients
    refiner: Coefficients
    reflexes: Coefficients | None = None  # with these, each step reacts to its variable's history


class Placer(NamedTuple):
    """The policy that scores the points which an element tries."""

    policy: Coefficients
    hidden: int | None = None  # the width of its schedule, if that is not the others'
    shares_rows: bool = False  # all placement layers but the first use one row, so any number can
    looks_ahead: bool = False  # it has learned to score a point by the gradient there


def _after_placing(placements: int, places: bool, warm: bool, fresh: bool) -> list[Stage]:
    """The first stage builds a layout, and each later one has a row of its own to mend it."""
    first = Stage() if warm else Stage(c.FIRST, policy_row=0 if places else None)
    later = [Stage(policy_row=row) for row in range(1, placements)]
    return [first.fresh() if fresh else first, *later]


def _steps_around_jumps(placements: int, places: bool, warm: bool, fresh: bool) -> list[Stage]:
    """Steps come first, since a jump is judged with the other variables as they stand."""
    rows = [(0 if k == 0 and not warm else 1) if places else None for k in range(placements)]
    jumps = [Stage(policy_row=row) for row in rows]
    if fresh:
        return [jumps[0].fresh(), *jumps[1:], Stage()]
    return [Stage(c.FIRST), *jumps, Stage()]


@dataclass(frozen=True)
class Architecture:
    """`plan(placements, places, warm, fresh)` gives the stages; see `Unfolded.plan`."""

    name: str
    features: tuple[str, ...]
    step_rule: StepRule
    placer: Placer | None
    plan: Callable[[int, bool, bool, bool], list[Stage]]
    emphasis: Mapping[str, float] = field(default_factory=dict)  # on a feature's first weights
    reformulates: bool = False  # it runs on a system's `reformulation.view`
    finish: Coefficients | None = None  # the finishing layer's, if it learns them
    learns_sieve: bool = False  # for the tries of decisions; if not, that is hand-set
    scans: bool = False  # the search also scans very long regions; see `network.scans`

    def hand_set(
        self, layers: int, refiner_layers: int, placements: int, hidden: int
    ) -> tuple[Schedule, Schedule, Policy | None, Schedule | None]:
        """The `Schedules` of a new network. Without a placer there is no policy."""
        (first, refiner, reflexes), placer, names = self.step_rule, self.placer, self.features
        policy = None
        if placer is not None:
            rows = 2 if placer.shares_rows else placements + 1
            policy = Policy(rows, placer.hidden or hidden, placer.policy, names)
        schedules = (
            Schedule(layers, hidden, first, names),
            Schedule(refiner_layers, hidden, refiner, names),
            policy,
            None if reflexes is None else Schedule(1, hidden, reflexes, names),
        )
        factors = torch.tensor([self.emphasis.get(name, 1.0) for name in names])[:, None]
        for schedule in filter(None, schedules):
            weights = schedule.input_weight.data
            weights.copy_((weights * factors).where(factors > 0, 0))
        return schedules


# Format 1: the pure unfolded penalty method.
PENALTY = Architecture(
    name="penalty",
    features=OF_THE_CHANNEL + OF_THE_ARRAY,
    step_rule=StepRule(c.COEFFICIENTS, c.REFINER_COEFFICIENTS),
    placer=None,
    plan=_after_placing,
)
# Format 2: with placement layers, which the shipped problems have.
PLACING = replace(PENALTY, name="placing", placer=Placer(c.PLACEMENT, hidden=6))
# Format 3: for any system. It has not seen a link's features, and the sets differ the most.
_SETS = tuple(SET_FLAG + kind for kind in ("points", "ball", "phases", "box", "simplex", "cone"))
GENERAL = Architecture(
    name="general",
    features=OF_THE_CHANNEL + OF_THE_ARRAY + _SETS + OF_THE_MODEL,
    step_rule=StepRule(c.GENERAL_COEFFICIENTS, c.GENERAL_COEFFICIENTS, c.REFLEX_WEIGHTS),
    placer=Placer(c.GENERAL_PLACEMENT, shares_rows=True, looks_ahead=True),
    plan=_steps_around_jumps,
    emphasis=dict.fromkeys([*OF_THE_CHANNEL, "imbalance"], 0.0) | dict.fromkeys(_SETS, 2.0),
)
# Format 4: in variables that suit it, with a schedule for the finishing layer, and with a sieve.
_ROLES = tuple(SET_FLAG + role for role in ("followed", "level", "ridge", "stretched"))
REFORMULATING = replace(
    GENERAL,
    name="reformulating",
    features=GENERAL.features + _ROLES,
    emphasis={**GENERAL.emphasis, **dict.fromkeys(_ROLES, 2.0)},
    reformulates=True,
    finish=FINISH_COEFFICIENTS,
    learns_sieve=True,
    scans=True,
)
PRESETS = {each.name: each for each in (PENALTY, PLACING, GENERAL, REFORMULATING)}


def preset_for(placements: int, points: int) -> Architecture:
    """The one that these arguments of `Unfolded` stand for, where none is named."""
    return GENERAL if points else PLACING if placements else PENALTY
