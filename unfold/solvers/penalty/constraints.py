"""A model's constraints in the classical iteration. The largest one stands for all."""

from typing import Protocol

import torch
from torch import Tensor

from unfold.channels.chunk import Arguments, Chunk, ForwardPass, Positions, take
from unfold.constants import CONSTRAINT_MARGIN, CONSTRAINT_TOLERANCE
from unfold.geometry.projection import project_from
from unfold.model.derivatives import Partials, Resources
from unfold.model.model import Model
from unfold.model.ranking import largest_of
from unfold.model.scoring import score
from unfold.network.constraints import corrected, in_units, length_of

_RESTORATIONS = 30
# At first, a violation of this many wavelengths pulls as hard as the objective does.
_FIRST_DEPTH, _GROWTH, _LARGEST_WEIGHT = 0.3, 1.5, 1e12
_WEIGHT, _SCALE, _MULTIPLIER = "constraint weight", "constraint scale", "constraint multiplier"
_TERMS = _WEIGHT, _SCALE, _MULTIPLIER


def restored(model: Model, chunk: Chunk, positions: Positions) -> Positions:
    """Feasible layouts, corrected and projected until they meet the constraints, if they will."""
    best = {name: x.clone() for name, x in positions.items()}
    least = score(model, chunk, best).violation.clone()
    rows = torch.arange(len(least), device=least.device)
    for _ in range(_RESTORATIONS):
        open_ = (least[rows] > CONSTRAINT_TOLERANCE).nonzero()[:, 0]
        if len(open_) == 0:
            break
        rows = rows[open_]
        chunk = chunk.select(open_)
        positions = take(positions, open_)
        warm = model.resources.best(chunk.at(positions).args, None)
        targets, domains = corrected(model, chunk, positions, warm), chunk.domains
        positions = {s: project_from(x, targets[s], domains[s]) for s, x in positions.items()}
        violation = score(model, chunk, positions).violation
        wins = violation < least[rows]
        least[rows[wins]] = violation[wins]
        for name, layouts in positions.items():
            best[name][rows[wins]] = layouts[wins]
    return best


class Subproblem(Protocol):
    """What P1-a descends on: a `Model`, or an `Augmented` one."""

    def objective(self, args: Arguments, resources: Resources) -> Tensor: ...

    def partials(self, args: Arguments, resources: Resources) -> Partials: ...


class Augmented:
    """The augmented Lagrangian f + w max(0, m + g / s)^2 / 2, where f is the objective of `inner`.

    g is the largest constraint of `original`. The weight w, the scale s, which turns g into
    wavelengths, and the scaled multiplier m are fixed while antennas move, and so are passed along
    with the resources.
    """

    def __init__(self, inner: Model, original: Model) -> None:
        self.inner, self.original = inner, original

    def own(self, resources: Resources) -> Resources:
        return {name: x for name, x in resources.items() if name not in _TERMS}

    def held(self, resources: Resources) -> Resources | None:
        return self.own(resources) if self.inner is self.original else None

    def excess(self, largest: Tensor, terms: Resources) -> Tensor:
        return (terms[_MULTIPLIER] + largest / terms[_SCALE] + CONSTRAINT_MARGIN).clamp_min(0)

    def objective(self, args: Arguments, resources: Resources) -> Tensor:
        now = self.original.resources.update(args, self.held(resources))
        excess = self.excess(largest_of(self.original.constraints(args, now)), resources)
        return self.inner.objective(args, self.own(resources)) + resources[_WEIGHT] / 2 * excess**2

    def partials(self, args: Arguments, resources: Resources) -> Partials:
        own = self.inner.partials(args, self.own(resources))
        largest, slopes = self.original.violation(args, self.held(resources))
        pull = resources[_WEIGHT] * self.excess(largest, resources) / resources[_SCALE]

        def added(first: Tensor | None, second: Tensor) -> Tensor:
            weighted = second * pull.view(-1, *[1] * (second.ndim - 1))
            return weighted if first is None else first + weighted

        by_variable = {k: added(own.positions.get(k), x) for k, x in slopes.positions.items()}
        by_H = None if own.H is None else added(own.H, slopes.H)
        return Partials(by_H, own.positions | by_variable)

    def next_terms(self, forward: ForwardPass, own: Resources, memory: Resources) -> Resources:
        """The first w, s and m, or the next after those in `memory`, where they are kept."""
        largest, slopes = self.original.violation(forward.args, self.held(own))
        if _WEIGHT in memory:
            weight = (memory[_WEIGHT] * _GROWTH).clamp_max(_LARGEST_WEIGHT)
            terms = weight, memory[_SCALE], self.excess(largest, memory) / _GROWTH
        else:
            partials = self.inner.partials(forward.args, own)
            pull = length_of(in_units(partials.total(forward), forward.domains))
            steepness = length_of(in_units(slopes.total(forward), forward.domains))
            scale = torch.maximum(steepness, 0.1 * largest.abs())
            terms = pull / _FIRST_DEPTH, scale, torch.zeros_like(largest)
        memory.update(zip(_TERMS, terms, strict=True))
        return {name: memory[name] for name in _TERMS}
