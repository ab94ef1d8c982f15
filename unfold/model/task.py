"""What `Problem` and `System` have in common: each can be posed on data, and so gives a model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from unfold.channels.chunk import Positions
from unfold.errors import InputError, require_choice
from unfold.model.members import naming_hidden_methods
from unfold.model.model import Model
from unfold.model.parts import Source

Hold = Sequence[str] | Mapping[str, Any]  # names, or names with the values at which they stay


class Posing(NamedTuple):
    """A user's arguments, checked and in the solvers' terms."""

    model: Model
    source: Source
    # [B, elements, width], not yet repaired. What a subcarrier has of its own may have S after B.
    start: Positions | None
    is_warm: bool  # the start is one to improve on, and not only where held variables stay


class Task(Protocol):
    """A Problem or a System."""

    @property
    def name(self) -> str: ...

    def posed(self, channels: Source, start: Any = None, hold: Hold | None = None, /) -> Posing: ...


def require_task(problem: Any) -> None:
    """Catch arguments in the wrong order, and a class in the place of its instance."""
    if isinstance(problem, type) or not hasattr(problem, "posed"):
        raise InputError("problem must be a Problem or a System, such as unfold.Capacity(6, 6).")


def posed(problem: Task, channels: Source, start: Any = None, hold: Hold | None = None) -> Posing:
    """`problem.posed`, with a short error for what is no task."""
    require_task(problem)
    with naming_hidden_methods(problem):
        return problem.posed(channels, start, hold)


def held_values(hold: Hold | None, names: Sequence[str]) -> dict[str, Any]:
    """The value at which each held variable stays, or None for its start.

    A name such as "user*" stands for all that begin with "user".
    """
    listed = [hold] if isinstance(hold, str) else hold or ()
    if not isinstance(listed, Mapping | Sequence | set):
        raise InputError("hold must be a list of names, or a dictionary from names to values.")
    values = listed if isinstance(listed, Mapping) else dict.fromkeys(listed)
    held = {name: x for given, x in values.items() for name in _names_meant(given, names)}
    return held | {name: x for name, x in values.items() if name in names}  # a full name wins


def _names_meant(given: Any, names: Sequence[str]) -> list[str]:
    is_prefix = isinstance(given, str) and given.endswith("*") and given not in names
    found = [name for name in names if name.startswith(given[:-1])] if is_prefix else []
    return found or [require_choice("variable to hold", given, names)]
