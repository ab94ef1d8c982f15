"""Which members of `Problem` or `System` a class has replaced, and whether it is one of ours."""

import inspect
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import MISSING, fields
from typing import Any

from unfold.errors import InputError

_SHIPPED: set[type] = set()


def vouch_for(kinds: Iterable[type]) -> None:
    """Our tests check the code of these classes, so that no solve has to. Subclasses lose that."""
    _SHIPPED.update(kinds)


def is_shipped(task: Any) -> bool:
    """Whether `task` is of such a class, with no method replaced on the instance."""
    return type(task) in _SHIPPED and not any(map(callable, vars(task).values()))


def overrides(task: Any, base: type, method: str) -> bool:
    """Whether `task` has another `method` than `base`, from a subclass or on the instance."""
    return getattr(getattr(task, method), "__func__", None) is not getattr(base, method)


def field_defaults(task: Any) -> dict[str, Any]:
    """Of a task or its class. A stored run that lacks a newer field ran with its default."""
    return {each.name: each.default for each in fields(task) if each.default is not MISSING}


@contextmanager
def naming_hidden_methods(task: Any) -> Iterator[None]:
    """Explains the TypeError that comes of calling a method which a field of `task` hides.

    Such a field is harmless as long as nothing calls the method, so it is not refused up front.
    """
    try:
        yield
    except TypeError as error:
        hidden = [
            name
            for kind in type(task).__mro__
            for name, member in vars(kind).items()
            if inspect.isfunction(member)
            and str(error) == f"{type(getattr(task, name)).__name__!r} object is not callable"
        ]
        if not hidden:
            raise
        raise InputError(
            f"The field {hidden[0]!r} of {type(task).__name__} hides the method of that name. "
            "Rename the field."
        ) from None
