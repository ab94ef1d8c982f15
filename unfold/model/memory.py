"""How many channels are worked on at once.

The sizes of variables and paths give the usual number. But an objective may sum over thousands of
angles, so its code is also run once, and the memory that it takes is measured.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from unfold.channels.chunk import Chunk, repeated, take
from unfold.model.model import Model
from unfold.model.parts import Source

# For all tensors of one evaluation, which autograd keeps. Solvers hold a few evaluations at once.
_BUDGET_BYTES = 96 * 2**20
_UNBOUNDED = 2**40
# Entries of the largest intermediate tensor of a chunk. This bounds memory whatever the count.
_CHUNK_ENTRIES = 2**20
_LARGEST_CHUNK = 8192


class Room(NamedTuple):
    """How many channel matrices are worked on at once."""

    usual: int  # the preferred number, whose tensors are small enough to be fast
    most: int  # the number for which the objective's tensors still fit in memory


class _Meter(TorchDispatchMode):
    """Adds up the sizes of the tensors that PyTorch's operators make."""

    def __init__(self) -> None:
        super().__init__()
        self.bytes = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # True would import it, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            made = result if isinstance(result, tuple | list) else [result]
            self.bytes += sum(x.nbytes for x in made if isinstance(x, Tensor))
        return result


@torch.no_grad()
def most_rows(model: Model, chunk: Chunk) -> int:
    """How many rows like the first of `chunk` the model may be evaluated on at once."""
    if model.assurances.is_small:
        return _UNBOUNDED
    return model.findings.recall("memory", lambda: _measured(model, chunk), itemgetter(1))[0]


def _measured(model: Model, chunk: Chunk) -> tuple[int, bool]:
    """`most_rows`, and whether the code ran to its end. A singular matrix cuts it short."""
    row = torch.zeros(1, dtype=torch.long, device=chunk.device)
    start = repeated(model.start_layouts(), chunk.select(row))

    def bytes_for(count: int) -> tuple[int, bool]:
        rows = row.repeat(count)
        starts, has_ended = take(start, rows), False
        with _Meter() as meter, suppress(torch.linalg.LinAlgError):
            args = chunk.select(rows).at(starts).args
            model.user_scores(args, model.resources.update(args, None))
            has_ended = True
        return meter.bytes, has_ended

    # The difference leaves out the constants that the code makes once for all rows.
    (one, has_ended), (two, _) = bytes_for(1), bytes_for(2)
    return max(1, _BUDGET_BYTES // max(1, two - one)), has_ended


def chunk_size(model: Model, channels: Source) -> int:
    """How many channel matrices are worked on at once, by the sizes of variables and paths."""
    entries = model.reader.entries_per_channel(channels)
    return max(1, min(_LARGEST_CHUNK, _CHUNK_ENTRIES // entries))


def room_for(model: Model, channels: Source) -> Room:
    """The sizes of batches: `chunk_size`, or less if the objective's measured memory needs it."""
    if model.assurances.is_small:
        return Room(chunk_size(model, channels), _UNBOUNDED)
    most = most_rows(model, model.reader.propagate(channels[:1]))
    return Room(min(chunk_size(model, channels), most), most)


def with_room(model: Model, room: Room) -> Model:
    """For `repeating`. A shipped problem seldom repeats a call, and so keeps its one model."""
    return model if model.assurances.is_small else replace(model, rows_at_once=room.usual)


@cache
def keep_freed_memory() -> None:
    """Stop glibc from returning each freed megabyte, whose page faults can double a solve's time.

    It raises that threshold to the largest block freed so far (mallopt(3)), up to 32 MiB.
    """
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")
