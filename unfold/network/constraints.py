"""The ways in which gradient steps keep to a model's constraints.

A `Problem` takes few steps, too few for a multiplier to settle, so each step is corrected
afterwards. A `System` takes many, and descends on an augmented Lagrangian.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.channels.chunk import Arguments, Chunk, Positions, joined
from unfold.constants import (
    CONSTRAINT_MARGIN,
    CONSTRAINT_TOLERANCE,
    LONGEST_CORRECTION,
    SMALLEST_GAIN,
    TINY,
)
from unfold.model.derivatives import Resources, by_autograd
from unfold.model.model import Memory, Model, Slopes, Tuning
from unfold.model.ranking import largest_of
from unfold.tensors import chosen

# In a constraint's spreads: how much it is always tightened, and the penalty at a `smoothing` of 1.
_MARGIN, _PENALTY = 0.002, 3.0
_SWING_RATE, _LARGEST_SWING = 0.1, 0.3  # of the running mean of a constraint's change in a step
_GROWTH, _DECAY, _LARGEST_EXCESS = 1.06, 0.95, 30.0  # of the penalty, in a step

Named = dict[str, Tensor]


class Unconstrained:
    """Steps follow the objective. The other ways each change a part of this."""

    def gradient(self, model: Model, args: Arguments, memory: Memory, tuning: Tuning) -> Slopes:
        """What a step descends along in one scenario, and what the next step goes on from.

        Resources are updated and then held fixed. For optimal ones that gives the gradient of
        min_X f, by the envelope theorem.
        """
        resources = model.resources.update(args, memory.resources)
        return model.partials(args, resources), Memory(resources)

    def first_multipliers(self, constraints: Tensor) -> Named:
        """What `lagrangian` starts from, for `constraints` [B, C]."""
        return {}

    def unpacked(self, numbers: Tensor) -> Named:
        """The same, from all of them side by side along the last axis."""
        return {}

    def lagrangian(
        self, objective: Tensor, constraints: Tensor, multipliers: Named, tuning: Tuning
    ) -> tuple[Tensor, Named]:
        """The value [B] on which steps descend, and the multipliers for the next step."""
        return objective, multipliers

    def after_step(self, model: Model, chunk: Chunk, r: Positions, memory: Memory) -> Positions:
        """Where a step to r ends."""
        return r


class Correction(Unconstrained):
    """Each step ends with a Newton step to just inside the largest constraint."""

    def after_step(self, model: Model, chunk: Chunk, r: Positions, memory: Memory) -> Positions:
        return corrected(model, chunk, r, memory.resources)


class _Terms(NamedTuple):
    """What the augmented Lagrangian carries from step to step, each [B, C]."""

    multipliers: Tensor
    last: Tensor  # the constraints' values
    swings: Tensor  # the running mean of their change in a step
    excess: Tensor  # the penalty is 1 + this times its least value; [B, 1], for all constraints


class Multipliers(Unconstrained):
    """Steps descend on f + sum_i (max(0, m_i + w (c_i + margin_i))^2 - m_i^2) / (2 w).

    The penalty w is in proportion to `smoothing`, and grows while any constraint is broken. Each
    multiplier m moves by `blend` of a full update. A step can overshoot a constraint, so each one
    is tightened by a margin: its mean change over the last steps.
    """

    def gradient(self, model: Model, args: Arguments, memory: Memory, tuning: Tuning) -> Slopes:
        following: Named = {}

        def value(moved: Arguments) -> Tensor:
            moved = model.in_users_variables(moved)
            objective, constraints = model.objective(moved, {}), model.constraints(moved, {})
            old = memory.multipliers or self.first_multipliers(constraints)
            found, new = self.lagrangian(objective, constraints, old, tuning)
            following.update(new)
            return found

        return by_autograd(model.name, args, value), Memory(multipliers=following)

    def first_multipliers(self, constraints: Tensor) -> Named:
        zeros = constraints.new_zeros(constraints.shape)
        return _Terms(zeros, zeros, zeros, zeros[:, :1])._asdict()

    def unpacked(self, numbers: Tensor) -> Named:
        by_constraint = _Terms._fields[:-1]  # all but the excess
        count = (numbers.shape[-1] - 1) // len(by_constraint)
        return _Terms(*numbers.split([count] * len(by_constraint) + [1], -1))._asdict()

    def lagrangian(
        self, objective: Tensor, constraints: Tensor, multipliers: Named, tuning: Tuning
    ) -> tuple[Tensor, Named]:
        if not constraints.shape[1]:
            return objective, multipliers
        old, now = _Terms(**multipliers), constraints.detach()
        weight = _PENALTY * tuning.smoothing[:, None] * (1 + old.excess)
        pull = (old.multipliers + weight * (constraints + (old.swings + _MARGIN))).clamp_min(0)
        penalty = ((pull.square() - old.multipliers.square()) / (2 * weight)).sum(1)
        grown, decayed = ((1 + old.excess) * factor - 1 for factor in (_GROWTH, _DECAY))
        is_broken = largest_of(now)[:, None] > CONSTRAINT_TOLERANCE
        change = (now - old.last).abs().clamp_max(_LARGEST_SWING)
        new = _Terms(
            multipliers=torch.lerp(old.multipliers, pull.detach(), tuning.blend[:, None]),
            last=now,
            swings=torch.lerp(old.swings, change, _SWING_RATE),
            excess=grown.where(is_broken, decayed).clamp(0, _LARGEST_EXCESS),
        )
        is_finite = new.multipliers.sum(1, keepdim=True) * 0 == 0
        kept = {name: x.where(is_finite, multipliers[name]) for name, x in new._asdict().items()}
        return objective + penalty, kept


_METHODS = {"correction": Correction(), "multipliers": Multipliers()}


def handling_of(model: Model) -> Unconstrained:
    """The way that this model names, if it has constraints."""
    return _METHODS[model.constraint_method] if model.constrained else Unconstrained()


def in_units(gradient: Positions, domains: Mapping[str, Any]) -> Positions:
    """Each variable's gradient for moves that are measured in its set's unit."""
    return {name: x * domains[name].units(x).max() for name, x in gradient.items()}


def length_of(gradient: Positions) -> Tensor:
    """[B], over all variables, and never 0."""
    return (joined(gradient).nan_to_num(0, 0, 0).square().sum(1) + TINY).sqrt()


def corrected(model: Model, chunk: Chunk, r: Positions, previous: Resources | None) -> Positions:
    """r after a Newton step to just inside the largest constraint, where it is not there yet.

    The step is taken twice, the second time longer by what the region's boundary took from it.
    """
    forward, domains = chunk.at(r), chunk.domains
    largest, partials = model.violation(forward.args, previous)
    gradient = partials.total(forward)
    scaled = in_units(gradient, domains)
    steepness, defined = length_of(scaled), joined(scaled).isfinite().all(1)

    def over_steepness(values: Positions) -> Positions:
        return {k: x.nan_to_num(0, 0, 0) / steepness[:, None, None] for k, x in values.items()}

    down, slopes = in_units(over_steepness(scaled), domains), over_steepness(gradient)
    needed = (largest / steepness + CONSTRAINT_MARGIN).clamp_min(0).nan_to_num(0) * defined
    length = needed.clamp_max(LONGEST_CORRECTION)
    for _ in range(2):
        moved = {k: domains[k].confine(x - length[:, None, None] * down[k]) for k, x in r.items()}
        gained = joined({name: slopes[name] * (x - moved[name]) for name, x in r.items()}).sum(1)
        length = (length * needed / gained.clamp_min(SMALLEST_GAIN)).clamp_max(LONGEST_CORRECTION)
    return {name: chosen(needed > 0, moved[name], x) for name, x in r.items()}
