"""Layouts that are uniform over all feasible ones.

Antennas that are drawn independently hardly ever keep their spacing in a tight region, and
repairing them would leave many that touch. So a Markov chain is run, whose every move keeps the
layout feasible and the uniform distribution unchanged.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from unfold.geometry.region import Region
from unfold.network.tries.bench import picked
from unfold.solvers.baselines.grids import free_places

Uniform = Callable[..., Tensor]  # numbers [B, *shape] on [0, 1)

_ROUNDS, _PROPOSALS = 48, 32
_SHORTEST_NUDGE = 0.01  # as a share of the spacing


def uniform_layouts(region: Region, start: Tensor, uniform: Uniform) -> Tensor:
    """[B, antennas, 2], from the feasible layouts `start`."""
    count = start.shape[1]
    if region.tether is None:  # a system's antennas may differ, so their order is random too
        order = uniform(count).argsort(1)
        if region.rectangle and min(region.extent) == 0:
            return picked(_on_a_line(region, uniform(count)), order)
        start = picked(start, order)
    layouts = start.clone()
    for _ in range(_ROUNDS):
        for antenna in range(count):
            own = region.antenna(antenna)
            _take_first_free(own, layouts, antenna, _anywhere(own, uniform(_PROPOSALS, 2)))
            if not own.discrete:  # in a crowded region, nearly all that is free lies close by
                nudged = layouts[:, antenna, None] + _nudges(own, uniform(1, 3))
                _take_first_free(own, layouts, antenna, nudged)
    return layouts


def _on_a_line(line: Region, draws: Tensor) -> Tensor:
    """Exactly: sorted points on the length that the spacings leave, with those put back."""
    length, count = max(line.extent), draws.shape[1]
    spacings = line.min_distance * torch.arange(count).to(draws)
    along = draws.sort(1).values * (length - spacings[-1]).clamp_min(0) + spacings - length / 2
    return line.clip(along[:, :, None] * line.units(draws))


def _anywhere(own: Region, draws: Tensor) -> Tensor:
    """Places [B, N, 2] that are uniform over the ports, or over a box that holds the region."""
    if own.discrete:
        ports = draws.new_tensor(own.outline.ports)
        return ports[(draws[:, :, 0] * len(ports)).long()]
    low, high = own.bounds(draws)
    if own.tether is not None:
        anchors, reach = own.tether
        low, high = torch.maximum(low, anchors - reach), torch.minimum(high, anchors + reach)
    return low + draws * (high - low)


def _nudges(own: Region, draws: Tensor) -> Tensor:
    """Each is as likely as its opposite. Their lengths spread evenly in the logarithm."""
    lengths = own.min_distance * (math.log(_SHORTEST_NUDGE) * draws[:, :, 2:]).exp()
    return (2 * draws[:, :, :2] - 1) * lengths * own.units(draws)


def _take_first_free(own: Region, layouts: Tensor, antenna: int, places: Tensor) -> None:
    found, first = free_places(own, layouts, antenna, places).max(1, keepdim=True)
    layouts[:, antenna] = picked(places, first)[:, 0].where(found, layouts[:, antenna])
