"""The best layouts that the lanes have found, in PyTorch."""

import torch
from torch import Tensor

from unfold.channels.propagation import Positions, take
from unfold.coefficients import POPULATION
from unfold.solvers.scoring import chosen, ranked


class Population:
    """`kept` has each lane's best merit, and `champion` the best within the objective's ceiling."""

    def __init__(self, start: Positions, ceiling: Tensor) -> None:
        self.kept = self.champion = self.relaxed = start
        self.merit = self.record = torch.full_like(ceiling, torch.nan)  # any offer beats NaN
        self.ceiling = ceiling

    def offer(self, z: Positions, r: Positions, merit: Tensor, objective: Tensor) -> None:
        """Each lane takes z if that is better."""
        merit = ranked(merit)
        better, wins = ~(merit <= self.merit), ~(merit <= self.record) & ~(objective > self.ceiling)
        self.merit, self.record = merit.where(better, self.merit), merit.where(wins, self.record)
        self.kept = {side: chosen(better, x, self.kept[side]) for side, x in z.items()}
        self.champion = {side: chosen(wins, x, self.champion[side]) for side, x in z.items()}
        self.relaxed = {side: chosen(wins, x, self.relaxed[side]) for side, x in r.items()}

    def keep_fittest(self, survivors: int) -> None:
        """In each POPULATION lanes, lane k takes the layout of rank k modulo `survivors`."""
        if survivors >= POPULATION:
            return
        order = self.merit.view(-1, POPULATION).argsort(dim=1, descending=True, stable=True)
        lanes = torch.arange(len(self.merit), device=order.device).view_as(order)
        rows = (order[:, lanes[0] % survivors] + lanes[:, :1]).flatten()
        self.kept, self.merit = take(self.kept, rows), self.merit[rows]
