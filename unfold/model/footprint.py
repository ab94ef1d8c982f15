"""How much memory a model's code takes for each channel, measured by running it.

No rule from the variables' sizes would do: an objective may sum over thousands of angles.
"""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from unfold.channels.chunk import Chunk, repeated, take
from unfold.model.model import Model

# For all tensors of one evaluation, which autograd keeps. Solvers hold a few evaluations at once.
_BUDGET_BYTES = 96 * 2**20
_UNBOUNDED = 2**40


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
    row = torch.zeros(1, dtype=torch.long, device=chunk.device)
    start = repeated(model.start_layouts(), chunk.select(row))

    def bytes_for(count: int) -> int:
        rows = row.repeat(count)
        starts = take(start, rows)
        with _Meter() as meter, suppress(torch.linalg.LinAlgError):
            args = chunk.select(rows).at(starts).args
            model.own_scores(args, model.resources.update(args, None))
        return meter.bytes

    # The difference leaves out the constants that the code makes once for all rows.
    one = bytes_for(1)
    return max(1, _BUDGET_BYTES // max(1, bytes_for(2) - one))
