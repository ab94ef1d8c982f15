"""The finishing layer's evaluations as one compiled program. Twin of `finish.oracle`."""

import numpy as np
import torch
from torch import Tensor

from unfold.backends.compiler.instructions import Header, Output
from unfold.backends.compiler.programs import program_for_terms
from unfold.backends.machine.points import PointsJob, run_at_points
from unfold.backends.machine.routines import as_rows
from unfold.backends.machine.translations import fastest_form
from unfold.finish.oracle import Oracle
from unfold.finish.problem import SmoothProblem
from unfold.kernels.threads import share_out

_AGREEMENT = 1e-5


class CompiledOracle(Oracle):
    """A problem that the compiler cannot take is an UnsupportedError."""

    def __init__(self, problem: SmoothProblem) -> None:
        super().__init__(problem)
        every = torch.arange(len(problem.start))
        built = program_for_terms(problem, problem.arguments(problem.start[:1], every[:1]))
        extras = problem.arguments(problem.start, every).extras
        columns = [as_rows(extras[entry.name]) for entry in built.extras]
        self.program = built.programs.value
        self.data = np.hstack([np.empty((len(every), 0)), *columns])

    def agrees_with(self, other: Oracle) -> Tensor:
        """Whether both give the same terms and gradient at each channel's start, [B]."""
        start = self.problem.start
        weights = (
            torch.linspace(1, 2, self.problem.constraint_count).to(start).expand(len(start), -1)
        )
        (terms, gradient), (their_terms, their_gradient) = (
            each.at(torch.arange(len(start)), start[:, None], weights) for each in (self, other)
        )
        are_close = (gradient - their_gradient).norm(dim=2) <= _AGREEMENT * their_gradient.norm(
            dim=2
        )
        are_close |= ~their_gradient.isfinite().all(2)
        for own, theirs in zip(terms[:2], their_terms[:2], strict=True):
            close = torch.isclose(own, theirs, _AGREEMENT, _AGREEMENT, equal_nan=True)
            are_close &= close.reshape(len(start), -1).all(1, keepdim=True)
        return are_close[:, 0]

    def table(self, channels: Tensor, points: Tensor, multipliers: Tensor) -> Tensor:
        rows = as_rows(points.flatten(0, 1))
        program = fastest_form(self.program, 64, len(rows))
        shared = np.hstack([self.data[channels.numpy()], multipliers.numpy()])
        width = Output.SCORES + program[Header.GRADIENTS] + program[Header.STATES]
        job = PointsJob(program, rows, shared, points.shape[1], np.empty((len(rows), width)))
        share_out(run_at_points, job, len(rows))
        # The objective is the only score. In the last score's place, it leads the other outputs.
        job.outputs[:, Output.SCORES - 1] = job.outputs[:, Output.OBJECTIVE]
        return torch.from_numpy(job.outputs[:, Output.SCORES - 1 :]).unflatten(0, points.shape[:2])
