"""Projected gradient descent on one part at a time, with Armijo steps (the paper's P1-a)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.channels.chunk import ForwardPass, take
from unfold.model.derivatives import Resources
from unfold.solvers.penalty.antenna import Part, parts_of
from unfold.solvers.penalty.constraints import Subproblem

_SUFFICIENT_DECREASE = 0.1
_MAX_TRIALS = 60
# In units for each element. In wavelengths it is a quarter of the field's shortest period.
_LONGEST_MOVE = 0.25


@dataclass(eq=False)
class Descent:
    """Descends on f(r, X) + rho |r - z|^2 in one variable, with the others, X and z fixed.

    Each trial is made only for the channels that are still searching. `forward` and `step_sizes`
    [B, parts] are updated in place; the step sizes carry over to the next outer iteration, where
    they usually pass at once. `rho` is 0 for a variable without a spacing.
    """

    model: Subproblem
    forward: ForwardPass
    resources: Resources
    name: str
    z: Tensor
    step_sizes: Tensor
    rho: float
    tolerance: float

    def run(self, value: Tensor, objective: Tensor) -> None:
        """Visit every part. The penalised `value` and the `objective`, [B], follow in place."""
        parts = parts_of(self.model, self.forward, self.resources, self.name)
        for index, part in enumerate(parts):
            rows = moved = part.all_rows
            gradient, sizes = torch.empty_like(part.of(self.z, rows)), self.step_sizes[:, index]
            for _ in range(_MAX_TRIALS):
                if len(moved):
                    offset = part.of(part.layouts, moved) - part.of(self.z, moved)
                    gradient[moved] = part.gradient(moved) + 2 * self.rho * offset
                rows, moved = self._try_step(part, sizes, rows, gradient[rows], value, objective)
                if len(rows) == 0:
                    break

    def _try_step(
        self,
        part: Part,
        sizes: Tensor,
        rows: Tensor,
        gradient: Tensor,
        value: Tensor,
        objective: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Returns the channels that go on, and those among them that need a new gradient."""
        point, anchor = part.of(part.layouts, rows), part.of(self.z, rows)
        units, elements = torch.ones_like(point[0]), point.shape[1] // self.z.shape[2]
        if not self.rho:
            units = part.domain.units(self.z).expand(elements, self.z.shape[2]).flatten()
        longest = _LONGEST_MOVE * math.sqrt(elements) / (gradient * units).norm(dim=1)
        size = sizes[rows].clamp_max(longest)
        trial = part.confined(rows, point - size[:, None] * gradient * units.square())
        args = part.tried(rows, trial)
        new_objective = self.model.objective(args, take(self.resources, rows))
        added_penalty = self.rho * ((trial - anchor).square() - (point - anchor).square()).sum(1)
        decrease = objective[rows] - new_objective - added_penalty
        predicted = (gradient * (point - trial)).sum(1)
        accepted = decrease >= _SUFFICIENT_DECREASE * predicted
        # The minimum of the parabola through this trial suggests the next step size.
        factor = (0.5 * predicted / (predicted - decrease).clamp_min(0)).nan_to_num(1).clamp(0.1, 2)
        factor = torch.where(accepted, factor, factor.clamp_max(0.6))
        sizes[rows] = (size * factor).clamp_max(largest_step(self.rho))
        threshold = self.tolerance * value[rows].abs()
        going_on = torch.where(accepted, decrease > threshold, predicted > 1e-3 * threshold)
        taken = accepted.nonzero()[:, 0]
        won = rows[taken]
        value[won] -= decrease[taken]
        objective[won] = new_objective[taken]
        part.take(won, args, taken)
        return rows[going_on], rows[going_on & accepted]


def largest_step(rho: float) -> float:
    """The step that would take r to z if the objective were flat."""
    return 0.5 / rho if rho else 1e6
