"""Latency of mobile edge computing: the paper's case B."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from unfold.channels.model import Channels
from unfold.channels.propagation import Link, Propagation
from unfold.channels.randomness import ChannelRandom
from unfold.channels.statistics import path_statistics
from unfold.constants import POWER_FLOOR, SINGULAR_RIDGE
from unfold.errors import InputError, require_number, require_positive, require_range
from unfold.model.derivatives import Partials, Resources
from unfold.model.problem import Problem
from unfold.model.shortcuts import Shortcuts
from unfold.problems.gram import (
    diagonal,
    identity_like,
    is_nearly_singular,
    ridge_inverse,
    squared_magnitude,
    weighted_inverse_gradient,
)
from unfold.problems.offloading import EXACT_USERS, best_offloading

_FAR_BELOW_RIDGE = 0.02  # as a share of it
_BEYOND_FLOAT32 = 1e-4  # likewise: here a QR in float32 leaves fewer than three digits
# Of the paths' wavevectors, in (rad / wavelength)^2: an rms spread of about 13 degrees.
_NARROW_SPREAD = 2.0


class _LatencyShortcuts(Shortcuts):
    @property
    def kernel(self) -> str | None:
        return "latency" if self.problem.num_tx <= EXACT_USERS else None

    def partials(self, link: Link, resources: Resources) -> Partials:
        factor = _inverse_factor(link.H)
        slopes = self.problem._slopes(link, _noise_gain(factor), resources["offload"])
        inverse = factor @ factor.mH
        return Partials((link.H @ inverse * (-2 * slopes[:, None])) @ inverse, {})

    def stand_in(self, link: Link, smoothing: Tensor, blend: Tensor) -> Partials:
        """The gradient with smoothing / P added to H^H H, which bounds it on singular channels."""
        problem = self.problem
        inverse, _ = ridge_inverse(link.H, smoothing / problem.power)
        noise = diagonal(inverse)
        slopes = problem._slopes(link, noise, problem._decide(link, noise))
        return Partials(weighted_inverse_gradient(link.H, inverse, slopes, blend), {})

    def is_beyond_stand_ins(self, link: Link, propagation: Propagation) -> Tensor:
        """The channels [B] that are so nearly singular that the regularised inverse misleads.

        The regularisation, or ridge, hides an eigenvalue of H^H H that is far below it. One just
        below it counts only if the paths are narrow: there it is usual, and decides the result.
        Among paths from all sides it is too rare to be worth solving again.
        """
        is_below = is_nearly_singular(link.H)
        rows = is_below.nonzero()[:, 0]
        if len(rows) == 0:
            return is_below
        is_narrow = path_statistics(propagation.select(rows), "rx").spread < _NARROW_SPREAD
        is_far_below = is_nearly_singular(link.H[rows], _FAR_BELOW_RIDGE)
        return is_below.index_copy(0, rows, is_far_below | is_narrow)

    def suits_float32(self, link: Link) -> Tensor:
        return ~is_nearly_singular(link.H, _BEYOND_FLOAT32)

    def ridge(self) -> float:
        # Below 0 dB, 1 / P would hide the interference that zero-forcing must still remove.
        return float(min(1 / self.problem.power, self.problem.power))


@dataclass
class Latency(Problem):
    """Minimise the users' total time over the receive layout, the offloading and the CPU split.

    User k of `num_tx` sends at R_k = bandwidth log2(1 + P / [(H^H H)^-1]_kk) (zero-forcing).
    Its task of D_k bits takes D_k / R_k + D_k C_server / f_k if it is offloaded, and otherwise
    D_k C_local / local_hz_k + result_share D_k / R_k. The metric is the sum, in seconds. The
    resources are `offload`, bool [B, users], and `cpu_share`, f_k / server_hz, [B, users].

    Args:
        task_bits, local_hz: uniform ranges, used unless the channels' extras hold these names.
    """

    _: KW_ONLY
    user_spacing: float = 2.0
    bandwidth_hz: float = 100e6
    server_hz: float = 30e9
    local_cycles_per_bit: float = 40.0
    server_cycles_per_bit: float = 40.0
    result_share: float = 0.1
    task_bits: Sequence[float] = (5e6, 20e6)
    local_hz: Sequence[float] = (1e9, 4e9)

    moving = ("rx",)
    metric_name = "latency (s)"
    quality_name = "-ln(latency): +0.1 is about 10% less time"
    higher_is_better = False
    closed_form = True
    placement_model = "mse"
    shortcuts_type = _LatencyShortcuts

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.num_tx > self.num_rx:
            raise InputError(
                f"Zero-forcing cannot separate {self.num_tx} users with {self.num_rx} antennas. "
                f"Set num_rx to {self.num_tx} or more, or lower num_tx."
            )
        for name in ("bandwidth_hz", "server_hz", "local_cycles_per_bit", "server_cycles_per_bit"):
            require_positive(name, getattr(self, name))
        require_number("result_share", self.result_share, 0)
        for name in ("task_bits", "local_hz"):
            require_range(name, getattr(self, name), require_positive)

    def extras(self, channels: Channels) -> dict[str, Tensor]:
        extras = dict(channels.extras)
        for stream, name in enumerate(("task_bits", "local_hz")):
            given = extras.get(name)
            if given is None:
                low, high = getattr(self, name)
                draws = ChannelRandom(channels.gains, stream=stream).uniform(self.num_tx)
                extras[name] = low + (high - low) * draws
            elif given.shape[1:] != (self.num_tx,):
                raise InputError(
                    f"{name} has shape {list(given.shape)}, but num_tx is {self.num_tx}. "
                    "Give it one column per user, or change num_tx."
                )
            elif given.is_complex() or (given <= 0).any():
                raise InputError(f"{name} must be real and above 0 for every user.")
        return extras

    def objective(self, link: Link, resources: Resources) -> Tensor:
        local, upload, load = self.task_terms(link.extras)
        offload = resources["offload"]
        computing = torch.where(offload, load.square() / resources["cpu_share"], local)
        efficiency = self._efficiency(_noise_gain(_inverse_factor(link.H)))
        return (computing + self._sent(upload, offload) / efficiency).sum(1)

    def update_resources(self, link: Link, previous: Resources | None) -> Resources:
        offload = self._decide(link, _noise_gain(_inverse_factor(link.H)))
        # Cauchy-Schwarz: the shares that minimise sum load^2 / share are proportional to load.
        load = self.task_terms(link.extras)[2] * offload
        total = load.sum(1, keepdim=True)
        return {"offload": offload, "cpu_share": load / torch.where(total > 0, total, 1.0)}

    def quality(self, metric: Tensor) -> Tensor:
        """Minus the logarithm, since one near-singular channel would decide a plain mean."""
        return -metric.log()

    def task_terms(self, extras: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """Per user, [B, K]: local seconds, upload seconds at 1 nat/s/Hz, sqrt(server seconds)."""
        bits = extras["task_bits"]
        return (
            bits * self.local_cycles_per_bit / extras["local_hz"],
            bits * (math.log(2) / self.bandwidth_hz),
            (bits * (self.server_cycles_per_bit / self.server_hz)).sqrt(),
        )

    def _efficiency(self, noise: Tensor) -> Tensor:
        return (self.power / noise).log1p()

    def _sent(self, upload: Tensor, offload: Tensor) -> Tensor:
        return torch.where(offload, upload, self.result_share * upload)

    def _decide(self, link: Link, noise: Tensor) -> Tensor:
        local, upload, load = self.task_terms(link.extras)
        change = (1 - self.result_share) * upload / self._efficiency(noise) - local
        return best_offloading(change, load)

    def _slopes(self, link: Link, noise: Tensor, offload: Tensor) -> Tensor:
        """The derivative of the total time in each user's noise gain."""
        sent = self._sent(self.task_terms(link.extras)[1], offload)
        sinr = self.power / noise
        return sent * sinr / ((1 + sinr) * noise * sinr.log1p().square())


def _inverse_factor(H: Tensor) -> Tensor:
    """T with T T^H = (H^H H)^-1, by QR, since forming H^H H would square the condition number."""
    ridge = SINGULAR_RIDGE * (squared_magnitude(H.detach()).sum((1, 2)) + POWER_FLOOR)
    identity = identity_like(H)
    stacked = torch.cat([H, ridge.sqrt()[:, None, None] * identity], 1)
    triangle = torch.linalg.qr(stacked, "reduced" if H.requires_grad else "r").R
    return torch.linalg.solve_triangular(triangle, identity, upper=True)


def _noise_gain(factor: Tensor) -> Tensor:
    return squared_magnitude(factor).sum(2)
