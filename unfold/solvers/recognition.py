"""Whether a task's code has been met before, so that its `Findings` still hold.

Code may read anything. So it counts as the same in only three cases: the user has pledged it, a
new trace of it records the same operators, or it is ours and has the same fields. Ours gets its
findings when it is posed.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch

from unfold.backends.compiler.recording import Recording, entries_in
from unfold.channels.chunk import repeated
from unfold.model.findings import OF_ALL_TASKS, UNKNOWN, Findings, snapshot
from unfold.model.model import Model
from unfold.model.parts import Source
from unfold.model.task import Task

_PLEDGE: ContextVar[tuple[Task, Findings] | None] = ContextVar("pledge", default=None)


@contextmanager
def pledging(task: Task, findings: Findings) -> Iterator[None]:
    """In this thread, solves of `task` use these `findings`, and add to them."""
    token = _PLEDGE.set((task, findings))
    try:
        yield
    finally:
        _PLEDGE.reset(token)


def as_pledged(model: Model, source: Source) -> Model:
    """With the findings of `pledging`, if that is about this model's task."""
    task, findings = _PLEDGE.get() or (None, None)
    if findings is None or task is not model.task:
        return model
    return model.with_findings(findings.within(snapshot(model.variables)), source)


def recognised(model: Model, source: Source) -> Model:
    """With the findings of earlier solves of the same code, if it has none yet.

    Its code must have passed `require_sound`.
    """
    if model.definition.findings is not UNKNOWN or (code := _fingerprint(model, source)) is None:
        return model
    sign = model.definition.higher_is_better  # which the programs hold, and the trace does not
    key = code, sign, snapshot(model.variables), torch.get_default_dtype()
    return model.with_findings(OF_ALL_TASKS.within(key), source)


def _fingerprint(model: Model, source: Source) -> Any:
    """Of a system's scores on its first channel, or None if they cannot be traced.

    A Problem needs none: it is traced just once in a solve, for its programs.
    """
    if model.sides or source.device.type != "cpu":
        return None
    chunk = model.reader.propagate(source[:1])
    try:
        recording = Recording(model.name, chunk.at(repeated(model.start_layouts(), chunk)).args)
        with recording.tape.recording():
            recording.kept(model.user_scores(recording.args, {}))
    except Exception:  # a trace fails in many ways on code that PyTorch runs; a true error recurs
        return None
    lines, inputs = tuple(recording.tape.lines), entries_in(recording.args.extras)
    return type(model.task), recording.fingerprint(), lines, inputs
