"""The first part of the finishing layer: a few more of the network's stages, with shorter steps.

Bold steps leave some channels just short of their optimum. A Newton step takes a gradient for each
coordinate, so where short steps can close that gap, they cost far less.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.backends.interface import Engine
from unfold.channels.chunk import Positions
from unfold.network.coefficients import DRAWS
from unfold.network.plan import Run, Stage
from unfold.reformulation.view import View

_STAGES = 8  # in one round
_NUMBERS_PER_ROUND = 48  # the more numbers move, the more rounds it pays to spend
# Which of a stage's draws sets the length of its steps in `network.steps.polished`, and its first.
_OF_LENGTH, _FIRST_DRAW = 0, 0.9


class Polisher(NamedTuple):
    """For the channels that are these `rows` of the `view` and of its `engine`."""

    view: View
    engine: Engine
    rows: Tensor

    def select(self, rows: Tensor) -> "Polisher":
        """For those of its channels that have these indices."""
        return self._replace(rows=self.rows[rows])

    def rounds(self) -> int:
        """How many are worth trying before Newton's method."""
        numbers = sum(start.numel() for start in self.view.model.start_layouts().values())
        return 1 + math.ceil(numbers / _NUMBERS_PER_ROUND)

    def polished(self, positions: Positions, rounds_done: int) -> Positions:
        """The user's variables after one more round. Each round and each stage is more careful."""
        view, engine = self.view.select(self.rows), self.engine.stages_for(self.rows)
        elements = view.model.jumping_elements()
        shape = _STAGES, elements + 1, DRAWS  # after the elements' draws come each stage's own
        draws = torch.zeros(shape, dtype=torch.float64, device=self.rows.device)
        draws[:, elements, _OF_LENGTH] = torch.linspace(_FIRST_DRAW / (1 + rounds_done), 0, _STAGES)
        run = Run([Stage(polishes=True)] * _STAGES, view.inward(positions))
        reached = engine.run(run._replace(draws=draws.expand(len(self.rows), *shape)))
        return view.outward(reached.positions)


def polisher_for(view: View, engine: Engine) -> Polisher | None:
    """None where Newton's method would follow in any case, and for a Problem."""
    model = view.users_model
    if model.constrained or model.sides or not model.positional():
        return None
    return Polisher(view, engine, torch.arange(len(view.chunk), device=view.chunk.device))
