"""The other variables, optimised for arrays and points that are given.

Fixed baselines need this, and so does each true channel of a shared layout. It uses the hand-set
network, so that no baseline changes with a trained model.
"""

from dataclasses import replace
from functools import cache
from typing import Any

import torch

from unfold.backends.closing import best_of, warn_of_redone
from unfold.backends.engines import engine_for
from unfold.channels.chunk import Chunk, Positions
from unfold.channels.randomness import ChannelRandom
from unfold.knowledge.starts import carried_start
from unfold.model.model import HELD, Model
from unfold.network.architecture import GENERAL
from unfold.network.plan import Run, Stage
from unfold.network.schedule import Schedules
from unfold.network.setup import setup_for
from unfold.solvers.outcome import Outcome, settled_outcome

_STARTS, _STAGES, _LAYERS, _STEPS = 4, 6, 4, 12
_STREAM = 3  # keeps these random numbers apart from a solver's own, which have the same seed


def completed(
    model: Model, chunk: Chunk, given: Positions, bound: bool = True, backend: str = "auto"
) -> Outcome:
    """The outcome of keeping `given`. `bound` is whether those must lie in their regions."""
    if len(given) == len(model.moving):
        return settled_outcome(model, chunk, given, bound)
    rest, held = model.holding(given), {HELD + name: x for name, x in given.items()}
    seen = replace(chunk.with_extras(held), domains={k: chunk.domains[k] for k in rest.moving})
    engine = engine_for(backend, rest, seen, setup_for(rest, seen, _schedules(), _STEPS))
    start, lanes = free_starts(rest, seen, _STARTS, _STARTS - 1, seed=0), _STARTS
    if own := carried_start(rest, seen):  # the user's start joins ours
        start = {
            name: torch.cat([x.unflatten(0, (-1, _STARTS)), own[name][:, None]], 1).flatten(0, 1)
            for name, x in start.items()
        }
        lanes += 1
    reached = best_of(engine, Run([Stage()] * _STAGES, start, lanes))
    warn_of_redone(model, int(reached.doubted.sum()))
    found = given | reached.positions
    outcome = settled_outcome(model, chunk, {name: found[name] for name in model.moving}, bound)
    return replace(outcome, without_gradient=reached.without_gradient)


def free_starts(model: Model, chunk: Chunk, tries: int, scattered: int, seed: int) -> Positions:
    """For each of `tries` lanes a channel, the variables that do not jump.

    They have their usual start, but for the last `scattered` lanes.
    """
    random, starts = ChannelRandom(chunk.identity, seed, stream=_STREAM), {}
    for name, start in model.start_layouts().items():
        if not (domain := model.domain_of(name)).jumps:
            draws = 2 * random.uniform(scattered, *start.shape).flatten(0, 1) - 1
            values = start.to(draws).repeat(len(chunk), tries, 1, 1)
            values[:, tries - scattered :] = domain.scattered(draws).unflatten(0, (len(values), -1))
            starts[name] = values.flatten(0, 1)
    return starts


@cache
def _schedules() -> Schedules:
    with torch.inference_mode(False):
        parts: Any = GENERAL.hand_set(layers=1, refiner_layers=_LAYERS, placements=0, hidden=1)
        return Schedules(*(each.requires_grad_(False) for each in parts))
