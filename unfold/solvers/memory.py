"""How much is worked on at once."""

from functools import cache

import torch

from unfold.problems.model import Model, Source

# Entries of the largest intermediate tensor of a chunk. This bounds memory whatever the count.
_CHUNK_ENTRIES = 2**20
_LARGEST_CHUNK = 8192


def chunk_size(problem: Model, channels: Source) -> int:
    """How many channel matrices are worked on at once."""
    entries = problem.entries_per_channel(channels)
    return max(1, min(_LARGEST_CHUNK, _CHUNK_ENTRIES // entries))


@cache
def keep_freed_memory() -> None:
    """Stop glibc from returning each freed megabyte, whose page faults can double a solve's time.

    It raises that threshold to the largest block freed so far (mallopt(3)), up to 32 MiB.
    """
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")
