"""Values of a model's variables at which its code is tried. They are the same in every call."""

import torch

from unfold.channels.chunk import Chunk, Positions, repeated
from unfold.model.model import Model


def values_near_start(model: Model, count: int, device: torch.device) -> Positions:
    """A different one for each of `count` channels. The start's own symmetry would hide much."""
    generator, values = torch.Generator().manual_seed(0), {}
    for name, start in model.start_layouts().items():
        noise = torch.randn(count, *start.shape, generator=generator, device="cpu")
        region = model.region_of(name)
        moved = start + 0.1 * region.units(start) * noise
        values[name] = (moved if region.min_distance else region.confine(moved)).to(device)
    return values


def scattered_values(model: Model, chunk: Chunk, seed: int) -> Positions:
    """From anywhere in the sets, and the same for all channels."""
    generator, values = torch.Generator().manual_seed(seed), {}
    for name, start in model.start_layouts().items():
        draws = torch.rand(1, *start.shape, generator=generator, dtype=start.dtype, device="cpu")
        values[name] = model.region_of(name).scattered(2 * draws - 1)[0]
    return repeated(values, chunk)
