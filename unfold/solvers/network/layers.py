"""The unfolded step rule in PyTorch: the definition of what the kernels compute."""

import torch
from torch import Tensor

from unfold.channels.statistics import path_statistics
from unfold.coefficients import COEFFICIENTS, GRADIENT_FLOOR
from unfold.geometry.projection import project_from
from unfold.geometry.repulsion import repulsion
from unfold.problems.base import Problem
from unfold.solvers.penalty.iteration import Iterate

Layer = dict[str, Tensor]  # one side's coefficients in one layer, each [B, 1, 1]


class LearnedRule:
    """Follows a plan [B, sides, layers, coefficients], with `steps` gradient steps a layer."""

    def __init__(self, problem: Problem, plan: Tensor, steps: int) -> None:
        self.problem, self.panel, self.steps = problem, problem.panel, steps
        self.max_iterations = plan.shape[2]
        self.plan = plan.permute(2, 1, 3, 0).contiguous()[..., None, None]

    def move(self, iterate: Iterate, iteration: int) -> None:
        layers = {
            side: dict(zip(COEFFICIENTS, columns, strict=True))
            for side, columns in zip(self.problem.moving, self.plan[iteration], strict=True)
        }
        smoothing, blend = (
            torch.stack([layer[name] for layer in layers.values()]).mean(0).flatten()
            for name in ("smoothing", "blend")
        )
        for side, layer in layers.items():
            iterate.r[side] = iterate.z[side] * (1 + layer["expansion"])
            layer["preconditioner"] = self._preconditioner(iterate, side, layer["whitening"])
        for _ in range(self.steps):
            placement = iterate.propagation.at(dict(iterate.r))
            partials, iterate.resources = self.problem.search_direction(
                placement.link, iterate.resources, smoothing, blend
            )
            for side, layer in layers.items():
                gradient = placement.pull_back(partials.H, side)
                if side in partials.positions:
                    gradient += partials.positions[side]
                self._step(iterate, side, _normalised(gradient, layer), layer)

    def _preconditioner(self, iterate: Iterate, side: str, whitening: Tensor) -> Tensor:
        """Longer steps the way in which the channel changes slowly, and none across a line."""
        axes = torch.diag(self.panel.corner(whitening).sign())
        if min(self.panel.width, self.panel.height) == 0:
            return axes
        if side not in iterate.memory:
            iterate.memory[side] = path_statistics(iterate.propagation, side).anisotropy
        return axes - whitening * iterate.memory[side]

    def _step(self, iterate: Iterate, side: str, direction: Tensor, layer: Layer) -> None:
        r, z, memory, size = iterate.r[side], iterate.z[side], iterate.memory, layer["step"]
        moved = torch.addcmul(r, direction, -size)
        if f"{side} velocity" in memory:
            moved.addcmul_(memory[f"{side} velocity"], layer["momentum"])
            moved.addcmul_(memory[f"{side} direction"], size * layer["lookback"])
        moved = self.panel.clip(moved)
        moved.addcmul_(repulsion(moved, self.panel.min_distance), layer["repulsion"])
        # The penalty in proximal form, which is stable for any rho.
        iterate.r[side] = self.panel.clip(torch.lerp(z, moved, 1 / (1 + 2 * size * layer["rho"])))
        memory[f"{side} velocity"], memory[f"{side} direction"] = iterate.r[side] - r, direction
        layer["step"] = size * layer["taper"]

    def project(self, z: Tensor, r: Tensor) -> Tensor:
        return project_from(z, r, self.panel)

    def has_finished(self, iterate: Iterate, iteration: int) -> Tensor:
        last = iteration == self.max_iterations - 1
        return torch.full((len(iterate.propagation),), last, device=self.plan.device)

    def final_layout(self, z: Tensor, r: Tensor) -> Tensor:
        return z


def _normalised(gradient: Tensor, layer: Layer) -> Tensor:
    """The preconditioned gradient at about unit size per antenna, free of the objective's scale."""
    direction = gradient @ layer["preconditioner"]
    products = gradient * direction
    slopes = products[..., :1] + products[..., 1:]
    slopes = torch.lerp(slopes.mean(1, keepdim=True), slopes, layer["equalisation"])
    # Where a user's objective has no finite gradient, the antennas coast.
    return (direction * (slopes + GRADIENT_FLOOR).rsqrt()).nan_to_num(0, 0, 0)
