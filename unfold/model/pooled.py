"""One layout for several scenarios, as a model that any solver can take.

Its arguments have data [B, S, ...]. Each of its functions spreads them out into B x S single
channels, calls the function of the single model, and combines the results as the `Pool` says.
Every scenario has resources of its own, and a copy of each variable that is not shared.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from unfold.channels.chunk import Arguments, merged
from unfold.model.derivatives import Partials, Resources
from unfold.model.model import GradientRule, Memory, Model, Slopes, Tuning
from unfold.model.parts import Definition, Function, Inequalities, ResourceRule, Variable
from unfold.model.pool import Pool
from unfold.model.ranking import Rank
from unfold.model.shortcuts import Shortcuts


@dataclass(frozen=True, eq=False, kw_only=True)
class Pooled(Model):
    """Made by `pooled`. Its metric is the pooled quality of the scenarios."""

    each: "_EachScenario"

    @property
    def single(self) -> Model:
        return self.each.model

    def separated(self, args: Arguments, resources: Resources) -> tuple[Arguments, Resources]:
        return self.each.flat(args), merged(resources)

    def rank(self, args: Arguments, resources: Resources) -> Rank:
        each = self.each.ranks(args, resources)
        return Rank.of(self.pool.value(each.quality), each.violation.amax(1))

    def violation(self, args: Arguments, previous: Resources | None) -> tuple[Tensor, Partials]:
        values, partials = self.single.violation(self.each.flat(args), merged(previous))
        largest, which = _by_layout(values, args).max(1)
        worst = torch.nn.functional.one_hot(which, len(values) // len(largest)).to(largest)
        return largest, self.each.summed(partials, worst)

    def over_scenarios(
        self, rule: GradientRule, args: Arguments, memory: Memory, tuning: Tuning
    ) -> Slopes:
        flat, earlier = self.each.flat(args), Memory(*map(merged, memory))
        repeats = len(flat.ones()) // len(args.ones())
        tuning = Tuning(*(x.repeat_interleave(repeats) for x in tuning))
        partials, later = rule(self.single, flat, earlier, tuning)
        later = Memory(*(_split(each, args) for each in later))
        return self.each.summed(partials, self.each.weights(args, later.resources)), later

    def subproblem(self, name: str) -> Model:
        other = self.single.subproblem(name)
        if other is not self.single:
            return pooled(other, self.pool, self.each.count)
        if self.pool.quantile is None or not self.pool.least_weight:
            return self
        # A line search on the quantile itself would leave all other scenarios' variables alone.
        definition = self.definition.changed(objective=self.each.weighted_objective)
        return replace(self, definition=definition)


def pooled(single: Model, pool: Pool, count: int) -> Model:
    """The model of `count` scenarios of `single`."""
    pool = pool._replace(least_weight=single.pool.least_weight)
    each, own, rule = _EachScenario(single, pool, count), single.definition, single.resources
    constraints = Inequalities(single.name, each.side_by_side(single.user_constraints))
    reported = own.reported_metric
    changed: dict[str, Any] = {
        "variables": {
            name: x if single.is_shared(name) else _with_copies(x, count)
            for name, x in single.variables.items()
        },
        "definition": Definition(
            objective=each.pooling(own.objective, before=torch.neg, after=torch.neg),
            constraints=(constraints,) if single.constrained else (),
            metric=each.pooling(single.metric, before=single.quality),
            reported_metric=reported and each.pooling(reported, before=single.task.quality),
            partials=each.partials,
            best_metric=each.pooling(single.best_metric, before=single.quality),
            findings=single.findings.within("pooled", pool, count),
        ),
        "resources": ResourceRule(
            update=each.separately(rule.update),
            best=each.separately(rule.best),
            is_closed_form=rule.is_closed_form,
            improved=rule.improved and each.separately(rule.improved),
        ),
        "pool": pool,
        "shortcuts": Shortcuts(),  # they are for a single matrix
    }
    kept: dict[str, Any] = {x.name: getattr(single, x.name) for x in fields(single)}
    return Pooled(**kept | changed, each=each)


def pooled_like(model: Model, single: Model) -> Model:
    """`single`, with the scenarios of `model` if that has any."""
    return pooled(single, model.pool, model.each.count) if isinstance(model, Pooled) else single


def _with_copies(variable: Variable, count: int) -> Variable:
    """One copy after the other along the elements."""
    domain, start = variable.domain.repeated(count), variable.start.repeat(count, 1)
    return replace(variable, domain=domain, start=start)


def _by_layout(values: Tensor, args: Arguments) -> Tensor:
    """[B, S, ...] from [B x S, ...]."""
    return values.unflatten(0, (len(args.ones()), -1))


def _split(tensors: Resources | None, args: Arguments) -> Any:
    return None if tensors is None else {k: _by_layout(x, args) for k, x in tensors.items()}


class _EachScenario:
    """Turns functions of the single `model` into functions of pooled arguments."""

    def __init__(self, model: Model, pool: Pool, count: int) -> None:
        self.model, self.pool, self.count = model, pool, count
        self.unshared = [name for name in model.moving if name not in model.shared()]

    def flat(self, args: Arguments) -> Arguments:
        return args.flattened(self.unshared)

    def separately(self, rule: Callable[..., Resources]) -> Callable[..., Resources]:
        return lambda args, resources: _split(rule(self.flat(args), merged(resources)), args)

    def side_by_side(self, function: Function) -> Function:
        return lambda args, X: _by_layout(function(self.flat(args), merged(X)), args).flatten(1)

    def pooling(self, function: Any, before: Any, after: Any = torch.positive) -> Any:
        """`before` brings the values to a scale on which higher is better."""

        def value(args: Arguments, resources: Resources | None) -> Tensor:
            values = before(function(self.flat(args), merged(resources)))
            return after(self.pool.value(_by_layout(values, args)))

        return value

    def ranks(self, args: Arguments, resources: Resources) -> Rank:
        """Of each scenario, [B, S]."""
        return self.model.rank(self.flat(args), merged(resources)).in_rows(len(args.ones()))

    def partials(self, args: Arguments, resources: Resources) -> Partials:
        found = self.model.partials(self.flat(args), merged(resources))
        return self.summed(found, self.weights(args, resources))

    def weights(self, args: Arguments, resources: Resources | None) -> Tensor:
        """Of the scenarios' gradients, [B, S]. Each row sums to 1."""
        if self.pool.quantile is None:
            return args.ones()[:, None].expand(-1, self.count) * (1 / self.count)
        resources = resources or self.separately(self.model.resources.best)(args, None)
        weights = self.pool.weights(self.ranks(args, resources).quality)
        return weights / weights.sum(1, keepdim=True)

    def weighted_objective(self, args: Arguments, resources: Resources) -> Tensor:
        """The function of which `partials` are the derivatives, at fixed weights."""
        flat = self.model.definition.objective(self.flat(args), merged(resources))
        values = _by_layout(flat, args)
        weights = self.pool.weights(-values.detach())
        return (weights * values).sum(1) / weights.sum(1)

    def summed(self, each: Partials, weights: Tensor) -> Partials:
        """Those of the layout, from those of its B x S scenarios."""

        def weighted(values: Tensor) -> Tensor:  # one scenario without a gradient stops no other
            finite = values.unflatten(0, weights.shape).nan_to_num(0, 0, 0)
            return finite * weights[:, :, None, None]

        by_variable = {
            name: weighted(x).flatten(1, 2) if name in self.unshared else weighted(x).sum(1)
            for name, x in each.positions.items()
        }
        value = None if each.value is None else (each.value.view(weights.shape) * weights).sum(1)
        return Partials(None if each.H is None else weighted(each.H), by_variable, value)
