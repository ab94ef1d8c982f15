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
    """A context."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func not in _UNCHECKED:
            return func(*args, **(kwargs or {}))
        result, failure = _UNCHECKED[func](*args, **(kwargs or {}))
        # A failed inverse is infinite or NaN by itself, but a failed Cholesky factor is not.
        if func is torch.linalg.cholesky:
            return result.where(failure[..., None, None] == 0, torch.nan)
        return result
