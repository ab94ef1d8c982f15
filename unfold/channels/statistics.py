"""A summary of how a channel's power is spread over paths and directions."""

from typing import NamedTuple

from torch import Tensor

from unfold.channels.propagation import Propagation, oriented
from unfold.constants import POWER_FLOOR, SPREAD_FLOOR


class PathStatistics(NamedTuple):
    """As one side sees them. Paths count by their share w of the power."""

    power: Tensor  # summed over the paths, [B]
    entropy: Tensor  # -sum w log w, [B]
    spread: Tensor  # the trace of the wavevectors' covariance C, [B]
    anisotropy: Tensor  # (2 C - tr C I) / spread, with eigenvalues in (-1, 1), [B, 2, 2]


def path_statistics(propagation: Propagation, side: str) -> PathStatistics:
    """None of these changes when paths of zero gain are added."""
    core, vectors = propagation.core, propagation.wavevectors[side][..., :2]
    powers = core.real.square() + core.imag.square()
    by_path = powers if propagation.is_diagonal else oriented(powers, side).sum(-1)
    if propagation.is_pooled:  # the first scenario speaks for all
        by_path, vectors = by_path[:, 0], vectors[:, 0]
    power = by_path.sum(1) + POWER_FLOOR
    shares = by_path / power[:, None]
    centred = vectors - shares[:, None] @ vectors
    covariance = (centred.mT * shares[:, None]) @ centred
    trace = covariance[:, 0, 0] + covariance[:, 1, 1]
    spread, traceless = trace + SPREAD_FLOOR, 2 * covariance
    traceless.diagonal(dim1=1, dim2=2).sub_(trace[:, None])
    entropy = -(shares * (shares + POWER_FLOOR).log()).sum(1)
    return PathStatistics(power, entropy, spread, traceless / spread[:, None, None])
