"""The finishing layer as solvers use it: where it is needed, what it keeps, and what it reports.

Newton's method proposes points. The user's own code in PyTorch then values them, so the result is
never worse than what came before.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.backends.engines import oracles_for
from unfold.channels.chunk import Arguments, Chunk, Positions, take
from unfold.constants import CONSTRAINT_TOLERANCE
from unfold.errors import InputError, warn
from unfold.finish.local import stationarity_unit
from unfold.finish.need import gradient_promise
from unfold.finish.newton import converge
from unfold.finish.problem import SmoothProblem, coordinates_in, size_refusal, smoothly_moving
from unfold.model.derivatives import by_autograd
from unfold.model.model import Model
from unfold.model.scoring import Score, is_feasible, score, shown_metric
from unfold.model.slopes import without_slopes
from unfold.model.verdict import verdict_on
from unfold.network.finish_schedule import finish_schedule, hand_set_logarithms
from unfold.solvers.outcome import Outcome, objective_ceiling
from unfold.solvers.polishing import Polisher
from unfold.solvers.solution import History
from unfold.tensors import chosen, concatenate, map_tensors, with_rows

_MOST_ITERATIONS, _MEASURING_ITERATIONS = 150, 12
_NO_NEED = 0.003  # a layout whose gradient promises less is not finished
_POLISHED = 0.001  # short steps go on down to this, since they leave the flat directions for last
_AT_A_KINK = 1.0  # a layout that promises more mostly lies on a kink, where short steps do not help
_ENTRIES_AT_ONCE = 2**21  # of the Hessians and Jacobians of the channels that run together
_MOST_GRADIENTS_OF_A_POOL = 2048  # of single scenarios in one Newton step, which PyTorch must take
_KINDS_WITH_A_SIZE = ("ball", "box", "simplex")
_ITERATION_COST = 5e-4  # in training, what one iteration must gain to be worth its time


class FinishSettings(NamedTuple):
    """How the finishing layer runs on some channels."""

    backend: str
    logarithms: Tensor  # of the schedule, [B, coefficients]
    most_iterations: int = _MOST_ITERATIONS
    skip_below: float | None = None  # the gradient's promise, by default as `_skip_below` says
    polisher: Polisher | None = None

    @classmethod
    def hand_set(cls, backend: str, chunk: Chunk) -> "FinishSettings":
        """Without a trained schedule."""
        return cls(backend, hand_set_logarithms(len(chunk)).to(chunk.device))

    def select(self, rows: Tensor) -> "FinishSettings":
        """For the channels with these indices."""
        polisher = self.polisher and self.polisher.select(rows)
        return self._replace(logarithms=self.logarithms[rows], polisher=polisher)


@dataclass(frozen=True, eq=False)
class _Candidates:
    """Values of all variables, with a row for each channel."""

    positions: Positions
    score: Score  # a `judged_score`
    stationarity: Tensor

    def select(self, rows: Tensor) -> "_Candidates":
        return map_tensors(itemgetter(rows), self)


class _Attempt(NamedTuple):
    """Some starts, and where Newton's method has led from them. Without need, it stays there."""

    start: _Candidates
    end: _Candidates
    gain: Tensor  # in the `stationarity_unit`
    iterations: Tensor


def finished(
    model: Model,
    chunk: Chunk,
    outcome: Outcome,
    others: Sequence[Positions],
    settings: FinishSettings,
) -> Outcome:
    """The best of `outcome`, and of the local optima near it and near each of the `others`."""
    if not _is_finishable(model, chunk):
        return outcome
    if cause := size_refusal(model, chunk):
        warn(
            f"{model.name} was not finished: {cause}. Channels that may still gain get status 5. "
            "Hold some variables to have the rest finished."
        )
    starts, count = concatenate([outcome.positions, *others]), len(chunk)
    rows = torch.arange(count * (1 + len(others)), device=chunk.device)
    # A Problem's score may be a kernel's, and a system's is always that of its own code.
    known = None if others or model.sides else outcome.score
    each_start = chunk.select(rows % count) if others else chunk
    found = _attempted(model, each_start, starts, settings.select(rows % count), known)
    each = found.start if found.end is found.start else _better(model, found.start, found.end)
    best, *rest = (each.select(part) for part in rows.split(count)) if others else [each]
    for other in rest:
        best = _better(model, best, other)
    history = outcome.history
    if history is not None:
        metric = torch.column_stack([history.metric, shown_metric(model, chunk, best.positions)])
        history = History(metric, torch.nn.functional.pad(history.residual, (0, 1)))
    return replace(outcome, **vars(best), history=history, iterations=outcome.iterations + 1)


def measured(model: Model, chunk: Chunk, outcome: Outcome, backend: str) -> Outcome:
    """The outcome, with its stationarity: what a few of Newton's steps gain and still promise."""
    if not _is_finishable(model, chunk) or not _is_differentiable(model, chunk, outcome.positions):
        return outcome
    settings = FinishSettings.hand_set(backend, chunk)
    settings = settings._replace(most_iterations=_MEASURING_ITERATIONS, skip_below=_NO_NEED)
    found = _attempted(model, chunk, outcome.positions, settings)
    return replace(outcome, stationarity=found.start.stationarity)


def finishing_costs(
    model: Model, chunk: Chunk, starts: Positions, settings: FinishSettings
) -> Tensor:
    """For training, [B]: the iterations' cost less their gain, or 1 if they end infeasible."""
    found = _attempted(model, chunk, starts, settings)
    cost = _ITERATION_COST * found.iterations - found.gain
    return cost.where(found.end.score.violation == 0, 1)


