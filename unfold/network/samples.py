"""A few actual channels, on which a model is traced, verified and tried out."""

import torch

from unfold.channels.chunk import Arguments, Chunk
from unfold.model.model import Model
from unfold.model.scoring import start_positions

_LOOKED_AT = 64  # channels


@torch.no_grad()
def sample_arguments(model: Model, chunk: Chunk, count: int) -> Arguments:
    """Up to `count` single scenarios, of channels that have paths if any do.

    The antennas stand a little off their start, whose symmetry would tie minima and maxima.
    """
    first = chunk.select(torch.arange(min(_LOOKED_AT, len(chunk)), device=chunk.device)).identity
    order = (first == 0).flatten(1).double().mean(1).argsort(stable=True)
    some = chunk.select(order[:count]).first_scenario()
    positions = {}
    for name, layouts in start_positions(model.single, some).items():
        index = torch.arange(1, layouts.numel() + 1, dtype=layouts.dtype, device=layouts.device)
        region = some.regions[name] if name in model.shared() else model.single.region_of(name)
        moved = layouts + 0.1 * (index**2).sin().view_as(layouts) * region.units(layouts).max()
        positions[name] = moved if region.min_distance else region.confine(moved)
    return some.at(positions).args
