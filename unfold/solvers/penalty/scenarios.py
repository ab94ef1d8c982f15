"""A system's X for given positions, also where several scenarios share those."""

from dataclasses import replace

import torch

from unfold.channels.chunk import Chunk, Positions, take
from unfold.model.model import Model
from unfold.model.ranking import Rank
from unfold.solvers.completion import completed
from unfold.solvers.finishing import judged_score
from unfold.tensors import chosen


def completed_in_each_scenario(
    model: Model, chunk: Chunk, given: Positions, backend: str
) -> Positions:
    """All variables, of which those that are not `given` are optimised.

    In a pool `given` must be the shared ones. The scenarios are then independent of each other.
    """
    if not chunk.is_pooled:
        return completed(model, chunk, given, backend=backend).positions
    single, count = model.single, len(chunk)
    owners = torch.arange(count, device=chunk.device).repeat_interleave(chunk.scenarios)
    domains = {name: single.domain_of(name) for name in single.moving}
    flat = replace(chunk.mapped(lambda x: x.flatten(0, 1)), is_pooled=False, domains=domains)
    found = completed(single, flat, take(given, owners), backend=backend).positions
    return {name: x.reshape(count, -1, x.shape[2]) for name, x in found.items()} | given


def redecided(model: Model, chunk: Chunk, positions: Positions, backend: str) -> Positions:
    """The same arrays, points and paths, with decisions and X found anew where that is better."""
    if not model.decisions():
        return positions
    given = {name: positions[name] for name in model.positional()}
    new = completed_in_each_scenario(model, chunk, given, backend)
    wins = _rank(model, chunk, new).beats(_rank(model, chunk, positions))
    return {name: chosen(wins, new[name], x) for name, x in positions.items()}


def _rank(model: Model, chunk: Chunk, positions: Positions) -> Rank:
    """Whatever the spacing, which the penalty method keeps only at its end."""
    return judged_score(model, replace(chunk, domains={}), positions).rank(model)
