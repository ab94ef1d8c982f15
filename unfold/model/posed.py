"""A system on its data, as a model that every solver takes.

Solvers see the objective and each constraint divided by its spread over the variables' sets, so
that nothing depends on their units. Results are reported in the user's own. To solvers the metric
is minus the objective: the user's `metric` may read the true channel, and must not guide them.
"""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.channels.ports import are_known_at
from unfold.channels.propagation import DERIVED, Link, Positions, Propagation
from unfold.constants import CONSTRAINT_TOLERANCE
from unfold.errors import InputError, warn
from unfold.geometry.domain import Domain
from unfold.geometry.layouts import half_wavelength_line
from unfold.geometry.region import Region
from unfold.model.derivatives import Partials, Resources, by_autograd, require_one_per_channel
from unfold.model.model import Model
from unfold.model.records import BY_SUBCARRIER, Recipe, Records
from unfold.model.shortcuts import Scores, Shortcuts, checked_constraints, largest_of
from unfold.model.spreads import scales_of
from unfold.sets.declaration import START_TOLERANCE, Form

# Names among the data. The first two are followed by a variable's name.
HELD, START, SCALES = f"{DERIVED}held/", f"{DERIVED}start/", f"{DERIVED}scales"
_SCALED_TOLERANCE = 1e-9
# In spreads: the least that steps aim inside a constraint, and the penalty at a `smoothing` of 1.
_MARGIN, _PENALTY = 0.002, 3.0
_SWING_RATE, _LARGEST_SWING = 0.1, 0.3
_GROWTH, _DECAY, _LARGEST_EXCESS = 1.06, 0.95, 30.0  # of the penalty, in a step


class Declared(NamedTuple):
    """One row of the table of variables."""

    form: Form
    domain: Domain
    start: Tensor
    reach: float | None
    has_own_start: bool


class _Steering(NamedTuple):
    """What the augmented Lagrangian carries from step to step, each [B, constraints]."""

    multipliers: Tensor
    last: Tensor  # the constraints' values
    swings: Tensor  # the running mean of their change in a step
    excess: Tensor  # the penalty's over its least, as a share of that; one for all constraints


