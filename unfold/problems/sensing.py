"""The Cramer-Rao bound of direction finding (Ma, Zhu and Zhang, 2024)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold.channels.propagation import Link
from unfold.constants import TINY
from unfold.errors import InputError
from unfold.model.derivatives import Resources
from unfold.model.problem import Problem


@dataclass
class Sensing(Problem):
    """Minimise the CRB of a direction cosine, -10 log10(8 pi^2 M P s), over the receive layout.

    Where the region is a line, s is the variance of the M positions. Elsewhere it is
    det(cov) / max(var x, var z), for the worse of the two cosines. The metric is in dB, and does
    not depend on the channel. A line of antennas in a plane has no finite bound, and shows as
    more than 200 dB.
    """

    num_rx: int = 8
    num_tx: int = 1
    side: Any = 3.0

    moving = ("rx",)
    metric_name = "CRB (dB)"
    higher_is_better = False
    depends_on_snr = False
    classical_rho = 0.02
    placement_model = "exact"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_finite_bound(self, "rx")

    def objective(self, link: Link, resources: Resources) -> Tensor:
        return crb_db(self, link, "rx")


def require_finite_bound(problem: Problem, side: str) -> None:
    """Two antennas always stand in a line, and one has no aperture."""
    if problem.count(side) < (3 if min(problem.region_of(side).extent) > 0 else 2):
        raise InputError(
            f"A finite CRB needs 3 antennas in a plane, or 2 on a line. Raise num_{side}."
        )


def crb_db(problem: Problem, link: Link, side: str) -> Tensor:
    """The bound [B] of the array on this side."""
    points = link.positions[side]
    spread = angular_spread(points, is_plane=min(problem.region_of(side).extent) > 0)
    scale_db = 10 * math.log10(8 * math.pi**2 * points.shape[1] * problem.power)
    return -10 * spread.clamp_min(TINY).log10() - scale_db


def angular_spread(points: Tensor, is_plane: bool) -> Tensor:
    """The s [B] of `Sensing`, for `points` [B, n, 2]."""
    x, z = (points - points.mean(1, keepdim=True)).unbind(2)
    xx, zz, xz = (x * x).mean(1), (z * z).mean(1), (x * z).mean(1)
    return (xx * zz - xz * xz) / (torch.maximum(xx, zz) + TINY) if is_plane else xx + zz
