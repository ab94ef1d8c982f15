"""The paper's Algorithms 3 to 5, `classical`."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.backends.engines import BACKENDS
from unfold.channels.chunk import Chunk, Positions, joined
from unfold.errors import require_choice, require_count, require_number, require_positive
from unfold.geometry.projection import sweep
from unfold.geometry.region import Region
from unfold.geometry.repulsion import repaired
from unfold.model.derivatives import require_one_per_channel
from unfold.model.model import Model
from unfold.model.scoring import layouts_of, start_positions
from unfold.model.slopes import without_slopes
from unfold.solvers.base import Solver
from unfold.solvers.completion import with_best_rest
from unfold.solvers.finishing import FinishSettings, judged_score
from unfold.solvers.outcome import Outcome, better_of
from unfold.solvers.penalty.iteration import Iterate, run_penalty_method
from unfold.solvers.penalty.line_search import Descent, largest_step
from unfold.solvers.penalty.scenarios import completed_in_each_scenario, redecided

_LARGEST_RHO = 1e30


class _Unset(float):
    """The paper's rho, where none was chosen."""


_PAPERS_RHO = _Unset(5.0)


@dataclass(frozen=True)
class Classical(Solver):
    """Alternating minimisation of f(r, X) + rho sum_m |r_m - z_m|^2, with a geometric rho.

    The paper's stopping rule can leave r infeasible, so the result is repaired;
    `Solution.residual` says how far r and z were apart before that.

    A system's X is all its variables but the antennas, points and paths. As in the paper, it is
    solved to convergence in every outer iteration, here by the finishing layer's Newton steps. Its
    decisions are also made anew each time. A path or an array with slots takes projected steps as
    a whole. The result is never worse than the start layout with its own X.

    Args:
        rho: the first penalty factor, in the objective's unit per squared wavelength. By default
            the problem's `classical_rho`, which is the paper's 5 for the paper's problems. A
            system's objective counts in its spread over the variables' sets.
        rho_growth: its factor per outer iteration.
        tolerance: both loops stop at this relative change of the penalised objective.
        max_iterations: a limit on outer iterations.
        backend: for a system's X, as in `Unfolded`.
    """

    rho: float = _PAPERS_RHO
    rho_growth: float = 1.2
    tolerance: float = 1e-3
    max_iterations: int = 100
    backend: str = "auto"

    needs_link = False

    def __post_init__(self) -> None:
        require_positive("rho", self.rho)
        require_number("rho_growth", self.rho_growth, 1)
        require_number("tolerance", self.tolerance, 0)
        require_count("max_iterations", self.max_iterations)
        require_choice("backend", self.backend, BACKENDS)

    def solve_chunk(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        start = start_positions(model, chunk)
        if _solves_X(model, chunk) or model.decisions() or model.also_shared:
            layouts = layouts_of(model, start)
            start = completed_in_each_scenario(model, chunk, layouts, self.backend)
        return self._from(model, chunk, start, history)

    def improve_chunk(self, model: Model, chunk: Chunk, start: Outcome, history: bool) -> Outcome:
        first = redecided(model, chunk, start.positions, self.backend)
        return self._from(model, chunk, first, history)

    def _from(self, model: Model, chunk: Chunk, start: Positions, history: bool) -> Outcome:
        rule = _LineSearchRule(self, model)
        found = run_penalty_method(rule.stepped, chunk, rule, start, history)
        last = found.positions
        if _solves_X(model, chunk):
            last = with_best_rest(model, chunk, last, FinishSettings.hand_set(self.backend, chunk))
        elif not model.decisions() and not model.also_shared:
            return found
        if model.positional():
            last = redecided(model, chunk, last, self.backend)
        found = replace(found, positions=last, score=judged_score(model, chunk, last))
        first = replace(found, positions=start, score=judged_score(model, chunk, start))
        return better_of(model, first, found)


def _solves_X(model: Model, chunk: Chunk) -> bool:
    """Whether there is an X for Newton's steps. That of a pool takes gradient steps."""
    return model.positional() != [*model.moving] and not chunk.is_pooled


def _penalty_share(domain: Region) -> float:
    """Of rho. A slot has only its share of the objective, and so gets that of the penalty."""
    return 1 / domain.slots if domain.min_distance else 0.0


class _LineSearchRule:
    may_leave_its_path = True

    def __init__(self, options: Classical, model: Model) -> None:
        self.stepped = without_slopes(model)  # without a gradient in the decisions
        self.options, self.model, self.max_iterations = options, model, options.max_iterations
        self.rho = model.task.classical_rho if isinstance(options.rho, _Unset) else options.rho

    def move(self, iterate: Iterate, iteration: int) -> None:
        if iteration > 0:
            self.rho = min(self.rho * self.options.rho_growth, _LARGEST_RHO)
        # X comes first, as in the paper.
        names = self.model.positional()
        if _solves_X(self.model, iterate.chunk):
            self._solve_X(iterate)
        else:
            others = [*names, *self.model.decisions()]
            names = [name for name in self.model.moving if name not in others] + names
        if iteration > 0 and self.model.positional():  # the start has its decisions
            backend = self.options.backend
            iterate.r = redecided(self.model, iterate.chunk, iterate.r, backend, is_midway=True)
        if not names:  # no step follows that would value it
            objective = self.model.objective(iterate.chunk.at(iterate.r).args, {})
            iterate.memory.setdefault("value", objective)
            iterate.memory["objective"] = objective
        for name in names:
            rho = self.rho * _penalty_share(self.model.domain_of(name))
            model, forward, resources = iterate.open_variable(self.stepped, name)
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

    def _solve_X(self, iterate: Iterate) -> None:
        settings = FinishSettings.hand_set(self.options.backend, iterate.chunk)
        settings = settings._replace(skip_below=self.options.tolerance)
        iterate.r = with_best_rest(self.model, iterate.chunk, iterate.r, settings)

    def project(self, z: Tensor, r: Tensor, domain: Region) -> Tensor:
        """The paper leaves the panel to r. Only ports must be imposed on z."""
        if not domain.min_distance:
            return r
        ports = domain.region if domain.discrete else None
        return sweep(domain.by_slot(z), domain.by_slot(r), domain.min_distance, ports)[0].view_as(z)

    def has_finished(self, iterate: Iterate, iteration: int) -> Tensor:
        before = iterate.memory["value"]
        value = iterate.memory["objective"] + self._penalty(iterate)
        iterate.memory["value"] = value
        return ~((value - before).abs() > self.options.tolerance * before.abs())

    def final_layout(self, r: Tensor, domain: Region) -> Tensor:
        return repaired(r, domain)

    def _penalty(self, iterate: Iterate) -> Tensor:
        roots = {name: _penalty_share(x) ** 0.5 for name, x in iterate.chunk.domains.items()}
        offsets = {name: (x - iterate.z[name]) * roots[name] for name, x in iterate.r.items()}
        return self.rho * joined(offsets).square().sum(1)
