"""The penalty layers in PyTorch: the definition of what the kernels compute."""

import torch
from torch import Tensor

from unfold.channels.propagation import Positions, Propagation
from unfold.channels.statistics import path_statistics
from unfold.coefficients import COEFFICIENTS, GRADIENT_FLOOR
from unfold.geometry.projection import project_from
from unfold.geometry.repulsion import repulsion
from unfold.problems.base import Problem
from unfold.problems.derivatives import Resources
from unfold.solvers.penalty.constraints import corrected, joined
from unfold.solvers.scoring import chosen

Layer = dict[str, Tensor]  # one side's coefficients in one layer, each [B, 1, 1]


def first_resources(
    problem: Problem, propagation: Propagation, positions: Positions
) -> Resources | None:
    """What `update_resources` goes on from, if it is iterative."""
    if problem.closed_form:
        return None
    return problem.update_resources(propagation.at(positions).link, None)


class Layers:
    """The iterate r and its feasible partner z. Nothing changes in place, for autograd."""

    def __init__(self, problem: Problem, propagation: Propagation, start: Positions) -> None:
        self.problem, self.propagation, self.r, self.z = problem, propagation, start, start
        self.resources = first_resources(problem, propagation, start)
        self.undefined: list[Tensor] = []  # for each step, where the gradient was not finite
        self._anisotropy = {s: path_statistics(propagation, s).anisotropy for s in problem.moving}
        self._velocity, self._direction = (
            {s: 0 * x.detach() for s, x in start.items()} for _ in "ab"
        )

    def apply(self, coefficients: Tensor, steps: int) -> None:
        """One layer with `coefficients` [B, sides, C]: gradient steps, then the projection."""
        problem, propagation = self.problem, self.propagation
        layers = {
            side: dict(zip(COEFFICIENTS, own.T[:, :, None, None], strict=True))
            for side, own in zip(problem.moving, coefficients.unbind(1), strict=True)
        }
        tuning = [
            coefficients[:, :, list(COEFFICIENTS).index(x)].mean(1) for x in ("smoothing", "blend")
        ]
        self.r = {side: self.z[side] * (1 + layer["expansion"]) for side, layer in layers.items()}
        for side, layer in layers.items():
            layer["preconditioner"] = self._preconditioner(side, layer["whitening"])
        for _ in range(steps):
            placement = propagation.at(self.r)
            partials, self.resources = problem.shortcuts.search_direction(
                placement.link, self.resources, *tuning
            )
            gradient = partials.total(placement)
            finite = (joined(gradient).sum((1, 2)) * 0) == 0
            self.undefined.append(~finite)
            self.r = {  # without a gradient, the antennas coast
                side: self._step(
                    side, chosen(finite, gradient[side], gradient[side].new_zeros(())), layer
                )
                for side, layer in layers.items()
            }
            if problem.constrained:
                self.r = corrected(problem, propagation, self.r, self.resources)
        self.z = {s: project_from(z, self.r[s], propagation.regions[s]) for s, z in self.z.items()}

    def _preconditioner(self, side: str, whitening: Tensor) -> Tensor:
        """Longer steps the way in which the channel changes slowly, and none across a line."""
        extent = self.propagation.regions[side].extent
        axes = torch.diag(whitening.new_tensor(extent).sign())
        return axes if min(extent) == 0 else axes - whitening * self._anisotropy[side]

    def _step(self, side: str, gradient: Tensor, layer: Layer) -> Tensor:
        r, size, region = self.r[side], layer["step"], self.propagation.regions[side]
        direction = _normalised(gradient, layer)
        descent = torch.addcmul(direction, self._direction[side], layer["lookback"], value=-1)
        moved = torch.addcmul(r, self._velocity[side], layer["momentum"])
        moved = region.confine(torch.addcmul(moved, descent, size, value=-1))
        moved = torch.addcmul(moved, repulsion(moved, region.min_distance), layer["repulsion"])
        # The penalty in proximal form, which is stable for any rho.
        moved = region.confine(torch.lerp(self.z[side], moved, 1 / (1 + 2 * size * layer["rho"])))
        self._velocity[side], self._direction[side] = moved - r, direction
        layer["step"] = size * layer["taper"]
        return moved


def _normalised(gradient: Tensor, layer: Layer) -> Tensor:
    """The preconditioned gradient at about unit size per antenna, free of the objective's scale."""
    direction = gradient @ layer["preconditioner"]
    products = gradient * direction
    slopes = products[..., :1] + products[..., 1:]
    slopes = torch.lerp(slopes.mean(1, keepdim=True), slopes, layer["equalisation"])
    return direction * (slopes.clamp_min(0) + GRADIENT_FLOOR).rsqrt()
