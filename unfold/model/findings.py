"""What has been found out about a task's code, kept so that it need not be found out again.

Some findings follow from the code alone, such as its programs and the memory that it takes. They
may be kept for as long as the code is the same; `solvers.recognition` says when it is. Others come
from trying the code on a few channels. Those are kept only on a user's pledge, since a result must
not depend on the channels of an earlier call.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import fields, is_dataclass
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from unfold.geometry.domain import Domain

_Found = TypeVar("_Found")
_PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes})
_lock = threading.Lock()


class Findings:
    """Keeps the `most` that were used last. With 0 it keeps nothing, as for code that is unknown.

    If `is_pledged`, the user has said that the code stays the same.
    """

    def __init__(self, most: int = 64, is_pledged: bool = False) -> None:
        self._most, self.is_pledged = most, is_pledged
        self._whole = self  # all that falls under the same pledge
        self._kept: OrderedDict[Hashable, Any] = OrderedDict()

    @property
    def pledged(self) -> "Findings":
        """The place for what depends on the channels that were tried."""
        return self if self.is_pledged else UNKNOWN

    def recall(
        self,
        key: Hashable,
        find: Callable[[], _Found],
        is_typical: Callable[[_Found], bool] | None = None,
    ) -> _Found:
        """What `find` gave under this `key` before, or gives now.

        Nothing is kept if it raises an error, or if `is_typical` says no.
        """
        if not self._most:
            return find()
        with _lock:
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key]
        found = find()
        if is_typical is None or is_typical(found):
            with _lock:
                self._kept[key] = found
                if len(self._kept) > self._most:
                    self._kept.popitem(last=False)
        return found

    def forget(self) -> None:
        """All of them, those about variants, and all others that fall under the same pledge."""
        with _lock:
            waiting = [self._whole, self]
            while waiting:
                kept = waiting.pop()._kept
                waiting += [each for each in kept.values() if isinstance(each, Findings)]
                kept.clear()

    def within(self, *key: Hashable) -> "Findings":
        """Those about a variant of the code. The `key` must name all that sets it apart."""
        if not self._most:
            return self
        return self.recall(key, self._variant)

    def _variant(self) -> "Findings":
        variant = Findings(self._most, self.is_pledged)
        variant._whole = self._whole if self.is_pledged else variant
        return variant


UNKNOWN = Findings(most=0)
OF_ALL_TASKS = Findings()  # `within` a key that is equal only for the same code


def snapshot(value: Any, around: tuple[int, ...] = ()) -> Any:
    """A key that is equal for equal contents, and stays as it is when `value` changes in place.

    It looks into tensors, arrays, containers, dataclasses and sets of variables. Any other object
    stands for itself.
    """
    kind = type(value)
    if kind in _PLAIN:
        return kind, value
    if id(value) in around:  # it contains itself
        return kind
    around += (id(value),)
    if isinstance(value, (list, tuple)):
        return kind, *[snapshot(x, around) for x in value]
    if isinstance(value, dict):
        if _PLAIN.issuperset(kinds := tuple(map(type, value.values()))):  # the quick way
            return kinds, *value.items()
        return kind, *[(name, snapshot(x, around)) for name, x in value.items()]
    is_plain_set = isinstance(value, Domain) and kind.__eq__ is object.__eq__
    if is_dataclass(kind) or is_plain_set or kind is SimpleNamespace:
        return kind, snapshot(_attributes_of(value), around)
    if isinstance(value, Tensor):
        known = value.float() if value.dtype == torch.bfloat16 else value  # NumPy lacks that type
        return value.device, snapshot(known.to_dense().numpy(force=True))
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, Mapping):
        return snapshot(dict(value), around)
    if isinstance(value, slice):
        return value.start, value.stop, value.step
    if isinstance(value, set):
        return frozenset(value)
    if hasattr(kind, "__array__"):
        return snapshot(np.asarray(value))
    return value if isinstance(value, Hashable) else _Itself(value)


def _attributes_of(value: Any) -> dict[str, Any]:
    """A dataclass with slots keeps its fields outside `__dict__`."""
    own = getattr(value, "__dict__", {})
    if not hasattr(value, "__slots__") or not is_dataclass(value):
        return own
    return own | {each.name: getattr(value, each.name, None) for each in fields(value)}


class _Itself:
    """Equal only for the very same object, which it keeps alive so that no other gets its id."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)
