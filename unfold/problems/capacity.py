"""MIMO capacity: the paper's case A."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from unfold.channels.model import Channels
from unfold.channels.propagation import Link, Propagation, opposite
from unfold.constants import EIGENVALUE_FLOOR, TRACE_FLOOR
from unfold.errors import require_choice
from unfold.geometry.layouts import half_wavelength_line
from unfold.model.derivatives import Partials, Resources
from unfold.model.problem import Problem
from unfold.model.shortcuts import Shortcuts
from unfold.problems.gram import diagonal, identity_like, ridge_inverse
from unfold.problems.subset_bounds import capacity_bounds


class _CapacityShortcuts(Shortcuts):
    kernel = "capacity"

    def partials(self, link: Link, resources: Resources) -> Partials:
        return Partials(-_log_det_gradient(link.H, resources["Q"]), {})

    def stand_in(self, link: Link, smoothing: Tensor, blend: Tensor) -> Partials:
        """-H R ((1 - blend) I + blend N S^2 / tr S^2), R = (H^H H + e I)^-1, S = I - e R.

        At blend = 0 and e = N / P this is the gradient at equal powers. S^2 is one fixed-point
        step from there towards water-filling, which spares an eigendecomposition in every step.
        """
        antennas = self.problem.num_tx
        inverse, ridge = ridge_inverse(link.H, smoothing * (antennas / self.problem.power))
        fill = inverse * -ridge[:, None, None]
        diagonal(fill).add_(1)
        powers = fill @ fill
        factor = -blend * antennas / (diagonal(powers).sum(1) + TRACE_FLOOR)
        powers = powers * factor[:, None, None]
        diagonal(powers).add_(blend[:, None] - 1)
        return Partials(link.H @ (inverse @ powers), {})

    def best_metric(self, link: Link) -> Tensor:
        gains = _mode_gains(link.H)
        return (gains * water_fill(gains, self.problem.power)).log1p().sum(1) / math.log(2)

    def subset_bounds(self, H: Tensor, good: Tensor) -> Tensor | None:
        problem, gains = self.problem, _mode_gains(good)
        if len(problem.moving) < 2 or not problem.inherits("metric", "quality", "higher_is_better"):
            return None
        floor = 1 / gains[:, -1].clamp_min(EIGENVALUE_FLOOR)
        level = water_fill(gains, problem.power)[:, -1] + floor
        return capacity_bounds(H, good.shape[1:], level, problem.power)

    def row_covariance(self, resources: Resources) -> Tensor:
        return resources["Q"]

    def subproblem(self, side: str) -> Shortcuts | None:
        return None if side == "rx" else _ReverseCapacity(self.problem)


@dataclass
class Capacity(Problem):
    """Maximise log2 det(I + H Q H^H) over both layouts and Q >= 0 with tr Q <= P.

    The metric is in bit/s/Hz. The resource is `Q`, complex [B, num_tx, num_tx].

    Args:
        fixed: "rx" or "tx", if that side is a centred half-wavelength line and does not move.
    """

    fixed: str | None = field(default=None, kw_only=True)

    metric_name = "capacity (bit/s/Hz)"
    closed_form = True
    training_snr_db = (-15.0, 30.0)
    placement_model = "capacity"
    shortcuts_type = _CapacityShortcuts

    def __post_init__(self) -> None:
        if self.fixed is not None:
            fixed = require_choice("fixed side", self.fixed, ("rx", "tx"))
            vars(self)["moving"] = (opposite(fixed),)
        super().__post_init__()

    @property
    def num_users(self) -> int | None:
        return None if self.fixed else super().num_users

    def propagate(self, channels: Channels) -> Propagation:
        both = super().propagate(channels)
        if self.fixed is None:
            return both
        line = half_wavelength_line(self.count(self.fixed))
        return Propagation.to_fixed(channels, self.moving[0], line, both.extras)

    def objective(self, link: Link, resources: Resources) -> Tensor:
        return -_log_det(link.H, resources["Q"])

    def update_resources(self, link: Link, previous: Resources | None) -> Resources:
        return {"Q": _best_covariance(link.H, self.power)}


class _ReverseCapacity(Shortcuts):
    """The same capacity as log2 det(I + H^H S H), in which the paper moves the transmit side."""

    def partials(self, link: Link, resources: Resources) -> Partials:
        return Partials(-_log_det_gradient(link.H.mH, resources["S"]).mH, {})

    def row_covariance(self, resources: Resources) -> Tensor:
        return resources["S"].mT

    def objective(self, link: Link, resources: Resources) -> Tensor:
        return -_log_det(link.H.mH, resources["S"])

    def update_resources(self, link: Link, previous: Resources | None) -> Resources:
        return {"S": _best_covariance(link.H.mH, self.problem.power)}


def water_fill(gains: Tensor, power: float) -> Tensor:
    """Powers p_i = max(level - 1 / gain_i, 0) [B, n] that sum to `power`, for gains [B, n]."""
    floors = 1 / gains.clamp_min(EIGENVALUE_FLOOR)
    # Measured from the lowest floor, so that a weak channel does not round the power away.
    floors = floors - floors.amin(1, keepdim=True)
    active = torch.arange(1, gains.shape[1] + 1, device=gains.device)
    level = ((power + floors.sort(1).values.cumsum(1)) / active).amin(1, keepdim=True)
    return (level - floors).clamp_min(0)


def _mode_gains(H: Tensor) -> Tensor:
    return torch.linalg.eigvalsh(H.mH @ H if H.shape[1] >= H.shape[2] else H @ H.mH).clamp_min(0)


def _best_covariance(H: Tensor, power: float) -> Tensor:
    gains, modes = torch.linalg.eigh(H.mH @ H)
    return (modes * water_fill(gains, power)[:, None]) @ modes.mH


def _log_det(H: Tensor, covariance: Tensor) -> Tensor:
    received = H @ covariance @ H.mH
    factor = torch.linalg.cholesky_ex(received + identity_like(received)).L
    return 2 * diagonal(factor).log2().sum(1)


def _log_det_gradient(H: Tensor, covariance: Tensor) -> Tensor:
    shaped = H @ covariance
    received = shaped @ H.mH
    solved = torch.linalg.solve_ex(received + identity_like(received), shaped).result
    return solved * (2 / math.log(2))
