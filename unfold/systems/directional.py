"""What systems with directional antennas of their own share: the power that they radiate."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold import blocks
from unfold.channels.patterns import has_pattern
from unfold.errors import InputError
from unfold.geometry.lattice import unit_lattices
from unfold.model.system import Values
from unfold.model.task import Hold, Posing
from unfold.systems.common import Multipath

_NOTED_EXCESS = 1.1  # the radiated over the fed power, from which a table says so
_NOTED_CHANNELS = 128
_FEWEST_DIRECTIONS, _MOST_DIRECTIONS, _DIRECTIONS_AT_ONCE = 4096, 65_536, 4096


def on_sphere(heights: Tensor, turns: Tensor) -> Tensor:
    """Unit vectors [..., 3] with these z, at these shares of a turn about z.

    They are isotropic if `heights` are uniform on [-1, 1], and `turns` on an interval of length 1.
    """
    across, angles = (1 - heights.square()).sqrt(), 2 * math.pi * turns
    return torch.stack([across * angles.cos(), across * angles.sin(), heights], -1)


def radiated_power(points: Tensor, boresights: Tensor, exponent: float, W: Tensor) -> float:
    """The mean over the sphere of |sum_n g_n(u) exp(2 pi j u . p_n) W_n|^2, summed over streams.

    g is `blocks.element_gain`. `points` and `boresights` are [N, 3], and `W` is [N, streams].
    """
    # The beam's finest detail follows the array's width and the elements' narrowness.
    width = 2 * float((points - points.mean(0)).norm(dim=1).max())
    detail = 2 * math.pi * width + 4 * math.sqrt(exponent)
    count = min(max(round(2 * detail**2), _FEWEST_DIRECTIONS), _MOST_DIRECTIONS)
    shares, turns = unit_lattices(1, count).to(points).unbind(2)
    total = 0.0
    for directions in on_sphere(2 * shares, turns).split(_DIRECTIONS_AT_ONCE, 1):
        gains = blocks.element_gain(directions, boresights[None], exponent)
        total += float(blocks.power_of((gains * blocks.steering(directions, points)) @ W).sum())
    return total / count


@dataclass(kw_only=True)
class Directional(Multipath):
    """A downlink from antennas with the power gain 2 (exponent + 1) cos^exponent, and no coupling.

    Its precoder is the resource `W`, with |W|_F^2 = P.
    """

    exponent: float = 4.0

    @abstractmethod
    def antennas_in_space(self, x: Values) -> tuple[Tensor, Tensor]:
        """Each antenna's point (x, y, z) in wavelengths, and its boresight, each [B, N, 3]."""

    def posed(self, data: Any, start: Any = None, hold: Hold | None = None) -> Posing:
        """Also refuses channels whose gains already hold a pattern of these antennas."""
        posing = super().posed(data, start, hold)
        if any(has_pattern(link, "tx") for link in posing.source.links().values()):
            raise InputError(
                f"{self.name} has an element gain of its own, and the channels' pattern would "
                "multiply it. Leave channels.tx.pattern isotropic, and set problem.exponent."
            )
        return posing

    def radiated(self, solution: Any) -> Tensor:
        """The power [B] that a `Solution` radiates, over P.

        With subcarriers it is their mean, with all lengths taken at the carrier.
        """
        rows = range(len(solution.metric))
        return solution.metric.new_tensor([self._radiated(solution, row) for row in rows])

    def result_note(self, solution: Any) -> str:
        """Says if it radiates clearly more than P. Of many channels, an even selection counts."""
        count = len(solution.metric)
        rows = range(0, count, math.ceil(count / _NOTED_CHANNELS))
        ratios = torch.tensor([self._radiated(solution, row) for row in rows])
        ratios = ratios[ratios.isfinite()]
        if not (ratios > _NOTED_EXCESS).any():
            return ""
        among = f" in {len(rows)} sampled channels" * (len(rows) < count)
        return (
            f"radiates {ratios.mean():.2f} P on average and up to {ratios.max():.2f} P{among}, as "
            "coupling is left out"
        )

    @torch.no_grad()
    def _radiated(self, solution: Any, row: int) -> float:
        W = solution.resources["W"][row]
        W = W.reshape(-1, *W.shape[-2:])  # one for each subcarrier
        x = {name: each[row] for name, each in solution.variables.items()}
        # Points and directions [n, 3] that the subcarriers share lack that axis.
        x = {name: each.expand(len(W), *each.shape[-2:]) for name, each in x.items()}
        points, boresights = self.antennas_in_space(x)
        if not points.isfinite().all():
            return math.nan
        powers = [
            radiated_power(at, facing, self.exponent, sent)
            for at, facing, sent in zip(points, boresights, W, strict=True)
        ]
        return sum(powers) / len(powers) / self.power
