"""The placer for any model: a point is scored by the objective there, and by its gradient.

The value alone is a poor guide, since the other variables are tuned to the old point. The gradient
tells how much the steps that follow will add.
"""

from typing import Any

import torch
from torch import Tensor

from unfold.channels.chunk import Positions
from unfold.constants import CANDIDATES, TINY
from unfold.geometry.candidates import candidates_in
from unfold.geometry.region import distances
from unfold.model.model import Tuning
from unfold.model.ranking import Rank
from unfold.network import coefficients as c
from unfold.network.choice import Chooser, normalised
from unfold.network.evaluator import Evaluator
from unfold.network.setup import Setup


def jumped(
    chooser: Chooser,
    evaluator: Evaluator,
    setup: Setup,
    layouts: Positions,
    tuning: Tuning,
    first: Tensor,
) -> Tensor:
    """The visited variable's new value. `first` [B] is each lane's first row of the candidates."""
    name, domains = evaluator.model.moving[chooser.visit.variable], evaluator.chunk.domains
    own, count = list(layouts[name].unbind(1)), setup.placing.points
    candidates = candidates_in(domains[name]).to(first.device)
    every = torch.arange(len(first), device=first.device)
    for turn, element in enumerate(chooser.turns()):
        with torch.no_grad():
            now, domain = torch.stack(own, 1), domains[name].antenna(element)
            others = torch.cat([now[:, :element], now[:, element + 1 :]], 1)
            rows = first[:, None] + turn * count + torch.arange(count, device=first.device)
            drawn = candidates[rows % CANDIDATES]
            point, is_offset = drawn[..., :-1], drawn[..., -1:]
            inside = domain.confine(point + is_offset * now[:, element, None])
            tried = _made_way(inside, others, domain)
        points = torch.cat([own[element][:, None], tried], 1)
        with torch.no_grad():
            value, gradient = evaluator.probe(layouts | {name: now}, name, element, points, tuning)
            site = chooser.described(element, points, others, domain)
            gain, scale = normalised(Rank.of(-value, torch.zeros_like(value)), site.barred == 0)
            in_units = {k: x * setup.units(domains[k], x) for k, x in gradient.items()}
            own_square = in_units[name][:, :, element].square().sum(2)
            free_square = 0 * own_square
            for slopes in (x for k, x in in_units.items() if not domains[k].jumps):
                free_square += (slopes - slopes[:, :1]).square().sum((2, 3))
            cues = _cue(own_square, scale), _cue(free_square, scale)
            best = chooser.best(turn, gain, cues, site)
        own[element] = points[every, best]
    return torch.stack(own, 1)


def _cue(squared_gradient: Tensor, scale: Tensor) -> Tensor:
    """What a short step would gain, on the scale of the gains."""
    return (c.CUE_STEP * scale * squared_gradient.sqrt()).nan_to_num(0).clamp_max(c.LARGEST_CUE)


def _made_way(points: Tensor, others: Tensor, domain: Any) -> Tensor:
    """A point that is too close to an antenna moves out to the distance, so that no try is lost."""
    if not domain.min_distance or domain.discrete or not others.shape[1]:
        return points
    gaps, nearest = distances(points, others).min(2, keepdim=True)
    centres = others.gather(1, nearest.expand(-1, -1, 2))
    stretch = (domain.min_distance / (gaps + TINY**0.5)).clamp_min(1)
    return domain.confine(centres + (points - centres) * stretch)
