"""Holds some variables of a model whose channels are prepared already."""

from dataclasses import replace

from unfold.channels.chunk import Chunk, Positions
from unfold.model.model import HELD, Model


def with_held(model: Model, chunk: Chunk, given: Positions) -> tuple[Model, Chunk]:
    """The model of the other variables, and its chunk, which has the `given` values."""
    rest, held = model.holding(given), {HELD + name: x for name, x in given.items()}
    domains = {name: chunk.domains[name] for name in rest.moving}
    return rest, replace(chunk.with_extras(held), domains=domains)
