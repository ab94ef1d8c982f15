"""What layouts are worth, and which of two results is kept."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.channels.propagation import Link, Positions, Propagation, repeated
from unfold.constants import CONSTRAINT_TOLERANCE, FEASIBILITY_TOLERANCE
from unfold.geometry.region import smallest_gap
from unfold.model.derivatives import Resources, require_one_per_channel
from unfold.model.model import Model
from unfold.model.ranking import Rank, ranked
from unfold.model.shortcuts import largest_of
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

    def rank(self, problem: Model) -> Rank:
        """By what these layouts are compared."""
        return Rank.of(problem.quality(self.metric), self.violation)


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
    redone: Tensor | None = None  # in PyTorch, since the compiled program disagreed with it


def score(
    problem: Model, propagation: Propagation, positions: Positions, warm: Resources | None = None
) -> Score:
    """The one way in which layouts are valued in PyTorch."""
    link = propagation.at(positions).link
    return score_link(problem, link, problem.best_resources(link, warm))


def score_link(problem: Model, link: Link, resources: Resources) -> Score:
    """At these resources."""
    objective, metric, constraints = problem.shortcuts.scores(link, resources)
    return Score(resources, objective, metric, largest_of(constraints).clamp_min(0))


def shown_metric(problem: Model, propagation: Propagation, positions: Positions) -> Tensor:
    """The user's metric [B] on the channels as given, for a history."""
    given = propagation.as_given()
    return problem.shortcuts.shown_metric(given, positions, score(problem, given, positions).metric)


def merit_at(problem: Model, link: Link, warm: Resources | None = None) -> Tensor:
    """`Rank.as_number` [B], by the fastest way."""
    try:
        if problem.constrained:
            return (
                score_link(problem, link, problem.best_resources(link, warm))
                .rank(problem)
                .as_number()
            )
        metric = problem.best_metric(link, warm)
    except torch.linalg.LinAlgError:  # one singular candidate must not cost the others their rank
        rows = torch.arange(len(link.H), device=link.H.device)
        if len(rows) == 1:
            return link.H.real.new_full((1,), -torch.inf)
        return torch.cat([merit_at(problem, link.select(half)) for half in rows.chunk(2)])
    require_one_per_channel(problem.name, "metric", metric, len(link.H))
    return ranked(problem.quality(metric))


def start_positions(problem: Model, propagation: Propagation) -> Positions:
    """The start layouts, once for each channel; or the anchors, where there is a reach."""
    layouts = repeated(problem.start_layouts(), propagation)
    tethers = {side: region.tether for side, region in propagation.regions.items()}
    return layouts | {side: tether[0].clone() for side, tether in tethers.items() if tether}


def is_feasible(propagation: Propagation, positions: Positions, bound: bool = True) -> Tensor:
    """Whether every variable keeps its spacing and, if it is no fixed array, its set, [B]."""
    verdicts = [
        region.is_feasible(positions[side])
        if bound or not region.min_distance
        else smallest_gap(positions[side]) >= region.min_distance - FEASIBILITY_TOLERANCE
        for side, region in propagation.regions.items()
    ]
    every = torch.ones(len(propagation), dtype=torch.bool, device=propagation.core.device)
    return torch.stack([every, *verdicts]).all(0)


def settled_outcome(
    problem: Model, propagation: Propagation, positions: Positions, bound_to_panel: bool = True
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


def better_of(problem: Model, held: Outcome, new: Outcome) -> Outcome:
    """`new`, but with the layouts of `held` where it is worse in the objective or the rank."""
    keep = held.score.rank(problem).beats(new.score.rank(problem))
    keep |= new.score.objective > objective_ceiling(held.score)
    scores = [held.score, new.score]
    if scores[0].resources.keys() != scores[1].resources.keys():  # shared layouts need none
        scores = [replace(each, resources={}) for each in scores]
    pairs = (held.positions, new.positions), scores, (held.feasible, new.feasible)
    positions, result, feasible = (
        map_tensors(lambda old, fresh: chosen(keep, old, fresh), *pair) for pair in pairs
    )
    return replace(new, positions=positions, score=result, feasible=feasible)


def in_pieces(
    function: Callable[[Tensor], Tensor], items: Tensor, entries: int, most_rows: int
) -> Tensor:
    """`function(items)`, a few rows at a time, where each row's H has `entries` numbers."""
    size = max(1, min(_PIECE_ENTRIES // entries, most_rows))
    return torch.cat([function(piece) for piece in items.split(size)])
