"""The first part of the finishing layer: a few more stages, whose steps get ever shorter.

The network's bold steps leave many channels just short of their optimum. A Newton step takes a
gradient for each coordinate, so where short steps can close that gap, they cost far less.
"""

import math
from dataclasses import replace
from functools import partial

import torch

from unfold.backends.interface import Engine
from unfold.channels.chunk import Chunk
from unfold.model.model import Model
from unfold.network.coefficients import DRAWS
from unfold.network.plan import Reached, Run, Stage
from unfold.network.setup import Setup
from unfold.tensors import chosen, map_tensors

# The more numbers move, the more stages it pays to spend on sparing a Newton step.
_NUMBERS_PER_STAGE, _LEAST_STAGES, _MOST_STAGES = 16, 3, 32
_FIRST_DRAW = 0.7  # for the steps' length, as `network.steps.polished` takes it. The last is 0


def with_polish(engine: Engine) -> Engine:
    """Only where it can spare Newton's method, which a constraint or a lack of layouts needs."""
    model, chunk = engine.model, engine.chunk
    is_plain = not (model.constrained or model.sides or chunk.is_pooled)
    return PolishingEngine(engine) if is_plain and model.positional() else engine


class PolishingEngine(Engine):
    """No lane ends worse than `inner` leaves it."""

    def __init__(self, inner: Engine) -> None:
        super().__init__(inner.setup, inner.model, inner.chunk)
        self.inner, self.is_generated = inner, inner.is_generated

    @property
    def backend(self) -> type[Engine]:
        return self.inner.backend

    def remade(self, backend: type[Engine], setup: Setup, chunk: Chunk) -> Engine:
        return PolishingEngine(self.inner.remade(backend, setup, chunk))

    def run(self, run: Run) -> Reached:
        reached, stages = self.inner.run(run), _stages_for(self.model)
        draws = reached.residual.new_zeros(stages, self.model.jumping_elements() + 1, DRAWS)
        draws[:, -1, 0] = torch.linspace(_FIRST_DRAW, 0, stages)
        polish = Run(
            [Stage(polishes=True)] * stages,
            start=reached.positions,
            tries=run.tries,
            draws=draws.expand(len(reached.residual), -1, -1, -1),
            part=range(stages),  # steps alone, without tries of decisions
        )
        found = replace(self.inner.run(polish), course=reached.course, outlook=None)
        wins = found.score.rank(self.model).beats(reached.score.rank(self.model))
        wins &= found.feasible & ~found.doubted
        return map_tensors(partial(chosen, wins), found, reached)


def _stages_for(model: Model) -> int:
    numbers = sum(start.numel() for start in model.start_layouts().values())
    return min(max(math.ceil(numbers / _NUMBERS_PER_STAGE), _LEAST_STAGES), _MOST_STAGES)
