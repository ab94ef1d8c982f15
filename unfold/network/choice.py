"""How the learned policy chooses among the points that an element tries.

A placer gives each point a *gain*, which is its rank as a number, and two *cues*: hints at what the
point may yet be worth. For a row of H these are its power and its novelty. For a jump they are the
gradient in the element, and the change of the gradient in the variables that do not jump. The
policy, a net with one hidden layer, adds to the gain what it makes of all that.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.constants import POWER_FLOOR, REACH_SLACK
from unfold.geometry.region import distances
from unfold.model.ranking import Rank, nan_as_worst
from unfold.network import coefficients as c
from unfold.network.coefficients import Context
from unfold.network.visit import Visit


class Site(NamedTuple):
    """What is known of points without the channel, each [B, G]. The first is the element's own."""

    crowding: Tensor  # (D / the gap to the nearest antenna)^2
    depth: Tensor  # twice the distance from the edge, up to 1
    barred: Tensor  # above 0 where the point is too close, out of reach, or must be left


def normalised(rank: Rank, allowed: Tensor) -> tuple[Tensor, Tensor]:
    """Gains [B, G] that are 0 at the best allowed point and -1 on average, and their scale."""
    gain = rank.gains(allowed)
    counts = allowed & (gain > -torch.inf)
    top = gain.where(counts, -torch.inf).amax(1, keepdim=True)
    shortfall = (top - gain).where(counts, 0).sum(1, keepdim=True)
    scale = counts.sum(1, keepdim=True) / (shortfall + POWER_FLOOR)
    return nan_as_worst((gain - top) * scale).clamp_min(-c.LOWEST_GAIN), scale


class Chooser(NamedTuple):
    """The policy during one visit."""

    visit: Visit
    policy: Tensor  # one row of it, [B, coefficients]
    draws: Tensor  # [B, elements, DRAWS]: 1 if the element was kicked, and two uniform numbers
    moves: Tensor  # [B], which counts the jumps of this stage in place

    def turns(self) -> list[int]:
        """The elements, in the order in which they are placed."""
        return [(self.visit.first + k) % self.draws.shape[1] for k in range(self.visit.length)]

    def described(self, element: int, points: Tensor, others: Tensor, domain: Any) -> Site:
        """For its `points` [B, G, width], beside `others`, in that element's own `domain`."""
        crowding = depth = barred = torch.zeros_like(points[:, :, 0])
        if domain.min_distance:
            least = self.policy[:, c.CLEARANCE, None].clamp_min(self.visit.placing.least_clearance)
            gaps = torch.nn.functional.pad(distances(points, others), (0, 1), value=torch.inf)
            crowding = (domain.min_distance / gaps.amin(2)).square().clamp_max(c.MOST_CROWDED)
            low, high = domain.bounds(points)
            inside = torch.minimum(points - low, high - points).where(high > low, torch.inf)
            depth = 2 * inside.amin(2).clamp_max(c.DEEPEST)
            barred = crowding.where(crowding > least**-2, 0)
        if domain.tether is not None:
            anchor, reach = domain.tether
            barred = barred + c.OUT_OF_REACH * ((points - anchor).norm(dim=2) > reach + REACH_SLACK)
        here = barred[:, :1] + self.draws[:, element, :1]  # a kicked element must not stay
        return Site(crowding, depth, torch.cat([here, barred[:, 1:]], 1))

    def best(self, turn: int, gain: Tensor, cues: tuple[Tensor, Tensor], site: Site) -> Tensor:
        """The point [B] with the best score: its `normalised` gain, plus the net, plus noise."""
        policy, draws = self.policy, self.draws[:, self.turns()[turn]]
        index = torch.arange(gain.shape[1], device=gain.device)
        stays = (index == 0).expand_as(gain)
        features = torch.stack([gain, *cues, site.crowding, site.depth, stays], 2)
        units = policy[:, c.FIRST_WEIGHT : c.FIRST_BY_CONTEXT].unflatten(1, (c.POLICY_UNITS, -1))
        progress = turn / self.draws.shape[1]
        bias = units[:, None, :, c.BIAS] + progress * units[:, None, :, c.BY_PROGRESS]
        if self.visit.placing.has_context:
            by_context = policy[:, c.FIRST_BY_CONTEXT :].unflatten(1, (c.POLICY_UNITS, -1))
            bias = bias + self._context(turn, gain, cues, site)[:, None] @ by_context.mT
        hidden = torch.baddbmm(bias, features, units[:, :, : c.POINT_FEATURES].mT).relu()
        scores = gain + (hidden @ units[:, :, c.OUTWARD, None])[:, :, 0]
        # Two draws serve all points: the fractional parts of an arithmetic sequence are uniform.
        sequence = draws[:, 1:2] + index * draws[:, 2:]
        scores += self.visit.noise * (sequence - sequence.round())
        scores = nan_as_worst(scores).where(site.barred == 0, -c.FORBIDDEN * (1 + site.barred))
        best = scores.argmax(1)
        self.moves.add_(best > 0)
        return best

    def _context(self, turn: int, gain: Tensor, cues: tuple[Tensor, Tensor], site: Site) -> Tensor:
        """[B, CONTEXTS]."""
        visit, moves, allowed = self.visit, self.moves, site.barred == 0
        first, second = (x.where(allowed, 0).sum(1) / allowed.sum(1).clamp_min(1) for x in cues)
        elements_done = (visit.elements_before + turn) / visit.placing.elements
        known = {
            Context.STAGES_DONE: torch.full_like(moves, visit.stages_done),
            Context.ELEMENTS_DONE: torch.full_like(moves, elements_done),
            Context.MOVES: moves / (moves + 1),
            Context.GAIN_HERE: gain[:, 0].clamp_max(0),
            Context.FIRST_CUE_HERE: cues[0][:, 0],
            Context.MEAN_FIRST_CUE: first,
            Context.MEAN_SECOND_CUE: second,
        }
        return torch.stack([known[each] for each in Context], 1)
