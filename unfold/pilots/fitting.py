"""Plane waves fitted to soundings: their gains in closed form, and steps in their directions."""

import math

import torch
from torch import Tensor

from unfold.pilots.soundings import Paths, Soundings
from unfold.problems.gram import squared_magnitude

MOST_PATHS = 32  # of one link
TRUSTED_MOVE = 0.17  # of a direction in one step, as a share of a beam's width, 1 / aperture


def no_paths(soundings: Soundings, count: int) -> Paths:
    """`count` paths of gain 0 for each link."""
    gains = soundings.values.new_zeros(len(soundings), count)
    return Paths(gains.real.new_zeros(*gains.shape, sum(soundings.axes)), gains)


def significance(soundings: Soundings, peak: Tensor) -> Tensor:
    """|a^H r|^2 [n] over the height that the highest peak of pure noise typically has.

    That height is about M x noise x log(independent directions). A search between those directions
    finds a little more on each axis. With these constants, noise alone exceeds 1 on about three
    links in four.
    """
    typical = math.log(soundings.resolvable) + 0.35 * sum(soundings.axes) + 0.1
    return squared_magnitude(peak) / (typical * soundings.size * soundings.noise)


class Fit:
    """The posterior of gains CN(0, `variances`) at fixed `directions` [n, L, d].

    Attributes:
        gains: its mean, g = (A^H A + noise / variances)^-1 A^H y, [n, L].
        residual: y - A g, [n, M].
        gram: A^H A, [n, L, L].
    """

    def __init__(self, soundings: Soundings, directions: Tensor, variances: Tensor | float) -> None:
        self.soundings, self._waves = soundings, soundings.waves(directions)
        self._conjugates = self._waves.conj().resolve_conj()
        self.gram = self._conjugates @ self._waves.mT
        ridge = (soundings.noise[:, None] / variances).expand(directions.shape[:2])
        self._inverse = torch.linalg.inv_ex(self.gram + torch.diag_embed(ridge)).inverse
        matched = (self._conjugates * soundings.values[:, None]).sum(2)
        self.gains = (self._inverse * matched[:, None]).sum(2)
        self._paths = self.gains[..., None] * self._waves
        self.residual = soundings.values - self._paths.sum(1)

    def uncertainty(self) -> Tensor:
        """The posterior variance of each gain, [n, L]."""
        return self._inverse.diagonal(dim1=1, dim2=2).real * self.soundings.noise[:, None]

    def joint_step(self, trusted: Tensor | float) -> Tensor:
        """The damped Gauss-Newton step [n, L, d] in all directions, with the gains following.

        The damping is a prior that a direction moves by about `trusted` / aperture.
        """
        turns = 2 * math.pi * self.soundings.points[:, None]
        slopes = (1j * self._paths[:, :, None] * turns).flatten(1, 2)  # of the field, [n, L d, M]
        overlap, flat = slopes @ self._conjugates.mT, _side_by_side(slopes)
        absorbed = _side_by_side(overlap) @ _side_by_side(overlap @ self._inverse.mT).mT
        gradient = self._gradient()
        damping = torch.diag_embed(self._damping(trusted).expand_as(gradient).flatten(1))
        curvature = flat @ flat.mT - absorbed + damping
        return torch.linalg.solve_ex(curvature, gradient.flatten(1)).result.view_as(gradient)

    def separate_steps(self, trusted: Tensor, powers: Tensor) -> Tensor:
        """`joint_step` without the couplings, for paths of these `powers` [n, L]. It is cheaper."""
        spreads = (2 * math.pi * self.soundings.points).square().sum(2)[:, None]
        return self._gradient() / (powers[..., None] * spreads + self._damping(trusted))

    def _gradient(self) -> Tensor:
        """Of -|y - A g|^2 / 2 in the directions."""
        by_phase = (self._paths * self.residual.conj()[:, None]).imag
        return by_phase @ (-2 * math.pi * self.soundings.points.mT)

    def _damping(self, trusted: Tensor | float) -> Tensor:
        noise = self.soundings.noise[:, None, None]
        widths = noise.new_tensor([x for each in self.soundings.widths for x in each])
        return noise / 2 * (widths / trusted).square()


def _side_by_side(values: Tensor) -> Tensor:
    """Real and imaginary parts, so that a real product gives Re(a^H b)."""
    return torch.view_as_real(values).flatten(-2)
