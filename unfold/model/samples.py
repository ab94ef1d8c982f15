"""Values and channels at which a model's code is tried out. They are the same in every call."""

from typing import Any

import torch
from torch import Tensor

from unfold.channels.chunk import Arguments, Chunk, Positions, repeated
from unfold.model.model import HELD, Model
from unfold.model.scoring import start_positions

_LOOKED_AT = 64  # channels


def irregular_like(like: Tensor) -> Tensor:
    """Numbers in [-1, 1] without a pattern, which are the same on every machine: sin(k^2)."""
    index = torch.arange(1, like.numel() + 1, dtype=like.dtype, device=like.device)
    return (index**2).sin().view_as(like)


def values_near_start(model: Model, count: int, device: torch.device) -> Positions:
    """A different one for each of `count` channels. The start's own symmetry would hide much."""
    generator, values = torch.Generator().manual_seed(0), {}
    for name, start in model.start_layouts().items():
        noise = torch.randn(count, *start.shape, generator=generator, device="cpu")
        domain = model.domain_of(name)
        moved = start + 0.1 * domain.units(start) * noise
        values[name] = _inside(domain, start.expand_as(moved), moved).to(device)
    return values


def scattered_values(model: Model, chunk: Chunk, seed: int) -> Positions:
    """From anywhere in the sets, and the same for all channels."""
    return repeated(model.findings.recall(("scattered", seed), lambda: _drawn(model, seed)), chunk)


def _drawn(model: Model, seed: int) -> Positions:
    generator, values = torch.Generator().manual_seed(seed), {}
    for name, start in model.start_layouts().items():
        draws = torch.rand(1, *start.shape, generator=generator, dtype=start.dtype, device="cpu")
        values[name] = model.domain_of(name).scattered(2 * draws - 1)[0]
    return values


@torch.no_grad()
def sample_arguments(model: Model, chunk: Chunk, count: int) -> Arguments:
    """Up to `count` single scenarios, of channels that have paths if any do.

    The antennas stand a little off their start, whose symmetry would tie minima and maxima.
    """
    some, positions = _with_fewest_zeros(chunk, count).first_scenario(), {}
    for name, layouts in start_positions(model.single, some).items():
        domain = some.domains[name] if name in model.shared() else model.single.domain_of(name)
        moved = layouts + 0.1 * irregular_like(layouts) * domain.units(layouts).max()
        positions[name] = _inside(domain, layouts, moved)
    held = {name: (model.domain_of(name), x) for name, x in model.held_values(some).items()}
    fullest = {HELD + k: domain.fullest(x) for k, (domain, x) in held.items() if domain.is_decision}
    return some.with_extras(fullest).at(positions).args


def _with_fewest_zeros(chunk: Chunk, count: int) -> Chunk:
    if len(chunk) == 1:
        return chunk
    first = chunk.select(torch.arange(min(_LOOKED_AT, len(chunk)), device=chunk.device)).identity
    order = (first == 0).flatten(1).double().mean(1).argsort(stable=True)
    return chunk.select(order[:count])


def _inside(domain: Any, start: Tensor, moved: Tensor) -> Tensor:
    """No decision is near another, and one that switches all off would hide the most."""
    if domain.is_decision:
        return domain.fullest(start)
    return moved if domain.min_distance else domain.confine(moved)
