"""Runs a user's code so that a singular matrix gives NaN in its own channel, and raises nothing.

Tries are often singular, such as one with every antenna switched off, or with two at one place.
They are then simply the worst.
"""

from typing import Any

import torch
from torch.overrides import TorchFunctionMode

_UNCHECKED = {
    torch.linalg.inv: torch.linalg.inv_ex,
    torch.inverse: torch.linalg.inv_ex,
    torch.Tensor.inverse: torch.linalg.inv_ex,
    torch.linalg.solve: torch.linalg.solve_ex,
    torch.linalg.cholesky: torch.linalg.cholesky_ex,
}


class NanWhereSingular(TorchFunctionMode):
    """Within `with NanWhereSingular():`, a failed `inv`, `solve` or `cholesky` is all NaN."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func not in _UNCHECKED:
            return func(*args, **(kwargs or {}))
        result, failure = _UNCHECKED[func](*args, **(kwargs or {}))
        # A failed result may be finite, or become so, as in 1 / inf.
        is_vector = result.ndim == failure.ndim + 1
        failed = failure[..., None] if is_vector else failure[..., None, None]
        return result.where(failed == 0, torch.nan)
