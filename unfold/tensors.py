"""Operations on tensors [B, ...], also inside dictionaries, lists and dataclasses."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor


def map_tensors(function: Callable[..., Any], *parts: Any) -> Any:
    """Apply `function` to the matching tensors of `parts`, which have one structure."""
    first = parts[0]
    if isinstance(first, dict):
        return {name: map_tensors(function, *(part[name] for part in parts)) for name in first}
    if isinstance(first, list | tuple):
        return type(first)(map_tensors(function, *each) for each in zip(*parts, strict=True))
    if is_dataclass(first) and not isinstance(first, type):
        columns = ([getattr(part, each.name) for part in parts] for each in fields(first))
        return type(first)(*(map_tensors(function, *column) for column in columns))
    return None if first is None else function(*parts)


def concatenate(parts: list[Any]) -> Any:
    """Join along the channels."""
    return map_tensors(lambda *tensors: torch.cat(tensors), *parts)


def with_rows(whole: Any, rows: Tensor, part: Any) -> Any:
    """A copy of `whole`, in which these channels are those of `part`."""
    return map_tensors(lambda old, new: old.index_copy(0, rows, new.to(old)), whole, part)


def nan_where_singular(function: Callable[[Tensor], Tensor], rows: Tensor, *shape: int) -> Tensor:
    """`function(rows)`, [rows, *shape], with NaN in each row on which a factorisation fails."""
    try:
        return function(rows)
    except torch.linalg.LinAlgError:
        if len(rows) == 1:
            return rows.new_full((1, *shape), torch.nan, dtype=torch.float64)
        return torch.cat([nan_where_singular(function, half, *shape) for half in rows.chunk(2)])


def chosen(mask: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """`first` in the channels of `mask` [B], and else `second`."""
    return torch.where(mask.view(-1, *[1] * (first.ndim - 1)), first, second)
