"""Which of a layout's scenarios a solver looks at, where it cannot afford them all.

The scenarios stand in a row: the subcarriers of the first draw, then the second's, and so on.
Evenly spaced picks would often hit the same subcarrier of each draw, and miss the rest of the band.
"""

import math

import torch
from torch import Tensor

from unfold.model.pool import Pool

_GOLDEN_SHARE = (math.sqrt(5) - 1) / 2


def picked_scenarios(count: int, subcarriers: int, pool: Pool, most: int) -> Tensor:
    """The places of at most `most` of `count` scenarios, in the order that a solver sees."""
    if pool.quantile is not None and pool.members <= most:
        most -= most % pool.members  # so that each member is judged by the mean of its scenarios
    if count > most:
        return even_picks(count, subcarriers, most)
    return _rotated(count, subcarriers)


def even_picks(total: int, subcarriers: int, count: int) -> Tensor:
    """The places [count] of fewer scenarios that cover both the draws and the band evenly."""
    turn = torch.arange(count, device="cpu")
    # Successive picks step through the band by about its golden section, and so lie far apart.
    used = min(subcarriers, count)
    step = next(x for x in range(round(_GOLDEN_SHARE * used), 2 * used) if math.gcd(x, used) == 1)
    subcarrier = (2 * (turn * step % used) + 1) * subcarriers // (2 * used)
    draw = turn * (total // subcarriers) // count
    return draw * subcarriers + subcarrier


def _rotated(total: int, subcarriers: int) -> Tensor:
    """All places, but each draw but the first begins at a random subcarrier.

    The row placer looks at evenly spaced scenarios, and in this order they see the whole
    band. The order is the same in every call.
    """
    generator, draws = torch.Generator().manual_seed(0), total // subcarriers
    first = torch.randint(subcarriers, (draws, 1), generator=generator, device="cpu")
    first[0] = 0
    subcarrier = (first + torch.arange(subcarriers, device="cpu")) % subcarriers
    return (torch.arange(draws, device="cpu")[:, None] * subcarriers + subcarrier).flatten()
