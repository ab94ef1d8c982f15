"""A problem as the kernels run it: generated programs, or the twin of a built-in problem."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.channels.propagation import Link
from unfold.compiler import instructions as op
from unfold.compiler.programs import Entry, programs_for
from unfold.kernels.job import Programs
from unfold.problems.base import Problem
from unfold.problems.capacity import Capacity
from unfold.problems.derivatives import Resources
from unfold.problems.latency import Latency

_NOTHING = np.zeros(op.HEADER, np.int32)
_REMEMBERED = 64
_MOST_OFFLOADING_USERS = 10  # the twin tries every subset


class Routine(NamedTuple):
    """The programs, and how tensors become their rows of numbers and back."""

    programs: Programs
    state_size: int  # of the resources that are carried from step to step
    resource_size: int
    pack: Callable[[Mapping[str, Tensor]], Any]  # extras [N, ...] to [N or 1, numbers]
    unpack: Callable[[Any], Resources]
    is_twin: bool
    findings: dict[Any, Any]  # what its first use showed


_known: OrderedDict[Any, Routine] = OrderedDict()
_lock = threading.Lock()


def routine_for(
    problem: Problem, extras: Mapping[str, Tensor], link: Callable[[], Link], twins: bool = True
) -> Routine:
    """`link` gives one channel. A user's problem is traced anew, since anything may have changed.

    One of ours depends on its fields alone. Without `twins`, all code is generated.
    """
    if not type(problem).__module__.startswith("unfold.problems."):
        return _generated(problem, link())
    fields = {k: x.tolist() if hasattr(x, "tolist") else x for k, x in vars(problem).items()}
    shapes = [(name, x.shape[1:], x.dtype) for name, x in extras.items()]
    key = type(problem), repr(fields | {"ports": None}), tuple(shapes), twins
    with _lock:
        if key not in _known:
            _known[key] = (_twin(problem) if twins else None) or _generated(problem, link())
            if len(_known) > _REMEMBERED:
                _known.popitem(last=False)
        return _known[key]


def _generated(problem: Problem, link: Link) -> Routine:
    found = programs_for(problem, link)
    programs = Programs(*(found.code.get(name, _NOTHING) for name in Programs._fields))
    size = sum(entry.size for entry in found.resources)
    pack = partial(_packed, [entry.name for entry in found.extras])
    unpack = partial(_unpacked, found.resources)
    return Routine(
        programs, size * ("begin" in found.code), size, pack, unpack, False, found.findings
    )


def as_rows(tensor: Tensor) -> Any:
    """[N, ...] as float64 [N, numbers], each real part before its imaginary part."""
    array = np.ascontiguousarray(
        tensor.numpy(force=True), complex if tensor.is_complex() else float
    )
    return array.reshape(len(array), -1).view(float)


def _packed(names: list[str], extras: Mapping[str, Tensor]) -> Any:
    return np.hstack([as_rows(extras[name]) for name in names]) if names else np.empty((1, 0))


def _unpacked(entries: list[Entry], rows: Any) -> Resources:
    resources, begin = {}, 0
    for entry in entries:
        part = np.ascontiguousarray(rows[:, begin : begin + entry.size])
        part = part.view(complex) if entry.dtype.is_complex else part
        resources[entry.name] = torch.from_numpy(part.reshape(len(rows), *entry.shape)).to(
            entry.dtype
        )
        begin += entry.size
    return resources


def _twin(given: Problem) -> Routine | None:
    rows, cols = given.num_rx, given.num_tx
    problem: Any = object.__new__(type(given))  # a copy, which later changes do not reach
    vars(problem).update(vars(given))
    pack: Callable[[Mapping[str, Tensor]], Any]
    if type(given) is Capacity:
        kind, shape, numbers = op.CAPACITY_TWIN, (cols, cols), 1
        pack, finish = lambda _: np.array([[problem.power]], float), lambda Q: {"Q": Q}
    elif type(given) is Latency and cols <= _MOST_OFFLOADING_USERS:
        kind, shape, numbers = op.LATENCY_TWIN, (cols, 1), 5 * cols
        pack, finish = partial(_task_constants, problem), _offloading
    else:
        return None
    variables = 2 * rows * cols + 2 * sum(map(given.count, given.moving))
    size = 2 * shape[0] * shape[1]

    def code(gradients: int, states: int) -> Any:
        header = [variables + 2 + numbers, kind, gradients, states]
        return np.array([*header, rows, cols, variables], np.int32)

    def unpack(values: Any) -> Resources:
        return finish(torch.from_numpy(values.view(complex).reshape(-1, *shape)))

    programs = Programs(code(0, 0), code(variables, 0), code(0, size), *[_NOTHING] * 4)
    return Routine(programs, 0, size, pack, unpack, True, {})


def _task_constants(problem: Latency, extras: Mapping[str, Tensor]) -> Any:
    terms: list[Any] = [x.numpy(force=True) for x in problem.task_terms(extras)]
    table = np.empty((*terms[0].shape, 5))
    for column, values in enumerate([*terms, problem.power, problem.result_share]):
        table[..., column] = values
    return table.reshape(len(table), -1)


def _offloading(shares: Tensor) -> Resources:
    share = shares.real[:, :, 0].contiguous()
    return {"offload": share > 0, "cpu_share": share}
