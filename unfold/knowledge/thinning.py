"""Which of a layout's matrices a solver looks at, where it cannot afford them all.

The matrices stand in a row: the subcarriers of the first draw, then those of the second, and so on.
Evenly spaced picks would often hit the same subcarrier of each draw, and miss the rest of the band.
"""

import math

import torch
from torch import Tensor

_GOLDEN_SHARE = (math.sqrt(5) - 1) / 2


def even_picks(matrices: int, subcarriers: int, count: int) -> Tensor:
    """The places [count] of distinct matrices that cover both the draws and the band evenly."""
    turn = torch.arange(min(count, matrices), device="cpu")
    if matrices <= count:
        return turn
    # Successive picks step through the band by about its golden section, and so lie far apart.
    used = min(subcarriers, count)
    step = next(x for x in range(round(_GOLDEN_SHARE * used), 2 * used) if math.gcd(x, used) == 1)
    subcarrier = (2 * (turn * step % used) + 1) * subcarriers // (2 * used)
    draw = turn * (matrices // subcarriers) // count
    return draw * subcarriers + subcarrier


def rotated_band_order(matrices: int, subcarriers: int) -> Tensor:
    """Indices [matrices] in which each draw but the first begins at a random subcarrier.

    A problem's placement layers pick evenly spaced matrices, and in this order they see the whole
    band. The order is the same in every call.
    """
    generator, draws = torch.Generator().manual_seed(0), matrices // subcarriers
    first = torch.randint(subcarriers, (draws, 1), generator=generator, device="cpu")
    first[0] = 0
    subcarrier = (first + torch.arange(subcarriers, device="cpu")) % subcarriers
    return (torch.arange(draws, device="cpu")[:, None] * subcarriers + subcarrier).flatten()
