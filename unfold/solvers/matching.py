"""Which antenna goes to which place, when one layout is to be reached from another."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfold.channels.model import as_tensor
from unfold.errors import InputError
from unfold.geometry.region import distances


class Matching(NamedTuple):
    """What `match_antennas` gives, with the layouts' leading axes."""

    positions: Tensor  # [..., antennas, d]: the new places, in the order of the earlier antennas
    order: Tensor  # [..., antennas]: antenna m goes to the place with this index, counted from 0
    longest: Tensor  # [...]: the longest move


def match_antennas(before: Any, after: Any) -> Matching:
    """The permutation p that minimises max_m |after[p(m)] - before[m]|, exactly.

    If all antennas move at once and at one speed, that takes the least time. Among such
    permutations it has the least sum of squared moves. Whether antennas pass too near each other on
    their way is not looked at.

    `before` and `after` are layouts [..., antennas, d] in one unit. Their leading axes broadcast.
    """
    old, new = as_tensor("before", before), as_tensor("after", after)
    shapes = f"{list(old.shape)} and {list(new.shape)}"
    try:
        leading = torch.broadcast_shapes(old.shape[:-2], new.shape[:-2])
    except RuntimeError:
        raise InputError(f"before and after have shapes {shapes}. Give as many of each.") from None
    is_real = not (old.is_complex() or new.is_complex())
    if (
        not is_real
        or old.ndim < 2
        or old.shape[-2:] != new.shape[-2:]
        or not old.numel() * new.numel()
    ):
        raise InputError(f"before and after must be real layouts [..., antennas, d], not {shapes}.")
    old, new = (x.expand(*leading, -1, -1).reshape(-1, *x.shape[-2:]) for x in (old.to(new), new))
    order = np.array([_bottleneck(each) for each in distances(old, new).numpy(force=True)])
    places = torch.from_numpy(order).to(new.device)
    positions = new.gather(1, places[:, :, None].expand_as(new))
    longest = (positions - old).norm(dim=2).amax(1)
    return Matching(*(x.reshape(leading + x.shape[1:]) for x in (positions, places, longest)))


def _bottleneck(moves: NDArray[np.float64]) -> NDArray[np.int64]:
    """Bisects for the least of the `moves` [n, n] with which no longer one is needed."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    limits = np.unique(moves)
    low, high = 0, len(limits) - 1
    while low < high:
        middle = (low + high) // 2
        is_too_long = moves > limits[middle]
        if is_too_long[linear_sum_assignment(is_too_long)].any():
            low = middle + 1
        else:
            high = middle
    return linear_sum_assignment(np.where(moves > limits[low], np.inf, moves**2))[1]
