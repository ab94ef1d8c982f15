"""Whether a solution meets its constraints, in whatever unit they are written.

A constraint c <= 0 counts as met if c is at most 1e-6 in its own unit, and also at most 1e-6 of
what it changes by when the variables move by their natural lengths. The first alone would pass any
constraint in watts. The second is measured at the solution, by moving each variable by 1e-6 of its
natural length. That also shows a constraint's rounding errors, so they never count as a violation.
A decision has no small move. The least that one whole change does to c stands in for that.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.channels.chunk import Chunk, Positions, take
from unfold.constants import CONSTRAINT_TOLERANCE
from unfold.model.derivatives import Resources
from unfold.model.model import Model
from unfold.model.ranking import largest_of

# Up to this many numbers move one at a time. Beyond it each trial moves several, with random signs.
_MOST_TRIALS = 64
_ROUNDING = 1e-13  # as a share of one term, in a sum of some hundreds


class Verdict(NamedTuple):
    """Of each channel, [B]."""

    violation: Tensor  # max(0, the largest constraint), in the user's unit
    is_met: Tensor


def verdict_on(model: Model, chunk: Chunk, positions: Positions, resources: Resources) -> Verdict:
    """For these variables and resources. A constraint that is NaN is not met."""
    if not model.constrained:
        zeros = torch.zeros(len(chunk), dtype=torch.float64, device=chunk.device)
        return Verdict(zeros, zeros == 0)
    # In a pool each scenario has held values of its own, which stay in the data.
    variables = positions if chunk.is_pooled else {**positions, **model.held_values(chunk)}
    values = model.user_constraints(chunk.at(variables).args, resources)
    violation = largest_of(values).clamp_min(0)
    is_met = violation <= CONSTRAINT_TOLERANCE
    close = (is_met & (violation > 0)).nonzero()[:, 0]
    if len(close):
        parts = chunk.select(close), take(variables, close), take(resources, close)
        is_met[close] = (values[close] <= _allowance(model, *parts)).all(1)
    return Verdict(violation, is_met)


@torch.no_grad()
def _allowance(model: Model, chunk: Chunk, variables: Positions, resources: Resources) -> Tensor:
    """[B, C]: the root of the summed squares of each constraint's changes, over all small moves."""

    def constraints(positions: Positions, held: Resources) -> Tensor:
        return model.user_constraints(chunk.at(positions).args, held)

    before = constraints(variables, resources)
    total = torch.zeros_like(before)
    decisions = {name: x for name, x in variables.items() if model.domain_of(name).is_decision}
    others = {name: x for name, x in variables.items() if name not in decisions}
    lengths = {name: model.domain_of(name).natural_lengths(x) for name, x in others.items()}
    for moved in _small_moves(others, lengths):
        change = constraints(variables | moved, resources) - before
        total = total.hypot(change.nan_to_num(0, 0, 0))
    neighbours = _changed_decisions(model, decisions)
    changes = [constraints(variables | moved, resources) - before for moved in neighbours]
    if changes:
        total = total.maximum(_allowance_of_decisions(torch.stack(changes)))
    # A problem's resources are variables too, and each entry's natural length is its own size.
    smooth = {name: x for name, x in resources.items() if x.is_floating_point() or x.is_complex()}
    for moved in _small_moves(smooth, smooth):
        change = constraints(variables, resources | moved) - before
        total = total.hypot(change.nan_to_num(0, 0, 0))
    return total


def _allowance_of_decisions(changes: Tensor) -> Tensor:
    """[B, C] from `changes` [moves, B, C]. A huge option that nobody took must not loosen a limit.

    The least change may be mere rounding, as after a swap. Then that of the largest is allowed.
    """
    sizes = changes.abs().nan_to_num(0, 0, 0)
    least = sizes.where(sizes > 0, torch.inf).amin(0).nan_to_num(posinf=0)
    return (CONSTRAINT_TOLERANCE * least).maximum(_ROUNDING * sizes.amax(0))


def _changed_decisions(model: Model, decisions: Positions) -> Iterator[Positions]:
    """One decision after one of its set's moves. Of very many moves, some are picked evenly."""
    for name, values in decisions.items():
        domain = model.domain_of(name)
        count = domain.moves_in(values.shape[1])
        for number in torch.linspace(0, count - 1, min(count, _MOST_TRIALS)).round().long():
            yield {name: domain.moved(values, number.to(values.device).expand(len(values)))}


def _small_moves(
    values: dict[str, Tensor], lengths: dict[str, Tensor]
) -> Iterator[dict[str, Tensor]]:
    """Copies of `values`, each [B, ...]. Every number has moved in exactly one of them."""
    sizes = [x[0].numel() for x in values.values()]
    trials, generator = min(sum(sizes), _MOST_TRIALS), torch.Generator().manual_seed(0)
    index = torch.arange(sum(sizes), device="cpu")
    signs = 2 * torch.randint(2, index.shape, generator=generator, device="cpu") - 1
    for trial in range(trials):
        directions = (signs * (index % trials == trial)).split(sizes)
        yield {
            name: x + CONSTRAINT_TOLERANCE * lengths[name] * direction.to(x).view(x.shape[1:])
            for (name, x), direction in zip(values.items(), directions, strict=True)
        }
