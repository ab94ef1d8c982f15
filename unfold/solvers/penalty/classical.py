"""The paper's Algorithms 3 to 5, `classical`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.channels.chunk import Chunk, joined
from unfold.errors import require_count, require_number, require_positive
from unfold.geometry.projection import sweep
from unfold.geometry.region import Region
from unfold.geometry.repulsion import repaired
from unfold.model.derivatives import require_one_per_channel
from unfold.model.model import Model
from unfold.model.scoring import start_positions
from unfold.solvers.base import Solver
from unfold.solvers.outcome import Outcome
from unfold.solvers.penalty.iteration import Iterate, run_penalty_method
from unfold.solvers.penalty.line_search import Descent, largest_step

_LARGEST_RHO = 1e30


class _Unset(float):
    """The paper's rho, where none was chosen."""


_PAPERS_RHO = _Unset(5.0)


@dataclass(frozen=True)
class Classical(Solver):
    """Alternating minimisation of f(r, X) + rho sum_m |r_m - z_m|^2, with a geometric rho.

    The paper's stopping rule can leave r infeasible, so the result is repaired;
    `Solution.residual` says how far r and z were apart before that.

    Args:
        rho: the first penalty factor, in the objective's unit per squared wavelength. By default
            the problem's `classical_rho`, which is the paper's 5 for the paper's problems. A
            system's objective counts in its spread over the variables' sets.
        rho_growth: its factor per outer iteration.
        tolerance: both loops stop at this relative change of the penalised objective.
        max_iterations: a limit on outer iterations.
    """

    rho: float = _PAPERS_RHO
    rho_growth: float = 1.2
    tolerance: float = 1e-3
    max_iterations: int = 100

    needs_link = False

    def __post_init__(self) -> None:
        require_positive("rho", self.rho)
        require_number("rho_growth", self.rho_growth, 1)
        require_number("tolerance", self.tolerance, 0)
        require_count("max_iterations", self.max_iterations)

    def solve_chunk(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        rule, start = _LineSearchRule(self, model), start_positions(model, chunk)
        return run_penalty_method(model, chunk, rule, start, history)

    def improve_chunk(self, model: Model, chunk: Chunk, start: Outcome, history: bool) -> Outcome:
        rule = _LineSearchRule(self, model)
        return run_penalty_method(model, chunk, rule, start.positions, history)


class _LineSearchRule:
    may_leave_its_path = True

    def __init__(self, options: Classical, model: Model) -> None:
        self.options, self.model, self.max_iterations = options, model, options.max_iterations
        self.rho = model.task.classical_rho if isinstance(options.rho, _Unset) else options.rho

    def move(self, iterate: Iterate, iteration: int) -> None:
        if iteration > 0:
            self.rho = min(self.rho * self.options.rho_growth, _LARGEST_RHO)
        # X comes first, as in the paper.
        for name in sorted(self.model.moving, key=lambda x: self.model.domain_of(x).jumps):
            rho = self.rho if self.model.domain_of(name).min_distance else 0.0
            model, forward, resources = iterate.open_variable(self.model, name)
            objective = model.objective(forward.args, resources)
            require_one_per_channel(self.model.name, "objective", objective, len(iterate.chunk))
            objective = objective.clone()
            value = objective + self._penalty(iterate)
            iterate.memory.setdefault("value", value.clone())
            first_size = torch.full_like(iterate.r[name][:, :, 0], largest_step(rho))
            sizes = iterate.memory.setdefault(f"{name} step sizes", first_size)
            z, tolerance = iterate.z[name], self.options.tolerance
            descent = Descent(model, forward, resources, name, z, sizes, rho, tolerance)
            descent.run(value, objective)
            iterate.memory["objective"] = objective

    def project(self, z: Tensor, r: Tensor, domain: Region) -> Tensor:
        """The paper leaves the panel to r. Only ports must be imposed on z."""
        if not domain.min_distance:
            return r
        return sweep(z, r, domain.min_distance, domain if domain.discrete else None)[0]

    def has_finished(self, iterate: Iterate, iteration: int) -> Tensor:
        before = iterate.memory["value"]
        value = iterate.memory["objective"] + self._penalty(iterate)
        iterate.memory["value"] = value
        return ~((value - before).abs() > self.options.tolerance * before.abs())

    def final_layout(self, r: Tensor, domain: Region) -> Tensor:
        return repaired(r, domain)

    def _penalty(self, iterate: Iterate) -> Tensor:
        arrays = [name for name, domain in iterate.chunk.domains.items() if domain.min_distance]
        offsets = {name: (x - iterate.z[name]) * (name in arrays) for name, x in iterate.r.items()}
        return self.rho * joined(offsets).square().sum(1)
