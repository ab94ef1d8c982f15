"""Holds some variables of a model whose channels are prepared already."""

from dataclasses import replace

from unfold.channels.chunk import Chunk, Positions
from unfold.model.model import HELD, Model
from unfold.model.pooled import pooled_like


def with_held(model: Model, chunk: Chunk, given: Positions) -> tuple[Model, Chunk]:
    """The model of the other variables, and its chunk, which has the `given` values."""
    rest = pooled_like(model, model.single.holding(given))
    domains = {name: chunk.domains[name] for name in rest.moving}
    return rest, replace(with_values(model, chunk, HELD, given), domains=domains)


def with_values(model: Model, chunk: Chunk, prefix: str, values: Positions) -> Chunk:
    """`chunk` with each variable's values in its data, under `prefix` and the variable's name."""
    if chunk.is_pooled:  # whose data has a row for each scenario, also of a shared variable
        copies = {k: x.unflatten(1, (-1, model.single.count(k))) for k, x in values.items()}
        values = {name: x.expand(-1, chunk.scenarios, -1, -1) for name, x in copies.items()}
    return chunk.with_extras({prefix + name: x for name, x in values.items()})
