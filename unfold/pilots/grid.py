"""A grid of directions, and the search on it for the wave that best explains a residual."""

import math
from copy import copy
from functools import lru_cache

import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.pilots.soundings import Soundings, phasors

_MOST_DIRECTIONS = 2**25
_AT_ONCE = 2**17  # correlations, which then stay in the processor's cache


@lru_cache(maxsize=64)
def directions_for(widths: tuple[float, ...], density: float) -> Tensor:
    """One end's directions [G, axes] with |u| <= 1, about 1 / (density x width) apart."""
    if not widths:
        return torch.zeros(1, 0, dtype=torch.float64, device="cpu")
    steps = [math.ceil(density * width) for width in widths]
    axes = [torch.arange(-n, n + 1, dtype=torch.float64, device="cpu") / n for n in steps]
    square = torch.cartesian_prod(*axes).view(-1, len(axes))
    lengths = square.norm(dim=1, keepdim=True)
    # Points just outside move onto the rim, where the paths from the side crowd together.
    return (square / lengths.clamp_min(1))[lengths[:, 0] <= 1 + 0.5 / max(steps)]


class Grid:
    """Every pair of an rx and a tx direction. It works in single precision, as it only chooses."""

    def __init__(self, soundings: Soundings, density: float) -> None:
        size = math.prod(2 * density * x + 1 for each in soundings.widths for x in each)
        if size > _MOST_DIRECTIONS:
            widest = max(x for each in soundings.widths for x in each)
            raise InputError(
                f"The pilots span about {widest:.0f} wavelengths, which has too many directions "
                "to search. Check that the positions are in wavelengths, or use a smaller region."
            )
        device = soundings.values.device
        self.ends = [directions_for(each, density).to(device) for each in soundings.widths]
        self._shape = soundings.ends[0].shape[1:3] + soundings.ends[1].shape[2:3]
        self._is_one_ended = not soundings.has_two_ends
        if self._is_one_ended:
            moving = self.ends[soundings.axes[0] == 0]
            self._conjugates = [phasors(-soundings.points.mT.float() @ moving.T.float())]
        else:
            pairs = zip(soundings.ends, self.ends, strict=True)
            self._conjugates = [phasors(-p.float() @ u.T.float()) for p, u in pairs]

    def __len__(self) -> int:
        return len(self.ends[0]) * len(self.ends[1])

    def select(self, rows: Tensor) -> "Grid":
        """For some of the links."""
        grid = copy(self)
        grid._conjugates = [x if len(x) == 1 else x[rows] for x in self._conjugates]
        return grid

    def at(self, index: Tensor) -> Tensor:
        """The directions [..., d] with these numbers."""
        rx, tx = self.ends
        return torch.cat([rx[index // len(tx)], tx[index % len(tx)]], -1)

    def _correlations(self, residual: Tensor, rows: slice) -> Tensor:
        """a(u)^H r for each direction u, [n, G], of these `rows` of the `residual` [n, M]."""
        values = residual[rows].to(torch.complex64)
        conjugates = [x if len(x) == 1 else x[rows] for x in self._conjugates]
        if self._is_one_ended:
            return (values[:, None] @ conjugates[0].squeeze(0))[:, 0]
        rx, tx = conjugates
        by_rx_antenna = values.unflatten(1, self._shape) @ tx
        return (rx.flatten(1, 2).mT @ by_rx_antenna.flatten(1, 2)).flatten(1)

    @torch.no_grad()
    def strongest(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The direction [n, d] at which |a(u)^H r| is largest, and a(u)^H r there, [n]."""
        directions, peaks = self.several_strongest(residual, 1)
        return directions[:, 0], peaks[:, 0]

    def several_strongest(self, residual: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The `count` largest, [n, count, d] and [n, count], or all if the grid has fewer."""
        step, found, peaks = max(1, _AT_ONCE // len(self)), [], []
        for first in range(0, len(residual), step):
            z = self._correlations(residual, slice(first, first + step))
            real, imaginary = z.detach().real, z.detach().imag
            index = _largest(real.square().addcmul_(imaginary, imaginary), min(count, len(self)))
            found.append(index)
            peaks.append(z.gather(1, index))
        return self.at(torch.cat(found)).to(residual.real), torch.cat(peaks).to(residual)


def _largest(values: Tensor, count: int) -> Tensor:
    """The columns [n, count] of each row's largest values."""
    if count == 1 and values.is_cpu:  # NumPy's argmax is vectorised, and several times as fast
        return torch.from_numpy(values.numpy().argmax(1))[:, None]
    return values.topk(count, 1).indices
