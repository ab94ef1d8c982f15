"""The tracks that a path, or one antenna with slots, tries. Each keeps the step by its make."""

import math

import torch
from torch import Tensor

from unfold.constants import TINY
from unfold.sets.slots import Slotted

DETOUR_DRAWS = 10  # uniform numbers for one try
_NEARBY = 0.35  # the share of the tries that head for a place near the track
_HOPS = (0.1, 3.0)  # how near, in the set's units
_OVERHANG = 0.04  # places are drawn this share beyond the box, since the best often lie on an edge
_TO_THE_END = 0.6  # the chance that a detour begins in the first slot; and that it ends in the last


def detours(domain: Slotted, track: Tensor, draws: Tensor) -> Tensor:
    """[lanes, tries, slots, width], from the present `track` [lanes, slots, width].

    `draws` are [lanes, tries, DETOUR_DRAWS]. A detour leaves the track in one slot, heads for some
    place at full speed, hovers there, and returns just in time. It need not return to a free end.
    Without a limit on the step it is at that place at once, and in all slots.
    """
    shares, (kind, hop, near, leaves, returns) = (
        draws[..., : track.shape[2]],
        draws[..., -5:].unbind(2),
    )
    low, high = domain.box(track)
    anywhere = torch.lerp(low, high, (1 + 2 * _OVERHANG) * shares - _OVERHANG)
    lengths = domain.units(track).max() * _HOPS[0] * (_HOPS[1] / _HOPS[0]) ** hop
    offsets, is_nearby = (2 * shares - 1) * lengths[..., None], kind[..., None] < _NEARBY
    if domain.step == math.inf:
        places = (track[:, None] + offsets[:, :, None]).where(
            is_nearby[..., None], anywhere[:, :, None]
        )
        return torch.clamp(domain.clip(places), *_bounds(domain, track))
    slots, lanes = domain.slots, torch.arange(len(track), device=track.device)[:, None]
    places = domain.clip((track[lanes, (near * slots).long()] + offsets).where(is_nearby, anywhere))
    # Slots -1 and `slots` stand for "before the first" and "after the last".
    first = ((leaves - _TO_THE_END) / (1 - _TO_THE_END) * slots).floor().clamp_min(-1)
    last = ((returns / (1 - _TO_THE_END)) * slots).floor().clamp_max(slots)
    first, last = first.minimum(last).long(), first.maximum(last).long()
    first, last = (
        first.clamp_min(domain.fixed_ends[0] - 1),
        last.clamp_max(slots - domain.fixed_ends[1]),
    )
    first = first.minimum(last)
    origins, goals = (track[lanes, x.clamp(0, slots - 1)] for x in (first, last))
    origins = origins.where(first[..., None] >= 0, places)
    goals = goals.where(last[..., None] < slots, places)
    places = _within_reach(
        places,
        origins,
        goals,
        (last - first)[..., None] * domain.step,
        first[..., None] >= 0,
        last[..., None] < slots,
    )
    times = torch.arange(slots, device=track.device)
    since, until = times - first[..., None], last[..., None] - times
    flown = places[:, :, None].clone()
    for ends, moves, is_tied in ((origins, since, first >= 0), (goals, until, last < slots)):
        away = (ends - places) * is_tied[..., None]
        left = 1 - moves * domain.step / (away.norm(dim=2, keepdim=True) + TINY)
        flown = flown + away[:, :, None] * left.clamp(0, 1)[..., None]
    is_detour = ((since > 0) & (until > 0))[..., None]
    return domain.clip(flown).where(is_detour, track[:, None])


def _bounds(domain: Slotted, track: Tensor) -> tuple[Tensor, Tensor]:
    return domain.bounds(track)


def _within_reach(
    places: Tensor,
    origins: Tensor,
    goals: Tensor,
    reach: Tensor,
    has_origin: Tensor,
    has_goal: Tensor,
) -> Tensor:
    """Drawn towards the way from origin to goal, until the way over them is at most `reach`."""
    middle = (origins + goals) / 2
    direct = (goals - origins).norm(dim=2, keepdim=True)
    longer = sum((places - x).norm(dim=2, keepdim=True) for x in (origins, goals))
    share = ((reach - direct) / (longer - direct + TINY)).clamp(0, 1)
    return torch.lerp(middle, places, share).where(has_origin & has_goal, places)
