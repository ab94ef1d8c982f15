"""The nearest free point in a centred box or in the whole plane, arranged for speed."""

import torch
from torch import Tensor

from unfold.constants import TINY
from unfold.geometry.region import clearance


def nearest_in_box(
    targets: Tensor, others: Tensor, min_distance: float, corner: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The nearest free point [B, 2] within +-`corner` [2], and whether there is one [B]."""
    # Coordinates first and channels last: every operation then runs along contiguous memory.
    target, centres = targets.T[:, None].contiguous(), others.permute(2, 1, 0).contiguous()
    candidates = _candidates(target, centres, min_distance, corner)
    with torch.no_grad():
        free = torch.ones_like(candidates[0], dtype=torch.bool)
        for centre in centres[:, :, None].unbind(1):
            free &= _squared_length(candidates - centre) >= clearance(min_distance)
        distance, best = _squared_length(candidates - target).where(free, torch.inf).min(0)
    return candidates.gather(1, best.expand(2, 1, -1))[:, 0].T, distance.isfinite()


def _squared_length(vectors: Tensor) -> Tensor:
    return torch.addcmul(vectors[0].square(), vectors[1], vectors[1])


def _candidates(target: Tensor, centres: Tensor, radius: float, corner: Tensor | None) -> Tensor:
    """Every point [2, candidates, B] at which the nearest free point can lie.

    No circle is active there (the target), or one (its radial point), or two (a crossing), or
    one and an edge. Curves that do not meet give some other point, which does no harm, because
    each candidate is checked before it is used.
    """
    outward = target - centres
    on_centre = _squared_length(outward) < TINY
    outward = torch.where(on_centre, target.new_tensor([1.0, 0.0])[:, None, None], outward)
    radial = centres + outward * (radius * _squared_length(outward).rsqrt())

    first, second = torch.triu_indices(centres.shape[1], centres.shape[1], 1, device=target.device)
    half_chord = (centres[:, second] - centres[:, first]) / 2
    middle = centres[:, first] + half_chord
    rise = (radius**2 / _squared_length(half_chord).clamp_min(TINY) - 1).clamp_min(TINY).sqrt()
    normal = torch.stack([half_chord[1], -half_chord[0]]) * rise

    groups = [target, radial, middle + normal, middle - normal]
    if corner is None:
        return torch.cat(groups, 1)
    corner = corner[:, None, None]
    for edge in (corner, -corner):
        # Row 0 of `reach` belongs to a vertical edge and runs along z; row 1 the other way round.
        reach = (radius**2 - (edge - centres).square()).clamp_min(TINY).sqrt()
        level = edge.expand_as(centres)
        for along in (centres + reach.flip(0), centres - reach.flip(0)):
            groups += [torch.stack([level[0], along[1]]), torch.stack([along[0], level[1]])]
    return torch.clamp(torch.cat(groups, 1), -corner, corner)
