"""The base of a user's own solver."""

from abc import abstractmethod
from collections.abc import Callable
from copy import copy
from typing import Any

from unfold.channels.chunk import Positions
from unfold.channels.propagation import Link
from unfold.model.model import Model
from unfold.model.problem import Problem
from unfold.model.scoring import start_positions
from unfold.solvers.base import Solver
from unfold.solvers.outcome import Outcome, settled_outcome

_SCORING = "objective", "metric", "quality", "constraints"


class LayoutSolver(Solver):
    """A solver that only chooses positions. Resources, scores and feasibility are added to them."""

    @abstractmethod
    def place(
        self, problem: Problem, link_at: Callable[[Positions], Link], start: Positions
    ) -> Positions:
        """{side: [B, antennas, 2]} in wavelengths, for a chunk of B channels.

        `start` is feasible and of that shape. `link_at(positions)` gives the channels there.
        """

    def solve_chunk(self, model: Model, chunk: Any, history: bool) -> Outcome:
        problem, start = _as_problem(model), start_positions(model, chunk)
        chosen = self.place(problem, lambda positions: chunk.at(positions).link, start)
        positions = problem.checked_positions(chosen, len(chunk), chunk.device)
        return settled_outcome(model, chunk, {side: x.clone() for side, x in positions.items()})


def _as_problem(model: Model) -> Any:
    """The user's problem, but with the model's held sides and its pooling of scenarios."""
    if model.single is not model:
        return _PooledProblem(model)
    if model.reaches() == model.task.reaches():
        return model.task
    held = copy(model.task)
    held.reaches = model.reaches
    return held


class _PooledProblem:
    """Its functions take links [B, S, ...], and its metric is the pooled quality."""

    higher_is_better = True

    def __init__(self, model: Model) -> None:
        self._problem, self.update_resources = model.task, model.resources.update
        self.best_resources = lambda link, previous=None: model.resources.best(link, previous)
        for name in (*_SCORING, "best_metric", "partials", "reaches"):
            setattr(self, name, getattr(model, name))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)
