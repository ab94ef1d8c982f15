"""The best layout that each lane has found, and the selection among a channel's lanes.

Each stage offers its result, and a lane keeps it if it is better. Before a stage of the search, the
weakest lanes of a channel are overwritten with the strongest.
"""

import torch
from torch import Tensor

from unfold.channels.chunk import Positions, take
from unfold.model.ranking import Rank
from unfold.network.coefficients import POPULATION
from unfold.tensors import chosen


class Population:
    """`kept` is each lane's best layout, and `rank` its rank.

    `champion` is its best one whose objective is at most the `ceiling`, or `kept` if there is none
    yet. `record` is the champion's rank, and `relaxed` the r that went with its z.
    """

    def __init__(self, start: Positions, ceiling: Tensor) -> None:
        self.kept = self.champion = self.relaxed = start
        self.rank = self.record = Rank(*torch.full_like(ceiling, torch.inf).expand(2, -1))
        self.ceiling, self.is_empty = ceiling, True
        self.has_champion = torch.zeros_like(ceiling, dtype=torch.bool)

    def offer(self, z: Positions, r: Positions, rank: Rank, objective: Tensor) -> None:
        """Each lane takes z if that is better."""
        better, within = rank.beats(self.rank) | self.is_empty, ~(objective > self.ceiling)
        wins = within & (rank.beats(self.record) | ~self.has_champion)
        self.rank, self.record = rank.where(better, self.rank), rank.where(wins, self.record)
        self.has_champion, self.is_empty = self.has_champion | wins, False
        wins = wins | (better & ~self.has_champion)
        self.kept = {name: chosen(better, x, self.kept[name]) for name, x in z.items()}
        self.champion = {name: chosen(wins, x, self.champion[name]) for name, x in z.items()}
        self.relaxed = {name: chosen(wins, x, self.relaxed[name]) for name, x in r.items()}

    def keep_fittest(self, survivors: int) -> None:
        """See `fittest_lanes`."""
        if (rows := fittest_lanes(self.rank, survivors)) is not None:
            self.kept, self.rank = take(self.kept, rows), self.rank[rows]


def fittest_lanes(rank: Rank, survivors: int) -> Tensor | None:
    """In each POPULATION lanes, lane k takes that of rank k modulo `survivors`.

    These are the lanes to take from, or None if all stay.
    """
    if survivors >= POPULATION:
        return None
    order = rank.order(POPULATION)
    lanes = torch.arange(order.numel(), device=order.device).view_as(order)
    return (order[:, lanes[0] % survivors] + lanes[:, :1]).flatten()
