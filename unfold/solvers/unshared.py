"""Finds the variables that belong to one channel or subcarrier, where the shared ones are given.

Those with per="channel" come first, for the mean over each channel's subcarriers. They are then
held, and each subcarrier gets the rest on its own.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.channels.chunk import Chunk, Positions
from unfold.knowledge.subcarriers import Subcarriers
from unfold.model.holding import with_held
from unfold.model.model import Model
from unfold.solvers.completion import completed
from unfold.solvers.outcome import Outcome, better_of, settled_outcome
from unfold.tensors import map_tensors


class Finder(NamedTuple):
    """Beams, phases and decisions are found alike for all solvers. Positions are the solver's."""

    solve: Callable[[Model, Chunk], Outcome]
    backend: str = "auto"

    def rest(self, model: Model, chunk: Chunk, given: Positions, guess: Positions) -> Outcome:
        """The outcome of keeping `given`. For the `guess`, see `completed`."""
        if given.keys() >= set(model.positional()):
            return completed(model, chunk, given, backend=self.backend, guess=guess)
        found = self.solve(*with_held(model, chunk, given))
        positions = given | found.positions
        return replace(found, positions={name: positions[name] for name in model.moving})


class Found(NamedTuple):
    """With a row for each subcarrier of each channel."""

    positions: Positions  # all variables that move
    stationarity: Tensor | None = None  # of those that were found last


def find_other_variables(
    channels: Subcarriers, shared: Positions, guess: Positions, finder: Finder
) -> Found:
    """The best for these `channels`, which each keep their row of `shared`.

    `guess` may have a value worth trying for each channel's variables with per="channel".
    """
    given = channels.repeated(shared)
    if len(given) == len(channels.model.moving):
        return Found(given)
    # The others are at an optimum, so a gradient in the shared ones need not pass through them.
    with torch.no_grad():
        shared, guess = map_tensors(Tensor.detach, [shared, guess])
        found = _optimised(channels, shared, guess, finder)
    return found._replace(positions=found.positions | given)


def _optimised(channels: Subcarriers, shared: Positions, guess: Positions, finder: Finder) -> Found:
    model, given = channels.model, channels.repeated(shared)
    by_channel = [name for name in model.moving_per("channel") if name not in shared]
    if channels.count == 1 or not by_channel:
        outcome = finder.rest(model, channels.chunk, given, {})
        return Found(outcome.positions, outcome.stationarity)
    whole, band = channels.together()
    joint = finder.rest(whole, band, shared, guess)
    given |= channels.repeated({name: joint.positions[name] for name in by_channel})
    if len(given) == len(model.moving):
        left = joint.stationarity
        return Found(given, None if left is None else left.repeat_interleave(channels.count))
    outcome = finder.rest(model, channels.chunk, given, {})
    if band.scenarios == channels.count:  # the joint values may be all that meets a constraint
        each = whole.separated(band.at(joint.positions).args, {})[0].positions
        outcome = better_of(model, settled_outcome(model, channels.chunk, each), outcome)
    return Found(outcome.positions, outcome.stationarity)
