"""From what a solver has found to a Solution, scored on the true channels in the user's terms.

Where the solver saw those very channels, its scores are only converted. Where it saw estimates or a
pool of scenarios, the variables with per="layout" stay. `true_report` then takes two steps:
`find_other_variables` for each channel, and `score_on_truth`.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from unfold.channels.chunk import Chunk, Positions
from unfold.errors import InputError, warn
from unfold.geometry.shapes import Ports
from unfold.knowledge.batches import Batch, SharedBatch
from unfold.knowledge.starts import carried_start
from unfold.knowledge.subcarriers import Subcarriers
from unfold.model.model import Model
from unfold.model.parts import Source
from unfold.model.ranking import Rank, nan_as_worst
from unfold.model.scoring import Score, score_at
from unfold.model.verdict import verdict_on
from unfold.solvers.collector import Collector
from unfold.solvers.outcome import Outcome
from unfold.solvers.sent_beams import with_sent_beams
from unfold.solvers.solution import STATIONARY, History, Solution, Status
from unfold.solvers.unshared import Finder, Found, find_other_variables
from unfold.tensors import chosen, concatenate, map_tensors


@dataclass(frozen=True, eq=False)
class Report:
    """Some solutions as the user knows them."""

    variables: dict[str, Tensor]
    score: Score
    held_are_feasible: Tensor
    meets_constraints: Tensor
    stationarity: Tensor  # of the variables that were found anew for each true channel, or NaN

    def rank(self, batch: SharedBatch, quality: Tensor) -> Rank:
        """Of each of the batch's layouts: by the verdict, then by its channels' `quality`."""
        broken = self.score.violation.nan_to_num(torch.inf).where(~self.meets_constraints, 0)
        worst = broken.view(-1, batch.members).amax(1)
        pooled = nan_as_worst(batch.pooled(nan_as_worst(quality)))
        return Rank(worst.where((worst > 0) | (pooled > -torch.inf), torch.inf), pooled)


def report_of(model: Model, chunk: Chunk, positions: Positions, found: Score) -> Report:
    """For `positions`, which a solver has valued as `found`."""
    found = model.units.restored(model, chunk, positions, found)
    violation, is_met = verdict_on(model, chunk, positions, found.resources)
    resources = found.resources
    if model.definition.reported_resources is not None:
        resources = model.reported_resources(chunk.at(positions).args)
    score = Score(resources, found.objective, found.metric, violation)
    variables, held = model.declared(positions, chunk), model.held_are_feasible(chunk)
    unmeasured = torch.full_like(violation, torch.nan)
    return Report(variables, score, held, is_met, unmeasured)


def true_report(batch: SharedBatch, positions: Positions, finder: Finder) -> Report:
    """For each channel of a batch, with its layout's shared `positions`, and all else its own."""
    parts = []
    for places in batch.pieces():
        truth = batch.truth_at(places)
        shared, guess = (
            _of_channels(batch, positions, names, places)
            for names in (batch.decided(), batch.warm_started())
        )
        believed = batch.for_beams(truth, shared, places)
        found = find_other_variables(believed, shared, guess, finder)
        parts.append(score_on_truth(truth, found, believed))
    return concatenate(parts)


def score_on_truth(truth: Subcarriers, found: Found, believed: Subcarriers) -> Report:
    """A row for each channel, with the resources and beams that are best for the `believed` one.

    Over subcarriers the scores are the mean and the worst violation, and the rest is [B, S, ...].
    """
    model, chunk, args = truth.model, truth.chunk, believed.chunk.at(found.positions).args
    resources = believed.model.resources.best(args, None)
    if believed is not truth:
        model, chunk = with_sent_beams(model, chunk, believed.model, args)
        args = chunk.at(found.positions).args
    report = report_of(model, chunk, found.positions, score_at(model, args, resources))
    if found.stationarity is not None:
        report = replace(report, stationarity=found.stationarity)
    if truth.count == 1:
        return report
    report = map_tensors(lambda x: x.unflatten(0, (-1, truth.count)), report)
    each, table = report.score, model.variables
    return Report(
        {k: x if table[k].has_band_axis else x[:, 0] for k, x in report.variables.items()},
        Score(each.resources, each.objective.mean(1), each.metric.mean(1), each.violation.amax(1)),
        report.held_are_feasible.all(1),
        report.meets_constraints.all(1),
        report.stationarity.amax(1),
    )


def no_worse_than_start(batch: SharedBatch, report: Report, start: Positions) -> Report:
    """`report`, but with all of a system's start for each layout where that is better."""
    parts = []
    for places in batch.pieces():
        truth = batch.truth_at(places)
        shared = _of_channels(batch, start, batch.model.moving_per("layout"), places)
        given = truth.repeated(shared) | carried_start(truth.model, truth.chunk)
        parts.append(score_on_truth(truth, Found(given), truth))
    first = concatenate(parts)
    before, after = (each.rank(batch, -each.score.objective) for each in (first, report))
    keep = before.beats(after).repeat_interleave(batch.members)
    return map_tensors(partial(chosen, keep), first, report)


