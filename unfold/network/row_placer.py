"""The placer for a built-in link: a point is scored by the row of H that an antenna has there.

Moving one antenna changes H^H H by rank one. So a single inverse ranks all points of a lattice, by
one of the closed forms. For other objectives the metric is evaluated with each row in turn.
"""

from typing import Any

import torch
from torch import Tensor

from unfold.channels.chunk import Positions
from unfold.channels.propagation import Link, oriented, response
from unfold.constants import PLACEMENT_RIDGE_RANGE, POWER_FLOOR
from unfold.model.ranking import Rank
from unfold.network import coefficients as c
from unfold.network.choice import Chooser, normalised
from unfold.network.evaluator import Evaluator
from unfold.network.visit import Ranking
from unfold.problems.gram import diagonal, identity_like, squared_magnitude


def rank_one_gains(
    rows: Tensor, gram: Tensor, ridge: Tensor, evenness: Tensor, ranking: int
) -> tuple[Tensor, Tensor]:
    """For each row h of `rows` [..., G, K] and R = (gram + ridge I)^-1: its gain and its novelty.

    With q = h R h^H, the gain is log(1 + q), which h adds to the log determinant, or what it takes
    from R_00 or a weighted trace of R. `evenness` moves the weights from equal ones to 1 / R_kk.
    The novelty q / (1 + q) is near 1 for a row that points where no other does.
    """
    inverse = torch.linalg.inv_ex(gram + ridge[..., None, None] * identity_like(gram)).inverse
    solved, noise = rows @ inverse, diagonal(inverse)
    quadratic = (solved * rows.conj()).real.sum(-1).clamp_min(0)
    novelty = quadratic / (1 + quadratic)
    if ranking == Ranking.CAPACITY:
        return quadratic.log1p(), novelty
    if ranking == Ranking.FIRST_USER:
        return squared_magnitude(solved[..., 0]) / (noise[..., :1] * (1 + quadratic)), novelty
    plain = 1 / noise.sum(-1, keepdim=True)
    weights = plain + evenness[..., None] * (1 / (noise.shape[-1] * noise) - plain)
    return (squared_magnitude(solved) @ weights[..., None])[..., 0] / (1 + quadratic), novelty


class _Field:
    """The rows of H at the sites and at the antennas, each [B, S, points, others]."""

    def __init__(
        self, chooser: Chooser, chunk: Any, side: str, layouts: Positions, sites: Tensor
    ) -> None:
        forward, policy, turns = chunk.at(layouts), chooser.policy, chooser.turns()
        at_sites = response(chunk.wavevectors[side], sites) @ forward.mixing(side)
        H = oriented(forward.link.H, side).clone()
        self.at_sites, self.H = (x if chunk.is_pooled else x[:, None] for x in (at_sites, H))
        antennas, others = self.H.shape[2:]
        self.mean = self.at_sites.mH @ self.at_sites / sites.shape[1]
        # The mean eigenvalue that H^H H is expected to have, and 1 over a row's mean power.
        self.scale = diagonal(self.mean).sum(2) * (antennas / others) + POWER_FLOOR
        self.power_unit = (antennas / others / self.scale)[:, :, None]
        # An antenna that is still to be placed counts partly as it stands, partly as the mean.
        self.memory = policy[:, c.MEMORY, None, None, None]
        self.unknown = (1 - self.memory) * policy[:, c.PRIOR, None, None, None] * self.mean
        waiting = self.H[:, :, turns]
        self.gram = self.H.mH @ self.H - (1 - self.memory) * (waiting.mH @ waiting)
        self.gram += len(turns) * self.unknown

    def lift(self, antenna: int) -> Tensor:
        """Take the antenna out, and return the rows at its own point and then at the sites."""
        row = self.H[:, :, antenna, None]
        self.gram -= self.memory * (row.mH @ row) + self.unknown
        return torch.cat([row, self.at_sites], 2)

    def put(self, antenna: int, row: Tensor) -> None:
        self.H[:, :, antenna] = row
        self.gram += row[..., None].conj() * row[:, :, None]


def placed_by_rows(
    chooser: Chooser, evaluator: Evaluator, layouts: Positions, sites: Tensor
) -> Tensor:
    """The visited side's new layouts [B, n, 2], from `sites` [B, G, 2] and its own points.

    Gradients pass only through antennas that stay.
    """
    visit, policy, chunk, turns = chooser.visit, chooser.policy, evaluator.chunk, chooser.turns()
    side = evaluator.model.moving[visit.variable]
    own, every = list(layouts[side].unbind(1)), torch.arange(len(sites), device=sites.device)
    with torch.no_grad():
        field = _Field(chooser, chunk, side, layouts, sites)
    least, most = (bound * field.scale for bound in PLACEMENT_RIDGE_RANGE)
    ridge = torch.clamp(visit.placing.ridge * policy[:, c.RIDGE, None], least, most)
    for turn, antenna in enumerate(turns):
        points = torch.cat([own[antenna][:, None], sites], 1)
        with torch.no_grad():
            now, rows = torch.stack(own, 1), field.lift(antenna)
            others = turns[:turn] if visit.builds else [k for k in range(len(own)) if k != antenna]
            region = chunk.domains[side].antenna(antenna)
            site = chooser.described(antenna, points, now[:, others], region)
            allowed = site.barred == 0
            if visit.placing.ranking == Ranking.METRIC:
                link = Link(oriented(field.H, side), layouts | {side: now}, chunk.extras)
                rank = evaluator.probe_rows(link, side, antenna, points, rows, allowed)
                novelty = torch.zeros_like(rank.quality)
            else:
                evenness = policy[:, c.EVENNESS, None]
                both = rank_one_gains(rows, field.gram, ridge, evenness, visit.placing.ranking)
                gain, novelty = (x.mean(1) for x in both)
                rank = Rank.of(gain, torch.zeros_like(gain))
            power = (squared_magnitude(rows).sum(3) * field.power_unit).mean(1)
            best = chooser.best(turn, normalised(rank, allowed)[0], (power, novelty), site)
            field.put(antenna, rows[every, :, best])
        own[antenna] = points[every, best]
    return torch.stack(own, 1)
