"""Precoders that follow the channel.

A precoder that is itself a variable fits the old positions only, so every move of an antenna looks
like a loss. Let the variable say what the users are to receive, and derive the precoder from H.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from unfold.blocks.taps import tappable
from unfold.constants import TINY
from unfold.problems.gram import identity_like, squared_magnitude
from unfold.sets.ball import Ball


def following_beams(streams: int) -> Ball:
    """The set of the X [streams, streams] of `beams`. It starts at the identity."""
    return Ball((streams, streams), math.sqrt(streams), torch.eye(streams, dtype=torch.complex128))


@tappable
def beams(H: Tensor, X: Tensor, power: float | Tensor) -> Tensor:
    """W = H^H (H H^H + K / power I)^-1 X at the total `power`, complex [B, N, streams].

    The K rows of `H` [B, K, N] then receive about `X` [B, K, streams]. The identity gives
    regularised zero-forcing, and every useful precoder has some X.
    """
    gram = H @ H.mH
    directions = torch.linalg.solve_ex(gram + H.shape[1] / power * identity_like(gram), X).result
    return with_power(H.mH @ directions, power)


def with_power(W: Tensor, power: float | Tensor) -> Tensor:
    """`W` [B, N, streams], scaled so that |W|_F^2 = `power`."""
    return W * (power / (squared_magnitude(W).sum((1, 2), keepdim=True) + TINY)).sqrt()


def with_array_powers(W: Tensor, sizes: Sequence[int], powers: float | Tensor) -> Tensor:
    """`W` [B, N, streams], with each array's rows scaled to its own power.

    The arrays have `sizes` rows in turn. `powers` is one for all, or [B, arrays].
    """
    parts = W.split(list(sizes), 1)
    each: Sequence[float | Tensor] = (
        powers[:, :, None, None].unbind(1) if isinstance(powers, Tensor) else [powers] * len(parts)
    )
    return torch.cat([with_power(*pair) for pair in zip(parts, each, strict=True)], 1)