def _is_finishable(model: Model, chunk: Chunk) -> bool:
    """If a pool's scenarios have variables of their own, those are finished afterwards.

    A shared beam or power gets no such second chance, and steps leave it inside a binding
    constraint. So with one, a small pool is finished whole.
    """
    if not _has_copies(model, chunk):
        return True
    if not any(model.domain_of(name).kind in _KINDS_WITH_A_SIZE for name in model.shared()):
        return False
    is_small = coordinates_in(model, chunk) * chunk.scenarios <= _MOST_GRADIENTS_OF_A_POOL
    return is_small and not size_refusal(model, chunk)


def _has_copies(model: Model, chunk: Chunk) -> bool:
    return chunk.is_pooled and model.shared() != [*model.moving]


def _is_differentiable(model: Model, chunk: Chunk, positions: Positions) -> bool:
    """A swarm also solves code that autograd cannot follow."""
    first, model = torch.zeros(1, dtype=torch.long, device=chunk.device), without_slopes(model)

    def total(args: Arguments) -> Tensor:
        return model.objective(args, {}) + model.constraints(args, {}).sum(1)

    try:
        by_autograd(model.name, chunk.select(first).at(take(positions, first)).args, total)
    except (InputError, RuntimeError):
        return False
    return True


def _attempted(
    model: Model,
    chunk: Chunk,
    positions: Positions,
    settings: FinishSettings,
    known: Score | None = None,
) -> _Attempt:
    zeros = torch.zeros(len(chunk), dtype=torch.float64, device=chunk.device)
    model, moves = without_slopes(model), bool(smoothly_moving(model, chunk))
    promise = gradient_promise(model, chunk, positions) if moves else zeros
    start = _Candidates(positions, judged_score(model, chunk, positions, known), promise)
    if settings.polisher is not None:
        start = _polished(model, chunk, start, settings.polisher)
    is_close = (start.stationarity < _skip_below(model, chunk, settings)) & (
        start.score.violation == 0
    )
    rows = (~is_close & start.score.objective.isfinite()).nonzero()[:, 0]
    if not len(rows) or not coordinates_in(model, chunk) or size_refusal(model, chunk):
        return _Attempt(start, start, zeros, zeros)
    own = _by_newton(model, chunk.select(rows), start.select(rows), settings.select(rows))
    return _Attempt(*with_rows([start, start, zeros, zeros], rows, [*own]))


def _polished(model: Model, chunk: Chunk, best: _Candidates, polisher: Polisher) -> _Candidates:
    """After rounds of short steps on the channels that still need them."""
    rows = (best.stationarity >= _NO_NEED).nonzero()[:, 0]
    for done in range(polisher.rounds()):
        left = best.stationarity[rows]
        if not len(rows := rows[(left >= _POLISHED) & (left < _AT_A_KINK)]):
            break
        old, part = best.select(rows), chunk.select(rows)
        positions = polisher.select(rows).polished(old.positions, done)
        promise = gradient_promise(model, part, positions)
        new = _Candidates(positions, judged_score(model, part, positions), promise)
        best = with_rows(best, rows, _better(model, old, new))
    return best


def _skip_below(model: Model, chunk: Chunk, settings: FinishSettings) -> float:
    """Where no layout is to be chosen, the optimum is all that is asked for: every digit counts."""
    usual = _NO_NEED if model.positional() or _has_copies(model, chunk) else 0.0
    return usual if settings.skip_below is None else settings.skip_below


def _by_newton(
    model: Model, chunk: Chunk, start: _Candidates, settings: FinishSettings
) -> _Attempt:
    problem = SmoothProblem(model, chunk, start.positions)
    size, parts, order = problem.start.shape[1], [], []
    at_once = max(1, _ENTRIES_AT_ONCE // (size * (size + problem.constraint_count)))
    for oracle, served in oracles_for(settings.backend, problem):
        for rows in served.split(at_once) if len(served) else ():
            schedule = finish_schedule(settings.logarithms[rows])
            parts.append(converge(oracle, rows, schedule, settings.most_iterations))
            order.append(rows)
    reached = map_tensors(itemgetter(torch.cat(order).argsort()), concatenate(parts))
    positions = problem.positions(reached.z)
    found, args = judged_score(model, chunk, positions), chunk.at(positions).args
    change, lifted = (
        model.units.objective(args, x) for x in (reached.objective_unit, -reached.rank.quality)
    )
    unit = stationarity_unit(change, found.objective)
    # A lifted extreme that has not settled on its entries leaves the two objectives apart.
    left = (reached.promise * change + (found.objective - lifted).abs()) / unit
    gain = (start.score.objective - found.objective) / unit
    # The way to the optimum tells more about the start than its gradient did.
    start = replace(start, stationarity=start.stationarity.fmin(gain.abs() + left))
    return _Attempt(start, _Candidates(positions, found, left), gain, reached.iterations.double())


def judged_score(
    model: Model, chunk: Chunk, positions: Positions, known: Score | None = None
) -> Score:
    """The score, with a violation that is 0 just where the final verdict will be "feasible".

    `known` is the plain score at these positions, if the caller has it.
    """
    found = known or score(model, chunk, positions)
    is_met = verdict_on(model, chunk, positions, found.resources).is_met
    violation = found.violation.clamp_min(2 * CONSTRAINT_TOLERANCE).where(~is_met, 0)
    return replace(found, violation=violation.where(is_feasible(chunk, positions), torch.inf))


def _better(model: Model, old: _Candidates, new: _Candidates) -> _Candidates:
    """`old`, unless `new` ranks higher, and is no worse in the objective."""
    wins = new.score.rank(model).beats(old.score.rank(model))
    wins &= ~(new.score.objective > objective_ceiling(old.score))
    return map_tensors(partial(chosen, wins), new, old)
