"""What the iterative baselines share: r stays feasible, so it needs no separate z."""

from torch import Tensor

from unfold.problems.base import Problem
from unfold.solvers.penalty.iteration import Iterate


class FeasibleRule:
    """A step rule without its `move`, which must leave the verdict in `memory["settled"]`."""

    def __init__(self, problem: Problem, tolerance: float, max_iterations: int) -> None:
        self.problem, self.panel = problem, problem.panel
        self.tolerance, self.max_iterations = tolerance, max_iterations

    def project(self, z: Tensor, r: Tensor) -> Tensor:
        return r

    def has_finished(self, iterate: Iterate, iteration: int) -> Tensor:
        return iterate.memory["settled"]

    def final_layout(self, z: Tensor, r: Tensor) -> Tensor:
        return r
