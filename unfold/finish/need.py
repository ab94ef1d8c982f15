"""A cheap test of whether a point is nearly a local optimum: one gradient, and a few values."""

from functools import partial

import torch
from torch import Tensor

from unfold.channels.chunk import Chunk, Positions, joined, take
from unfold.constants import TINY
from unfold.finish.local import probing_signs, stationarity_unit, typical_change
from unfold.finish.problem import smoothly_moving
from unfold.geometry.projection import project_from
from unfold.model.derivatives import by_autograd
from unfold.model.model import Model
from unfold.model.repeating import at_each
from unfold.tensors import nan_where_singular

# Summed over all coordinates, in the units of a `Local`. It is that of an ordinary objective's
# flatter directions, so for a badly conditioned one the prediction errs on the high side.
_CURVATURE = 4.0


def gradient_promise(model: Model, chunk: Chunk, positions: Positions) -> Tensor:
    """What a projected gradient step is predicted to gain [B], in the `stationarity_unit`.

    The user's constraints are left out, so wherever one binds the prediction is large.
    """
    names, domains, forward = smoothly_moving(model, chunk), chunk.domains, chunk.at(positions)
    resources = model.resources.best(forward.args, None)
    objective = partial(model.objective, resources=resources)
    if model.definition.partials is None:
        # Under constraints the objective may be constant, and ask only for a feasible point.
        partials = by_autograd(
            model.name, forward.args, objective, may_be_constant=model.constrained
        )
    else:
        partials = model.partials(forward.args, resources)
    lengths = {
        k: domains[k].coordinate_lengths(positions[k]).expand_as(positions[k]) for k in names
    }
    here = objective(forward.args) if partials.value is None else partials.value
    probed = _probed(model, chunk, positions, lengths)
    unit = stationarity_unit(typical_change(probed, here), here)
    size, gradient = joined(lengths).shape[1], partials.total(forward)
    promise = torch.zeros_like(unit)
    for name, length in lengths.items():
        x, slope = positions[name], gradient[name] / unit.nan_to_num(1)[:, None, None]
        rate = length.amax((1, 2), keepdim=True).square().clamp_min(TINY) * size / _CURVATURE
        move = project_from(x, x - rate * slope.nan_to_num(0, 0, 0), domains[name]) - x
        promise -= (slope * move + move.square() / (2 * rate)).sum((1, 2)).clamp_max(0)
    # On a plateau there is no gradient, but a probe may have left it.
    is_flat = (joined({name: gradient[name] for name in names}) == 0).all(1)
    found = (here - probed.nan_to_num(torch.inf).amin(1)) / unit
    return promise.where(~(is_flat & (found > 0)), found).nan_to_num(torch.inf, torch.inf)


def _probed(model: Model, chunk: Chunk, positions: Positions, lengths: Positions) -> Tensor:
    """The objective [B, probes], after moves of half a length in each coordinate."""
    sizes = [x[0].numel() for x in lengths.values()]

    def objective_near(some: Chunk, targets: Positions) -> Tensor:
        moved = targets | {name: some.domains[name].confine(targets[name]) for name in lengths}

        def of_rows(rows: Tensor) -> Tensor:
            is_all = len(rows) == len(some)
            args = (some.at(moved) if is_all else some.select(rows).at(take(moved, rows))).args
            return model.objective(args, model.resources.best(args, None))

        return nan_where_singular(of_rows, torch.arange(len(some), device=some.device))

    probes = []
    for signs in probing_signs(sum(sizes)).to(chunk.device):
        parts = zip(lengths.items(), signs.split(sizes), strict=True)
        moved = {k: positions[k] + own.view_as(x[0]) * x / 2 for (k, x), own in parts}
        probes.append(positions | moved)
    return at_each(objective_near, model, chunk, probes).T
