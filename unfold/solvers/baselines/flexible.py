"""Flexible precoding, `flexible` (Yang et al., arXiv:2402.18847)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold.channels.propagation import response
from unfold.errors import NotApplicableError, require_count
from unfold.geometry.layouts import half_wavelength_line
from unfold.geometry.panel import Panel
from unfold.geometry.projection import project_point
from unfold.geometry.region import clearance
from unfold.model.model import Model
from unfold.problems.gram import diagonal, identity_like, squared_magnitude
from unfold.problems.precoding import Precoding
from unfold.solvers.base import Solver
from unfold.solvers.baselines.feasible_rule import rectangle
from unfold.solvers.outcome import Outcome, settled_outcome

_LONGEST_MOVE = 0.25  # wavelengths
_MOST_POINTS = 2**14


@dataclass(frozen=True)
class Flexible(Solver):
    """Off-grid regularised orthogonal matching pursuit, for precoding alone.

    Antennas are added one at a time, at the half-wavelength grid point whose channel h has the
    largest |h^H (I - H W)|_1, and refined by damped Gauss-Newton steps.

    Args:
        refinements: the steps for each antenna.
    """

    refinements: int = 12

    def __post_init__(self) -> None:
        require_count("refinements", self.refinements, 0)

    def layouts_per_channel(self) -> int:
        return 16

    def solve_chunk(self, model: Model, chunk: Any, history: bool) -> Outcome:
        if not isinstance(model.task, Precoding) or chunk.is_pooled or model.constrained:
            raise NotApplicableError(
                "flexible is a method for precoding on one channel matrix. Use problem=precoding."
            )
        if chunk.wavevectors["tx"].shape[-1] > 2:
            raise NotApplicableError("flexible is defined for plane waves only.")
        pursuit = _Pursuit(model, chunk)
        for _ in range(model.task.num_tx):
            pursuit.add(pursuit.refined(pursuit.best_grid_point(), self.refinements))
        return settled_outcome(model, chunk, {"tx": pursuit.placed})


def _grid(panel: Panel, needed: int) -> Tensor:
    pitch = max(0.5, panel.min_distance)
    counts = [math.floor(extent / pitch + 1e-12) + 1 for extent in (panel.width, panel.height)]
    if not needed <= math.prod(counts) <= _MOST_POINTS:
        raise NotApplicableError(
            f"flexible needs a grid of {needed} to {_MOST_POINTS} points, and this panel holds "
            f"{math.prod(counts)}. Change the side."
        )
    axes = [2 * pitch * half_wavelength_line(n)[:, 0] for n in counts]
    return torch.cartesian_prod(*axes)


class _Pursuit:
    """The antennas placed so far, their H H^H + alpha I, and the grid points still free."""

    def __init__(self, model: Model, chunk: Any) -> None:
        self.model, self.alpha = model, model.task.regularisation
        self.panel = rectangle(model, "tx", "flexible")
        self.wavevectors, self.mixing = chunk.wavevectors["tx"], chunk.core.mT
        self.grid = _grid(self.panel, model.task.num_tx).to(self.wavevectors.device)
        everywhere = self.grid.expand(len(chunk), -1, -1)
        self.dictionary = response(self.wavevectors, everywhere) @ self.mixing
        self.free = torch.ones_like(everywhere[:, :, 0], dtype=torch.bool)
        self.placed = everywhere[:, :0]
        self.gram = self.alpha * identity_like(self.mixing).repeat(len(chunk), 1, 1)

    def best_grid_point(self) -> Tensor:
        # The residual I - H W is alpha times the inverse of `gram`.
        correlation = (self.dictionary.conj() @ torch.linalg.inv_ex(self.gram).inverse).abs().sum(2)
        return self.grid[correlation.nan_to_num(0).where(self.free, -1).argmax(1)]

    def add(self, point: Tensor) -> None:
        column = self._channel(point)[0]
        self.gram, self.free = self.gram + column @ column.mH, self._left_free(point)
        self.placed = torch.cat([self.placed, point[:, None]], 1)

    def refined(self, point: Tensor, steps: int) -> Tensor:
        """A step counts if the objective falls and enough grid points remain for the others."""
        damping = torch.full_like(point[:, 0], 0.1)
        missing = self.model.task.num_tx - self.placed.shape[1] - 1
        for _ in range(steps):
            column, jacobian = self._channel(point)
            inverse = self._inverse(column)
            weights = inverse @ column  # the antenna's row of W, conjugated
            power = squared_magnitude(weights).sum(1, keepdim=True)
            normal = (jacobian.mH @ inverse @ jacobian).real * power
            diagonal(normal).add_((damping * diagonal(normal).mean(1))[:, None])
            move = torch.linalg.solve_ex(normal, (jacobian.mH @ inverse @ weights).real).result
            move = move[:, :, 0].nan_to_num(0, 0, 0).renorm(2, 0, _LONGEST_MOVE)
            trial = self._nearest_free(point + move)
            falls = diagonal(self._inverse(self._channel(trial)[0]) - inverse).sum(1) < 0
            accepted = falls & (self._left_free(trial).sum(1) >= missing)
            point = trial.where(accepted[:, None], point)
            damping = damping * torch.where(accepted, 0.3, 5.0)
        return point

    def _nearest_free(self, target: Tensor) -> Tensor:
        if self.placed.shape[1] == 0:
            return self.panel.clip(target)
        return project_point(target, self.placed, self.panel.min_distance, self.panel)

    def _channel(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The column [B, K, 1] of H, and its derivative [B, K, 2] in the position."""
        by_path = self.mixing.mT * response(self.wavevectors, point[:, None])
        return by_path.sum(2, keepdim=True), by_path @ (1j * self.wavevectors)

    def _inverse(self, column: Tensor) -> Tensor:
        return torch.linalg.inv_ex(self.gram + column @ column.mH).inverse

    def _left_free(self, point: Tensor) -> Tensor:
        distances = (self.grid - point[:, None]).square().sum(2)
        return self.free & (distances >= clearance(self.panel.min_distance))
