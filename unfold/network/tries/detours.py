"""The tracks that a path, or one antenna with slots, tries.

A *detour* leaves the present track in one slot, heads for some place at full speed, hovers there,
and returns just in time. At a free end it need not leave from the track, or return to it. Without a
limit on the step it is at that place in all slots.
"""

import math

import torch
from torch import Tensor

from unfold.constants import TINY
from unfold.sets.slots import Slotted

_MOST_AXES = 3
DETOUR_DRAWS = _MOST_AXES + 6  # uniform numbers for one detour: its place, and six further choices
_NEARBY = 0.35  # the share of the detours that head for a place near the track
_HOPS = (0.1, 3.0)  # how near, in the set's units
_OVERHANG = 0.04  # places are drawn this share beyond the box, since the best often lie on an edge
_SHIFTED = 0.3  # the share that instead move the whole track there, if both its ends are free
_INNER = 0.4  # the chance that a detour leaves after the first slot; and that it returns early


def detours(domain: Slotted, track: Tensor, draws: Tensor) -> Tensor:
    """[lanes, tries, slots, width] from the present `track` [lanes, slots, width].

    `draws` are [lanes, tries, DETOUR_DRAWS]. In a convex space every detour keeps the step.
    """
    shares = draws[..., : track.shape[2]]
    choices = draws[..., _MOST_AXES:, None].unbind(2)
    for_kind, for_hop, for_origin, for_leaving, for_returning, for_shifting = choices
    low, high = domain.box(track)
    anywhere = torch.lerp(low, high, (1 + 2 * _OVERHANG) * shares - _OVERHANG)
    lengths = domain.units(track).max() * _HOPS[0] * (_HOPS[1] / _HOPS[0]) ** for_hop
    hops, is_nearby = (2 * shares - 1) * lengths, for_kind < _NEARBY
    if domain.step == math.inf:  # a hop then moves each slot's own point
        nearby = track[:, None] + hops[:, :, None]
        places = nearby.where(is_nearby[..., None], anywhere[:, :, None])
        return torch.clamp(domain.clip(places), *domain.bounds(track))
    origins = _points_at(track, for_origin * domain.slots)
    places = domain.clip((origins + hops).where(is_nearby, anywhere))
    first, last = _window(domain, for_leaving, for_returning)
    flown = _flown(track, places, first, last, domain.step)
    is_shifted = (for_shifting[..., None] < _SHIFTED) & (not any(domain.fixed_ends))
    return domain.clip((track[:, None] + (places - origins)[:, :, None]).where(is_shifted, flown))


def _points_at(track: Tensor, slots: Tensor) -> Tensor:
    """[lanes, tries, width] for `slots` [lanes, tries, 1]. Beyond an end it is that end."""
    return track.gather(1, slots.long().clamp(0, track.shape[1] - 1).expand(-1, -1, track.shape[2]))


def _window(domain: Slotted, leaves: Tensor, returns: Tensor) -> tuple[Tensor, Tensor]:
    """The last slot before a detour, and the first after it. At a free end it may be infinite."""
    slots, (fixes_first, fixes_last) = domain.slots, domain.fixed_ends
    first = (
        (leaves / _INNER * slots).floor().where(leaves < _INNER, 0 if fixes_first else -math.inf)
    )
    end = slots - 1 if fixes_last else math.inf
    last = (returns / _INNER * slots).floor().where(returns < _INNER, end)
    return first.minimum(last), first.maximum(last)


def _flown(track: Tensor, places: Tensor, first: Tensor, last: Tensor, step: float) -> Tensor:
    """Over each of `places` [lanes, tries, width], or as near to it as the time allows."""
    origins, goals = (_points_at(track, x.nan_to_num(0, 0, 0)) for x in (first, last))
    direct = _distance(origins, goals)
    extra = _distance(origins, places) + _distance(places, goals) - direct
    share = (
        ((step * (last - first) - direct) / (extra + TINY))
        .clamp(0, 1)
        .where((last - first).isfinite(), 1)
    )
    places = torch.lerp((origins + goals) / 2, places, share)
    times = torch.arange(track.shape[1], device=track.device)
    since, until, flown = times - first, last - times, places[:, :, None]
    for ends, moves in ((origins, since), (goals, until)):
        left = (1 - moves * step / (_distance(ends, places) + TINY)).nan_to_num(0).clamp(0, 1)
        flown = flown + (ends - places)[:, :, None] * left[..., None]
    return flown.where(((since > 0) & (until > 0))[..., None], track[:, None])


def _distance(first: Tensor, second: Tensor) -> Tensor:
    return (first - second).norm(dim=2, keepdim=True)
