"""A placement layer on a built-in link, in PyTorch: one row of H for each point of a lattice."""

from typing import Any

import torch
from torch import Tensor

from unfold.channels.chunk import Positions, merged, take
from unfold.channels.propagation import Link, oriented, response
from unfold.constants import POWER_FLOOR, RIDGE_RANGE
from unfold.model.derivatives import Resources
from unfold.model.model import Model
from unfold.model.ranking import Rank
from unfold.model.scoring import in_pieces
from unfold.network import coefficients as c
from unfold.network.choice import Sweep, best_point, described, normalised
from unfold.problems.gram import diagonal, identity_like, squared_magnitude


def rank_one_gains(
    rows: Tensor, gram: Tensor, ridge: Tensor, evenness: Tensor, ranking: int
) -> tuple[Tensor, Tensor]:
    """For each row h of `rows` [..., G, K] and R = (gram + ridge I)^-1: its gain, and q / (1 + q).

    With q = h R h^H, the gain is log(1 + q), which h adds to the log determinant, or what it takes
    from R_00 or a weighted trace of R. `evenness` moves the weights from equal ones to 1 / R_kk.
    """
    inverse = torch.linalg.inv_ex(gram + ridge[..., None, None] * identity_like(gram)).inverse
    solved, noise = rows @ inverse, diagonal(inverse)
    quadratic = (solved * rows.conj()).real.sum(-1).clamp_min(0)
    novelty = quadratic / (1 + quadratic)
    if ranking == c.BY_CAPACITY:
        return quadratic.log1p(), novelty
    if ranking == c.BY_FIRST_USER:
        return squared_magnitude(solved[..., 0]) / (noise[..., :1] * (1 + quadratic)), novelty
    plain = 1 / noise.sum(-1, keepdim=True)
    weights = plain + evenness[..., None] * (1 / (noise.shape[-1] * noise) - plain)
    return (squared_magnitude(solved) @ weights[..., None])[..., 0] / (1 + quadratic), novelty


class _Field:
    """The rows of H at the sites and at the antennas, each [B, S, points, others]."""

    def __init__(
        self,
        sweep: Sweep,
        chunk: Any,
        layouts: Positions,
        sites: Tensor,
        policy: Tensor,
    ) -> None:
        side, placement = sweep.side, chunk.at(layouts)
        at_sites = response(chunk.wavevectors[side], sites) @ placement.mixing(side)
        self.at_sites, self.H = (
            x if chunk.is_pooled else x[:, None]
            for x in (at_sites, oriented(placement.link.H, side).clone())
        )
        antennas, others = self.H.shape[2:]
        self.mean = self.at_sites.mH @ self.at_sites / sites.shape[1]
        self.scale = diagonal(self.mean).sum(2) * (antennas / others) + POWER_FLOOR
        self.power_unit = (antennas / others / self.scale)[:, :, None]
        # An antenna that is still to be placed counts partly as it stands, partly as the mean.
        self.memory = policy[:, c.MEMORY, None, None, None]
        self.unknown = (1 - self.memory) * policy[:, c.PRIOR, None, None, None] * self.mean
        waiting = self.H[:, :, sweep.antennas]
        self.gram = self.H.mH @ self.H - (1 - self.memory) * (waiting.mH @ waiting)
        self.gram += len(sweep.antennas) * self.unknown

    def lift(self, antenna: int) -> Tensor:
        """Take the antenna out, and return the rows at its own point and then at the sites."""
        row = self.H[:, :, antenna, None]
        self.gram -= self.memory * (row.mH @ row) + self.unknown
        return torch.cat([row, self.at_sites], 2)

    def put(self, antenna: int, row: Tensor) -> None:
        self.H[:, :, antenna] = row
        self.gram += row[..., None].conj() * row[:, :, None]


