"""Damped Newton steps on the objective plus an elastic barrier, whose weight falls to nearly 0.

Each iteration expands the problem at its point (`local`), takes one `step`, and then adjusts the
`controls`. A channel leaves the batch as soon as it has converged.
"""

from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import torch
from torch import Tensor

from unfold.finish.controls import Controls, FinishSchedule
from unfold.finish.local import Local, expanded, first_extreme_lengths
from unfold.finish.oracle import Oracle
from unfold.finish.step import NewtonStep, Step
from unfold.model.ranking import Rank
from unfold.tensors import chosen, map_tensors

_LAST_ITERATIONS = 12  # in the last ones the weight falls in any case
_MET = 1e-8  # a constraint may be broken by this share of its change in a typical move
# A floor on a ratio, such as an SINR, is broken by no more than the floor itself, so a step can
# give it up cheaply. A step is taken back if the violation both grows by this factor, and
# ends above this many typical moves.
_ASTRAY_GROWTH, _ASTRAY = 30.0, 0.05


@dataclass(frozen=True, eq=False)
class Finished:
    """Each channel's best point."""

    z: Tensor
    rank: Rank  # by the largest scaled constraint, and then by minus the objective
    objective_unit: Tensor  # what the objective changes by in a typical move, in the user's unit
    promise: Tensor  # what a further step is predicted to gain, in that unit
    iterations: Tensor


@dataclass(frozen=True, eq=False)
class _Point:
    """Where an iteration begins."""

    z: Tensor
    multipliers: Tensor  # in the user's units
    extreme_lengths: Tensor


@dataclass(frozen=True, eq=False)
class _State:
    """Of the channels that are still running."""

    channels: Tensor
    point: _Point
    controls: Controls
    last_point: _Point
    last_objective: Tensor
    last_violation: Tensor
    last_promise: Tensor


def converge(
    oracle: Oracle, channels: Tensor, schedule: FinishSchedule, most_iterations: int
) -> Finished:
    """For these rows of the oracle's problem. `schedule` has a row for each of them."""
    with torch.inference_mode():  # which spares each of the many small operations some time
        best = _iterated(oracle, channels, schedule, most_iterations)
    return map_tensors(torch.clone, best)


def _iterated(
    oracle: Oracle, channels: Tensor, schedule: FinishSchedule, most_iterations: int
) -> Finished:
    controls, unknown = Controls.first(schedule), torch.full_like(schedule.weight, torch.nan)
    point, tolerances = (
        _first_point(oracle, channels, controls),
        oracle.problem.tolerances(channels),
    )
    state = _State(channels, point, controls, point, unknown, unknown, unknown)
    best = Finished(point.z, Rank.of(unknown, unknown), unknown, unknown, 0 * channels)
    best, running = map_tensors(torch.clone, best), torch.arange(len(channels)).to(channels)
    hurry = most_iterations - min(_LAST_ITERATIONS, most_iterations // 2)
    for iteration in range(most_iterations):
        point, controls = state.point, state.controls
        local = expanded(oracle, state.channels, point.z, point.multipliers, point.extreme_lengths)
        barrier = controls.barrier(local, oracle.problem.is_bound)
        newton = NewtonStep(oracle, state.channels, local, barrier, point.multipliers)
        step, rank = newton.taken(controls.damping), _rank_of(local, tolerances[running])
        wins = ~best.rank[running].beats(rank)
        best.z[running[wins]], best.rank[running[wins]] = local.z[wins], rank[wins]
        best.objective_unit[running], best.iterations[running] = local.objective_unit, iteration + 1
        # Rounding spoils the last steps' promises, but an earlier one holds as long as f stays.
        drift = (local.objective - state.last_objective).abs() / local.objective_unit
        promise = (step.promise + controls.weight).fmin(state.last_promise + drift)
        behind = (best.rank.quality[running] - rank.quality).abs() / local.objective_unit
        best.promise[running] = promise + behind.nan_to_num(0)
        state = replace(state, last_promise=promise)
        state, stops = _next_state(state, local, step, rank.violation, iteration >= hurry)
        if stops.all():
            break
        if stops.any():
            state, running = map_tensors(itemgetter(~stops), state), running[~stops]
    return best


def _first_point(oracle: Oracle, channels: Tensor, controls: Controls) -> _Point:
    problem = oracle.problem
    z = problem.inside_bounds(problem.start[channels])
    lengths = first_extreme_lengths(oracle, channels, z)
    multipliers = z.new_zeros(len(z), problem.constraint_count)
    if problem.constraint_count:
        local = expanded(oracle, channels, z, multipliers, lengths)
        barrier = controls.barrier(local, problem.is_bound)
        # At first no constraint pulls harder than its share of the objective's slope.
        share = barrier.weight / controls.weight[:, None]
        most = share * local.gradient.norm(dim=1, keepdim=True) + barrier.weight
        multipliers = barrier.balanced(local.constraints).minimum(most) * local.multiplier_units
    return _Point(z, multipliers, lengths)


def _rank_of(local: Local, tolerances: Tensor) -> Rank:
    allowed = (tolerances * local.scales).nan_to_num(0).clamp_max(_MET)
    excess = torch.nn.functional.pad(local.constraints - allowed, (0, 1)).amax(1)
    is_defined = (local.objective + excess).isfinite()
    return Rank(excess.where(is_defined, torch.inf), -local.objective.where(is_defined, torch.inf))


def _next_state(
    state: _State, local: Local, step: Step, violation: Tensor, must_end: bool
) -> tuple[_State, Tensor]:
    """And which channels stop."""
    controls, stops = state.controls.after(step, violation, must_end)
    point = _Point(step.z, step.multipliers * local.multiplier_units, local.extreme_lengths)
    onward = replace(state, point=point, controls=controls, last_point=state.point)
    onward = replace(onward, last_objective=local.objective, last_violation=violation)
    is_astray = violation > (_ASTRAY_GROWTH * state.last_violation).clamp_min(_ASTRAY)
    if not is_astray.any():
        return onward, stops
    back = replace(state, point=state.last_point, controls=state.controls.more_careful())
    return map_tensors(partial(chosen, is_astray), back, onward), stops & ~is_astray
