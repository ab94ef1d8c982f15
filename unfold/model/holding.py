"""Holds some variables of a model whose channels are prepared already."""

from dataclasses import replace

from torch import Tensor

from unfold.channels.chunk import Chunk, Positions
from unfold.model.model import HELD, Model
from unfold.model.pooled import pooled_like


def with_held(model: Model, chunk: Chunk, given: Positions) -> tuple[Model, Chunk]:
    """The model of the other variables, and its chunk, which has the `given` values."""

    def as_data(name: str, values: Tensor) -> Tensor:
        if not chunk.is_pooled:
            return values
        # One value for all scenarios, or a copy for each.
        copies = values.unflatten(1, (-1, model.single.count(name)))
        return copies.expand(-1, chunk.scenarios, -1, -1)

    rest = pooled_like(model, model.single.holding(given))
    held = {HELD + name: as_data(name, x) for name, x in given.items()}
    domains = {name: chunk.domains[name] for name in rest.moving}
    return rest, replace(chunk.with_extras(held), domains=domains)
