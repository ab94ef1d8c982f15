"""A problem's constraints in the penalty iteration. The largest one stands for all."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from unfold.channels.propagation import Link, Placement, Positions, Propagation, take
from unfold.constants import CONSTRAINT_MARGIN, CONSTRAINT_TOLERANCE, LONGEST_CORRECTION, TINY
from unfold.geometry.projection import project_from
from unfold.geometry.region import Region
from unfold.model.derivatives import Partials, Resources
from unfold.model.model import Model
from unfold.model.pooled import Wrapper
from unfold.model.shortcuts import Shortcuts
from unfold.solvers.scoring import chosen, score

_RESTORATIONS = 30
# At first, a violation of this many wavelengths pulls as hard as the objective does.
_FIRST_DEPTH, _GROWTH, _LARGEST_WEIGHT = 0.3, 1.5, 1e12
_TERMS = "constraint weight", "constraint scale", "constraint multiplier"


def joined(positions: Positions) -> Tensor:
    """The numbers of all variables, [B, numbers]."""
    return torch.cat([x.flatten(1) for x in positions.values()], 1)


def _in_units(gradient: Positions, regions: Mapping[str, Any]) -> Positions:
    return {name: x * regions[name].units(x).max() for name, x in gradient.items()}


def _length(gradient: Positions) -> Tensor:
    return (joined(gradient).nan_to_num(0, 0, 0).square().sum(1) + TINY).sqrt()


def corrected(
    problem: Model, propagation: Propagation, r: Positions, previous: Resources | None
) -> Positions:
    """r after a Newton step to just inside the largest constraint, where it is not there yet.

    The step is taken twice, the second time longer by what the region's boundary took from it.
    """
    placement = propagation.at(r)
    largest, partials = problem.shortcuts.violation(placement.link, previous)
    gradient = _in_units(partials.total(placement), propagation.regions)
    steepness, defined = _length(gradient), joined(gradient).isfinite().flatten(1).all(1)
    down = {side: x.nan_to_num(0, 0, 0) / steepness[:, None, None] for side, x in gradient.items()}
    slopes = {
        k: x.nan_to_num(0, 0, 0) / steepness[:, None, None]
        for k, x in partials.total(placement).items()
    }
    needed = (largest / steepness + CONSTRAINT_MARGIN).clamp_min(0).nan_to_num(0) * defined
    length = needed.clamp_max(LONGEST_CORRECTION)
    for _ in range(2):
        moved = _confined(propagation.regions, r, _in_units(down, propagation.regions), length)
        gained = joined({name: slopes[name] * (x - moved[name]) for name, x in r.items()}).sum(1)
        length = (length * needed / gained.clamp_min(1e-9)).clamp_max(LONGEST_CORRECTION)
    return {side: chosen(needed > 0, moved[side], x) for side, x in r.items()}


def _confined(
    regions: Mapping[str, Region], r: Positions, down: Positions, length: Tensor
) -> Positions:
    return {s: regions[s].confine(x - length[:, None, None] * down[s]) for s, x in r.items()}


def restored(problem: Model, propagation: Propagation, positions: Positions) -> Positions:
    """Feasible layouts, corrected and projected until they meet the constraints, if they will."""
    best = {side: x.clone() for side, x in positions.items()}
    least = score(problem, propagation, best).violation.clone()
    rows = torch.arange(len(least), device=least.device)
    for _ in range(_RESTORATIONS):
        open_ = (least[rows] > CONSTRAINT_TOLERANCE).nonzero()[:, 0]
        if len(open_) == 0:
            break
        rows = rows[open_]
        propagation = propagation.select(open_)
        positions = take(positions, open_)
        warm = problem.best_resources(propagation.at(positions).link)
        targets, regions = corrected(problem, propagation, positions, warm), propagation.regions
        positions = {s: project_from(x, targets[s], regions[s]) for s, x in positions.items()}
        violation = score(problem, propagation, positions).violation
        wins = violation < least[rows]
        least[rows[wins]] = violation[wins]
        for side, layouts in positions.items():
            best[side][rows[wins]] = layouts[wins]
    return best


class _AugmentedShortcuts(Shortcuts):
    def partials(self, link: Link, resources: Resources) -> Partials:
        form = self.problem
        own = form.inner.shortcuts.partials(link, form.own(resources))
        largest, slopes = form.original.shortcuts.violation(link, form.held(resources))
        pull = resources[_TERMS[0]] * form.excess(largest, resources) / resources[_TERMS[1]]

        def added(first: Tensor | None, second: Tensor) -> Tensor:
            weighted = second * pull.view(-1, *[1] * (second.ndim - 1))
            return weighted if first is None else first + weighted

        by_position = {s: added(own.positions.get(s), x) for s, x in slopes.positions.items()}
        return Partials(added(own.H, slopes.H), own.positions | by_position)


class Augmented(Wrapper):
    """The augmented Lagrangian f + w max(0, m + g / s)^2 / 2 of a subproblem of `original`.

    g is the largest constraint. The weight w, the scale s, which turns g into wavelengths, and the
    scaled multiplier m travel with the resources.
    """

    shortcuts_type = _AugmentedShortcuts

    def __init__(self, inner: Model, original: Model) -> None:
        super().__init__(inner)
        self.original = original

    def own(self, resources: Resources) -> Resources:
        return {name: x for name, x in resources.items() if name not in _TERMS}

    def held(self, resources: Resources) -> Resources | None:
        return self.own(resources) if self.inner is self.original else None

    def excess(self, largest: Tensor, resources: Resources) -> Tensor:
        return (
            resources[_TERMS[2]] + largest / resources[_TERMS[1]] + CONSTRAINT_MARGIN
        ).clamp_min(0)

    def objective(self, link: Link, resources: Resources) -> Tensor:
        now = self.original.update_resources(link, self.held(resources))
        excess = self.excess(self.original.shortcuts.largest_constraint(link, now), resources)
        return (
            self.inner.objective(link, self.own(resources)) + resources[_TERMS[0]] / 2 * excess**2
        )

    def next_terms(
        self, placement: Placement, own: Resources, memory: dict[str, Tensor]
    ) -> Resources:
        """The first w, s and m, or the next after those in `memory`, where they are kept."""
        largest, slopes = self.original.shortcuts.violation(placement.link, self.held(own))
        if _TERMS[0] in memory:
            weight = (memory[_TERMS[0]] * _GROWTH).clamp_max(_LARGEST_WEIGHT)
            terms = weight, memory[_TERMS[1]], self.excess(largest, memory) / _GROWTH
        else:
            partials = self.inner.shortcuts.partials(placement.link, own)
            pull = _length(_in_units(partials.total(placement), placement.regions))
            scale = torch.maximum(
                _length(_in_units(slopes.total(placement), placement.regions)), 0.1 * largest.abs()
            )
            terms = pull / _FIRST_DEPTH, scale, torch.zeros_like(largest)
        memory.update(zip(_TERMS, terms, strict=True))
        return {name: memory[name] for name in _TERMS}
