"""Random numbers that belong to a channel, wherever it stands in a batch."""

import math
from enum import IntEnum

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfold.constants import TINY

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)


class Stream(IntEnum):
    """Keeps apart the random numbers that parts of the solvers draw with one seed."""

    FREE_STARTS = 3
    TRIES = 4
    SCANS = 5
    ROUNDINGS = 6
    PILOTS = 13
    FRESH_PILOTS = 14
    PHASE_ERRORS = 15
    POSITION_ERRORS = 16


class ChannelRandom:
    """One generator per channel, keyed by a hash of `seed` and its `gains` [B, ...].

    A channel thus keeps its numbers in any batch, in any order and with any zero padding.
    """

    def __init__(self, gains: Tensor, seed: int = 0, stream: int = 0) -> None:
        # Single precision hides last-digit differences between machines; adding 0 removes -0.
        values = gains.numpy(force=True).reshape(len(gains), -1)
        bits = (np.ascontiguousarray(values, np.complex64) + 0).view(np.uint64)
        self.keys = _mix(bits).sum(1, keepdims=True) + _mix(np.array([seed % 2**64], np.uint64))
        self._drawn, self._device = int(stream) << 32, gains.device

    def uniform(self, *shape: int) -> Tensor:
        """The next numbers [B, *shape], uniform on [0, 1)."""
        first, self._drawn = self._drawn + 1, self._drawn + math.prod(shape)
        counter = np.arange(first, self._drawn + 1, dtype=np.uint64)
        bits = _mix(self.keys + counter * _GOLDEN_GAMMA) >> np.uint64(11)
        return torch.from_numpy(bits.view(np.int64).reshape(-1, *shape) / 2.0**53).to(self._device)

    def normal(self, *shape: int) -> Tensor:
        """The next numbers [B, *shape], standard normal."""
        return torch.special.ndtri(self.uniform(*shape).clamp_min(2.0**-54))


def _mix(state: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014). It maps 0 to 0."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = state ^ state >> np.uint64(shift)
        state *= np.uint64(factor)
    return state ^ state >> np.uint64(31)


def gumbel(uniform: Tensor) -> Tensor:
    """Standard Gumbel noise, -log(-log u), from numbers u that are uniform on [0, 1)."""
    return -(-uniform.clamp_min(TINY).log()).log()
