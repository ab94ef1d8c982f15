"""The one record that every solver works on.

`Problem.posed` and `System.posed` each fill it in from the user's class. From there on nothing asks
which of the two it was: what differs between them lies in the record's `parts`.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor

from unfold.channels.chunk import DERIVED, Arguments, Chunk, Positions
from unfold.constants import NEUTRAL_TUNING
from unfold.geometry.reach import Reach
from unfold.geometry.region import Region
from unfold.limits import MAX_SCENARIOS
from unfold.model.derivatives import Partials, Resources, by_autograd, require_one_per_channel
from unfold.model.findings import Findings
from unfold.model.parts import (
    Assurances,
    Definition,
    Function,
    Reader,
    ResourceRule,
    RowPlacer,
    Side,
    Source,
    Units,
    Variable,
    no_resources,
)
from unfold.model.pool import Pool
from unfold.model.ranking import Rank, largest_of
from unfold.model.records import BY_SUBCARRIER
from unfold.model.shortcuts import Shortcuts
from unfold.sets.declaration import START_TOLERANCE, Per
from unfold.tensors import chosen

HELD = f"{DERIVED}held/"  # followed by a variable's name, this names its held value in the data


class Scores(NamedTuple):
    """What a model says of some solutions: [B], [B] and [B, C]."""

    objective: Tensor
    metric: Tensor
    constraints: Tensor


class Memory(NamedTuple):
    """What one gradient step leaves for the next: named tensors [B, ...], or None at first."""

    resources: Resources | None = None
    multipliers: dict[str, Tensor] | None = None


class Tuning(NamedTuple):
    """Two learned numbers [B] that shape the function on which a step descends."""

    smoothing: Tensor  # above 0: of a stand-in, or the weight of the constraints' penalty
    blend: Tensor  # in (0, 1): of a stand-in, or the share of a multiplier's update

    @classmethod
    def neutral(cls, args: Arguments) -> "Tuning":
        """For trying a model out."""
        return cls(*(x * args.ones() for x in NEUTRAL_TUNING))


Slopes = tuple[Partials, Memory]  # what a step descends along, and what it leaves for the next
GradientRule = Callable[
    ["Model", Arguments, Memory, Tuning], Slopes
]  # gives those for one scenario


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """Minimise an objective over variables that each lie in a set, subject to constraints.

    Solvers see the objective and the constraints in `units` of their own. A method that begins with
    `user` gives them as the user wrote them.
    """

    task: Any  # the user's Problem or System
    reader: Reader
    variables: Mapping[str, Variable]  # all of them, in the order of their declaration
    held: frozenset[str] = frozenset()  # those that no solver moves; their values are in the data
    also_shared: frozenset[str] = frozenset()  # by a pool's scenarios, besides the positions
    definition: Definition
    units: Units
    constraint_method: Literal["correction", "multipliers"]  # see `network.constraints`
    pool: Pool = field(default_factory=Pool)
    most_scenarios: int = MAX_SCENARIOS  # that a solver looks at for one layout
    is_finished_by_default: bool = False  # see `solvers.finishing`
    may_be_unattainable: bool = False  # an infinite metric means that no X meets the demands
    assurances: Assurances = field(default_factory=Assurances)
    rows_at_once: int = 1  # single scenarios in one call of its code; more once that is measured
    # The optional parts. `sides` are the variables at the ends of a built-in link.
    sides: Mapping[str, Side] = field(default_factory=dict)
    resources: ResourceRule = field(default_factory=ResourceRule)
    row_placer: RowPlacer | None = None
    shortcuts: Shortcuts = field(default_factory=Shortcuts)

    @property
    def name(self) -> str:
        """The name under which checkpoints know the task."""
        return self.task.name

    @property
    def single(self) -> "Model":
        """The model of one scenario."""
        return self

    def separated(self, args: Arguments, resources: Resources) -> tuple[Arguments, Resources]:
        """As `single` takes them: a row for each scenario of each layout."""
        return args, resources

    @cached_property
    def findings(self) -> Findings:
        """What is known of its functions, with these variables moving in sets of these kinds."""
        kinds = tuple(x.domain.kind for x in self.variables.values())
        return self.definition.findings.within(self.moving, self.also_shared, kinds)

    def with_findings(self, findings: Findings, channels: Source) -> Self:
        """With the part of the `findings` about its task that concerns data of this form."""
        shapes = tuple((x.shape[1:], x.dtype) for x in channels.tensors())
        form = self.definition.data_form, tuple(channels.extras), shapes, channels.device
        return replace(self, definition=self.definition._replace(findings=findings.within(form)))

    # The variables

    @cached_property
    def moving(self) -> tuple[str, ...]:
        """The names of the variables that are not held."""
        return tuple(name for name in self.variables if name not in self.held)

    def jumping(self) -> list[str]:
        """Those of them that placement layers move: arrays without slots, and points."""
        return [name for name in self.moving if self.domain_of(name).jumps]

    def positional(self) -> list[str]:
        """Those that say where something stands: the arrays, points and paths."""
        return [name for name in self.moving if self.domain_of(name).is_position]

    def decisions(self) -> list[str]:
        """Those of a finite set; see `sets.decisions`."""
        return [name for name in self.moving if self.domain_of(name).is_decision]

    def needs_tries(self) -> bool:
        """Whether a decision or a variable in slots moves; see `network.tries`."""
        return any(self.domain_of(name).moves_by_tries for name in self.moving)

    def jumping_elements(self) -> int:
        """The number of antennas and points in all of those."""
        return sum(map(self.count, self.jumping()))

    def moving_per(self, *kinds: Per) -> list[str]:
        """The variables that move, and were declared with one of these values of `per`."""
        return [name for name in self.moving if self.variables[name].per in kinds]

    def is_shared(self, name: str) -> bool:
        """Whether all scenarios of a pool see one value of a variable, and not a copy each.

        Positions are shared whatever their `per`, since placement moves them for all scenarios.
        """
        return self.domain_of(name).is_position or name in self.also_shared

    def shared(self) -> list[str]:
        """The variables that move and are shared."""
        return [name for name in self.moving if self.is_shared(name)]

    def sharing(self, *kinds: Per) -> Self:
        """For `pooled`: with the variables shared that have one of these values of `per`."""
        names = frozenset(self.moving_per(*kinds)) - set(self.positional())
        return replace(self, also_shared=names)

    def count(self, name: str) -> int:
        """The number of a variable's elements."""
        return len(self.variables[name].start)

    def domain_of(self, name: str) -> Any:
        """A variable's `Domain`, whatever its reach."""
        return self.variables[name].domain

    def arrays(self) -> dict[str, Region]:
        """The region of each array, held or not."""
        return {k: x.domain.region for k, x in self.variables.items() if x.domain.region}

    def reaches(self) -> dict[str, float]:
        """The reach of each moving array that has one, in wavelengths."""
        return {name: x for name in self.moving if (x := self.variables[name].reach) is not None}

    def start_layouts(self) -> Positions:
        """A feasible value [elements, width] for each variable that moves."""
        return {name: self.variables[name].start for name in self.moving}

    def holding(self, names: Collection[str]) -> Self:
        """With these variables held. H is made of a link's sides, so those get a reach of 0."""
        if not names:
            return self
        pinned = {k: replace(self.variables[k], reach=0.0) for k in self.sides if k in names}
        held = self.held | (set(names) - pinned.keys())
        return replace(self, variables={**self.variables, **pinned}, held=held)

    def held_values(self, chunk: Chunk) -> Positions:
        """Of each held variable, [B, elements, width]."""
        return {name: chunk.extras[HELD + name] for name in self.variables if name in self.held}

    def held_are_feasible(self, chunk: Chunk) -> Tensor:
        """Whether those lie in their sets, [B]."""
        verdict = torch.ones(len(chunk), dtype=torch.bool, device=chunk.device)
        for name, values in self.held_values(chunk).items():
            verdict &= self.domain_of(name).is_feasible(values, START_TOLERANCE)
        return verdict

    def declared(self, positions: Positions, chunk: Chunk) -> dict[str, Tensor]:
        """All variables, held ones too, in the shapes and types that the user knows."""
        held = self.held_values(chunk)
        held = {k: chunk.extras.get(HELD + k + BY_SUBCARRIER, x) for k, x in held.items()}
        values = positions | held
        return {name: x.form.declared(values[name]).clone() for name, x in self.variables.items()}

    # The data

    def for_data(self, channels: Source) -> Self:
        """The model for data whose links have other paths or extras than those it was posed on."""
        adapt = self.definition.for_data
        if adapt is None:
            return self
        # A trace says nothing about what the code does with other data, but a pledge does.
        pledged = self.definition.findings.pledged
        return replace(self, definition=adapt(channels)).with_findings(pledged, channels)

    def prepare(self, channels: Source, start: Positions | None = None) -> Chunk:
        """The channels as solvers take them. A reach counts from `start`, or the start layouts."""
        return self.units.measured(self, self.with_regions(self.reader.propagate(channels), start))

    def with_regions(self, chunk: Chunk, start: Positions | None) -> Chunk:
        """`chunk`, told where each variable may lie."""
        domains = {name: self.domain_of(name) for name in self.moving}
        for name, reach in self.reaches().items():
            anchors = (start or self.start_layouts())[name].to(chunk.device)
            domains[name] = Reach(domains[name], anchors.expand(len(chunk), -1, 2), reach)
        return replace(chunk, domains=domains)

    # Values

    @property
    def constrained(self) -> bool:
        """Whether there are constraints."""
        return bool(self.definition.constraints)

    def in_users_variables(self, args: Arguments) -> Arguments:
        """Arguments that give the same values, but sooner where several functions are called."""
        return args if self.definition.to_users is None else self.definition.to_users(args)

    def objective(self, args: Arguments, resources: Resources) -> Tensor:
        """The value [B] to minimise."""
        return self.units.objective(args, self.definition.objective(args, resources))

    def user_constraints(self, args: Arguments, resources: Resources) -> Tensor:
        """The blocks side by side, [B, C]. Each value is to be at most 0."""
        blocks = [each.excess(args, resources) for each in self.definition.constraints]
        if len(blocks) == 1:
            return blocks[0]
        return torch.cat(blocks, 1) if blocks else args.ones()[:, None][:, :0]

    def constraints(self, args: Arguments, resources: Resources) -> Tensor:
        """[B, C]."""
        return self.units.constraints(args, self.user_constraints(args, resources))

    def metric(self, args: Arguments, resources: Resources) -> Tensor:
        """The figure [B] by whose `quality` solvers choose."""
        if self.definition.metric is None:
            return self.signed(self.definition.objective(args, resources))
        return self.definition.metric(args, resources)

    def signed(self, objective: Tensor) -> Tensor:
        """The metric of a task that has written none, from its objective; and the reverse."""
        return -objective if self.definition.higher_is_better else objective

    def quality(self, metric: Tensor) -> Tensor:
        """That metric on a scale on which higher is better."""
        if self.definition.quality is None:
            return metric if self.definition.higher_is_better else -metric
        return self.definition.quality(metric)

    def _checked(
        self, metric: Function | None, args: Arguments, resources: Resources
    ) -> tuple[Tensor, Tensor]:
        """The user's objective, and this `metric` or else the signed objective."""
        objective, count = self.definition.objective(args, resources), len(args.ones())
        require_one_per_channel(self.name, "objective", objective, count)
        found = self.signed(objective) if metric is None else metric(args, resources)
        require_one_per_channel(self.name, "metric", found, count)
        return objective, found

    def scores(self, args: Arguments, resources: Resources) -> Scores:
        """With each of the user's functions called once."""
        args = self.in_users_variables(args)
        objective, metric = self._checked(self.definition.metric, args, resources)
        objective = self.units.objective(args, objective)
        return Scores(objective, metric, self.constraints(args, resources))

    def user_scores(self, args: Arguments, resources: Resources) -> Scores:
        """As they are reported."""
        metric = self.definition.reported_metric or self.definition.metric
        objective, found = self._checked(metric, args, resources)
        return Scores(objective, found, self.user_constraints(args, resources))

    def user_metric(self, chunk: Chunk, positions: Positions, found: Tensor) -> Tensor:
        """The metric [B] that is reported, where solvers have `found` theirs."""
        reported = self.definition.reported_metric
        return found if reported is None else reported(chunk.at(positions).args, {})

    def reported_resources(self, args: Arguments) -> Resources:
        """Tensors that the user derives from a solution, and that no solver needs."""
        return (self.definition.reported_resources or no_resources)(args)

    def rank(self, args: Arguments, resources: Resources) -> Rank:
        """By what solutions are compared."""
        metric = self.metric(args, resources)
        require_one_per_channel(self.name, "metric", metric, len(args.ones()))
        return Rank.of(self.quality(metric), largest_of(self.constraints(args, resources)))

    def best_metric(self, args: Arguments, previous: Resources | None = None) -> Tensor:
        """The metric [B] at the best resources."""
        if self.definition.best_metric is None:
            return self.metric(args, self.resources.best(args, previous))
        return self.definition.best_metric(args, previous)

    # Derivatives

    def partials(self, args: Arguments, resources: Resources) -> Partials:
        """Of the objective, with the resources held fixed."""
        if self.definition.partials is None:
            return by_autograd(self.name, args, lambda moved: self.objective(moved, resources))
        return self.definition.partials(args, resources)

    def violation(self, args: Arguments, previous: Resources | None) -> tuple[Tensor, Partials]:
        """The largest constraint [B] after one update of the resources, and its derivatives.

        Resources follow the variables where their update can be differentiated, and else stay.
        """
        resources = self.resources.update(args, previous)

        def slopes(follow: bool) -> Partials:
            def largest(moved: Arguments) -> Tensor:
                now = self.resources.update(moved, previous) if follow else resources
                return largest_of(self.constraints(moved, now))

            return by_autograd(self.name, args, largest, may_be_constant=True)

        try:
            partials = slopes(follow=True)
        except RuntimeError:
            partials = slopes(follow=False)
        if partials.H is not None and not (finite := partials.H.isfinite().flatten(1).all(1)).all():
            fixed = slopes(follow=False)
            partials = Partials(chosen(finite, partials.H, fixed.H), fixed.positions)
        return largest_of(self.constraints(args, resources)), partials

    def over_scenarios(
        self, rule: GradientRule, args: Arguments, memory: Memory, tuning: Tuning
    ) -> Slopes:
        """The slopes that `rule` gives for each scenario, as a weighted sum."""
        return rule(self, args, memory, tuning)

    def without_shortcuts(self) -> Self:
        """With neither a stand-in nor a hand-written kernel."""
        findings = self.definition.findings.within("without shortcuts")
        return replace(
            self,
            definition=self.definition._replace(findings=findings),
            assurances=self.assurances._replace(kernel=None),
            shortcuts=Shortcuts(),
        )

    def subproblem(self, name: str) -> "Model":
        """The equivalent model in which the sequential solvers move this variable."""
        other = self.shortcuts.subproblem and self.shortcuts.subproblem(name)
        if other is None:
            return self
        definition = Definition(other.objective, partials=other.partials)
        rule = ResourceRule(other.update_resources, other.update_resources)
        return replace(self, definition=definition, resources=rule, shortcuts=other)
