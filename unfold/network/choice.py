"""How the learned policy chooses among the points that an antenna tries, in PyTorch."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.constants import POWER_FLOOR, REACH_SLACK
from unfold.geometry.region import distances
from unfold.model.ranking import Rank, ranked
from unfold.network import coefficients as c
from unfold.network.coefficients import Context


class Sweep(NamedTuple):
    """What a placement layer is to do with one variable."""

    side: str
    ranking: int
    ridge: float
    builds: bool  # antennas that are still to be placed are not in the way
    antennas: list[int]  # in the order in which they are placed
    noise: float
    least_clearance: float
    stages_done: float
    elements_before: int  # those of the variables that were placed earlier in this stage
    elements: int  # of all variables


class Site(NamedTuple):
    """What is known of points without the channel, each [B, G]. The first is the antenna's own."""

    crowding: Tensor  # (D / the gap to the nearest antenna)^2
    depth: Tensor  # twice the distance from the edge, up to 1
    barred: Tensor  # above 0 where the point is too close, out of reach, or must be left


def described(
    sweep: Sweep, points: Tensor, others: Tensor, region: Any, policy: Tensor, kicked: Tensor
) -> Site:
    """For `points` [B, G, width] of one element, beside `others`, in that element's `region`."""
    crowding = depth = barred = torch.zeros_like(points[:, :, 0])
    if region.min_distance:
        least = policy[:, c.CLEARANCE, None].clamp_min(sweep.least_clearance)
        gaps = torch.nn.functional.pad(distances(points, others), (0, 1), value=torch.inf).amin(2)
        crowding = (region.min_distance / gaps).square().clamp_max(c.MOST_CROWDED)
        low, high = region.bounds(points)
        inside = torch.minimum(points - low, high - points).where(high > low, torch.inf)
        depth, barred = 2 * inside.amin(2).clamp_max(0.5), crowding.where(crowding > least**-2, 0)
    if region.tether is not None:
        anchor, reach = region.tether
        barred = barred + 2 * c.MOST_CROWDED * ((points - anchor).norm(dim=2) > reach + REACH_SLACK)
    return Site(crowding, depth, torch.cat([barred[:, :1] + kicked[:, None], barred[:, 1:]], 1))


def normalised(rank: Rank, allowed: Tensor) -> tuple[Tensor, Tensor]:
    """Gains [B, G] that are 0 at the best allowed point and -1 on average, and their scale [B, 1].

    Where no point meets the constraints, the gain is minus the violation.
    """
    any_meets = (allowed & (rank.violation == 0)).any(1, keepdim=True)
    gain = rank.quality.where(rank.violation == 0, -torch.inf).where(any_meets, -rank.violation)
    counts = allowed & (gain > -torch.inf)
    top = gain.where(counts, -torch.inf).amax(1, keepdim=True)
    scale = counts.sum(1, keepdim=True) / (
        (top - gain).where(counts, 0).sum(1, keepdim=True) + POWER_FLOOR
    )
    return ranked((gain - top) * scale).clamp_min(-c.LOWEST_GAIN), scale


def best_point(
    sweep: Sweep,
    gain: Tensor,
    cues: tuple[Tensor, Tensor],
    site: Site,
    policy: Tensor,
    turn: int,
    count: int,
    draws: Tensor,
    moves: Tensor,
) -> Tensor:
    """[B]: by the normalised gain, plus a small network, plus noise from `draws`.

    It is the variable's `turn` of `count`. `moves` [B] counts this stage's jumps, in place.
    """
    index = torch.arange(gain.shape[1], device=gain.device)
    features = torch.stack(
        [gain, *cues, site.crowding, site.depth, (index == 0).expand_as(gain)], 2
    )
    units = policy[:, c.FIRST_WEIGHT : c.FIRST_BY_CONTEXT].unflatten(1, (c.POLICY_UNITS, -1))
    bias = units[:, None, :, c.BIAS] + turn / count * units[:, None, :, c.BY_PROGRESS]
    if policy.shape[1] > c.FIRST_BY_CONTEXT:
        by_context = policy[:, c.FIRST_BY_CONTEXT :].unflatten(1, (c.POLICY_UNITS, -1))
        bias = bias + _context(sweep, gain, cues, site, turn, moves)[:, None] @ by_context.mT
    hidden = torch.baddbmm(bias, features, units[:, :, : c.POINT_FEATURES].mT).relu()
    scores = gain + (hidden @ units[:, :, c.OUTWARD, None])[:, :, 0]
    turns = draws[:, 1:2] + index * draws[:, 2:]
    scores += sweep.noise * (turns - turns.round())
    best = ranked(scores).where(site.barred == 0, -c.FORBIDDEN * (1 + site.barred)).argmax(1)
    moves += best > 0
    return best


def _context(
    sweep: Sweep, gain: Tensor, cues: tuple[Tensor, Tensor], site: Site, turn: int, moves: Tensor
) -> Tensor:
    """[B, CONTEXTS]."""
    allowed = site.barred == 0
    first, second = (x.where(allowed, 0).sum(1) / allowed.sum(1).clamp_min(1) for x in cues)
    known = {
        Context.STAGES_DONE: torch.full_like(moves, sweep.stages_done),
        Context.ELEMENTS_DONE: torch.full_like(
            moves, (sweep.elements_before + turn) / sweep.elements
        ),
        Context.MOVES: moves / (moves + 1),
        Context.GAIN_HERE: gain[:, 0].clamp_max(0),
        Context.FIRST_CUE_HERE: cues[0][:, 0],
        Context.MEAN_FIRST_CUE: first,
        Context.MEAN_SECOND_CUE: second,
    }
    return torch.stack([known[each] for each in Context], 1)