class _SystemShortcuts(Shortcuts):
    steers_by_constraints = True

    def scores(self, link: Link, resources: Resources) -> Scores:
        problem, objective = self.problem, self.problem.own("objective", link)
        metric = problem.metric(link, resources) if problem.ranks_by_metric else -objective
        scaled = objective * link.extras[SCALES][:, 0]
        return Scores(scaled, metric, problem.constraints(link, resources))

    def users_scores(self, link: Link, resources: Resources) -> Scores:
        problem, objective = self.problem, self.problem.own("objective", link)
        usual = -objective if problem.higher_is_better else objective
        metric = problem.own("metric", link) if "metric" in problem.written else usual
        return Scores(objective, metric, problem.own("constraints", link))

    def shown_metric(self, propagation: Propagation, positions: Positions, found: Tensor) -> Tensor:
        problem = self.problem
        if "metric" in problem.written or problem.ranks_by_metric:
            return problem.own("metric", propagation.at(positions).link)
        return found if problem.higher_is_better else -found

    def reported(self, link: Link, resources: Resources) -> tuple[Scores, Resources]:
        problem = self.problem
        derived = problem.system.resources(*problem.arguments(link))
        count = len(link.H)
        if not isinstance(derived, Mapping) or any(
            not isinstance(x, Tensor) or x.shape[:1] != (count,) for x in derived.values()
        ):
            raise InputError(
                f"The resources of {problem.name} must be a dictionary of tensors [B, ...]."
            )
        return self.users_scores(link, resources), {
            name: x.resolve_conj().clone() for name, x in derived.items()
        }

    def constraints(self, link: Link, resources: Resources) -> Tensor:
        return self.problem.constraints(link, resources)

    def users_objective(self, link: Link, resources: Resources) -> Tensor:
        return self.problem.own("objective", link)

    def users_constraints(self, link: Link, resources: Resources) -> Tensor:
        return self.problem.own("constraints", link)

    def held_variables(self, propagation: Propagation) -> Positions:
        problem = self.problem
        return {k: propagation.extras[HELD + k] for k in problem.table if k not in problem.moving}

    def first_state(self, link: Link) -> Resources:
        """What steering starts from."""
        zeros = torch.zeros_like(link.extras[SCALES][:, 1:])
        return _Steering(zeros, zeros, zeros, zeros[:, :1])._asdict()

    def steering(
        self, scores: Scores, state: Resources, smoothing: Tensor, blend: Tensor
    ) -> tuple[Tensor, Resources]:
        """f + sum_i (max(0, m_i + w (c_i + margin_i))^2 - m_i^2) / (2 w), and the next state.

        The penalty w is in proportion to `smoothing`, and grows while any constraint is broken.
        Each multiplier m moves by `blend` of a full update. Steps of any length overshoot, so a
        margin includes how far its c has lately swung in one.
        """
        if not scores.constraints.shape[1]:
            return scores.objective, state
        old, now = _Steering(**state), scores.constraints.detach()
        weight = _PENALTY * smoothing[:, None] * (1 + old.excess)
        pull = (old.multipliers + weight * (scores.constraints + (old.swings + _MARGIN))).clamp_min(
            0
        )
        value = scores.objective + ((pull.square() - old.multipliers.square()) / (2 * weight)).sum(
            1
        )
        grown, decayed = ((1 + old.excess) * factor - 1 for factor in (_GROWTH, _DECAY))
        new = _Steering(
            multipliers=torch.lerp(old.multipliers, pull.detach(), blend[:, None]),
            last=now,
            swings=torch.lerp(
                old.swings, (now - old.last).abs().clamp_max(_LARGEST_SWING), _SWING_RATE
            ),
            excess=grown.where(largest_of(now)[:, None] > CONSTRAINT_TOLERANCE, decayed).clamp(
                0, _LARGEST_EXCESS
            ),
        )
        is_finite = new.multipliers.sum(1, keepdim=True) * 0 == 0
        return value, {name: x.where(is_finite, state[name]) for name, x in new._asdict().items()}

    def search_direction(
        self, link: Link, previous: Resources | None, smoothing: Tensor, blend: Tensor
    ) -> tuple[Partials, Resources]:
        state = dict(previous or self.first_state(link))

        def lagrangian(moved: Link) -> Tensor:
            problem = self.problem
            objective = problem.objective(moved, {})
            scores = Scores(objective, objective, problem.constraints(moved, {}))
            value, following = self.steering(scores, state, smoothing, blend)
            state.update(following)
            return value

        return by_autograd(self.problem.name, link, lagrangian), state

    def true_direction(self, link: Link, previous: Resources | None) -> tuple[Partials, Resources]:
        one = link.H.real.new_ones(len(link.H))
        return self.search_direction(link, previous, one, 0.1 * one)


def _scaled(constraints: Tensor, scales: Tensor) -> Tensor:
    """Within CONSTRAINT_TOLERANCE only where one holds both in its spread and in its own unit."""
    allowed = (CONSTRAINT_TOLERANCE * scales).clamp_max(_SCALED_TOLERANCE)
    return constraints * scales + (CONSTRAINT_TOLERANCE - allowed)


