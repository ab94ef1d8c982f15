"""A few actual channels, on which a problem is traced, checked and probed."""

import torch

from unfold.channels.propagation import Link, Propagation
from unfold.model.model import Model
from unfold.model.pooled import flattened
from unfold.solvers.scoring import start_positions


@torch.no_grad()
def sample_link(problem: Model, propagation: Propagation, count: int) -> Link:
    """Up to `count` matrices, of channels that have paths if any do.

    The antennas stand a little off their start, whose symmetry would tie minima and maxima.
    """
    first = propagation.select(
        torch.arange(min(64, len(propagation)), device=propagation.core.device)
    ).identity
    order = (first == 0).flatten(1).double().mean(1).argsort(stable=True)
    some = propagation.select(order[:count]).thinned(1)
    positions = {}
    for side, layouts in start_positions(problem, some).items():
        index = torch.arange(1, layouts.numel() + 1, dtype=layouts.dtype, device=layouts.device)
        region = some.regions[side]
        moved = layouts + 0.1 * (index**2).sin().view_as(layouts) * region.units(layouts).max()
        positions[side] = moved if region.min_distance else region.confine(moved)
    link = some.at(positions).link
    return flattened(link) if some.is_shared else link
