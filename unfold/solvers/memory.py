"""How much is worked on at once."""

from functools import cache

import torch

from unfold.channels.propagation import Propagation
from unfold.knowledge.batches import Room
from unfold.model.footprint import rows_in_memory
from unfold.model.model import Model, Source
from unfold.model.problem import Problem

# Entries of the largest intermediate tensor of a chunk. This bounds memory whatever the count.
_CHUNK_ENTRIES = 2**20
_LARGEST_CHUNK = 8192
_UNBOUNDED = 2**40


def chunk_size(problem: Model, channels: Source) -> int:
    """How many channel matrices are worked on at once, by the sizes of variables and paths."""
    entries = problem.entries_per_channel(channels)
    return max(1, min(_LARGEST_CHUNK, _CHUNK_ENTRIES // entries))


def room_for(problem: Model, channels: Source) -> Room:
    """The sizes of batches: `chunk_size`, or less if the objective's measured memory needs it."""
    most = most_rows(problem, problem.propagate(channels[:1]))
    return Room(min(chunk_size(problem, channels), most), most)


def most_rows(problem: Model, propagation: Propagation) -> int:
    """On how many rows the objective may run at once. A shipped problem is known to be small."""
    if problem.is_shipped and isinstance(problem.author, Problem):
        return _UNBOUNDED
    return rows_in_memory(problem, propagation)


@cache
def keep_freed_memory() -> None:
    """Stop glibc from returning each freed megabyte, whose page faults can double a solve's time.

    It raises that threshold to the largest block freed so far (mallopt(3)), up to 32 MiB.
    """
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")
