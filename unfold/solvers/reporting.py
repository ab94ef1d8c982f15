"""From what a solver has found to a Solution, scored on the true channels."""

from dataclasses import replace

import torch
from torch import Tensor

from unfold.channels.propagation import Positions
from unfold.constants import CONSTRAINT_TOLERANCE
from unfold.errors import InputError, warn
from unfold.geometry.shapes import Ports
from unfold.knowledge.batches import Batch
from unfold.problems.base import Problem
from unfold.solvers.collector import Collector, concatenate, map_tensors
from unfold.solvers.scoring import Outcome, true_score
from unfold.solvers.solution import History, Solution, Status


def reported(
    batch: Batch, outcome: Outcome, start: Positions | None, history: bool, bound: bool
) -> Solution:
    """A row for each of the batch's channels. `bound` is whether the layouts are in the region."""
    problem = batch.problem
    if history and outcome.history is None:  # a solver without iterations
        course = History(outcome.score.metric[:, None], outcome.residual[:, None])
        outcome = replace(outcome, history=course)
    if not batch.sees_truth:
        outcome, start = (
            map_tensors(lambda x: x.repeat_interleave(batch.members, 0), each)
            for each in (replace(outcome, score=replace(outcome.score, resources={})), start)
        )
        scores = [true_score(problem, link) for link in batch.true_links(outcome.positions)]
        outcome = replace(outcome, score=concatenate(scores))
    return solution_of(problem, outcome, start, bound)


def solution_of(
    problem: Problem, outcome: Outcome, start: Positions | None, bound: bool
) -> Solution:
    """With the status, and what the region adds."""
    result, positions, feasible = outcome.score, outcome.positions, outcome.feasible
    status = (~outcome.finished).long()  # DONE or ITERATION_LIMIT
    if problem.constrained:
        met = result.violation <= CONSTRAINT_TOLERANCE
        status, feasible = status.where(met, Status.INFEASIBLE), feasible & met
    undefined = (result.metric * 0).isnan()
    status = status.masked_fill(undefined, int(Status.NOT_FINITE))
    if problem.may_be_unattainable:
        status, feasible = status.where(~undefined, Status.INFEASIBLE), feasible & ~undefined
    if outcome.without_gradient is not None and (outcome.without_gradient & ~undefined).any():
        status = status.where(~outcome.without_gradient | undefined, Status.NO_GRADIENT)
        warn(
            f"The gradient of {problem.name}'s objective is NaN or infinite, so no step could "
            "improve some layouts (status 4). Look for a root, logarithm or quotient of 0."
        )
    if start is None and problem.reaches():
        start = {side: x.to(feasible.device) for side, x in problem.start_layouts().items()}
    regions = {
        side: problem.region_of(side) for side in positions if bound and problem.ports is not None
    }
    return Solution(
        positions,
        result.resources,
        result.objective,
        result.metric,
        feasible,
        outcome.residual,
        outcome.iterations,
        status,
        outcome.history,
        result.violation,
        {side: x.indices(positions[side]) for side, x in regions.items() if isinstance(x, Ports)},
        None if start is None else _distance(positions, start),
    )


def _distance(positions: Positions, start: Positions) -> Tensor:
    return torch.cat([(x - start[side]).norm(dim=2) for side, x in positions.items()], 1).mean(1)


def with_failures(
    problem: Problem, collected: Collector, start: Positions | None, failure: Exception | None
) -> Solution:
    """All channels. One on which a factorisation failed keeps its start, and has NaN for scores."""
    if failure is None:
        return collected.solution()
    missing, cause = collected.missing(), str(failure).split(":")[0]
    if len(missing) == collected.count:
        raise InputError(
            f"{cause} failed on every channel in {problem.name}: a matrix is singular. Add a "
            "small multiple of the identity to it, or use channels with more paths."
        )
    solution = collected.solution()
    if len(missing):
        warn(f"{cause} met a singular matrix in {len(missing)} channels, which get status 2.")
    for side, layout in problem.start_layouts().items():
        positions = solution.positions[side]
        positions[missing] = layout.to(positions) if start is None else start[side][missing]
        if side in solution.ports and isinstance(region := problem.region_of(side), Ports):
            solution.ports[side][missing] = region.indices(positions[missing])
    solution.status[missing] = Status.NOT_FINITE
    solution.feasible[missing] = not problem.constrained
    solution.residual[missing] = 0
    return solution
