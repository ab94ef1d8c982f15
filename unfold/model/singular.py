"""Runs a user's code so that a singular matrix gives NaN in its own channel, and raises nothing.

Tries are often singular, such as one with fewer antennas than users, or with two at one place.
They are then simply the worst. Rounding mostly hides that from PyTorch, which then returns huge
numbers of either sign. So a matrix also counts as singular if it leaves fewer than three digits.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_LARGEST_ERROR = 1e-3  # relative


def _leaves_digits(condition: Tensor) -> Tensor:
    return condition * torch.finfo(condition.dtype).eps < _LARGEST_ERROR


def _is_invertible(A: Tensor, inverse: Tensor) -> Tensor:
    """By sum_ij |A_ij inverse_ji|, a condition number that no unit of a row or column changes."""
    return _leaves_digits((A.detach() * inverse.detach().mT).abs().sum((-2, -1)))


def _inverse(A: Tensor, **options: Any) -> Tensor:
    inverse, failure = torch.linalg.inv_ex(A, **options)
    is_sound = (failure == 0) & _is_invertible(A, inverse)
    return inverse.where(is_sound[..., None, None], torch.nan)


def _solution(A: Tensor, B: Tensor, **options: Any) -> Tensor:
    solution, failure = torch.linalg.solve_ex(A, B, **options)
    is_sound = (failure == 0) & _is_invertible(A, torch.linalg.inv_ex(A.detach()).inverse)
    is_vector = solution.ndim < A.ndim
    each = is_sound[..., None] if is_vector else is_sound[..., None, None]
    return solution.where(each, torch.nan)


def _factor(A: Tensor, **options: Any) -> Tensor:
    """A pivot is what is left of a diagonal entry, so it must stand out of that one's rounding."""
    factor, failure = torch.linalg.cholesky_ex(A, **options)
    entries, roots = (x.detach().diagonal(dim1=-2, dim2=-1).real for x in (A, factor))
    is_sound = (failure == 0) & _leaves_digits((entries / roots.square()).sum(-1))
    return factor.where(is_sound[..., None, None], torch.nan)


_CHECKED: dict[Any, Callable[..., Tensor]] = {
    torch.linalg.inv: _inverse,
    torch.inverse: _inverse,
    torch.Tensor.inverse: _inverse,
    torch.linalg.solve: _solution,
    torch.linalg.cholesky: _factor,
}


class NanWhereSingular(TorchFunctionMode):
    """Within `with NanWhereSingular():`, a failed `inv`, `solve` or `cholesky` is all NaN."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options = dict(kwargs or {})
        if func in _CHECKED and "input" in options:  # PyTorch's other name for A
            options["A"] = options.pop("input")
        return _CHECKED.get(func, func)(*args, **options)
