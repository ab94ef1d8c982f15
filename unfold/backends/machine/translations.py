"""When a program becomes machine code: once it has run often, or at once if that is on disk."""

import math
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from unfold.backends.compiler.code import Code
from unfold.backends.machine import native
from unfold.kernels.width import WIDTH

_RUNS_BEFORE_TRANSLATION = 10_000  # on a block of lanes


class _Translation:
    """How often a program has run, and its machine code once it has one."""

    def __init__(self, code: Code, bits: int) -> None:
        self.runs, self.native = 0, native.translated(code, bits, only_from_disk=True)


_translations: dict[tuple[int, int], _Translation] = {}  # by id and bits, while the program lives
_lock = threading.Lock()
_is_eager = ContextVar("is_eager", default=False)


@contextmanager
def translating_at_once() -> Iterator[None]:
    """Every program that runs meanwhile is translated, so that no later, timed run has to."""
    token = _is_eager.set(True)
    try:
        yield
    finally:
        _is_eager.reset(token)


def fastest_form(code: Code, bits: int, lanes: int, runs: int = 1) -> Code:
    """For numbers of these `bits` alone. Each of the `lanes` is about to run it `runs` times.

    Both forms give the same bits, so earlier calls change the time and no result.
    """
    with _lock:
        if (key := (id(code), bits)) not in _translations:
            _translations[key] = _Translation(code, bits)
            weakref.finalize(code, _translations.pop, key)
        known = _translations[key]
        known.runs += math.ceil(lanes / WIDTH) * runs
        if known.native is None and (known.runs >= _RUNS_BEFORE_TRANSLATION or _is_eager.get()):
            known.native = native.translated(code, bits)
        return code if known.native is None else known.native.code
