"""How a variable's step reacts to its history. Twin of `network.reflexes`."""

from typing import NamedTuple

from unfold.kernels.caching import kernel, unit
from unfold.kernels.lanes.elementary import exp
from unfold.kernels.lanes.making import empty
from unfold.kernels.lanes.matrix import Matrix, entries_of
from unfold.kernels.lanes.numbers import Real, maximum, minimum
from unfold.network import coefficients as c
from unfold.network.coefficients import Reaction, Sense


class Rule(NamedTuple):
    """The coefficients of one step that reflexes change."""

    step: Real
    momentum: Real
    lookback: Real
    equalisation: Real
    rho: Real


@kernel
def clamp(value: Real, bounds: tuple[float, float]) -> Real:
    """Within the bounds."""
    return minimum(maximum(value, bounds[0]), bounds[1])


@unit
def reacting(rule: Rule, weights: Matrix, inputs: Matrix, level: Matrix) -> Rule:
    """`inputs` [REACTION_INPUTS, 1] has all senses but the level. `level` [1, 1] moves on."""
    given, weight = entries_of(inputs), entries_of(weights)
    given[Sense.LEVEL.value] = c.LEVEL_SENSE * level[0, 0]
    given[c.SENSES] = 0.0 * level[0, 0] + 1.0
    for hidden in range(c.REFLEX_UNITS):
        at = c.FIRST_INWARD + hidden * c.REFLEX_INPUTS
        total = weight[at + c.SENSES]
        for k in range(c.SENSES):
            total += weight[at + k] * given[k]
        given[c.REFLEX_INPUTS + hidden] = c.REFLEX_GAIN * maximum(total, 0.0)
    reactions = entries_of(empty(inputs, c.REACTIONS, 1))
    for reaction in range(c.REACTIONS):
        at = c.FIRST_OUTWARD + reaction * c.REACTION_INPUTS
        total = weight[at] * given[0]
        for k in range(1, c.REACTION_INPUTS):
            total += weight[at + k] * given[k]
        reactions[reaction] = total
    level[0, 0] = clamp(level[0, 0] + c.LEVEL_RATE * reactions[Reaction.LEVEL.value], c.LEVEL_RANGE)
    return Rule(
        step=rule.step * exp(clamp(level[0, 0] + reactions[Reaction.STEP.value], c.LEVEL_RANGE)),
        momentum=clamp(rule.momentum + reactions[Reaction.MOMENTUM.value], c.MOMENTUM_RANGE),
        lookback=clamp(rule.lookback + reactions[Reaction.LOOKBACK.value], (-1.0, 1.0)),
        equalisation=clamp(rule.equalisation + reactions[Reaction.EQUALISATION.value], (0.0, 1.0)),
        rho=rule.rho * exp(clamp(c.RHO_GAIN * reactions[Reaction.RHO.value], c.LEVEL_RANGE)),
    )
