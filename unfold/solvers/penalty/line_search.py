"""Projected gradient descent on one antenna at a time, with Armijo steps (the paper's P1-a)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.channels.propagation import Placement, oriented, response, take
from unfold.problems.base import Problem
from unfold.problems.derivatives import Resources
from unfold.solvers.penalty.antenna import Antenna

_SUFFICIENT_DECREASE = 0.1
_MAX_TRIALS = 60
_LONGEST_MOVE = 0.25  # wavelengths: a quarter of the field's shortest period


@dataclass(eq=False)
class SideDescent:
    """Descends on f(r, X) + rho |r - z|^2 in one side's antennas, with X and z fixed.

    Each trial recomputes one row of H, and only for the channels that are still searching.
    `placement` and `step_sizes` [B, antennas] are updated in place; the step sizes carry over to
    the next outer iteration, where they usually pass at once.
    """

    problem: Problem
    placement: Placement
    resources: Resources
    side: str
    z: Tensor
    step_sizes: Tensor
    rho: float
    tolerance: float

    def run(self, value: Tensor, objective: Tensor) -> None:
        """Visit every antenna. The penalised `value` and the `objective`, [B], follow in place."""
        for index in range(self.z.shape[1]):
            antenna = Antenna(self.problem, self.placement, self.resources, self.side, index)
            rows = antenna.all_rows
            gradient = torch.empty_like(self.z[:, 0])
            moved = rows
            for _ in range(_MAX_TRIALS):
                if len(moved):
                    offset = antenna.layouts[moved, index] - self.z[moved, index]
                    gradient[moved] = antenna.gradient(moved) + 2 * self.rho * offset
                rows, moved = self._try_step(antenna, rows, gradient[rows], value, objective)
                if len(rows) == 0:
                    break

    def _try_step(
        self, moving: Antenna, rows: Tensor, gradient: Tensor, value: Tensor, objective: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Returns the channels that go on, and those among them that need a new gradient."""
        link, resources = moving.link.select(rows), take(self.resources, rows)
        (mixing, wavevectors), antenna = moving.factors(rows), moving.index
        point, anchor = link.positions[self.side][:, antenna].clone(), self.z[rows, antenna]
        size = self.step_sizes[rows, antenna].clamp_max(_LONGEST_MOVE / gradient.norm(dim=1))
        trial = moving.region.select(rows).confine((point - size[:, None] * gradient)[:, None])[
            :, 0
        ]
        responses = response(wavevectors, trial[:, None])
        row = responses @ mixing
        oriented(link.H, self.side).narrow(-2, antenna, 1).copy_(row)
        link.positions[self.side][:, antenna] = trial

        new_objective = self.problem.objective(link, resources)
        added_penalty = self.rho * ((trial - anchor).square() - (point - anchor).square()).sum(1)
        decrease = objective[rows] - new_objective - added_penalty
        predicted = (gradient * (point - trial)).sum(1)
        accepted = decrease >= _SUFFICIENT_DECREASE * predicted
        # The minimum of the parabola through this trial suggests the next step size.
        factor = (0.5 * predicted / (predicted - decrease).clamp_min(0)).nan_to_num(1).clamp(0.1, 2)
        factor = torch.where(accepted, factor, factor.clamp_max(0.6))
        self.step_sizes[rows, antenna] = (size * factor).clamp_max(0.5 / self.rho)

        threshold = self.tolerance * value[rows].abs()
        going_on = torch.where(accepted, decrease > threshold, predicted > 1e-3 * threshold)
        taken = accepted.nonzero()[:, 0]
        won = rows[taken]
        value[won] -= decrease[taken]
        objective[won] = new_objective[taken]
        moving.store(won, trial[taken], responses[taken], row[taken])
        return rows[going_on], rows[going_on & accepted]
