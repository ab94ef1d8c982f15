"""Where a nearest point can lie, if circles and straight edges bound the choice."""

import torch
from torch import Tensor

from unfold.constants import TINY


def curve_candidates(targets: Tensor, centres: Tensor, radii: Tensor, corners: Tensor) -> Tensor:
    """[B, C, 2]: the target [B, 2], its foot on each curve, and every crossing with a circle.

    Circles have `centres` [B, k, 2] and `radii` [k]; edges join successive `corners` [E, 2].
    Curves that do not meet give some other point, which is harmless once it has been checked.
    """
    outward = targets[:, None] - centres
    outward = outward.where(_squared(outward) >= TINY, targets.new_tensor([1.0, 0.0]))
    radii = radii[:, None]
    groups = [targets[:, None], centres + outward * radii * _squared(outward).rsqrt()]

    first, second = torch.triu_indices(len(radii), len(radii), 1, device=targets.device)
    chord = centres[:, second] - centres[:, first]
    length = _squared(chord).clamp_min(TINY)
    share = 0.5 + 0.5 * (radii[first].square() - radii[second].square()) / length
    rise = (radii[first].square() / length - share.square()).clamp_min(TINY).sqrt()
    middle = centres[:, first] + share * chord
    normal = torch.stack([chord[..., 1], -chord[..., 0]], 2) * rise
    groups += [middle + normal, middle - normal]

    if len(corners):
        along = corners.roll(-1, 0) - corners
        length = _squared(along).clamp_min(TINY)
        offset = centres[:, :, None] - corners
        share = (offset * along).sum(3, keepdim=True) / length
        rise = (radii[:, None].square() - _squared(offset - share * along)) / length
        rise = rise.clamp_min(TINY).sqrt()
        groups.append(feet(targets, corners))
        for crossing in (share + rise, share - rise):
            groups.append((corners + crossing.clamp(0, 1) * along).flatten(1, 2))
    return torch.cat(groups, 1)


def feet(points: Tensor, corners: Tensor) -> Tensor:
    """The nearest point [..., E, 2] to `points` [..., 2] on each edge of a polygon."""
    along = corners.roll(-1, 0) - corners
    share = ((points[..., None, :] - corners) * along).sum(-1, keepdim=True)
    return corners + (share / _squared(along).clamp_min(TINY)).clamp(0, 1) * along


def into_disc(points: Tensor, centres: Tensor | float, radius: float) -> Tensor:
    """The nearest points within `radius` of `centres`."""
    offset = points - centres
    pulled = centres + offset * (radius * _squared(offset).clamp_min(TINY).rsqrt())
    return points.where(_squared(offset) <= radius**2, pulled)


def _squared(vectors: Tensor) -> Tensor:
    return vectors.square().sum(-1, keepdim=True)
