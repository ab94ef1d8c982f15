"""The convex part of an antenna's free region that successive convex approximation uses."""

import torch
from torch import Tensor

from unfold.geometry.panel import Panel

_SLACK = 1e-12


def nearest_in_polygon(point: Tensor, move: Tensor, others: Tensor, panel: Panel) -> Tensor:
    """Exactly the r [B, 2] nearest to `point` + `move` that is on the panel and in the half-planes.

    They are (point - other) . (r - other) >= D |point - other|, for `others` [B, k, 2] at least D
    from `point`. The answer is the target, its foot on one line or the crossing of two.
    """
    away = point[:, None] - others
    distances, corner = away.norm(dim=2), panel.corner(point)
    walls = point.new_tensor([[1.0, 0], [0, 1], [-1, 0], [0, -1]]).expand(len(point), -1, -1)
    # A move d is allowed where normal . d + room >= 0.
    normals = torch.cat([away / distances[:, :, None], walls], 1)
    room = torch.cat([distances - panel.min_distance, corner + point, corner - point], 1).clamp_min(
        0
    )
    shortfall = (normals * move[:, None]).sum(2) + room
    blocked = (shortfall.amin(1) < 0).nonzero()[:, 0]
    if len(blocked):
        parts = (each[blocked] for each in (move, normals, room, shortfall))
        move = move.index_copy(0, blocked, _best_boundary_move(*parts))
    return panel.clip(point + move)


def _best_boundary_move(move: Tensor, normals: Tensor, room: Tensor, shortfall: Tensor) -> Tensor:
    """On each line, the foot of the target slides into the stretch that the other lines allow."""
    feet = move[:, None] - shortfall[:, :, None] * normals
    along = torch.stack([-normals[..., 1], normals[..., 0]], 2)
    slope, spare = along @ normals.mT, feet @ normals.mT + room[:, None]
    limit = -spare / slope
    lowest = limit.where(slope > 1e-9, -torch.inf).amax(2, keepdim=True)
    highest = limit.where(slope < -1e-9, torch.inf).amin(2, keepdim=True)
    candidates = feet + along * torch.clamp(torch.zeros_like(lowest), lowest, highest)
    allowed = (candidates @ normals.mT + room[:, None]).amin(2) >= -_SLACK
    distance, best = (candidates - move[:, None]).square().sum(2).where(allowed, torch.inf).min(1)
    chosen = candidates[torch.arange(len(best), device=best.device), best]
    return chosen.where(distance.isfinite()[:, None], 0)
