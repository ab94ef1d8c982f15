"""Generated programs against PyTorch, on actual channels."""

from typing import Any

import numpy as np
import torch

from unfold.channels.propagation import Link
from unfold.compiler import instructions as op
from unfold.compiler.primitives import UnsupportedError
from unfold.kernels.routines import Routine, as_rows
from unfold.kernels.threads import share_out
from unfold.kernels.twins import execute_rows
from unfold.problems.base import Problem

_VALUE_ERROR, _GRADIENT_ERROR, _FLOAT32_ERROR = 1e-6, 1e-4, 0.1


def run_program(routine: Routine, name: str, link: Link, state: Any, in_float64: bool) -> Any:
    """The outputs [B, numbers] of one program, at smoothing 1 and blend 0.5."""
    count, code = len(link.H), getattr(routine.programs, name)
    parts = [*map(as_rows, (link.H, *link.positions.values())), [[1.0, 0.5]]]
    parts += [routine.pack(link.extras), state]
    inputs = np.hstack([np.broadcast_to(x, (count, np.shape(x)[1])) for x in parts])
    outputs = np.empty((count, op.SCORES + code[op.GRADIENTS] + code[op.STATES]))
    share_out(execute_rows, (code, np.ascontiguousarray(inputs), outputs, in_float64), count)
    return outputs


def verify(routine: Routine, problem: Problem, link: Link) -> bool:
    """Whether any channel could be compared. UnsupportedError if most of them differ."""
    errors = []
    for row in torch.arange(len(link.H)).split(1):
        try:
            errors += _errors(routine, problem, link.select(row))
        except torch.linalg.LinAlgError:
            continue
    if not errors:
        return False
    value, gradient, coarse = np.sort(errors, 0)[(len(errors) - 1) // 2]
    if value > _VALUE_ERROR or gradient > _GRADIENT_ERROR:
        what, error = ("value", value) if value > _VALUE_ERROR else ("gradient", gradient)
        raise UnsupportedError(f"a compiled {what} that is off by {error:.1g} {_source(problem)}")
    if coarse > _FLOAT32_ERROR:
        raise UnsupportedError(f"a gradient for which float32 is too coarse {_source(problem)}")
    return True


def _source(problem: Problem) -> str:
    code = type(problem).objective.__code__
    name = code.co_filename.replace("\\", "/").rpartition("/")[2]
    return f"in the objective at {name}, line {code.co_firstlineno}"


def _errors(routine: Routine, problem: Problem, link: Link) -> list[list[float]]:
    """Relative, in the scores and in the gradient in both precisions. None if PyTorch has NaN."""
    first, one = problem.update_resources(link, None), link.H.real.new_ones(1)
    scores = np.hstack([as_rows(f(link, first)) for f in (problem.objective, problem.metric)])
    previous = first if routine.state_size else None
    partials = problem.shortcuts.search_direction(link, previous, one, one / 2)[0]
    by_position = [partials.positions.get(side, 0 * x) for side, x in link.positions.items()]
    slopes = np.hstack([as_rows(x) for x in (partials.H, *by_position)])
    if not (np.isfinite(scores).all() and np.isfinite(slopes).all()):
        return []
    finished = run_program(routine, "finish", link, np.zeros((1, routine.state_size)), True)
    state = finished[:, op.SCORES : op.SCORES + routine.state_size]
    errors = [max(_relative(finished[:, k], scores[:, k], 1e-6) for k in range(2))]
    for in_float64 in (True, False):
        found = run_program(routine, "direction", link, state, in_float64)
        floor = 1e-6 * float(np.abs(scores[0, 0]))
        errors.append(_relative(found[:, op.SCORES : op.SCORES + slopes.size], slopes, floor))
    return [errors]


def _relative(found: Any, expected: Any, floor: float) -> float:
    error = np.linalg.norm(found - expected) / (np.linalg.norm(expected) + floor + 1e-300)
    return float(np.nan_to_num(error, nan=np.inf))