def _of_channels(
    batch: SharedBatch, layouts: Positions, names: list[str], places: Tensor
) -> Positions:
    """These variables for the channels at `places`, from a value for each layout."""
    return {name: layouts[name][places // batch.members] for name in names}


def reported(
    batch: Batch,
    outcome: Outcome,
    report: Report,
    start: Positions | None,
    history: bool,
    bound: bool,
) -> Solution:
    """A row for each of the batch's channels. If `bound`, arrays must lie in their regions.

    `start` has a row for each of all channels. A layout's is that of its first member.
    """
    start = start and {name: x[batch.rows] for name, x in start.items()}
    if batch.members > 1:
        each = partial(torch.repeat_interleave, repeats=batch.members, dim=0)
        outcome = map_tensors(each, replace(outcome, score=replace(outcome.score, resources={})))
        shared = batch.model.moving_per("layout")
        start = start and start | {name: each(start[name][:: batch.members]) for name in shared}
    if history and outcome.history is None:  # a solver without iterations
        flat = History(report.score.metric[:, None], outcome.residual[:, None])
        outcome = replace(outcome, history=flat)
    solution, nmse = solution_of(batch.model, outcome, report, start, bound), batch.nmse()
    return solution if nmse is None else replace(solution, nmse=nmse)


def solution_of(
    model: Model, outcome: Outcome, report: Report, start: Positions | None, bound: bool
) -> Solution:
    """With the status, and what the regions add."""
    result = report.score
    is_allowed = report.meets_constraints & report.held_are_feasible
    feasible = outcome.feasible & is_allowed
    arrays = model.arrays()
    positions = {name: report.variables[name] for name in arrays}
    status = (~outcome.has_stopped).long()  # DONE or ITERATION_LIMIT
    stationarity = report.stationarity
    if outcome.stationarity is not None:
        stationarity = stationarity.fmax(outcome.stationarity)
    status.masked_fill_(
        outcome.has_stopped & (stationarity > STATIONARY), Status.NOT_CONVERGED.value
    )
    status.masked_fill_(~is_allowed, Status.INFEASIBLE.value)
    undefined = (0 * result.metric + result.objective).isnan()  # 0 times infinity is NaN too
    status.masked_fill_(undefined, Status.NOT_FINITE.value)
    if model.may_be_unattainable:
        status, feasible = status.where(~undefined, Status.INFEASIBLE), feasible & ~undefined
    elif undefined.any():
        warn(
            f"On some channels, {model.name} is NaN or infinite at the best solution found "
            "(status 2). Look for a root or logarithm out of range, or a link without paths."
        )
    stuck = None if outcome.without_gradient is None else outcome.without_gradient & ~undefined
    if stuck is not None and stuck.any():
        status.masked_fill_(stuck, Status.NO_GRADIENT.value)
        warn(
            f"The gradient of {model.name} is NaN or infinite, so no step could "
            "improve some layouts (status 4). Look for a root, logarithm or quotient of 0."
        )
    if start is None and model.reaches():
        start = {name: x.to(feasible.device) for name, x in model.start_layouts().items()}
    moves = [_moves(x, start[name]) for name, x in positions.items() if start and name in start]
    return Solution(
        positions=positions,
        resources=result.resources,
        objective=result.objective,
        metric=result.metric,
        feasible=feasible,
        residual=outcome.residual,
        iterations=outcome.iterations,
        status=status,
        history=outcome.history,
        violation=result.violation,
        ports={
            k: x.indices(positions[k]) for k, x in arrays.items() if bound and isinstance(x, Ports)
        },
        moved=torch.cat(moves, 1).mean(1) if moves else None,
        variables=report.variables,
        stationarity=stationarity,
    )


def _moves(layouts: Tensor, start: Tensor) -> Tensor:
    """Each antenna's distance from `start` [..., antennas, 2], [B, antennas].

    Where either has a layout for each subcarrier, it is the mean over those.
    """
    start = start[:, None] if start.ndim == 3 else start
    return (layouts.reshape(len(layouts), -1, *start.shape[-2:]) - start).norm(dim=3).mean(1)


def with_failures(
    model: Model,
    channels: Source,
    collected: Collector,
    start: Positions | None,
    failure: Exception | None,
) -> Solution:
    """All channels. One on which a factorisation failed keeps its start, and has NaN for scores."""
    if failure is None:
        return collected.solution()
    missing, cause = collected.missing(), str(failure).split(":")[0]
    if len(missing) == collected.count:
        raise InputError(
            f"{cause} failed on every channel in {model.name}: a matrix is singular. Add a "
            "small multiple of the identity to it, or use channels with more paths."
        )
    solution = collected.solution()
    if len(missing) == 0:
        return solution
    warn(f"{cause} met a singular matrix in {len(missing)} channels, which get status 2.")
    first = {
        name: x.to(channels.device).expand(len(missing), -1, -1)
        if start is None
        else start[name][missing]
        for name, x in model.start_layouts().items()
    }
    chunk = model.reader.propagate(channels[missing])
    for name, values in model.declared(first, chunk).items():
        for table in (solution.variables, solution.positions):
            if name in table:
                has_subcarriers = table[name].ndim > values.ndim
                table[name][missing] = values[:, None] if has_subcarriers else values
        if name in solution.ports:
            points = solution.positions[name][missing]
            solution.ports[name][missing] = model.domain_of(name).indices(points)
    solution.status[missing] = Status.NOT_FINITE
    solution.feasible[missing] = not model.constrained
    solution.residual[missing] = 0
    return solution
