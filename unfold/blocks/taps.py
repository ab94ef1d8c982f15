"""Lets the engine see, or answer, the calls that a user's code makes to a block.

Pilots find out in this way which arrays stand at a link's ends, and beams from an estimate are
kept from following the true channel.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec

from torch import Tensor

_Arguments = ParamSpec("_Arguments")
Tap = Callable[..., Tensor]  # takes the plain block, and then the arguments of the call
_ACTIVE: ContextVar[tuple[Any, Tap] | None] = ContextVar("tap", default=None)


def tappable(block: Callable[_Arguments, Tensor]) -> Callable[_Arguments, Tensor]:
    """`block`, which `tapping` can stand in for."""

    @wraps(block)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Tensor:
        tapped, tap = _ACTIVE.get() or (None, None)
        return tap(block, *args, **kwargs) if tap and tapped is call else block(*args, **kwargs)

    return call


@contextmanager
def tapping(block: Callable[..., Tensor], tap: Tap) -> Iterator[None]:
    """In this thread, `tap` answers each call of `block`."""
    token = _ACTIVE.set((block, tap))
    try:
        yield
    finally:
        _ACTIVE.reset(token)
