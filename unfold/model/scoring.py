"""What layouts are worth, and whether they lie in their sets.

A *layout* is a value for every variable that moves: antennas, and in a system also beams or phases.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold.channels.chunk import Arguments, Chunk, Positions, repeated
from unfold.constants import FEASIBILITY_TOLERANCE
from unfold.geometry.region import smallest_gap
from unfold.model.derivatives import Resources, require_one_per_channel
from unfold.model.model import Model
from unfold.model.ranking import Rank, largest_of
from unfold.tensors import concatenate

_PIECE_ENTRIES = 2**18


@dataclass(frozen=True, eq=False)
class Score:
    """The best resources for some layouts, and what they achieve, each [B, ...]."""

    resources: Resources
    objective: Tensor
    metric: Tensor
    violation: Tensor  # max(0, the largest constraint)

    def rank(self, model: Model) -> Rank:
        """By what these layouts are compared."""
        return Rank.of(model.quality(self.metric), self.violation)


def score(model: Model, chunk: Chunk, positions: Positions, warm: Resources | None = None) -> Score:
    """The one way in which layouts are valued in PyTorch."""
    args = chunk.at(positions).args
    return score_at(model, args, model.resources.best(args, warm))


def score_at(model: Model, args: Arguments, resources: Resources) -> Score:
    """At these resources."""
    objective, metric, constraints = model.scores(args, resources)
    return Score(resources, objective, metric, largest_of(constraints).clamp_min(0))


def shown_metric(model: Model, chunk: Chunk, positions: Positions) -> Tensor:
    """The user's metric [B] on the channels as given, for a history."""
    given = chunk.as_given()
    return model.user_metric(given, positions, score(model, given, positions).metric)


def rank_at(model: Model, args: Arguments, warm: Resources | None = None) -> Rank:
    """At the best resources, by the fastest way. See also `by_violation_alone`."""
    ones = args.ones()
    try:
        if model.constrained:
            found = score_at(model, args, model.resources.best(args, warm))
            return by_violation_alone(found.rank(model))
        metric = model.best_metric(args, warm)
    except torch.linalg.LinAlgError:  # one singular candidate must not cost the others their rank
        if len(ones) == 1:
            return Rank.of(torch.nan * ones, -ones)
        halves = torch.arange(len(ones), device=ones.device).chunk(2)
        return concatenate([rank_at(model, args.select(half)) for half in halves])
    require_one_per_channel(model.name, "metric", metric, len(ones))
    return Rank.of(model.quality(metric), -ones)


def by_violation_alone(rank: Rank) -> Rank:
    """With a quality of 0 wherever a constraint is broken."""
    return Rank(rank.violation, rank.quality.where(rank.violation == 0, 0))


def start_positions(model: Model, chunk: Chunk) -> Positions:
    """The start layouts, once for each channel; or the anchors, where there is a reach."""
    layouts = repeated(model.start_layouts(), chunk)
    tethers = {name: domain.tether for name, domain in chunk.domains.items()}
    return layouts | {name: tether[0].clone() for name, tether in tethers.items() if tether}


def layouts_of(model: Model, positions: Positions) -> Positions:
    """The arrays, points and paths among all variables' `positions`."""
    return {name: positions[name] for name in model.positional()}


def is_feasible(chunk: Chunk, positions: Positions, bound: bool = True) -> Tensor:
    """Whether every variable keeps its spacing and, if it is no fixed array, its set, [B]."""
    verdicts = [
        domain.is_feasible(positions[name])
        if bound or not domain.min_distance
        else _is_spaced(domain, positions[name])
        for name, domain in chunk.domains.items()
    ]
    every = torch.ones(len(chunk), dtype=torch.bool, device=chunk.device)
    return torch.stack([every, *verdicts]).all(0)


def _is_spaced(domain: Any, layouts: Tensor) -> Tensor:
    gaps = smallest_gap(domain.by_slot(layouts)).view(len(layouts), -1)
    return gaps.amin(1) >= domain.min_distance - FEASIBILITY_TOLERANCE


def residual(r: Positions, z: Positions) -> Tensor:
    """The largest |r_m - z_m| of any moving antenna, [B]."""
    return torch.cat([(r[name] - z[name]).norm(dim=2) for name in r], 1).amax(1)


def in_pieces(
    function: Callable[[Tensor], Any], items: Tensor, entries: int, most_rows: int
) -> Any:
    """`function(items)`, a few rows at a time, where each row's H has `entries` numbers."""
    size = max(1, min(_PIECE_ENTRIES // entries, most_rows))
    return concatenate([function(piece) for piece in items.split(size)])
