"""A few actual channels, on which a problem is traced, checked and probed."""

import torch

from unfold.channels.propagation import Link, Propagation
from unfold.problems.base import Problem
from unfold.problems.pooled import flattened
from unfold.solvers.scoring import start_positions


@torch.no_grad()
def sample_link(problem: Problem, propagation: Propagation, count: int) -> Link:
    """Up to `count` matrices, of channels that have paths if any do.

    The antennas stand a little off their start, whose symmetry would tie minima and maxima.
    """
    first = propagation.core[:64]
    order = (first == 0).flatten(1).double().mean(1).argsort(stable=True)
    some = propagation.select(order[:count]).thinned(1)
    positions = {}
    for side, layouts in start_positions(problem, some).items():
        index = torch.arange(1, layouts.numel() + 1, dtype=layouts.dtype, device=layouts.device)
        positions[side] = layouts + 0.1 * (index**2).sin().view_as(layouts)
    link = some.at(positions).link
    return flattened(link) if some.is_shared else link