def place(
    sweep: Sweep,
    model: Model,
    chunk: Any,
    layouts: Positions,
    sites: Tensor,
    policy: Tensor,
    draws: Tensor,
    moves: Tensor,
    previous: Resources | None,
    most_rows: int,
) -> Tensor:
    """The side's new layouts [B, n, 2], from `sites` [B, G, 2] and the antennas' own points.

    `draws` [B, n, 3] has 1 where an antenna must leave its point, and two uniform numbers. The
    choice is piecewise constant, so gradients pass only through antennas that stay. The objective
    is evaluated on `most_rows` layouts at a time.
    """
    own, region = list(layouts[sweep.side].unbind(1)), chunk.regions[sweep.side]
    every, policy = torch.arange(len(sites), device=sites.device), policy.detach()
    with torch.no_grad():
        field = _Field(sweep, chunk, layouts, sites, policy)
    ridge = sweep.ridge * policy[:, c.RIDGE, None]
    ridge = torch.clamp(ridge, 10 * RIDGE_RANGE[0] * field.scale, RIDGE_RANGE[1] * field.scale)
    for turn, antenna in enumerate(sweep.antennas):
        points = torch.cat([own[antenna][:, None], sites], 1)
        with torch.no_grad():
            now, rows = torch.stack(own, 1), field.lift(antenna)
            others = (
                sweep.antennas[:turn]
                if sweep.builds
                else [*range(antenna), *range(antenna + 1, len(own))]
            )
            site = described(
                sweep, points, now[:, others], region.antenna(antenna), policy, draws[:, antenna, 0]
            )
            allowed = site.barred == 0
            if sweep.ranking == c.BY_OBJECTIVE:
                link = Link(
                    oriented(field.H, sweep.side), layouts | {sweep.side: now}, chunk.extras
                )
                rank = _ranks(
                    model, link, previous, sweep.side, antenna, points, rows, allowed, most_rows
                )
                novelty = torch.zeros_like(rank.quality)
            else:
                both = rank_one_gains(
                    rows, field.gram, ridge, policy[:, c.EVENNESS, None], sweep.ranking
                )
                gain, novelty = (x.mean(1) for x in both)
                rank = Rank.of(gain, torch.zeros_like(gain))
            power = (squared_magnitude(rows).sum(3) * field.power_unit).mean(1)
            gain = normalised(rank, allowed)[0]
            best = best_point(
                sweep,
                gain,
                (power, novelty),
                site,
                policy,
                turn,
                len(own),
                draws[:, antenna],
                moves,
            )
            field.put(antenna, rows[every, :, best])
        own[antenna] = points[every, best]
    return torch.stack(own, 1)


def _ranks(
    model: Model,
    link: Link,
    previous: Resources | None,
    side: str,
    antenna: int,
    points: Tensor,
    rows: Tensor,
    allowed: Tensor,
    most_rows: int,
) -> Rank:
    """[B, G], after one update of X with the antenna at each allowed point. H is [B, S, ...]."""
    inner, matrices = model.single, link.H.shape[1]
    if model.single is model:
        link = Link(link.H, link.positions, {name: x[:, None] for name, x in link.extras.items()})
        previous = previous and {name: x[:, None] for name, x in previous.items()}

    def piece(pairs: Tensor) -> Tensor:
        channel, point = pairs.T
        moved = link.select(channel)
        oriented(moved.H, side)[:, :, antenna] = rows[channel, :, point]
        moved.positions[side][:, antenna] = points[channel, point]
        flat = moved.flattened()
        try:
            resources = inner.resources.update(flat, merged(previous and take(previous, channel)))
            violation, quality = (x.view(-1, matrices) for x in inner.rank(flat, resources))
            return torch.stack([quality.mean(1), violation.amax(1)], 1)
        except torch.linalg.LinAlgError:
            if len(pairs) == 1:
                return points.new_full((1, 2), torch.nan)
            return torch.cat([piece(half) for half in pairs.chunk(2)])

    found = points.new_zeros(*allowed.shape, 2)  # the quality and the violation
    if allowed.any():
        found[allowed] = in_pieces(piece, allowed.nonzero(), link.H[0].numel(), most_rows).double()
    return Rank.of(*found.unbind(2))
