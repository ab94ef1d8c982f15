"""A placement layer for any model, in PyTorch: a point is scored by its value and its gradient.

The value alone is a poor guide, since the other variables are tuned to the old point. The
gradient tells how much the steps that follow will add.
"""

from typing import Any

import torch
from torch import Tensor

from unfold.channels.chunk import Positions
from unfold.constants import CANDIDATES, TINY
from unfold.geometry.candidates import candidates_in
from unfold.geometry.region import distances
from unfold.model.ranking import Rank
from unfold.network import coefficients as c
from unfold.network.choice import Sweep, best_point, described, normalised
from unfold.network.evaluator import Evaluator, Tuning
from unfold.network.runs import Tactics


def jump(
    sweep: Sweep,
    tactics: Tactics,
    evaluator: Evaluator,
    tuning: Tuning,
    layouts: Positions,
    first: Tensor,
    policy: Tensor,
    draws: Tensor,
    moves: Tensor,
) -> Tensor:
    """The variable's new value. `first` [B] is each lane's first row of the candidates."""
    regions = evaluator.chunk.regions
    name, region, policy = sweep.side, regions[sweep.side], policy.detach()
    own, count = list(layouts[name].unbind(1)), tactics.points
    candidates = candidates_in(region).to(first.device)
    every = torch.arange(len(first), device=first.device)
    free = [other for other in layouts if not regions[other].jumps]
    for turn, element in enumerate(sweep.antennas):
        with torch.no_grad():
            now, place = torch.stack(own, 1), region.antenna(element)
            others = torch.cat([now[:, :element], now[:, element + 1 :]], 1)
            rows = first[:, None] + turn * count + torch.arange(count, device=first.device)
            drawn = candidates[rows % CANDIDATES]
            tried = place.confine(drawn[..., :-1] + drawn[..., -1:] * now[:, element, None])
            tried = _made_way(tried, others, place)
        points = torch.cat([own[element][:, None], tried], 1)
        with torch.no_grad():
            value, gradient = evaluator.probe(layouts | {name: now}, name, element, points, tuning)
            scaled = {k: x * tactics.units(regions[k], x) for k, x in gradient.items()}
            own_pull = scaled[name][:, :, element].square().sum(2)
            free_pull = 0 * own_pull
            for other in free:
                free_pull += (scaled[other] - scaled[other][:, :1]).square().sum((2, 3))
            site = described(sweep, points, others, place, policy, draws[:, element, 0])
            gain, scale = normalised(Rank.of(-value, torch.zeros_like(value)), site.barred == 0)
            own_cue, free_cue = (
                (c.CUE_STEP * scale * x.sqrt()).nan_to_num(0).clamp_max(c.LARGEST_CUE)
                for x in (own_pull, free_pull)
            )
            best = best_point(
                sweep,
                gain,
                (own_cue, free_cue),
                site,
                policy,
                turn,
                len(own),
                draws[:, element],
                moves,
            )
        own[element] = points[every, best]
    return torch.stack(own, 1)


def _made_way(points: Tensor, others: Tensor, region: Any) -> Tensor:
    """A point that is too close to an antenna moves out to the distance, so that no try is lost."""
    if not region.min_distance or region.discrete or not others.shape[1]:
        return points
    gaps, nearest = distances(points, others).min(2, keepdim=True)
    centres = others.gather(1, nearest.expand(-1, -1, 2))
    stretch = (region.min_distance / (gaps + TINY**0.5)).clamp_min(1)
    return region.confine(centres + (points - centres) * stretch)
