"""A system's X for given positions, also where several scenarios share those."""

from dataclasses import replace

import torch

from unfold.channels.chunk import Chunk, Positions, take
from unfold.model.model import Model
from unfold.model.scoring import layouts_of
from unfold.solvers.completion import completed
from unfold.solvers.finishing import judged_score
from unfold.tensors import chosen


def completed_in_each_scenario(
    model: Model, chunk: Chunk, given: Positions, backend: str
) -> Positions:
    """All variables, of which those that are not `given` are optimised.

    In a pool `given` are shared. If they are all of those, each scenario is solved on its own.
    """
    if not chunk.is_pooled or set(model.shared()) - given.keys():
        return completed(model, chunk, given, backend=backend).positions
    single, count = model.single, len(chunk)
    owners = torch.arange(count, device=chunk.device).repeat_interleave(chunk.scenarios)
    domains = {name: single.domain_of(name) for name in single.moving}
    flat = replace(chunk.mapped(lambda x: x.flatten(0, 1)), is_pooled=False, domains=domains)
    found = completed(single, flat, take(given, owners), backend=backend).positions
    return {name: x.reshape(count, -1, x.shape[2]) for name, x in found.items()} | given


def redecided(
    model: Model, chunk: Chunk, positions: Positions, backend: str, is_midway: bool = False
) -> Positions:
    """The same arrays, points and paths, with decisions and X found anew where that is better.

    Midway through the iteration the layout may break a constraint that later steps will mend. No
    objective is then given up for it.
    """
    if not model.decisions():
        return positions
    given = layouts_of(model, positions)
    found = completed_in_each_scenario(model, chunk, given, backend)
    anywhere = replace(chunk, domains={})  # the penalty method keeps the spacing only at its end
    new, old = (judged_score(model, anywhere, each) for each in (found, positions))
    wins = new.rank(model).beats(old.rank(model))
    if is_midway:
        wins &= ~(new.objective > old.objective)
    return {name: chosen(wins, found[name], x) for name, x in positions.items()}
