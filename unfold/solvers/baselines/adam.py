"""Projected Adam from several starts, `adam`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch

from unfold.channels.chunk import Chunk, Positions, take
from unfold.channels.randomness import ChannelRandom
from unfold.errors import require_count, require_positive
from unfold.geometry.projection import project_from
from unfold.model.model import Model, Tuning
from unfold.model.scoring import shown_metric, start_positions
from unfold.network.evaluator import Evaluator
from unfold.network.population import Population
from unfold.solvers.base import Solver
from unfold.solvers.baselines.relaxation import require_gradient, rounded, with_relaxed_sets
from unfold.solvers.outcome import Outcome, settled_outcome
from unfold.solvers.solution import History

_STEPS_PER_LOOK = 10  # at the metric; with constraints or decisions every step counts
_RATE_SPREAD = 4.0  # between the starts' smallest and largest rate
# With PyTorch's long memory, one large gradient of a constraint would stall all later steps.
_BETAS = (0.8, 0.8)
_MULTIPLIER_RATE = 0.1  # the share of a full update that a constraint's multiplier takes in a step
# In spreads. A root has an infinite slope at a switch that is off, and its sign is worth following.
_INFINITE_SLOPE = 1.0


@dataclass(frozen=True)
class Adam(Solver):
    """torch.optim.Adam on all variables, each step followed by the exact projection.

    The first start is the usual one. In the others the positions and decisions are random, and in
    every second all variables. A problem's resources are updated once a step. A decision has a
    latent value in its relaxed set, which follows the gradient at the nearest member (straight-
    through rounding). The best solution that any start passes through is returned.

    Args:
        starts, steps: the budget is their product, in gradients.
        rate: in wavelengths, or a variable's own unit. It falls to 0 along a cosine, and the
            starts have half to twice this rate, so that one setting suits most objectives.
        seed: with the channel itself, fixes every random choice.
    """

    starts: int = 8
    steps: int = 300
    rate: float = 0.06
    seed: int = 0

    needs_link = False

    def __post_init__(self) -> None:
        require_count("starts", self.starts, most=10_000)
        require_count("steps", self.steps)
        require_count("seed", self.seed, 0)
        require_positive("rate", self.rate)

    def layouts_per_channel(self) -> int:
        return self.starts

    def solve_chunk(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        require_gradient(model, chunk, "adam")
        ceiling = torch.full((len(chunk) * self.starts,), torch.inf, device=chunk.device).double()
        best, course = Population(start_positions(model, self._lanes(chunk)), ceiling), []
        looks_always = model.constrained or model.decisions()
        for step, (x, evaluator) in enumerate(self.iterates(model, chunk, rounds=True)):
            if looks_always or (self.steps - 1 - step) % _STEPS_PER_LOOK == 0:
                best.offer(x, x, evaluator.value(x)[0], best.ceiling)
                if history:
                    course.append(shown_metric(model, chunk, self._winners(best)))
        outcome = settled_outcome(model, chunk, self._winners(best))
        metrics = torch.stack(course, 1) if history else None
        traced = None if metrics is None else History(metrics, 0 * metrics.nan_to_num(0))
        return replace(outcome, iterations=outcome.iterations + self.steps, history=traced)

    def iterates(
        self, model: Model, chunk: Chunk, rounds: bool
    ) -> Iterator[tuple[Positions, Evaluator]]:
        """After each step the variables [B x starts, elements, width], and their evaluator.

        Decisions move in their relaxed sets. If it `rounds`, the model sees the nearest members.
        """
        spread = with_relaxed_sets(self._lanes(chunk))
        number = torch.arange(len(spread), device=chunk.device) % self.starts
        x, domains = self._starts(model, chunk, spread, number), spread.domains
        factors = _RATE_SPREAD ** ((number * 0.618 + 0.5) % 1 - 0.5)[:, None, None]
        # Adam moves these from 0, and so tells each step in units.
        moves = {name: torch.zeros_like(values) for name, values in x.items()}
        optimiser = torch.optim.Adam(moves.values(), self.rate, _BETAS, 1e-30)
        evaluator = Evaluator(model, spread, allows_stand_in=False)
        ones = torch.ones_like(number, dtype=torch.float64)
        tuning = Tuning(smoothing=ones, blend=_MULTIPLIER_RATE * ones)
        seen = rounded(model, x) if rounds else x
        for step in range(self.steps):
            for name, slope in evaluator.gradient(seen, tuning)[1].items():
                steepest = _INFINITE_SLOPE * model.domain_of(name).is_decision
                slope = slope.nan_to_num(0, steepest, -steepest)
                moves[name].zero_().grad = domains[name].along(x[name], slope)
            optimiser.step()
            decay = factors * (1 + math.cos(math.pi * step / self.steps)) / 2
            r = {k: x[k] + decay * domains[k].units(move) * move for k, move in moves.items()}
            r = evaluator.after_step(r)
            x = {name: project_from(x[name], values, domains[name]) for name, values in r.items()}
            seen = rounded(model, x) if rounds else x
            yield seen, evaluator

    def _lanes(self, chunk: Chunk) -> Chunk:
        """With a row for each start."""
        lanes = torch.arange(len(chunk) * self.starts, device=chunk.device)
        return chunk.select(lanes // self.starts)

    def _starts(self, model: Model, chunk: Chunk, spread: Chunk, number: torch.Tensor) -> Positions:
        random, starts = ChannelRandom(chunk.identity, self.seed), {}
        for name, usual in start_positions(model, spread).items():
            domain = spread.domains[name]
            draws = random.uniform(self.starts, *usual.shape[1:]).flatten(0, 1)
            drawn = domain.scattered(2 * draws - 1)
            is_searched = domain.is_position or name in model.decisions()
            is_random = number > 0 if is_searched else number % 2 == 1
            starts[name] = project_from(usual, drawn.where(is_random[:, None, None], usual), domain)
        return starts

    def _winners(self, best: Population) -> Positions:
        return take(best.kept, best.rank.winners(self.starts))
