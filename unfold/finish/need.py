"""A cheap test of whether a point is nearly a local optimum: one gradient, and a few values."""

from contextlib import suppress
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
from unfold.model.repeating import at_each, copies_at_once, copies_of, in_one_batch
from unfold.tensors import concatenate, nan_where_singular

# Summed over all coordinates, in the units of a `Local`. It is that of an ordinary objective's
# flatter directions, so for a badly conditioned one the prediction errs on the high side.
_CURVATURE = 4.0
_FEW = 8  # for up to so many channels, one more call costs more than the probes' unused gradients


def gradient_promise(model: Model, chunk: Chunk, positions: Positions) -> Tensor:
    """What a projected gradient step is predicted to gain [B], in the `stationarity_unit`.

    The user's constraints are left out, so wherever one binds the prediction is large.
    """
    names, domains = smoothly_moving(model, chunk), chunk.domains
    lengths = {
        k: domains[k].coordinate_lengths(positions[k]).expand_as(positions[k]) for k in names
    }
    here, gradient, probed = _looked_at(model, chunk, positions, _probes(positions, lengths), names)
    unit, size = stationarity_unit(typical_change(probed, here), here), joined(lengths).shape[1]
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


def _probes(positions: Positions, lengths: Positions) -> list[Positions]:
    """After moves of half a length in each coordinate, which may have left the sets."""
    sizes, probes = [x[0].numel() for x in lengths.values()], []
    for signs in probing_signs(sum(sizes)).to(joined(lengths).device):
        parts = zip(lengths.items(), signs.split(sizes), strict=True)
        moved = {k: positions[k] + own.view_as(x[0]) * x / 2 for (k, x), own in parts}
        probes.append(positions | moved)
    return probes


def _looked_at(
    model: Model, chunk: Chunk, positions: Positions, probes: list[Positions], names: list[str]
) -> tuple[Tensor, Positions, Tensor]:
    """The objective [B] and its gradient at `positions`, and the objective [B, probes]."""

    def confined(some: Chunk, values: Positions) -> Positions:
        return values | {name: some.domains[name].confine(values[name]) for name in names}

    count, rows = len(chunk), len(chunk) * chunk.scenarios
    if rows <= _FEW and copies_at_once(model, rows) > len(probes):
        with suppress(torch.linalg.LinAlgError):
            both = [positions, confined(*in_one_batch(chunk, probes))]
            values, gradient = _slopes(model, copies_of(chunk, 1 + len(probes)), concatenate(both))
            first = {name: x[:count] for name, x in gradient.items()}
            return values[:count], first, values[count:].view(-1, count).T
    probed = at_each(lambda x, y: _objective(model, x, confined(x, y)), model, chunk, probes)
    return *_slopes(model, chunk, positions), probed.T


def _slopes(model: Model, chunk: Chunk, positions: Positions) -> tuple[Tensor, Positions]:
    forward = chunk.at(positions)
    resources = model.resources.best(forward.args, None)
    objective = partial(model.objective, resources=resources)
    if model.definition.partials is None:
        # Under constraints the objective may be constant, and ask only for a feasible point.
        partials = by_autograd(
            model.name, forward.args, objective, may_be_constant=model.constrained
        )
    else:
        partials = model.partials(forward.args, resources)
    value = objective(forward.args) if partials.value is None else partials.value
    return value, partials.total(forward)


def _objective(model: Model, chunk: Chunk, positions: Positions) -> Tensor:
    """[B], and NaN where a factorisation fails."""

    def of_rows(rows: Tensor) -> Tensor:
        is_all = len(rows) == len(chunk)
        args = (
            chunk.at(positions) if is_all else chunk.select(rows).at(take(positions, rows))
        ).args
        return model.objective(args, model.resources.best(args, None))

    return nan_where_singular(of_rows, torch.arange(len(chunk), device=chunk.device))
