"""Slips in a user's code that would give a plausible wrong number, or a bare traceback.

The code is run on three channels together, on the first alone, and on the last beside copies of
itself. A channel's numbers must be the same each time.
"""

import inspect
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from unfold.channels.chunk import Arguments, Positions, repeated
from unfold.errors import InputError, warn
from unfold.model.doubts import (
    warn_of_flat_variables,
    warn_of_undefined_start,
    warn_of_unused_decisions,
)
from unfold.model.model import Model
from unfold.model.parts import Source
from unfold.model.samples import values_near_start

_LIBRARIES = str(Path(torch.__file__).parent), str(Path(__file__).parents[1])
_TOGETHER = 3
_ALL, _FIRST, _COPIES_OF_LAST = [0, 1, 2], [0], [2, 2, 2]
_AGREEMENT = 1e-4  # relative
_Picked = Callable[[list[int]], Arguments]  # gives these of the three channels


def source_of(model: Model) -> str:
    """Where the user's objective begins."""
    code = inspect.unwrap(type(model.task).objective).__code__
    return _place(code.co_filename, code.co_firstlineno)


def _place(file: str, line: int | None) -> str:
    return f"{Path(file).name}, line {line}"


def _users_line(frames: Any, model: Model) -> str:
    own = [x for x in frames if not x.filename.startswith(_LIBRARIES)]
    return _place(own[-1].filename, own[-1].lineno) if own else source_of(model)


class _Diary(TorchFunctionMode):
    """Notes for each call its line, one `entry` of its result, and whether an input has changed."""

    def __init__(self, model: Model, args: Arguments, entry: int) -> None:
        super().__init__()
        self.model, self.args, self.entry = model, args, entry
        self.calls: list[tuple[str, Tensor, bool]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        first = result[0] if isinstance(result, tuple) and result else result
        is_numeric = isinstance(first, Tensor) and first.numel() > 0
        entry = first.detach().flatten()[self.entry] if is_numeric else torch.zeros(())
        line = _users_line(traceback.extract_stack(), self.model)
        self.calls.append((line, entry.to(torch.complex128), _is_written(self.args)))
        return result


def _is_written(args: Arguments) -> bool:
    return any(x._version for x in args.tensors())


def _everything(model: Model, args: Arguments) -> Tensor:
    resources = model.resources.update(args, None)
    if resources and not model.resources.is_closed_form:
        resources = model.resources.update(args, resources)
    derived, scores = model.reported_resources(args), model.user_scores(args, resources)
    parts = [*scores, model.task.quality(scores.metric), *derived.values()]
    columns = [x.reshape(len(x), x.numel() // len(x)) for x in parts]
    return torch.cat([x.to(torch.complex128) for x in columns], 1)


def _agree(first: Tensor, second: Tensor) -> bool:
    slack = 1e-9 * float(second.abs().nan_to_num(0, 0, 0).max())
    is_alike = first.shape == second.shape
    return is_alike and torch.allclose(first, second, _AGREEMENT, slack, equal_nan=True)


def require_sound(model: Model, channels: Source, start: Positions | None = None) -> None:
    """An InputError that names the line, if the user's code breaks the rules for a batch.

    Code that is flat, or undefined at the `start`, gets a warning.
    """
    if not model.assurances.is_sound:
        key = "sound", len(channels) > 1  # a single channel cannot show that it affects others
        model.findings.pledged.recall(key, lambda: _try_out(model, channels, start), bool)


def _try_out(model: Model, channels: Source, start: Positions | None) -> bool:
    """Whether all checks ran to their end. A singular matrix cuts them short."""
    with torch.inference_mode(False), torch.no_grad():
        rows = torch.arange(_TOGETHER, device=channels.device)
        tried = rows * (len(channels) - 1) // (_TOGETHER - 1)  # neighbours are often alike
        chunk = model.reader.propagate(channels[tried])
        near = values_near_start(model, _TOGETHER, rows.device)
        args = chunk.at(near).args
        first = repeated(model.start_layouts(), chunk)
        # Of a start for each subcarrier, the first is tried.
        first |= {k: x[tried] if x.ndim == 3 else x[tried, 0] for k, x in (start or {}).items()}
        try:
            _compare(model, lambda picks: args.select(rows[picks]), len(channels))
            warn_of_undefined_start(model, chunk, first)
            warn_of_flat_variables(model, chunk, near)
            warn_of_unused_decisions(model, chunk, near)
        except torch.linalg.LinAlgError:
            return False
    return True


def _compare(model: Model, picked: _Picked, total: int) -> None:
    """`total` is the number of all channels, of which three are tried."""
    together, alone = (_checked(model, picked, picks, total) for picks in (_ALL, _FIRST))
    # The first channel may hold the batch's maximum, so the last is compared in two batches too.
    among_copies = _everything(model, picked(_COPIES_OF_LAST))
    if not _agree(together[:1], alone):
        picks, row = _FIRST, 0
    elif not torch.allclose(together[-1], among_copies[-1], _AGREEMENT, 0, equal_nan=True):
        picks, row = _COPIES_OF_LAST, -1
    else:
        return
    if not _agree(alone, _everything(model, picked(_FIRST))):
        return  # it draws random numbers, which the compiler reports
    pairs = zip(*(_diary(model, picked(each), row) for each in (_ALL, picks)), strict=False)
    line = next((a[0] for a, b in pairs if not _agree(a[1], b[1])), source_of(model))
    message = (
        f"In {model.name}, the channels of a batch affect each other at {line}. Axis 0 is the "
        "batch: give each norm, sum, mean or max its dim, and take no size from that axis."
    )
    # If only a tiny entry differs, it may be a constraint in watts. But it may also be harmless,
    # as when an iteration stops for the whole batch at once.
    if picks is _COPIES_OF_LAST and _agree(together[-1], among_copies[-1]):
        warn(message)
    else:
        raise InputError(message)


def _diary(model: Model, args: Arguments, row: int = 0) -> list[tuple[str, Tensor, bool]]:
    with _Diary(model, args, row) as notes:
        _everything(model, args)
    return notes.calls


def _checked(model: Model, picked: _Picked, picks: list[int], total: int) -> Tensor:
    """`_everything`, or an InputError for whatever goes wrong in it."""
    args = picked(picks)
    try:
        results = _everything(model, args)
    except torch.linalg.LinAlgError:
        raise
    except (RuntimeError, IndexError) as error:
        line = _users_line(traceback.extract_tb(error.__traceback__), model)
        cause = str(error).splitlines()[0].rstrip(".")
        advice = (
            " Solvers work on any part of the batch, so keep what belongs to each channel in "
            "the data, or in the channels' extras."
        )
        is_per_channel = len(picks) == 1 or str(total) in cause
        raise InputError(
            f"{model.name} fails at {line}: {cause}.{advice * is_per_channel}"
        ) from error
    except KeyError as error:
        line = _users_line(traceback.extract_tb(error.__traceback__), model)
        raise InputError(
            f"{model.name} asks for {error} at {line}, which these channels lack. Add it to "
            "the data, the channels.file and any estimate, or draw it in extras() or sample()."
        ) from error
    if _is_written(args):
        line = next(line for line, _, is_written in _diary(model, picked(picks)) if is_written)
        raise InputError(
            f"{model.name} changes its input in place at {line}. Write H = H * a for H *= a."
        )
    return results
