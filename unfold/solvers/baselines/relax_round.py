"""Relax the decisions, optimise, and round, `relax_round`."""

from collections import deque
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.backends.engines import BACKENDS
from unfold.channels.chunk import Chunk, Positions, joined, take
from unfold.channels.randomness import ChannelRandom, Stream
from unfold.errors import require_choice, require_count, warn
from unfold.model.model import Model
from unfold.model.scoring import rank_at, start_positions
from unfold.solvers.base import Solver
from unfold.solvers.baselines.adam import Adam
from unfold.solvers.baselines.relaxation import require_gradient, rounded
from unfold.solvers.baselines.trials import (
    Trials,
    Valued,
    require_discrete,
    require_own_decisions,
)
from unfold.solvers.outcome import Outcome
from unfold.tensors import chosen, concatenate

_MOST_NOISE = 0.5  # the standard deviation in the last rounding, in gaps between the options


@dataclass(frozen=True)
class RelaxRound(Solver):
    """Solve with each decision in a continuous set, round it, and optimise the rest again.

    Phases are relaxed to the unit circle, other options to their interval, a subset to
    {0 <= x <= 1, least <= sum x <= most}, and an order to the doubly stochastic matrices. `Adam`
    solves that problem. Each start's result is rounded to the nearest member, and also to the best
    of some randomised roundings. Each of those gets the other variables optimised with the
    decisions held, and the best counts. The user's code is called between the options.

    Args:
        starts, steps, rate: as in `Adam`.
        roundings: for each start, how many roundings with added noise are compared.
        seed: with the channel itself, fixes every random choice.
        backend: for the other variables, as in `Unfolded`.
    """

    starts: int = 8
    steps: int = 300
    rate: float = 0.06
    roundings: int = 32
    seed: int = 0
    backend: str = "auto"

    needs_link = False

    def __post_init__(self) -> None:
        self._adam()  # checks its own settings
        require_count("roundings", self.roundings, 0)
        require_choice("backend", self.backend, BACKENDS)

    def _adam(self) -> Adam:
        return Adam(self.starts, self.steps, self.rate, self.seed)

    def layouts_per_channel(self) -> int:
        return 2 * self.starts

    def solve_chunk(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        require_discrete(model.decisions(), "relax_round")
        require_gradient(model, chunk, "relax_round")
        trials = Trials(model, chunk, model.decisions(), self.backend)
        owners = trials.channels.repeat_interleave(self.starts)
        relaxed = deque(self._adam().iterates(model, chunk, rounds=False), maxlen=1)[0][0]
        lanes, nearest = chunk.select(owners), rounded(model, relaxed)
        _warn_of_undefined(model, lanes, relaxed, nearest)
        candidates = concatenate([nearest, self._randomised(model, chunk, lanes, relaxed)])
        owners = owners.repeat(2)
        rows = _distinct(owners, candidates, [*model.decisions(), *model.positional()])
        start = Valued.worst(start_positions(model, chunk))
        outcome = trials.outcome(trials.best(owners[rows], take(candidates, rows), start))
        return replace(outcome, iterations=outcome.iterations + self.steps)

    def solve_layouts_only(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        require_own_decisions(model, "relax_round")
        return self.solve_chunk(model, chunk, history)

    def _randomised(
        self, model: Model, chunk: Chunk, lanes: Chunk, relaxed: Positions
    ) -> Positions:
        """Each start's best rounding under growing noise, valued with the rest as it is."""
        random, best = (
            ChannelRandom(chunk.identity, self.seed, Stream.ROUNDINGS),
            rounded(model, relaxed),
        )
        record = rank_at(model, lanes.at(best).args)
        for number in range(1, self.roundings + 1):
            noisy = dict(relaxed)
            for name in model.decisions():
                noise = random.normal(self.starts, *relaxed[name].shape[1:]).flatten(0, 1)
                size = _MOST_NOISE * number / self.roundings * model.domain_of(name).gap
                noisy[name] = relaxed[name] + size * noise
            tried = rounded(model, noisy)
            rank = rank_at(model, lanes.at(tried).args)
            wins = rank.beats(record)
            best = {name: chosen(wins, x, best[name]) for name, x in tried.items()}
            record = rank.where(wins, record)
        return best


def _distinct(owners: Tensor, values: Positions, names: list[str]) -> Tensor:
    """The rows that differ from all earlier ones of their channel in these variables."""
    keys = torch.column_stack([owners, joined({name: values[name] for name in names})])
    kinds, rows = keys.unique(dim=0, return_inverse=True)[1], torch.arange(len(keys)).to(owners)
    return rows[rows.scatter_reduce(0, kinds, rows, "amin", include_self=False)[kinds] == rows]


def _warn_of_undefined(model: Model, lanes: Chunk, relaxed: Positions, nearest: Positions) -> None:
    between, at_members = (rank_at(model, lanes.at(x).args).violation for x in (relaxed, nearest))
    if (between.isinf() & at_members.isfinite()).any():
        warn(
            f"{model.name} is NaN or infinite between the options of its decisions, so relax_round "
            "has rounded some starts that it could not optimise. Compare with greedy or pso."
        )