class Posed(Model):
    """`moving` are the variables that are not held."""

    closed_form, may_be_unattainable, placement_model = True, False, "exact"
    shortcuts_type = _SystemShortcuts

    def __init__(
        self,
        system: Any,
        written: set[str],
        table: dict[str, Declared],
        recipe: Recipe,
        moving: list[str],
    ) -> None:
        self.system, self.written, self.table, self.recipe = system, written, table, recipe
        vars(self)["moving"] = tuple(moving)

    def __getattr__(self, name: str) -> Any:
        if name not in Model.__annotations__:
            raise AttributeError(name)
        return getattr(self.system, name)

    @property
    def author(self) -> Any:
        return self.system

    @property
    def constrained(self) -> bool:
        return "constraints" in self.written

    @property
    def ranks_by_metric(self) -> bool:
        return False  # even if the user has written one

    def arguments(self, link: Link) -> tuple[dict[str, Tensor], Any]:
        """The `x` and `data` of the user's methods."""
        return self._values(link.positions, link.extras), self.recipe.data(link.extras)

    def _values(self, positions: Positions, extras: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {
            name: row.form.declared(positions[name] if name in positions else extras[HELD + name])
            for name, row in self.table.items()
        }

    def own(self, method: str, link: Link) -> Tensor:
        """The user's objective, metric or constraints."""
        values = getattr(self.system, method)(*self.arguments(link))
        if method == "constraints":
            return checked_constraints(self.name, values, len(link.H)).double()
        require_one_per_channel(self.name, method, values, len(link.H))
        return values.double()

    def objective(self, link: Link, resources: Resources) -> Tensor:
        return self.own("objective", link) * link.extras[SCALES][:, 0]

    def metric(self, link: Link, resources: Resources) -> Tensor:
        return -self.own("objective", link)

    def constraints(self, link: Link, resources: Resources) -> Tensor:
        return _scaled(self.own("constraints", link), link.extras[SCALES][:, 1:])

    def quality(self, metric: Tensor) -> Tensor:
        return metric

    def count(self, side: str) -> int:
        return len(self.table[side].start)

    def region_of(self, side: str) -> Any:
        return self.table[side].domain

    def reaches(self) -> dict[str, float]:
        return {name: x for name in self.moving if (x := self.table[name].reach) is not None}

    def start_layouts(self) -> Positions:
        return {name: self.table[name].start for name in self.moving}

    def entries_per_channel(self, channels: Records) -> int:
        sizes = [row.start.numel() for row in self.table.values()]
        paths = max(x[0].numel() for x in channels[:1].tensors())
        return max(sum(sizes), max(map(self.count, self.table)) * min(paths, 256))

    def propagate(self, channels: Records) -> Propagation:
        return Propagation.without_link(channels.flat())

    def with_regions(self, propagation: Propagation, start: Positions | None) -> Propagation:
        """Also with the scales of the objective and the constraints."""
        propagation = super().with_regions(propagation, start)
        scales = scales_of(self, propagation)
        return replace(propagation, extras={**propagation.extras, SCALES: scales})

    def holding(self, propagation: Propagation, held: Positions) -> tuple[Model, Propagation]:
        rest = copy(self)
        vars(rest)["moving"] = tuple(name for name in self.moving if name not in held)
        extras = {**propagation.extras, **{HELD + name: x for name, x in held.items()}}
        regions = {name: propagation.regions[name] for name in rest.moving}
        return rest, replace(propagation, extras=extras, regions=regions)

    def for_data(self, channels: Records) -> Model:
        other = copy(self)
        other.recipe = Recipe(channels)
        return other

    def arrays_and_points(self) -> list[str]:
        return [name for name, row in self.table.items() if row.domain.jumps]

    def are_known_at(self, channels: Records, positions: Positions) -> bool:
        """A link that is given per port must be known at the points of some array."""
        return all(
            link.ports is None or any(are_known_at(link, x) for x in positions.values())
            for link in channels.links().values()
        )

    def compact(self, side: str, layout: Callable[[int], Tensor]) -> Tensor:
        """Points stay at their start. An array keeps its spacing, and a line stays on its line."""
        region, count = self.region_of(side), self.count(side)
        if not isinstance(region, Region):
            if count > 1 and not self.table[side].has_own_start:
                warn(
                    f"The fixed baseline leaves all Points of {side!r} at the centre of their box. "
                    "If they are antennas, that is no array: give them a start."
                )
            return self.table[side].start
        points = half_wavelength_line(count) if min(region.extent) == 0 else layout(count)
        points = points.flip(1) if region.extent[0] == 0 else points
        return points * max(1, 2 * region.min_distance)

    def declared(self, positions: Positions, propagation: Propagation) -> dict[str, Tensor]:
        extras = propagation.extras
        wideband = {
            k: extras[key] for k in self.table if (key := HELD + k + BY_SUBCARRIER) in extras
        }
        return {k: x.clone() for k, x in self._values(positions | wideband, extras).items()}

    def arrays(self) -> dict[str, Any]:
        return {
            name: row.domain for name, row in self.table.items() if isinstance(row.domain, Region)
        }

    def held_are_feasible(self, propagation: Propagation) -> Tensor | bool:
        verdict: Any = True
        for name, values in self.shortcuts.held_variables(propagation).items():
            verdict = self.table[name].domain.is_feasible(values, START_TOLERANCE) & verdict
        return verdict
