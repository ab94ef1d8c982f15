"""Generated programs against PyTorch, on a few channels before a solve.

This spares a whole run on programs that are wrong throughout. Results are compared afterwards,
on every channel.
"""

from typing import Any

import numpy as np
import torch

from unfold.backends.compiler.instructions import Header, Output
from unfold.backends.compiler.primitives import UnsupportedError
from unfold.backends.machine.hand_written import Rows, execute_rows
from unfold.backends.machine.routines import Routine, as_rows
from unfold.channels.chunk import Arguments
from unfold.constants import NEUTRAL_TUNING
from unfold.kernels.threads import share_out
from unfold.model.model import Memory, Model, Tuning
from unfold.model.slips import source_of
from unfold.network.evaluator import gradient_rule

_VALUE_ERROR, _GRADIENT_ERROR, _FLOAT32_ERROR = 1e-6, 1e-4, 0.1


def run_program(routine: Routine, code: Any, args: Arguments, state: Any, in_float64: bool) -> Any:
    """The outputs [B, numbers] of one program, at the neutral tuning."""
    count = len(args.ones())
    parts = [*map(as_rows, (*args.matrices.values(), *args.positions.values())), [NEUTRAL_TUNING]]
    parts += [routine.pack(args.extras), state]
    inputs = np.hstack([np.broadcast_to(x, (count, np.shape(x)[1])) for x in parts])
    outputs = np.empty((count, Output.SCORES + code[Header.GRADIENTS] + code[Header.STATES]))
    share_out(execute_rows, Rows(code, np.ascontiguousarray(inputs), outputs, in_float64), count)
    return outputs


def verify(routine: Routine, model: Model, args: Arguments) -> None:
    """UnsupportedError if most of the channels that PyTorch can value differ."""
    errors = _errors(routine, model, args)
    if not len(errors):
        return
    value, gradient, coarse = np.sort(errors, 0)[(len(errors) - 1) // 2]
    place = f"in the objective at {source_of(model)}"
    if value > _VALUE_ERROR or gradient > _GRADIENT_ERROR:
        what, error = ("value", value) if value > _VALUE_ERROR else ("gradient", gradient)
        raise UnsupportedError(f"a compiled {what} that is off by {error:.1g} {place}")
    if coarse > _FLOAT32_ERROR:
        raise UnsupportedError(f"a gradient for which float32 is too coarse {place}")


def _errors(routine: Routine, model: Model, args: Arguments) -> Any:
    """[channels, 3]: relative, in the scores and in the gradient in both precisions."""
    programs, count = routine.programs, len(args.ones())
    try:
        first = model.resources.update(args, None)
        scores = np.column_stack([as_rows(x) for x in model.scores(args, first)[:2]])
        previous = first if programs.is_iterative else None
        partials = gradient_rule(model)(model, args, Memory(previous), Tuning.neutral(args))[0]
    except torch.linalg.LinAlgError:
        rows = torch.arange(count).split(1) if count > 1 else ()
        each = [_errors(routine, model, args.select(row)) for row in rows]
        return np.vstack([np.empty((0, 3)), *each])
    by_position = [partials.positions.get(name, 0 * x) for name, x in args.positions.items()]
    slopes = np.hstack([as_rows(x) for x in (partials.H, *by_position) if x is not None])
    state = np.zeros((1, routine.sizes.state))
    finished = run_program(routine, programs.finish, args, state, True)
    state = finished[:, Output.SCORES :] if programs.is_iterative else state
    compared = Output.OBJECTIVE, Output.METRIC
    errors = [np.maximum(*(_relative(finished[:, [k]], scores[:, [k]], 1e-6) for k in compared))]
    for in_float64 in (True, False):
        outputs = run_program(routine, programs.direction, args, state, in_float64)
        found = outputs[:, Output.SCORES : Output.SCORES + slopes.shape[1]]
        errors.append(_relative(found, slopes, 1e-6 * np.abs(scores[:, 0])))
    return np.column_stack(errors)[np.isfinite(np.hstack([scores, slopes])).all(1)]


def _relative(found: Any, expected: Any, floor: Any) -> Any:
    with np.errstate(all="ignore"):
        sizes = np.linalg.norm(expected, axis=1) + floor + 1e-300
        return np.nan_to_num(np.linalg.norm(found - expected, axis=1) / sizes, nan=np.inf)
