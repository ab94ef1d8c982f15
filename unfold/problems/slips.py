"""Slips in a user's code that would give a plausible wrong number, or a bare traceback.

The code is run on three channels together and on the first alone, which must agree.
"""

import inspect
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from unfold.channels.propagation import Link
from unfold.errors import InputError, warn
from unfold.problems.model import Model, Source

_LIBRARIES = str(Path(torch.__file__).parent), str(Path(__file__).parents[1])
_TOGETHER = 3


def source_of(problem: Model) -> str:
    """Where the user's objective begins."""
    code = inspect.unwrap(type(problem.author).objective).__code__
    return _place(code.co_filename, code.co_firstlineno)


def _place(file: str, line: int | None) -> str:
    return f"{Path(file).name}, line {line}"


def _users_line(frames: Any, problem: Model) -> str:
    own = [x for x in frames if not x.filename.startswith(_LIBRARIES)]
    return _place(own[-1].filename, own[-1].lineno) if own else source_of(problem)


class _Diary(TorchFunctionMode):
    """Notes for each call its line, its result's first entry, and whether an input has changed."""

    def __init__(self, problem: Model, link: Link) -> None:
        super().__init__()
        self.problem, self.link = problem, link
        self.calls: list[tuple[str, Tensor, bool]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        first = result[0] if isinstance(result, tuple) and result else result
        is_numeric = isinstance(first, Tensor) and first.numel() > 0
        entry = (
            first.detach().flatten()[0].to(torch.complex128)
            if is_numeric
            else torch.zeros((), dtype=torch.complex128)
        )
        self.calls.append(
            (_users_line(traceback.extract_stack(), self.problem), entry, _is_written(self.link))
        )
        return result


def _is_written(link: Link) -> bool:
    return any(x._version for x in (link.H, *link.positions.values(), *link.extras.values()))


def _everything(problem: Model, link: Link) -> Tensor:
    resources = problem.update_resources(link, None)
    if resources and not problem.closed_form:
        resources = problem.update_resources(link, resources)
    own = problem.shortcuts.reported(link, resources)
    scores, derived = own or (problem.shortcuts.scores(link, resources), {})
    parts = [*scores, problem.author.quality(scores.metric), *derived.values()]
    return torch.cat(
        [x.reshape(len(x), x.numel() // len(x)).to(torch.complex128) for x in parts], 1
    )


def _agree(first: Tensor, second: Tensor) -> bool:
    slack = 1e-9 * float(second.abs().nan_to_num(0, 0, 0).max())
    return first.shape == second.shape and torch.allclose(
        first, second, 1e-4, slack, equal_nan=True
    )


def require_sound(problem: Model, channels: Source) -> None:
    """An InputError that names the line, if the user's code breaks the rules for a batch."""
    if problem.is_shipped:
        return
    with torch.inference_mode(False), torch.no_grad():
        rows = torch.arange(_TOGETHER, device=channels.device)
        propagation = problem.propagate(channels[rows % len(channels)])
        generator, positions = torch.Generator().manual_seed(0), {}
        for name, start in problem.start_layouts().items():
            noise = torch.randn(_TOGETHER, *start.shape, generator=generator, device="cpu")
            region = problem.region_of(name)
            moved = start + 0.1 * region.units(start) * noise
            positions[name] = (moved if region.min_distance else region.confine(moved)).to(
                rows.device
            )
        link = propagation.at(positions).link
        try:
            _compare(problem, lambda count: link.select(rows[:count]), len(channels))
            if not propagation.has_link:
                _warn_of_unused(problem, link.select(rows))
        except torch.linalg.LinAlgError:
            return


def _compare(problem: Model, links: Callable[[int], Link], total: int) -> None:
    def diary(count: int) -> list[tuple[str, Tensor, bool]]:
        link = links(count)
        with _Diary(problem, link) as notes:
            _everything(problem, link)
        return notes.calls

    results = []
    for count in (_TOGETHER, 1):
        link = links(count)
        try:
            results.append(_everything(problem, link))
        except torch.linalg.LinAlgError:
            raise
        except (RuntimeError, IndexError) as error:
            line = _users_line(traceback.extract_tb(error.__traceback__), problem)
            cause = str(error).splitlines()[0].rstrip(".")
            advice = (
                " Solvers work on any part of the batch, so keep what belongs to each channel in "
                "the data, or in the channels' extras."
            )
            is_per_channel = count == 1 or str(total) in cause
            raise InputError(
                f"{problem.name} fails at {line}: {cause}.{advice * is_per_channel}"
            ) from error
        except KeyError as error:
            line = _users_line(traceback.extract_tb(error.__traceback__), problem)
            raise InputError(
                f"{problem.name} asks for {error} at {line}, which these channels lack. Add it to "
                "the data or the channels.file, or draw it in extras() or sample()."
            ) from error
        if _is_written(link):
            line = next(line for line, _, is_written in diary(count) if is_written)
            raise InputError(
                f"{problem.name} changes its input in place at {line}. Write H = H * a for H *= a."
            )
    together, alone = results
    if _agree(together[:1], alone) or not _agree(alone, _everything(problem, links(1))):
        return  # the second if it draws random numbers, which the compiler reports
    pairs = zip(diary(_TOGETHER), diary(1), strict=False)
    line = next((a[0] for a, b in pairs if not _agree(a[1], b[1])), source_of(problem))
    raise InputError(
        f"In {problem.name}, the channels of a batch affect each other at {line}. Axis 0 is the "
        "batch: give each norm, sum or mean its dim, and take no size from that axis."
    )


def _warn_of_unused(problem: Any, link: Link) -> None:
    with torch.enable_grad():
        values = {name: x.requires_grad_() for name, x in link.positions.items()}
        total = problem.own("objective", link).sum() + problem.own("constraints", link).sum()
        if not values or not total.requires_grad:
            return
        slopes = torch.autograd.grad(total, list(values.values()), allow_unused=True)
    for name, slope in zip(values, slopes, strict=True):
        if slope is None:
            warn(
                f"Nothing in {problem.name} has a gradient in the variable {name!r}. Use it, or "
                "remove it."
            )
