"""Points that cover a box evenly, from which placement chooses."""

import math

import torch
from torch import Tensor

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
# Successive lattices are shifted by the steps of Roberts's low-discrepancy sequence.
_SHIFT = (0.7548776662466927, 0.5698402909980532)
# A lattice overhangs the region by this many wavelengths and is clipped back, because the best
# points often lie on an edge.
OVERHANG = 0.12
# Roberts's sequences in 1, 2 and 3 dimensions step by the powers of these roots of x^(d+1) = x + 1.
_ROOTS = (_GOLDEN_RATIO, 1.324717957244746, 1.2207440846057596)
_PER_SQUARE_WAVELENGTH, _FEWEST, MOST_SITES = 10, 48, 192


def lattice_size(width: float, height: float, density: float = 1.0) -> int:
    """How many points cover a box."""
    area = (width + 2 * OVERHANG) * (height + 2 * OVERHANG)
    return math.ceil(density * min(max(round(_PER_SQUARE_WAVELENGTH * area), _FEWEST), MOST_SITES))


def unit_lattices(count: int, size: int) -> Tensor:
    """[count, size, 2]: (g / size, g golden ratio), shifted, and wrapped into [-1/2, 1/2]."""
    index, which = (torch.arange(n, dtype=torch.float64, device="cpu") for n in (size, count))
    shifts = which[:, None, None] * index.new_tensor(_SHIFT) + 0.5 / size
    points = torch.stack([index / size, index * _GOLDEN_RATIO], 1) + shifts
    return points - points.round()


def even_sequence(count: int, dimensions: int) -> Tensor:
    """[count, dimensions] in [0, 1), of which every run covers the cube evenly."""
    index = torch.arange(1, count + 1, dtype=torch.float64, device="cpu")[:, None]
    return (0.5 + index * _ROOTS[dimensions - 1] ** -(index[:dimensions].T)) % 1
