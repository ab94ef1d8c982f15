"""Warnings about code that runs, but in which no solver can find its way."""

from itertools import chain, pairwise

import torch
from torch import Tensor

from unfold.channels.chunk import Chunk, Positions
from unfold.errors import warn
from unfold.model.model import Model
from unfold.model.samples import scattered_values
from unfold.model.spreads import scores_at

_SCATTERED_TRIES = 8


def warn_of_undefined_start(model: Model, chunk: Chunk, start: Positions) -> None:
    """No gradient leads away from a NaN, so most solvers would stay there.

    Decisions do leave it, since they try other values.
    """
    if model.decisions():
        return
    args = chunk.at(start).args
    resources = model.resources.update(args, None)
    objective, _, constraints = model.user_scores(args, resources)
    is_undefined = objective.isnan() if model.may_be_unattainable else ~objective.isfinite()
    if is_undefined.any() or constraints.isnan().any():
        what = "The objective" if is_undefined.any() else "A constraint"
        warn(
            f"{what} of {model.name} is NaN or infinite at the start, from where no step leads "
            "on. Give a start at which it is defined, or clamp its roots and logarithms."
        )


def warn_of_flat_variables(model: Model, chunk: Chunk, first: Positions) -> None:
    """A variable whose gradient is 0 at `first` and at scattered values is never improved by steps.

    On ports that does no harm, since antennas there only jump.
    """
    flat = [name for name in model.moving if not model.domain_of(name).discrete]
    if not flat or model.definition.partials is not None:
        return
    scattered = (scattered_values(model, chunk, seed) for seed in range(_SCATTERED_TRIES))
    for values in chain([first], scattered):
        try:
            flat = _without_gradient(model, chunk, values, flat)
        except RuntimeError:  # autograd cannot follow the code; a solver that needs it will say so
            return
        if not flat:
            return
    for name in flat:
        warn(
            f"The gradient of {model.name} in the variable {name!r} is 0 wherever it was tried, "
            "so no step can improve it. Use it, and not behind round(), sign(), a comparison or "
            "detach()."
        )


def warn_of_unused_decisions(model: Model, chunk: Chunk, first: Positions) -> None:
    """A decision whose scattered values change nothing comes back with an arbitrary one."""
    unused = [name for name in model.decisions() if model.domain_of(name).moves]
    if not unused:
        return
    settings = [first, *(scattered_values(model, chunk, seed) for seed in range(_SCATTERED_TRIES))]
    for values, other in pairwise(settings):
        before = scores_at(model, chunk, values)
        unused = [
            name
            for name in unused
            if torch.equal(before, scores_at(model, chunk, values | {name: other[name]}))
        ]
        if not unused:
            return
    for name in unused:
        warn(
            f"The decision {name!r} changed neither the objective of {model.name} nor a "
            "constraint wherever it was tried, so its value may be arbitrary. Use it, or hold it."
        )


def _without_gradient(model: Model, chunk: Chunk, values: Positions, names: list[str]) -> list[str]:
    resources = model.resources.update(chunk.at(values).args, None)
    leaves = {name: values[name].clone().requires_grad_() for name in names}
    with torch.enable_grad():
        args = chunk.at(values | leaves).args
        objective = model.definition.objective(args, resources)
        constraints = model.user_constraints(args, resources)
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
