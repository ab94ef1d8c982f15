"""One function at several values of the variables, in as few calls as memory allows.

For a few channels, a call's time hardly depends on their number. But PyTorch may round each copy
of a channel differently, so this is not for a caller that asks whether two values are equal.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from unfold.channels.chunk import Chunk, Positions
from unfold.model.model import Model
from unfold.tensors import concatenate

_MOST_ROWS = 1024  # beyond it, a call takes as long as its parts would


def copies_at_once(model: Model, rows: int) -> int:
    """How many copies of this many single scenarios one call may take."""
    if model.decisions():  # their values often tie exactly, and must go on doing so
        return 1
    return max(1, min(model.rows_at_once, _MOST_ROWS) // rows)


def at_each(
    function: Callable[[Chunk, Positions], Tensor],
    model: Model,
    chunk: Chunk,
    values: Sequence[Positions],
) -> Tensor:
    """[values, B, ...], for a `function` that gives a row for each channel."""
    size, parts = copies_at_once(model, len(chunk) * chunk.scenarios), []
    for first in range(0, len(values), size):
        some = list(values[first : first + size])
        found = function(*in_one_batch(chunk, some))
        parts.append(found.unflatten(0, (len(some), -1)))
    return torch.cat(parts)


def in_one_batch(chunk: Chunk, values: list[Positions]) -> tuple[Chunk, Positions]:
    """All channels once for each of the `values`, and those in one batch."""
    if len(values) == 1:
        return chunk, values[0]
    return copies_of(chunk, len(values)), concatenate(values)


def copies_of(chunk: Chunk, count: int) -> Chunk:
    """All channels, `count` times in a row."""
    return chunk.select(torch.arange(count * len(chunk), device=chunk.device) % len(chunk))
