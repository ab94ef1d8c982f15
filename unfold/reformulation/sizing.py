"""Measures, for each channel, how much of its set a substituted variable needs at the start.

The variable shrinks for as long as that lowers the objective, or helps to get under a *cap*: a
constraint that holds at 0, such as a limit on a sum of powers. It stops before it gets too weak for
a *floor*: a constraint that is broken at 0, such as a least SINR.
"""

import torch
from torch import Tensor

from unfold.channels.chunk import Arguments
from unfold.model.model import Model
from unfold.model.spreads import CONSTRAINT_SCALES
from unfold.reformulation.substitutions import Substitution
from unfold.tensors import nan_where_singular

_SHRINKING, _MOST_ROUNDS = 3.0, 30
_NEARLY_ZERO = _SHRINKING**-_MOST_ROUNDS
_VANISHED = 1e3 * _NEARLY_ZERO  # of a constraint, over its value at the full size
# A floor that the whole set does not meet at the start keeps this share of what it gets there.
_KEPT = 0.7
_ROUNDING = 1e-12


def sized(
    seen: Model, substitutions: list[Substitution], original: Arguments, scenarios: int
) -> Arguments:
    """The start in the variables of the view `seen`, with their extras, from that in the user's.

    `original` has a row for each of a layout's `scenarios`. What they share gets the largest size.
    """
    args = original
    for each in substitutions:
        args = args.replaced(extras={**args.extras, **each.measured(original)})
        args = _with_size(args, each, original.ones())
    for each in substitutions:
        size = _needed_size(seen, args, each)
        if seen.is_shared(each.name):
            size = size.view(-1, scenarios).amax(1).repeat_interleave(scenarios)
        args = _with_size(args, each, size)
    return args


def _with_size(args: Arguments, each: Substitution, size: Tensor) -> Arguments:
    args = args.replaced(extras={**args.extras, **each.extras(size)})
    return args.replaced(positions=args.positions | each.start(args, size))


@torch.no_grad()
def _needed_size(seen: Model, args: Arguments, each: Substitution) -> Tensor:
    """[B]. A NaN ends the shrinking."""

    def scores_at(size: Tensor) -> tuple[Tensor, Tensor]:
        table = _scores(seen, _with_size(args, each, size))
        return table[:, 0], table[:, 1:]

    size = args.ones()
    objective, constraints = scores_at(size)
    objective_at_zero, at_zero = scores_at(_NEARLY_ZERO * size)
    # A constraint that shrinks to 0 with the variable, such as p1 = 2 p2, is neither kind.
    has_offset = at_zero.abs() > _VANISHED * constraints.abs()
    is_floor, is_cap = has_offset & (at_zero > 0), has_offset & (at_zero < 0)
    # A floor's effect is how far the variable has moved it from its value at 0.
    least_effect = torch.minimum(at_zero, _KEPT * (constraints - at_zero).abs())
    goes_on, under_caps = size > 0, size
    for _ in range(_MOST_ROUNDS):
        smaller, after = scores_at(size / _SHRINKING)
        is_too_weak = is_floor & ((after - at_zero).abs() < least_effect)
        is_too_weak |= is_floor & (constraints <= 0) & (after > 0)
        is_too_strong = is_cap & (constraints > 0) & (after < constraints)
        goes_on &= ~is_too_weak.any(1) & ((smaller < objective) | is_too_strong.any(1))
        if not goes_on.any():
            break
        size, objective, constraints = (size / _SHRINKING).where(goes_on, size), smaller, after
        under_caps = size.where(goes_on & is_too_strong.any(1), under_caps)
    # A start that is no better than nothing points the wrong way. It must turn, and not vanish.
    is_useless = (
        objective >= objective_at_zero - _ROUNDING * objective_at_zero.abs()
    ) & ~is_floor.any(1)
    return under_caps.where(is_useless, size)


def _scores(seen: Model, args: Arguments) -> Tensor:
    """The objective and then the constraints, [B, 1 + C]."""

    def of_rows(rows: Tensor) -> Tensor:
        own = seen.in_users_variables(args.select(rows))
        return torch.column_stack(
            [seen.definition.objective(own, {}), seen.user_constraints(own, {})]
        )

    every = torch.arange(len(args.ones()), device=args.ones().device)
    return nan_where_singular(of_rows, every, 1 + args.extras[CONSTRAINT_SCALES].shape[1])
