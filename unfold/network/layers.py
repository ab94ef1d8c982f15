"""The penalty layers in PyTorch: the definition of what the kernels compute."""

import torch
from torch import Tensor

from unfold.channels.propagation import Positions, Propagation
from unfold.channels.statistics import path_statistics
from unfold.constants import GRADIENT_RANGE
from unfold.geometry.projection import project_from
from unfold.geometry.repulsion import repulsion
from unfold.model.derivatives import Resources
from unfold.model.model import Model
from unfold.network.coefficients import COEFFICIENTS, GRADIENT_FLOOR, MOMENT_MEMORY
from unfold.network.reflexes import Layer, Reflexes, dot
from unfold.network.runs import Tactics, expansion_share
from unfold.solvers.penalty.constraints import corrected, joined
from unfold.solvers.scoring import chosen


def first_resources(
    problem: Model, propagation: Propagation, positions: Positions
) -> Resources | None:
    """What `update_resources` goes on from, if it is iterative."""
    if problem.closed_form:
        return None
    return problem.update_resources(propagation.at(positions).link, None)


def tuning_of(coefficients: Tensor) -> list[Tensor]:
    """The shared `smoothing` and `blend` [B], from one layer's [B, variables, C]."""
    return [coefficients[:, :, list(COEFFICIENTS).index(x)].mean(1) for x in ("smoothing", "blend")]


class Layers:
    """One stage: the iterate r and its feasible partner z. Nothing changes in place, for autograd.

    Gradients, directions and velocities are in each variable's units.
    """

    def __init__(
        self,
        problem: Model,
        propagation: Propagation,
        tactics: Tactics,
        start: Positions,
        reflexes: Reflexes | None,
        resources: Resources | None,
    ) -> None:
        self.problem, self.propagation, self.r, self.z = problem, propagation, start, start
        self.is_exact = tactics.is_exact
        self.steps, self.reflexes, self.resources = tactics.steps, reflexes, resources
        self.undefined: list[Tensor] = []  # for each step, where the gradient was not finite
        self._units = {s: tactics.units(propagation.regions[s], x) for s, x in start.items()}
        self._anisotropy = {
            side: path_statistics(propagation, side).anisotropy
            for side in propagation.wavevectors
            if min(propagation.regions[side].extent) > 0
        }
        self._velocity = {name: 0 * x.detach() for name, x in start.items()}
        self._direction = dict(self._velocity)
        self._moments: Positions = {}

    def apply(self, coefficients: Tensor, total_steps: int) -> None:
        """One layer with `coefficients` [B, variables, C]: gradient steps, then the projection."""
        problem, propagation, regions = self.problem, self.propagation, self.propagation.regions
        layers = {
            name: dict(zip(COEFFICIENTS, own.T[:, :, None, None], strict=True))
            for name, own in zip(problem.moving, coefficients.unbind(1), strict=True)
        }
        shares = {name: expansion_share(regions[name], propagation.has_link) for name in layers}
        self.r = {k: self.z[k] * (1 + shares[k] * x["expansion"]) for k, x in layers.items()}
        for _ in range(self.steps):
            steps_done = len(self.undefined) / total_steps
            gradient, value, scale = self._gradient(tuning_of(coefficients))
            now, history = layers, (self._direction, self._velocity)
            if self.reflexes is not None:
                now = self.reflexes.adapted(layers, gradient, history, value, steps_done)
            self.r = {name: self._step(name, gradient[name], now[name]) for name in layers}
            if self.reflexes is not None:
                self.reflexes.expect(
                    sum(dot(x, self._velocity[k]) for k, x in gradient.items()) / scale
                )
            for layer in layers.values():
                layer["step"] = layer["step"] * layer["taper"]
            if problem.constrained and not problem.shortcuts.steers_by_constraints:
                self.r = corrected(problem, propagation, self.r, self.resources)
        self.z = {name: project_from(z, self.r[name], regions[name]) for name, z in self.z.items()}

    def _gradient(self, tuning: list[Tensor]) -> tuple[Positions, Tensor, Tensor]:
        """The gradient times a scale, the value, and that scale.

        Without one, the variables coast.
        """
        placement = self.propagation.at(self.r)
        shortcuts, link = self.problem.shortcuts, placement.link
        if self.is_exact:
            partials, self.resources = shortcuts.true_direction(link, self.resources)
        else:
            partials, self.resources = shortcuts.search_direction(link, self.resources, *tuning)
        gradient = partials.total(placement)
        finite = (joined(gradient).sum(1) * 0) == 0
        self.undefined.append(~finite)
        gradient = {k: chosen(finite, x, x.new_zeros(())) for k, x in gradient.items()}
        if self.reflexes is not None:
            gradient = {
                k: self.propagation.regions[k].along(self.r[k], x) for k, x in gradient.items()
            }
        gradient = {name: x * self._units[name] for name, x in gradient.items()}
        largest = joined(gradient).detach().abs().amax(1)
        is_usual = (largest == 0) | ((largest > GRADIENT_RANGE[0]) & (largest < GRADIENT_RANGE[1]))
        scale = 1 / largest.where(~is_usual, 1)
        value = 0 * scale if partials.value is None else partials.value
        return {name: x * scale[:, None, None] for name, x in gradient.items()}, value, scale

    def _step(self, name: str, gradient: Tensor, layer: Layer) -> Tensor:
        r = self.r[name]
        size = layer["step"]
        region = self.propagation.regions[name]
        units = self._units[name]
        direction = self._normalised(name, gradient, layer)
        descent = torch.addcmul(direction, self._direction[name], layer["lookback"], value=-1)
        move = torch.addcmul(self._velocity[name] * layer["momentum"], descent, size, value=-1)
        moved = region.confine(torch.addcmul(r, move, units))
        if region.min_distance:
            moved = torch.addcmul(moved, repulsion(moved, region.min_distance), layer["repulsion"])
            # The penalty in proximal form, which is stable for any rho.
            moved = region.confine(
                torch.lerp(self.z[name], moved, 1 / (1 + 2 * size * layer["rho"]))
            )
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
            shares = torch.lerp(
                shares, self._moments.get(name, torch.ones_like(shares)), MOMENT_MEMORY
            )
            self._moments[name], slopes = shares, shares * mean
        slopes = torch.lerp(mean, slopes, layer["equalisation"])
        return direction * (slopes.clamp_min(0) + GRADIENT_FLOOR).rsqrt()
