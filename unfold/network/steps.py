"""Penalty layers: learned gradient steps on all variables (P1-a), then the projection (P1-b).

As in the paper, r is the iterate and z its feasible partner. The penalty rho |r - z|^2 draws an
array's r towards its z. docs/method.md has the equations of a step.
"""

from typing import Any

import torch
from torch import Tensor

from unfold.channels.chunk import Positions, joined
from unfold.channels.statistics import path_statistics
from unfold.constants import GRADIENT_RANGE
from unfold.geometry.projection import project_from
from unfold.geometry.repulsion import repulsion
from unfold.model.model import Tuning
from unfold.network import coefficients as c
from unfold.network.coefficients import COEFFICIENTS, GRADIENT_FLOOR
from unfold.network.evaluator import Evaluator
from unfold.network.reflexes import Layer, Reflexes, dot
from unfold.network.setup import Setup, expansion_share
from unfold.tensors import chosen


def tuning_of(coefficients: Tensor) -> Tuning:
    """The shared `smoothing` and `blend` [B], from one layer's [B, variables, C]."""
    column = list(COEFFICIENTS).index
    return Tuning(*(coefficients[:, :, column(name)].mean(1) for name in Tuning._fields))


def polished(layers: Tensor, draws: Tensor) -> Tensor:
    """`layers` [B, variables, layers, C], with shorter steps along a stand-in that `draws` pick."""
    columns = dict(zip(COEFFICIENTS, layers.unbind(3), strict=True))
    first, second, third = draws.T[:, :, None, None]
    columns["step"] = columns["step"] * (c.POLISHED_STEP[0] + c.POLISHED_STEP[1] * first**2)
    smoother = c.POLISHED_SMOOTHING[0] + c.POLISHED_SMOOTHING[1] * second**2
    columns["smoothing"] = columns["smoothing"] * smoother
    columns["blend"], columns["expansion"] = third.expand(layers.shape[:3]), 0 * layers[..., 0]
    return torch.stack(list(columns.values()), 3)


class PenaltyLayers:
    """Those of one stage. Nothing changes in place, for autograd's sake.

    Gradients, directions and velocities are in each variable's units.
    """

    def __init__(
        self, evaluator: Evaluator, setup: Setup, start: Positions, reflexes: Reflexes | None
    ) -> None:
        self.evaluator, self.model, self.chunk = evaluator, evaluator.model, evaluator.chunk
        self.steps, self.reflexes, self.r, self.z = setup.steps, reflexes, start, start
        chunk: Any = self.chunk
        self.undefined: list[Tensor] = []  # for each step, where the gradient was not finite
        self._units = {s: setup.units(chunk.domains[s], x) for s, x in start.items()}
        self._anisotropy = {
            side: path_statistics(chunk, side).anisotropy
            for side in self.model.sides
            if min(chunk.domains[side].extent) > 0
        }
        self._velocity = {name: 0 * x.detach() for name, x in start.items()}
        self._direction = dict(self._velocity)
        self._moments: Positions = {}

    def apply(self, coefficients: Tensor, total_steps: int) -> None:
        """One layer with `coefficients` [B, variables, C]: gradient steps, then the projection."""
        model, domains = self.model, self.chunk.domains
        layers = {
            name: dict(zip(COEFFICIENTS, own.T[:, :, None, None], strict=True))
            for name, own in zip(model.moving, coefficients.unbind(1), strict=True)
        }
        shares = {name: expansion_share(model, name) for name in layers}
        self.r = {k: self.z[k] * (1 + shares[k] * x["expansion"]) for k, x in layers.items()}
        for _ in range(self.steps):
            steps_done = len(self.undefined) / total_steps
            gradient, value, scale = self._gradient(tuning_of(coefficients))
            now, history = layers, (self._direction, self._velocity)
            if self.reflexes is not None:
                now = self.reflexes.adapted(layers, gradient, history, value, steps_done)
            self.r = {name: self._step(name, gradient[name], now[name]) for name in layers}
            if self.reflexes is not None:
                change = sum(dot(x, self._velocity[name]) for name, x in gradient.items())
                self.reflexes.expect(change / scale)
            for layer in layers.values():
                layer["step"] = layer["step"] * layer["taper"]
            self.r = self.evaluator.after_step(self.r)
        self.z = {name: project_from(z, self.r[name], domains[name]) for name, z in self.z.items()}

    def _gradient(self, tuning: Tuning) -> tuple[Positions, Tensor, Tensor]:
        """The gradient times a factor that keeps its square finite, the value, and that factor.

        Where it is not finite it counts as 0, so that momentum alone moves the variables.
        """
        value, gradient = self.evaluator.gradient(self.r, tuning)
        finite = (joined(gradient).sum(1) * 0) == 0
        self.undefined.append(~finite)
        gradient = {k: chosen(finite, x, x.new_zeros(())) for k, x in gradient.items()}
        if self.reflexes is not None:
            gradient = {k: self.chunk.domains[k].along(self.r[k], x) for k, x in gradient.items()}
        gradient = {name: x * self._units[name] for name, x in gradient.items()}
        largest = joined(gradient).detach().abs().amax(1)
        is_usual = (largest == 0) | ((largest > GRADIENT_RANGE[0]) & (largest < GRADIENT_RANGE[1]))
        scale = 1 / largest.where(~is_usual, 1)
        value = 0 * scale if value is None else value
        return {name: x * scale[:, None, None] for name, x in gradient.items()}, value, scale

    def _step(self, name: str, gradient: Tensor, layer: Layer) -> Tensor:
        r = self.r[name]
        size = layer["step"]
        domain = self.chunk.domains[name]
        units = self._units[name]
        direction = self._normalised(name, gradient, layer)
        descent = torch.addcmul(direction, self._direction[name], layer["lookback"], value=-1)
        move = torch.addcmul(self._velocity[name] * layer["momentum"], descent, size, value=-1)
        moved = domain.confine(torch.addcmul(r, move, units))
        if domain.min_distance:
            apart = repulsion(domain.by_slot(moved), domain.min_distance).view(moved.shape)
            moved = torch.addcmul(moved, apart, layer["repulsion"])
            # The penalty in proximal form, which is stable for any rho.
            kept = 1 / (1 + 2 * size * layer["rho"])
            moved = domain.confine(torch.lerp(self.z[name], moved, kept))
        self._velocity[name] = (moved - r) * (1 / units).nan_to_num(0, 0)
        self._direction[name] = direction
        return moved

    def _normalised(self, name: str, gradient: Tensor, layer: Layer) -> Tensor:
        """The gradient at about unit size per element, and longer where H changes slowly."""
        direction = gradient
        if name in self._anisotropy:
            direction = gradient - layer["whitening"] * (gradient @ self._anisotropy[name])
        slopes = (gradient * direction).sum(2, keepdim=True)
        mean = slopes.mean(1, keepdim=True)
        if self.reflexes is not None:  # each element's running share of the gradient
            shares = slopes / (mean + GRADIENT_FLOOR)
            before = self._moments.get(name, torch.ones_like(shares))
            shares = torch.lerp(shares, before, c.MOMENT_MEMORY)
            self._moments[name], slopes = shares, shares * mean
        slopes = torch.lerp(mean, slopes, layer["equalisation"])
        return direction * (slopes.clamp_min(0) + GRADIENT_FLOOR).rsqrt()
