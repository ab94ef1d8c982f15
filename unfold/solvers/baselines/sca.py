"""Successive convex approximation, `sca` (Ma, Zhu and Zhang, DOI 10.1109/TWC.2023.3307696)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.channels.chunk import Chunk, repeated
from unfold.errors import require_count, require_number
from unfold.geometry.half_planes import nearest_in_polygon
from unfold.geometry.layouts import circle_centres
from unfold.model.model import Model
from unfold.problems.gram import identity_like
from unfold.solvers.base import Solver
from unfold.solvers.baselines.feasible_rule import FeasibleRule, rectangle
from unfold.solvers.outcome import Outcome
from unfold.solvers.penalty.antenna import Antenna
from unfold.solvers.penalty.iteration import Iterate, run_penalty_method

_MAX_STEPS = 100  # for one antenna in one iteration
_FIRST_MOVE, _SMALLEST_MOVE = 0.25, 1e-4  # wavelengths
_TINY = 1e-300


@dataclass(frozen=True)
class SCA(Solver):
    """Update X, then move one antenna at a time to the optimum of a quadratic bound.

    A step is the point nearest to r - g / delta on the panel and in the half-planes that linearise
    the spacing. For capacity, g and delta are the authors'; otherwise delta is backtracked.

    Args:
        tolerance: the outer loop stops at this relative change of the objective.
        step_tolerance: and an antenna's steps at this one. They are short, so it is tighter.
        max_iterations: a limit on outer iterations.
    """

    tolerance: float = 1e-3
    step_tolerance: float = 1e-4
    max_iterations: int = 200

    def __post_init__(self) -> None:
        require_number("tolerance", self.tolerance, 0)
        require_number("step_tolerance", self.step_tolerance, 0)
        require_count("max_iterations", self.max_iterations)

    def solve_chunk(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        panels = {side: rectangle(model, side, "sca") for side in model.moving}
        layouts = {side: circle_centres(model.count(side), x) for side, x in panels.items()}
        rule = _SequentialRule(model, self.tolerance, self.max_iterations)
        rule.step_tolerance = self.step_tolerance
        return run_penalty_method(model, chunk, rule, repeated(layouts, chunk), history)


class _SequentialRule(FeasibleRule):
    step_tolerance: float

    def move(self, iterate: Iterate, iteration: int) -> None:
        for side in self.model.moving:
            model, forward, resources = iterate.open_variable(self.model, side)
            if "objective" not in iterate.memory:
                iterate.memory["objective"] = model.objective(forward.args, resources).clone()
            closed_form = None if self.model.constrained else model.shortcuts.row_covariance
            covariance = closed_form and closed_form(resources)
            for index in range(self.model.count(side)):
                antenna = Antenna(model, forward, resources, side, index)
                if covariance is None or antenna.wavevectors.shape[-1] > 2:
                    self._backtrack(antenna)
                else:
                    self._minorise(antenna, covariance)
        before, after = iterate.memory["objective"], model.objective(forward.args, resources)
        iterate.memory["objective"] = after.clone()
        iterate.memory["settled"] = _barely_changed(before, after, self.tolerance)

    def _minorise(self, antenna: Antenna, covariance: Tensor) -> None:
        """Raise a B a^H, for the antenna's response a, by the bound with delta = 8 pi^2 sum|b|."""
        others = antenna.H.clone()
        others[:, antenna.index] = 0
        system = covariance @ (others.mH @ others) + identity_like(covariance)
        weight = torch.linalg.solve_ex(system, covariance).result
        form = antenna.mixing @ weight @ antenna.mixing.mH
        rows, value = antenna.all_rows, torch.zeros_like(others[:, 0, 0].real)
        for _ in range(_MAX_STEPS):
            responses = antenna.responses[rows, antenna.index]
            b = (form[rows] * responses.conj()[:, None]).sum(2)
            terms = b * responses
            reached = terms.real.sum(1)
            going_on = ~_barely_changed(value[rows], reached, self.step_tolerance)
            value[rows] = reached
            rows, b, terms = rows[going_on], b[going_on], terms[going_on]
            if len(rows) == 0:
                return
            ascent = -(terms.imag[:, :, None] * antenna.wavevectors[rows]).sum(1)
            delta = 8 * math.pi**2 * b.abs().sum(1, keepdim=True) + _TINY
            antenna.put(rows, self._nearest_allowed(antenna, rows, ascent / delta))

    def _backtrack(self, antenna: Antenna) -> None:
        """Double delta until the quadratic bound holds at the step; halve it after a success."""
        rows = antenna.all_rows
        value, gradient = antenna.objective(rows).clone(), antenna.gradient(rows)
        delta = gradient.norm(dim=1) / _FIRST_MOVE + _TINY
        for _ in range(_MAX_STEPS):
            old = antenna.layouts[rows, antenna.index]
            trial = self._nearest_allowed(antenna, rows, -gradient[rows] / delta[rows, None])
            move, before = trial - old, value[rows]
            antenna.put(rows, trial)
            reached = antenna.objective(rows)
            bound = (move * (gradient[rows] + delta[rows, None] / 2 * move)).sum(1)
            holds = reached <= before + bound
            antenna.put(rows[~holds], old[~holds])
            value[rows] = reached.where(holds, before)
            delta[rows] *= torch.where(holds, 0.5, 2.0)
            has_settled = holds & _barely_changed(before, reached, self.step_tolerance)
            stops = has_settled | (move.norm(dim=1) < _SMALLEST_MOVE)
            rows, moved = rows[~stops], rows[holds & ~stops]
            if len(rows) == 0:
                return
            if len(moved):
                gradient[moved] = antenna.gradient(moved)

    def _nearest_allowed(self, antenna: Antenna, rows: Tensor, move: Tensor) -> Tensor:
        layouts, index = antenna.layouts[rows], antenna.index
        others = torch.cat([layouts[:, :index], layouts[:, index + 1 :]], 1)
        panel = rectangle(self.model, antenna.name, "sca")
        return nearest_in_polygon(layouts[:, index], move, others, panel)


def _barely_changed(before: Tensor, after: Tensor, tolerance: float) -> Tensor:
    """Also true where either is NaN."""
    return ~((after - before).abs() > tolerance * before.abs())
