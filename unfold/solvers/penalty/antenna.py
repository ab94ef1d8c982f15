"""One antenna moving while the others stay, as the sequential solvers need it."""

import torch
from torch import Tensor

from unfold.channels.propagation import Placement, chain_rule, oriented, response, take
from unfold.problems.base import Problem
from unfold.problems.derivatives import Resources


class Antenna:
    """One antenna of a placement, which follows its moves in place. `rows` pick channels."""

    def __init__(
        self, problem: Problem, placement: Placement, resources: Resources, side: str, index: int
    ) -> None:
        self.problem, self.link, self.resources = problem, placement.link, resources
        self.side, self.index = side, index
        self.H, self.layouts = oriented(self.link.H, side), self.link.positions[side]
        self.mixing, self.responses = placement.mixing(side), placement.responses[side]
        self.wavevectors = placement.wavevectors[side]
        self.region = placement.regions[side].antenna(index)
        self.all_rows = torch.arange(len(self.H), device=self.H.device)

    def factors(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The mixing matrices and wavevectors, for distinct `rows` in rising order."""
        if len(rows) == len(self.mixing):
            return self.mixing, self.wavevectors
        return self.mixing.index_select(0, rows), self.wavevectors.index_select(0, rows)

    def put(self, rows: Tensor, points: Tensor) -> None:
        """Move to `points` [rows, 2], and recompute one row of H."""
        mixing, wavevectors = self.factors(rows)
        responses = response(wavevectors, points[:, None])
        self.store(rows, points, responses, responses @ mixing)

    def store(self, rows: Tensor, points: Tensor, responses: Tensor, row: Tensor) -> None:
        """Move to `points`, whose responses and row of H, each [rows, ..., 1, .], are known."""
        self.layouts[rows, self.index] = points
        self.responses.select(-2, self.index)[rows] = responses[..., 0, :]
        self.H.select(-2, self.index)[rows] = row[..., 0, :]

    def objective(self, rows: Tensor) -> Tensor:
        """At fixed resources, [rows]."""
        return self.problem.objective(self.link.select(rows), take(self.resources, rows))

    def gradient(self, rows: Tensor) -> Tensor:
        """Of that in the position, [rows, 2], and 0 where it is not finite."""
        partials = self.problem.shortcuts.partials(
            self.link.select(rows), take(self.resources, rows)
        )
        by_row = oriented(partials.H, self.side).narrow(-2, self.index, 1)
        mixing, wavevectors = self.factors(rows)
        responses = self.responses.narrow(-2, self.index, 1)[rows]
        points = self.layouts[rows, self.index, None]
        gradient = chain_rule(by_row, mixing, responses, wavevectors, points)[:, 0]
        if self.side in partials.positions:
            gradient += partials.positions[self.side][:, self.index]
        return gradient.nan_to_num(0, 0, 0)
