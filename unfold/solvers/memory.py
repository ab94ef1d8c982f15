"""How much is worked on at once."""

from functools import cache

import torch

from unfold.knowledge.batches import Room
from unfold.model.footprint import most_rows
from unfold.model.model import Model
from unfold.model.parts import Source

# Entries of the largest intermediate tensor of a chunk. This bounds memory whatever the count.
_CHUNK_ENTRIES = 2**20
_LARGEST_CHUNK = 8192


def chunk_size(model: Model, channels: Source) -> int:
    """How many channel matrices are worked on at once, by the sizes of variables and paths."""
    entries = model.reader.entries_per_channel(channels)
    return max(1, min(_LARGEST_CHUNK, _CHUNK_ENTRIES // entries))


def room_for(model: Model, channels: Source) -> Room:
    """The sizes of batches: `chunk_size`, or less if the objective's measured memory needs it."""
    most = most_rows(model, model.reader.propagate(channels[:1]))
    return Room(min(chunk_size(model, channels), most), most)


@cache
def keep_freed_memory() -> None:
    """Stop glibc from returning each freed megabyte, whose page faults can double a solve's time.

    It raises that threshold to the largest block freed so far (mallopt(3)), up to 32 MiB.
    """
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")
