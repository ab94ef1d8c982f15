"""The other variables, optimised for arrays and points that are given.

Fixed baselines need this, and so does each true channel of a shared layout. It runs the hand-set
network from several starts and then the finishing layer, so that no baseline changes with a
trained model.
"""

from dataclasses import replace
from functools import cache
from typing import Any

import torch

from unfold.backends.closing import best_and_others, best_of, warn_of_redone
from unfold.backends.engines import engine_for
from unfold.channels.chunk import Chunk, Positions, repeated, take
from unfold.channels.randomness import ChannelRandom, Stream
from unfold.knowledge.starts import carried_start
from unfold.model.holding import with_held
from unfold.model.memory import most_rows
from unfold.model.model import Model
from unfold.model.scoring import layouts_of
from unfold.network.architecture import GENERAL
from unfold.network.plan import Run, Stage
from unfold.network.schedule import Schedules
from unfold.network.setup import setup_for
from unfold.reformulation.view import Reformulated, View
from unfold.solvers.finishing import FinishSettings, finished
from unfold.solvers.outcome import Outcome, better_of, in_users_terms, outcome_of, settled_outcome
from unfold.solvers.reconsidering import finished_with_decisions
from unfold.tensors import concatenate

# Boresights and phases have many local optima, so many short runs beat a few long ones.
_STARTS, _LAYERS, _STEPS = 32, 4, 12
_STAGES_OF_ALL, _STAGES_OF_THE_BEST = 2, 3
# Decisions make tries in every stage. They get twice the stages, from a quarter of the starts.
_DEEPER_WITH_DECISIONS = 2
_EVALUATIONS_AT_ONCE = 4  # in memory, each of as many rows as `most_rows` allows
_RUNNERS_UP = 1  # starts besides the best that are finished


def completed(
    model: Model,
    chunk: Chunk,
    given: Positions,
    bound: bool = True,
    backend: str = "auto",
    guess: Positions | None = None,
) -> Outcome:
    """The outcome of keeping `given`. `bound` is whether those must lie in their regions.

    In a pool, a `guess` of some variables that the scenarios share is one more start.
    """
    if len(given) == len(model.moving):
        return settled_outcome(model, chunk, given, bound)
    size = max(1, _EVALUATIONS_AT_ONCE * most_rows(model, chunk) // _STARTS)
    parts = [
        _completed(model, chunk.select(x), take(given, x), take(guess or {}, x), bound, backend)
        for x in torch.arange(len(chunk), device=chunk.device).split(size)
    ]
    return concatenate(parts)


def _completed(
    model: Model, chunk: Chunk, given: Positions, guess: Positions, bound: bool, backend: str
) -> Outcome:
    rest, seen = with_held(model, chunk, given)
    view = Reformulated(rest, seen)
    setup = setup_for(view.model, view.chunk, _schedules(), _STEPS)
    engine = engine_for(backend, view.model, view.chunk, setup)
    factor = _DEEPER_WITH_DECISIONS if rest.decisions() else 1
    tries = _STARTS // factor**2
    run = Run(
        [Stage()] * _STAGES_OF_ALL * factor, free_starts(view, tries, tries - 1, seed=0), tries
    )
    first, others = best_and_others(engine, run, _RUNNERS_UP)
    reached = best_of(engine, Run([Stage()] * _STAGES_OF_THE_BEST * factor, first.positions))
    warn_of_redone(model, int((first.doubted | reached.doubted).sum()))
    others = list(map(view.outward, others))
    best = in_users_terms(view, outcome_of(reached, 0, None))
    if guess and view.start:
        inward = view.start_at(view.outward(view.start) | guess)
        start = view.start | {name: inward[name] for name in view.model.shared()}
        plan = [Stage()] * (_STAGES_OF_ALL + _STAGES_OF_THE_BEST) * factor
        further = outcome_of(best_of(engine, Run(plan, start)), 0, None)
        best = better_of(rest, in_users_terms(view, further), best)
    own = carried_start(rest, seen)
    if len(own) == len(rest.moving):  # the user's start joins ours
        others.append(own)
    if chunk.is_pooled:  # which the finishing layer may leave alone
        for other in others:
            best = better_of(rest, settled_outcome(rest, seen, other), best)
    best = finished_with_decisions(rest, seen, best, others, FinishSettings.hand_set(backend, seen))
    found = given | best.positions
    outcome = settled_outcome(model, chunk, {name: found[name] for name in model.moving}, bound)
    return replace(outcome, without_gradient=best.without_gradient, stationarity=best.stationarity)


def with_best_rest(
    model: Model, chunk: Chunk, positions: Positions, settings: FinishSettings
) -> Positions:
    """The same arrays and points, and the other variables at the optimum nearest their values."""
    rest, seen = with_held(model, chunk, layouts_of(model, positions))
    start = settled_outcome(rest, seen, {name: positions[name] for name in rest.moving})
    return positions | finished(rest, seen, start, (), settings).positions


def free_starts(view: View, tries: int, scattered: int, seed: int) -> Positions:
    """For each of `tries` lanes a channel, the view's variables that are no positions.

    They have their usual start, but for the last `scattered` lanes.
    """
    model, chunk = view.model, view.chunk
    random, starts = ChannelRandom(chunk.identity, seed, stream=Stream.FREE_STARTS), {}
    for name, start in (view.start or repeated(model.start_layouts(), chunk)).items():
        if not (domain := model.domain_of(name)).is_position:
            draws = 2 * random.uniform(scattered, *start.shape[1:]).flatten(0, 1) - 1
            values = start[:, None].repeat(1, tries, 1, 1)
            values[:, tries - scattered :] = domain.scattered(draws).unflatten(0, (len(values), -1))
            starts[name] = values.flatten(0, 1)
    return starts


@cache
def _schedules() -> Schedules:
    with torch.inference_mode(False):
        parts: Any = GENERAL.hand_set(layers=1, refiner_layers=_LAYERS, placements=0, hidden=1)
        return Schedules(*(each.requires_grad_(False) for each in parts))
