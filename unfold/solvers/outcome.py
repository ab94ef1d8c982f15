"""What a solver has found for one chunk, and which of two findings is kept."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from unfold.channels.chunk import Chunk, Positions
from unfold.constants import CONSTRAINT_TOLERANCE
from unfold.model.model import Model
from unfold.model.scoring import Score, is_feasible, score
from unfold.network.plan import Reached
from unfold.reformulation.view import View
from unfold.solvers.solution import History
from unfold.tensors import chosen, map_tensors


@dataclass(frozen=True, eq=False)
class Outcome:
    """In the solvers' units and shapes, each [B, ...]. `reporting` makes a Solution of it."""

    positions: Positions
    score: Score
    feasible: Tensor  # as to region and spacing
    residual: Tensor
    iterations: Tensor
    has_stopped: Tensor  # by its own rule, and not at the limit of iterations
    history: History | None = None
    without_gradient: Tensor | None = None
    redone: Tensor | None = None  # in PyTorch, since the compiled program disagreed with it
    stationarity: Tensor | None = None  # if it has been measured


def settled_outcome(
    model: Model, chunk: Chunk, positions: Positions, bound_to_panel: bool = True
) -> Outcome:
    """The outcome of choosing `positions`, with no iteration behind it."""
    result = score(model, chunk, positions)
    zero = torch.zeros_like(result.metric)
    feasible = is_feasible(chunk, positions, bound_to_panel)
    return Outcome(positions, result, feasible, zero, zero.long(), zero == 0)


def outcome_of(reached: Reached, iterations: int, history: History | None) -> Outcome:
    """Of a run of the network, which always ends."""
    feasible = reached.feasible
    return Outcome(
        positions=reached.positions,
        score=reached.score,
        feasible=feasible,
        residual=reached.residual,
        iterations=torch.full(feasible.shape, iterations, device=feasible.device),
        has_stopped=torch.ones_like(feasible),
        history=history,
        without_gradient=reached.without_gradient,
        redone=reached.doubted,
    )


def in_users_terms(view: View, outcome: Outcome) -> Outcome:
    """An outcome of the view's model, as one of the user's."""
    positions = view.outward(outcome.positions)
    return replace(outcome, positions=positions, score=view.users_score(positions, outcome.score))


def objective_ceiling(incumbent: Score) -> Tensor:
    """The objective [B] that an improvement may not exceed. A broken constraint sets none."""
    binds = (incumbent.violation <= CONSTRAINT_TOLERANCE) & ~(
        incumbent.objective + incumbent.metric
    ).isnan()
    return incumbent.objective.where(binds, torch.inf)


def better_of(model: Model, incumbent: Outcome, new: Outcome) -> Outcome:
    """`new`, but the `incumbent` wherever `new` is worse in the objective or in the rank."""
    keep = incumbent.score.rank(model).beats(new.score.rank(model))
    keep |= new.score.objective > objective_ceiling(incumbent.score)
    scores = [incumbent.score, new.score]
    if scores[0].resources.keys() != scores[1].resources.keys():  # shared layouts need none
        scores = [replace(each, resources={}) for each in scores]
    pairs = (incumbent.positions, new.positions), scores, (incumbent.feasible, new.feasible)
    positions, result, feasible = (map_tensors(partial(chosen, keep), *x) for x in pairs)
    return replace(new, positions=positions, score=result, feasible=feasible)
