"""A model as the kernels run it, which is called its *routine*.

That is its programs, generated or hand-written, and the functions that turn its tensors into their
rows of numbers and back.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.backends.compiler.code import header_for
from unfold.backends.compiler.instructions import HandWritten, Header, Inputs, Programs
from unfold.backends.compiler.programs import programs_for
from unfold.backends.compiler.recording import Entry
from unfold.backends.machine.latency import CONSTANTS_PER_USER
from unfold.channels.chunk import Arguments
from unfold.model.derivatives import Resources
from unfold.model.findings import UNKNOWN, Findings
from unfold.model.model import Model
from unfold.problems.latency import Latency


class Routine(NamedTuple):
    """For one scenario."""

    programs: Programs
    sizes: Inputs
    resource_size: int
    pack: Callable[[Mapping[str, Tensor]], Any]  # extras [N, ...] to [N or 1, numbers]
    unpack: Callable[[Any], Resources]


def routine_for(
    model: Model,
    args: Callable[[], Arguments],
    hand_written: bool = True,
    findings: Findings = UNKNOWN,
) -> Routine:
    """`args` gives one channel to trace the model on. Without `hand_written`, all is generated.

    `findings` about the model with such arguments spare the trace.
    """
    if hand_written and (routine := _hand_written(model)) is not None:
        return routine
    programs, sizes, extras, resources = programs_for(model, args, findings)
    size, names = sum(entry.size for entry in resources), [entry.name for entry in extras]
    return Routine(programs, sizes, size, partial(_packed, names), partial(_unpacked, resources))


def as_rows(tensor: Tensor) -> Any:
    """[N, ...] as float64 [N, numbers], each real part before its imaginary part."""
    kind = complex if tensor.is_complex() else float
    array = np.ascontiguousarray(tensor.numpy(force=True), kind)
    return array.reshape(len(array), array.size // len(array)).view(float)


def _packed(names: list[str], extras: Mapping[str, Tensor]) -> Any:
    return np.hstack([as_rows(extras[name]) for name in names]) if names else np.empty((1, 0))


def _unpacked(entries: tuple[Entry, ...], rows: Any) -> Resources:
    resources, begin = {}, 0
    for entry in entries:
        part = np.ascontiguousarray(rows[:, begin : begin + entry.size])
        part = part.view(complex) if entry.dtype.is_complex else part
        values = torch.from_numpy(part.reshape(len(rows), *entry.shape))
        resources[entry.name] = values.to(entry.dtype)
        begin += entry.size
    return resources


def _hand_written(model: Any) -> Routine | None:
    pack: Callable[[Mapping[str, Tensor]], Any]
    problem = model.task
    if model.assurances.kernel == "capacity":
        kind, shape, numbers = HandWritten.CAPACITY, (problem.num_tx, problem.num_tx), 1
        pack, finish = lambda _: np.array([[problem.power]], float), lambda Q: {"Q": Q}
    elif model.assurances.kernel == "latency":
        kind, shape = HandWritten.LATENCY, (problem.num_tx, 1)
        numbers = CONSTANTS_PER_USER * problem.num_tx
        pack, finish = partial(_task_constants, problem), _offloading
    else:
        return None
    variables, size = 2 * sum(map(model.count, model.moving)), 2 * shape[0] * shape[1]
    sizes = Inputs((problem.num_rx, problem.num_tx), variables, numbers, state=0)

    def unpack(values: Any) -> Resources:
        return finish(torch.from_numpy(values.view(complex).reshape(-1, *shape)))

    return Routine(_programs_of(kind, sizes, size), sizes, size, pack, unpack)


@lru_cache(maxsize=16)
def _programs_of(kind: HandWritten, sizes: Inputs, resource_size: int) -> Programs:
    def code(gradients: int, states: int) -> Any:
        words = header_for(sizes, gradients, states) | {Header.HAND_WRITTEN: kind}
        return np.array([words.get(Header(k), 0) for k in range(Header.LENGTH)], np.int32)

    value, direction = code(0, 0), code(sizes.header()[Header.TUNING_SLOT], 0)
    return Programs.of(value, direction, code(0, resource_size), is_hand_written=True)


def _task_constants(model: Latency, extras: Mapping[str, Tensor]) -> Any:
    terms: list[Any] = [x.numpy(force=True) for x in model.task_terms(extras)]
    table = np.empty((*terms[0].shape, CONSTANTS_PER_USER))
    for column, values in enumerate([*terms, model.power, model.result_share]):
        table[..., column] = values
    return table.reshape(len(table), -1)


def _offloading(shares: Tensor) -> Resources:
    share = shares.real[:, :, 0].contiguous()
    return {"offload": share > 0, "cpu_share": share}
