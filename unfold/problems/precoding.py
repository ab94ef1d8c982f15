"""Regularised zero-forcing precoding: the paper's case C."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from unfold.channels.propagation import Link
from unfold.constants import NORM_FLOOR
from unfold.errors import require_positive
from unfold.model.derivatives import Partials, Resources
from unfold.model.problem import Problem
from unfold.model.shortcuts import Shortcuts
from unfold.problems.gram import (
    diagonal,
    identity_like,
    ridge_inverse,
    squared_magnitude,
    weighted_inverse_gradient,
)


class _PrecodingShortcuts(Shortcuts):
    def stand_in(self, link: Link, smoothing: Tensor, blend: Tensor) -> Partials:
        """The gradient of log tr (H H^H + smoothing alpha I)^-1, the objective at its best W.

        `blend` moves it towards the gradient of the users' summed log errors.
        """
        by_antenna = link.H.mT
        inverse, _ = ridge_inverse(by_antenna, smoothing * self.ridge())
        weights = smoothing.new_ones(len(smoothing), self.problem.num_rx)
        return Partials(weighted_inverse_gradient(by_antenna, inverse, weights, blend).mT, {})

    def ridge(self) -> float:
        return float(self.problem.regularisation)

    def subproblem(self, side: str) -> Shortcuts:
        return _BestPrecoder(self.problem)


@dataclass
class Precoding(Problem):
    """Minimise |I - H W|_F^2 + alpha |W|_F^2 over the transmit layout and W.

    The `num_rx` users have one fixed antenna each. The resources are `W`, complex
    [B, num_tx, num_rx], and `power_scale` [B], the factor that brings W to total power P. The
    metric is the sum rate of the scaled W, in bit/s/Hz.

    Args:
        alpha: the regularisation; by default users / P.
    """

    alpha: float | None = field(default=None, kw_only=True)

    moving = ("tx",)
    metric_name = "sum rate (bit/s/Hz)"
    closed_form = True
    placement_model = "mse"
    shortcuts_type = _PrecodingShortcuts

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha is not None:
            require_positive("alpha", self.alpha)

    @property
    def regularisation(self) -> float:
        """The alpha in force."""
        return self.num_rx / self.power if self.alpha is None else self.alpha

    def objective(self, link: Link, resources: Resources) -> Tensor:
        W = resources["W"]
        return _energy(link.H @ W - identity_like(W)) + self.regularisation * _energy(W)

    def update_resources(self, link: Link, previous: Resources | None) -> Resources:
        gram = _regularised_gram(link.H, self.regularisation)
        return self.with_power_scale(torch.linalg.solve_ex(gram, link.H).result.mH.resolve_conj())

    def with_power_scale(self, W: Tensor) -> Resources:
        """The resources that belong to a precoder W."""
        return {"W": W, "power_scale": (self.power / (_energy(W) + NORM_FLOOR)).sqrt()}

    def metric(self, link: Link, resources: Resources) -> Tensor:
        received = squared_magnitude(link.H @ resources["W"])
        received = received * resources["power_scale"].square()[:, None, None]
        interference = (received * (1 - identity_like(received))).sum(2)
        sinr = received.diagonal(dim1=1, dim2=2) / (interference + 1)
        return sinr.log1p().sum(1) / math.log(2)


class _BestPrecoder(Shortcuts):
    """The objective at its best W, alpha tr (H H^H + alpha I)^-1.

    A W that is held fixed pins each antenna's phase, and the iteration then stops early.
    """

    def objective(self, link: Link, resources: Resources) -> Tensor:
        return self.problem.regularisation * diagonal(self._inverse(link.H)).sum(1)

    def update_resources(self, link: Link, previous: Resources | None) -> Resources:
        return {}

    def partials(self, link: Link, resources: Resources) -> Partials:
        inverse = self._inverse(link.H)
        return Partials(inverse @ (inverse @ link.H) * (-2 * self.problem.regularisation), {})

    def _inverse(self, H: Tensor) -> Tensor:
        return torch.linalg.inv_ex(_regularised_gram(H, self.problem.regularisation)).inverse


def _regularised_gram(H: Tensor, alpha: float) -> Tensor:
    gram = H @ H.mH
    return gram + alpha * identity_like(gram)


def _energy(matrix: Tensor) -> Tensor:
    parts = torch.view_as_real(matrix.resolve_conj())  # one pass over contiguous memory
    return torch.linalg.vector_norm(parts, dim=(1, 2, 3)).square()
