"""What layouts are worth, and which of two results is kept."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.channels.propagation import Link, Positions, Propagation
from unfold.constants import CONSTRAINT_TOLERANCE, FEASIBILITY_TOLERANCE
from unfold.geometry.region import smallest_gap
from unfold.problems.base import Problem
from unfold.problems.derivatives import Resources, require_one_per_channel
from unfold.problems.pooled import flattened
from unfold.problems.shortcuts import merit_of
from unfold.solvers.collector import map_tensors
from unfold.solvers.solution import History

_PIECE_ENTRIES = 2**18


@dataclass(frozen=True, eq=False)
class Score:
    """The best resources for some layouts, and what they achieve, each [B, ...]."""

    resources: Resources
    objective: Tensor
    metric: Tensor
    violation: Tensor  # the largest constraint, or 0 if that is more

    def merit(self, problem: Problem) -> Tensor:
        """By what these layouts are ranked. NaN ranks last."""
        return ranked(merit_of(problem.quality(self.metric), self.violation))


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a solver has found for one chunk."""

    positions: Positions
    score: Score
    feasible: Tensor  # as to region and spacing
    residual: Tensor
    iterations: Tensor
    finished: Tensor
    history: History | None = None
    without_gradient: Tensor | None = None


def ranked(values: Tensor) -> Tensor:
    """With NaN as the worst."""
    return values.nan_to_num(-torch.inf, torch.inf, -torch.inf)


def score(
    problem: Problem, propagation: Propagation, positions: Positions, warm: Resources | None = None
) -> Score:
    """The one way in which layouts are valued in PyTorch."""
    link = propagation.at(positions).link
    return score_link(problem, link, problem.best_resources(link, warm))


def score_link(problem: Problem, link: Link, resources: Resources) -> Score:
    """At these resources."""
    objective, metric = problem.objective(link, resources), problem.metric(link, resources)
    for name, value in (("objective", objective), ("metric", metric)):
        require_one_per_channel(problem.name, name, value, len(link.H))
    violation = problem.shortcuts.largest_constraint(link, resources).clamp_min(0)
    return Score(resources, objective, metric, violation)


def true_score(problem: Problem, link: Link, resources: Resources | None = None) -> Score:
    """What is reported. Over subcarriers, [B, S, ...], it is the mean and the worst violation."""
    if link.H.ndim == 3:
        return score_link(problem, link, resources or problem.best_resources(link))
    flat = resources and {name: x.flatten(0, 1) for name, x in resources.items()}
    each = true_score(problem, flattened(link), flat)
    each = map_tensors(lambda x: x.unflatten(0, link.H.shape[:2]), each)
    return Score(
        each.resources, each.objective.mean(1), each.metric.mean(1), each.violation.amax(1)
    )


def merit_at(problem: Problem, link: Link, warm: Resources | None = None) -> Tensor:
    """`Score.merit` [B], by the fastest way."""
    try:
        if problem.constrained:
            return score_link(problem, link, problem.best_resources(link, warm)).merit(problem)
        metric = problem.best_metric(link, warm)
    except torch.linalg.LinAlgError:  # one singular candidate must not cost the others their rank
        rows = torch.arange(len(link.H), device=link.H.device)
        if len(rows) == 1:
            return link.H.real.new_full((1,), -torch.inf)
        return torch.cat([merit_at(problem, link.select(half)) for half in rows.chunk(2)])
    require_one_per_channel(problem.name, "metric", metric, len(link.H))
    return ranked(problem.quality(metric))


def repeated(layouts: Positions, propagation: Propagation) -> Positions:
    """Layouts [antennas, 2], once for each channel."""
    count, device = len(propagation), propagation.core.device
    return {side: layout.to(device).repeat(count, 1, 1) for side, layout in layouts.items()}


def start_positions(problem: Problem, propagation: Propagation) -> Positions:
    """The start layouts, once for each channel; or the anchors, where there is a reach."""
    layouts = repeated(problem.start_layouts(), propagation)
    tethers = {side: region.tether for side, region in propagation.regions.items()}
    return layouts | {side: tether[0].clone() for side, tether in tethers.items() if tether}


def is_feasible(propagation: Propagation, positions: Positions, bound: bool = True) -> Tensor:
    """Whether every moving side keeps its spacing and, if `bound` to it, its region, [B]."""
    verdicts = [
        region.is_feasible(positions[side])
        if bound
        else smallest_gap(positions[side]) >= region.min_distance - FEASIBILITY_TOLERANCE
        for side, region in propagation.regions.items()
    ]
    return verdicts[0] & verdicts[-1]


def settled_outcome(
    problem: Problem, propagation: Propagation, positions: Positions, bound_to_panel: bool = True
) -> Outcome:
    """The outcome of choosing `positions`, with no iteration behind it."""
    result = score(problem, propagation, positions)
    zero = torch.zeros_like(result.metric)
    feasible = is_feasible(propagation, positions, bound_to_panel)
    return Outcome(positions, result, feasible, zero, zero.long(), zero == 0)


def chosen(mask: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """`first` [B, ...] in the channels of `mask` [B], and else `second`."""
    return torch.where(mask.view(-1, *[1] * (first.ndim - 1)), first, second)


def objective_ceiling(held: Score) -> Tensor:
    """The objective [B] that an improvement may not exceed. A broken constraint sets none."""
    binds = (held.violation <= CONSTRAINT_TOLERANCE) & ~(held.objective + held.metric).isnan()
    return held.objective.where(binds, torch.inf)


def better_of(problem: Problem, held: Outcome, new: Outcome) -> Outcome:
    """`new`, but with the layouts of `held` where it is worse in the objective or the merit."""
    keep = new.score.merit(problem) < held.score.merit(problem)
    keep |= new.score.objective > objective_ceiling(held.score)
    scores = [held.score, new.score]
    if scores[0].resources.keys() != scores[1].resources.keys():  # shared layouts need none
        scores = [replace(each, resources={}) for each in scores]
    pairs = (held.positions, new.positions), scores, (held.feasible, new.feasible)
    positions, result, feasible = (
        map_tensors(lambda old, fresh: chosen(keep, old, fresh), *pair) for pair in pairs
    )
    return replace(new, positions=positions, score=result, feasible=feasible)


def in_pieces(function: Callable[[Tensor], Tensor], items: Tensor, entries: int) -> Tensor:
    """`function(items)`, a few rows at a time, where each row needs `entries` numbers."""
    return torch.cat([function(piece) for piece in items.split(max(1, _PIECE_ENTRIES // entries))])
