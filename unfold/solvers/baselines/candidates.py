"""The channels at a list of points, for solvers that choose among those."""

from typing import Any

import torch
from torch import Tensor

from unfold.channels.chunk import Positions, take
from unfold.channels.propagation import Link
from unfold.model.memory import most_rows
from unfold.model.model import Model
from unfold.model.ranking import Rank
from unfold.model.scoring import in_pieces, rank_at

PortIndices = dict[str, Tensor]  # for each moving side, indices into its points, [C, antennas]


class Candidates:
    """H between all `points` {side: [P, 2]}, of which a choice is a submatrix."""

    def __init__(self, model: Model, chunk: Any, points: Positions) -> None:
        self.model, self.device = model, chunk.device
        self.channels = torch.arange(len(chunk), device=self.device)
        self.points = {side: x.to(self.device) for side, x in points.items()}
        everywhere = {s: x.expand(len(chunk), -1, -1) for s, x in self.points.items()}
        self.link, self.scenarios = chunk.at(everywhere).link, chunk.scenarios
        self.most_rows = most_rows(model, chunk)

    def positions(self, choice: PortIndices) -> Positions:
        """[C, antennas, 2] for each moving side."""
        return {side: self.points[side][index] for side, index in choice.items()}

    def link_of(self, channel: Tensor, choice: PortIndices) -> Link:
        """For one choice in each of the channels [C]."""
        rx, tx = (
            choice.get(side, torch.arange(self.model.task.count(side), device=self.device)[None])
            for side in ("rx", "tx")
        )
        by_pair = self.link.H.movedim((-2, -1), (1, 2))
        H = by_pair[channel[:, None, None], rx[:, :, None], tx[:, None]]
        H = H.movedim((1, 2), (-2, -1))
        return Link(H, self.positions(choice), take(self.link.extras, channel))

    def rank(self, channel: Tensor, choice: PortIndices, weights: Tensor | None = None) -> Rank:
        """Of one choice in each of the channels [C]. `weights` [num_rx, num_tx] scale H."""

        def piece(rows: Tensor) -> Rank:
            link = self.link_of(channel[rows], take(choice, rows))
            if weights is not None:
                link.H.mul_(weights)
            return rank_at(self.model, link)

        rows = torch.arange(len(channel), device=self.device)
        entries = self.scenarios * self.model.task.num_rx * self.model.task.num_tx
        return in_pieces(piece, rows, entries, self.most_rows)
