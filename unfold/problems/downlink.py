"""What the multi-user downlinks share. H's rows are the users, and W's columns their beams."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold.constants import TINY
from unfold.errors import InputError, require_number
from unfold.model.problem import Problem
from unfold.problems.gram import identity_like, squared_magnitude


@dataclass
class Downlink(Problem):
    """`num_tx` antennas move, and serve `num_rx` users that have one fixed antenna each."""

    num_rx: int = 4
    side: Any = 3.0

    moving = ("tx",)

    def per_user(self, name: str, given: Any, low: float, high: float) -> list[float]:
        """A number for each user, from one for all or from a list."""
        values = given.tolist() if hasattr(given, "tolist") else given
        values = values if isinstance(values, list | tuple) else [values] * self.num_rx
        if len(values) != self.num_rx:
            raise InputError(
                f"{name} has {len(values)} values for {self.num_rx} users. "
                "Give one for each user, or change num_rx."
            )
        return [require_number(name, value, low, high) for value in values]


def mmse_beams(H: Tensor, uplink_power: Tensor) -> Tensor:
    """(I + H^H diag(p) H)^-1 H^H, [B, antennas, users]. Every optimal precoder has this form."""
    weighted = (H @ H.mH) * uplink_power[:, None]
    return torch.linalg.solve_ex(weighted + identity_like(weighted), H).result.mH


def unit_columns(beams: Tensor) -> Tensor:
    """Each beam at power 1. One of no power stays 0."""
    return beams * (squared_magnitude(beams).sum(1, keepdim=True) + TINY).rsqrt()


def couplings(H: Tensor, W: Tensor) -> tuple[Tensor, Tensor]:
    """|h_k w_k|^2 [B, K], and |h_k w_j|^2 [B, K, K] with 0 on its diagonal."""
    received = squared_magnitude(H @ W)
    return received.diagonal(dim1=1, dim2=2), received * (1 - identity_like(received))


def sinr(H: Tensor, W: Tensor) -> Tensor:
    """Each user's |h_k w_k|^2 / (sum over j != k of |h_k w_j|^2 + 1), [B, K]."""
    signal, leakage = couplings(H, W)
    return signal / (leakage.sum(2) + 1)


def uplink_sinr(H: Tensor, uplink_power: Tensor) -> Tensor:
    """[B, K] in the dual uplink, where users send with these powers to MMSE receivers."""
    signal, leakage = couplings(H, unit_columns(mmse_beams(H, uplink_power)))
    return uplink_power * signal / ((leakage * uplink_power[:, :, None]).sum(1) + 1)


def scaled_to(values: Tensor, total: float) -> Tensor:
    """Rows [B, K] that sum to `total`."""
    return values * (total / (values.sum(1, keepdim=True) + TINY))
