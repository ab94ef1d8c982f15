"""The base of a user's own solver."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from unfold.channels.propagation import Link, Positions, Propagation
from unfold.model.problem import Problem
from unfold.solvers.base import Solver
from unfold.solvers.scoring import Outcome, settled_outcome, start_positions


class LayoutSolver(Solver):
    """A solver that only chooses positions. Resources, scores and feasibility are added to them."""

    @abstractmethod
    def place(
        self, problem: Problem, link_at: Callable[[Positions], Link], start: Positions
    ) -> Positions:
        """{side: [B, antennas, 2]} in wavelengths, for a chunk of B channels.

        `start` is feasible and of that shape. `link_at(positions)` gives the channels there.
        """

    def solve_chunk(self, problem: Any, propagation: Propagation, history: bool) -> Outcome:
        start = start_positions(problem, propagation)
        chosen = self.place(problem, lambda positions: propagation.at(positions).link, start)
        positions = problem.checked_positions(chosen, len(propagation), propagation.core.device)
        return settled_outcome(problem, propagation, {s: x.clone() for s, x in positions.items()})
