"""Antennas that are too close push each other apart: a soft stand-in for the projection."""

from torch import Tensor

from unfold.constants import COINCIDENT
from unfold.geometry.domain import Domain
from unfold.geometry.projection import project
from unfold.geometry.region import Region, pair_distances

_REPAIR_ROUNDS = 30


def repulsion(layouts: Tensor, min_distance: float) -> Tensor:
    """For layouts [B, n, 2], the move [B, n, 2] that would bring each pair alone to the distance.

    It is sum_k max(0, D / d_mk - 1) (r_m - r_k) / 2.
    """
    distances = pair_distances(layouts).clamp_min(COINCIDENT * min_distance)
    weights = (0.5 * min_distance / distances - 0.5).clamp_min(0)
    return layouts * weights.sum(2, keepdim=True) - weights @ layouts


def repaired(layouts: Tensor, panel: Domain) -> Tensor:
    """Feasible layouts [B, n, 2]. Giving way together first spares the projection long jumps."""
    if not isinstance(panel, Region):
        return panel.repaired(layouts)
    broken = (~panel.is_feasible(layouts)).nonzero()[:, 0]
    if len(broken) == 0:
        return layouts
    relaxed, own = layouts[broken], panel.select(broken)
    for _ in range(_REPAIR_ROUNDS):
        relaxed = own.confine(relaxed + 1.5 * repulsion(relaxed, panel.min_distance))
    return layouts.index_copy(0, broken, project(relaxed, own))
