"""Warnings about code that runs, but in which no solver can find its way."""

from itertools import chain

import torch
from torch import Tensor

from unfold.channels.propagation import Positions, Propagation
from unfold.errors import warn
from unfold.model.members import overrides
from unfold.model.model import Model
from unfold.model.trial_values import scattered_values

_SCATTERED_TRIES = 8


def warn_of_undefined_start(problem: Model, propagation: Propagation, start: Positions) -> None:
    """No gradient leads away from a NaN, so most solvers would stay there."""
    link = propagation.at(start).link
    resources = problem.update_resources(link, None)
    objective, _, constraints = problem.shortcuts.users_scores(link, resources)
    is_undefined = objective.isnan() if problem.may_be_unattainable else ~objective.isfinite()
    if is_undefined.any() or constraints.isnan().any():
        what = "The objective" if is_undefined.any() else "A constraint"
        warn(
            f"{what} of {problem.name} is NaN or infinite at the start, from where no step leads "
            "on. Give a start at which it is defined, or clamp its roots and logarithms."
        )


def warn_of_flat_variables(problem: Model, propagation: Propagation, first: Positions) -> None:
    """A variable whose gradient is 0 at `first` and at scattered values is never improved by steps.

    On ports that does no harm, since antennas there only jump.
    """
    flat = [name for name in problem.moving if not problem.region_of(name).discrete]
    if not flat or overrides(problem, Model, "partials"):
        return
    scattered = (scattered_values(problem, propagation, seed) for seed in range(_SCATTERED_TRIES))
    for values in chain([first], scattered):
        try:
            flat = _without_gradient(problem, propagation, values, flat)
        except RuntimeError:  # autograd cannot follow the code; a solver that needs it will say so
            return
        if not flat:
            return
    for name in flat:
        warn(
            f"The gradient of {problem.name} in the variable {name!r} is 0 wherever it was tried, "
            "so no step can improve it. Use it, and not behind round(), sign(), a comparison or "
            "detach()."
        )


def _without_gradient(
    problem: Model, propagation: Propagation, values: Positions, names: list[str]
) -> list[str]:
    resources = problem.update_resources(propagation.at(values).link, None)
    leaves = {name: values[name].clone().requires_grad_() for name in names}
    with torch.enable_grad():
        link = propagation.at(values | leaves).link
        objective = problem.shortcuts.users_objective(link, resources)
        constraints = problem.shortcuts.users_constraints(link, resources)
        # Unequal weights, since the gradients of a floor and a ceiling would cancel in a sum.
        terms = torch.column_stack([objective, constraints])
        total = (terms * _uneven_weights(terms)).sum()
    if not total.requires_grad:
        return names
    slopes = torch.autograd.grad(total, list(leaves.values()), materialize_grads=True)
    return [name for name, slope in zip(names, slopes, strict=True) if not slope.any()]


def _uneven_weights(like: Tensor) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return 1 + torch.rand(like.shape[1], generator=generator, device="cpu").to(like)
