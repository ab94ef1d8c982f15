"""The programs that the kernels need of a problem.

Each takes H, the positions, `smoothing` and `blend`, the extras that are used, and the resources
so far, as real numbers in this order. Its outputs are the scores, the gradient in H and the
positions if there is one, and the new resources. A score that is not listed below is 0.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.channels.propagation import Link
from unfold.compiler.code import Code, generate
from unfold.compiler.derivative import gradient
from unfold.compiler.primitives import Graph, Ids, UnsupportedError, Value, from_interleaved
from unfold.compiler.trace import Replay, Tape, Traced
from unfold.problems.base import Problem
from unfold.problems.derivatives import Resources
from unfold.problems.shortcuts import Shortcuts, merit_of

_REMEMBERED = 32


class Entry(NamedTuple):
    """A named tensor of one channel, within a column of real numbers."""

    name: str
    shape: tuple[int, ...]
    dtype: torch.dtype

    @property
    def size(self) -> int:
        return int(np.prod(self.shape, dtype=int)) * (1 + self.dtype.is_complex)


class Programs:
    """`code` has these, the last three only if the problem needs them:

    value: merit and objective, after one update of X.
    direction: the search direction.
    finish: objective, metric, largest constraint and merit, with the first X.
    begin: the first X.
    settle: as `finish`, after one update of X.
    violation: the largest constraint and its gradient.
    """

    def __init__(self, extras: list[Entry], resources: list[Entry], code: dict[str, Code]) -> None:
        self.extras, self.resources, self.code = extras, resources, code
        self.findings: dict[str, Any] = {}  # what their first use showed


_known: OrderedDict[Any, Programs] = OrderedDict()
_lock = threading.Lock()


def programs_for(problem: Problem, link: Link) -> Programs:
    """For the problem as it is now, traced anew on the one channel of `link`."""
    with torch.inference_mode(False), _lock:
        recording = _Recording(problem, link)
        key = recording.fingerprint()
        if key not in _known:
            _known[key] = recording.compiled()
            if len(_known) > _REMEMBERED:
                _known.popitem(last=False)
        _known.move_to_end(key)
        return _known[key]


def _entries(tensors: dict[str, Tensor]) -> list[Entry]:
    return [Entry(name, tuple(x.shape[1:]), x.dtype) for name, x in tensors.items()]


def _copy(tensor: Tensor) -> Tensor:
    return tensor.detach().resolve_conj().clone(memory_format=torch.contiguous_format)


class _Recording:
    """One tape on which all of a problem's functions have run."""

    def __init__(self, problem: Problem, link: Link) -> None:
        self.problem, self.tape = problem, Tape()
        positions = {side: _copy(link.positions[side]) for side in problem.moving}
        self.link = Link(_copy(link.H), positions, {k: _copy(x) for k, x in link.extras.items()})
        self.tuning = link.H.real.new_ones(1), link.H.real.new_full((1,), 0.5)
        for tensor in (self.link.H, *positions.values(), *self.tuning, *self.link.extras.values()):
            self.tape.watch(tensor)
        self.previous: Resources = {}
        self.results: dict[str, Any] = {}
        with self.tape.recording():
            first = problem.update_resources(self.link, None)
            if not all(isinstance(x, Tensor) and x.shape[:1] == (1,) for x in first.values()):
                raise UnsupportedError("a resource that is not a tensor [B, ...]")
            self._record("first", first)
        self.resources = _entries(first)
        if first and not problem.closed_form:
            self._record_update(first)
        self._record_direction()
        self.results = {name: self.tape.described(x) for name, x in self.results.items()}

    def _record(self, name: str, resources: Resources) -> None:
        """Scores, and the objective once more with X held, unless a shortcut gives its slope."""
        problem, link = self.problem, self.link
        held = {key: x.detach() for key, x in resources.items()}
        objective, metric = problem.objective(link, held), problem.metric(link, held)
        quality = problem.quality(metric)
        largest = problem.shortcuts.largest_constraint(link, resources)
        merit = merit_of(quality, largest) if problem.constrained else quality
        if any(
            not isinstance(x, Tensor) or x.shape != (1,) or x.is_complex()
            for x in (objective, metric)
        ):
            raise UnsupportedError("an objective or metric that is not a real tensor [B]")
        self.results[name] = [objective, metric, largest, merit], list(resources.values())

    def _record_update(self, first: Resources) -> None:
        previous = {name: _copy(x) for name, x in first.items()}
        storages = {self.tape.watch(x).storage for x in previous.values()}
        with self.tape.recording():
            updated = self.problem.update_resources(self.link, dict(previous))
        if sorted(_entries(updated), key=str) != sorted(self.resources, key=str):
            raise UnsupportedError("resources whose names or shapes change between updates")
        self.tape.described(list(updated.values()))
        if storages & self.tape.used:
            self.previous = previous
            with self.tape.recording():
                self._record("next", {name: updated[name] for name in first})

    def _record_direction(self) -> None:
        shortcuts = self.problem.shortcuts
        if type(shortcuts).search_direction is Shortcuts.search_direction:
            return
        with self.tape.recording():
            partials = shortcuts.search_direction(self.link, None, *self.tuning)[0]
        self.results["direction"] = partials.H

    def fingerprint(self) -> Any:
        """Everything that the programs depend on."""
        inputs = self.link.H.shape, tuple(self.link.positions), *_entries(dict(self.link.extras))
        tape, outputs = self.tape, (tuple(self.results.items()), tuple(self.resources))
        return inputs, tuple(tape.steps), tuple(tape.storages), outputs, self.problem.constrained

    def compiled(self) -> Programs:
        graph, link, watch = Graph(), self.link, self.tape.watch
        replay = Replay(self.tape, graph)
        extras = {k: x for k, x in link.extras.items() if watch(x).storage in self.tape.used}
        declare = partial(_declared, replay, watch)
        variables = np.hstack([declare(x) for x in (link.H, *link.positions.values())])
        inputs = np.hstack([variables, *map(declare, (*self.tuning, *extras.values()))])
        inputs = np.hstack([inputs, *map(declare, self.previous.values())])
        replay.run()

        def numbers(name: str) -> tuple[Ids, Ids]:
            scores, resources = (replay.read(each) for each in self.results[name])
            pairs = zip(resources, self.resources, strict=True)
            state = [
                x.interleaved() if entry.dtype.is_complex else x.re.ravel() for x, entry in pairs
            ]
            return np.hstack([x.re for x in scores]), np.hstack([np.empty(0, np.int64), *state])

        def program(scores: Any, slopes: Any = (), state: Any = ()) -> Code:
            outputs = np.hstack([scores, slopes, state]).astype(np.int64)
            return generate(graph, inputs, outputs, len(slopes), len(state))

        first, first_state = numbers("first")
        (objective, _, largest, merit), state = numbers("next" if self.previous else "first")
        code = {"finish": program(first, state=first_state)}
        if self.previous:
            code["begin"] = program([0, 0, 0, 0], state=first_state)
            code["settle"] = program(numbers("next")[0], state=state)
        kept = state if self.previous else ()
        if "direction" in self.results:
            by_H = replay.read(self.results["direction"]).interleaved()
            slopes = np.pad(by_H, (0, len(variables) - len(by_H)))
        else:
            slopes = gradient(graph, objective, variables)
        code["direction"] = program([0, 0, 0, 0], slopes, kept)
        code["value"] = program([objective, 0, 0, merit], state=kept)
        if self.problem.constrained:
            code["violation"] = program([0, 0, largest, 0], gradient(graph, largest, variables))
        return Programs(_entries(extras), self.resources, code)


def _declared(replay: Replay, watch: Callable[[Tensor], Traced], tensor: Tensor) -> Ids:
    """Make `tensor` an input, and return its ids."""
    graph, shape = replay.graph, tensor.shape
    ids = graph.fresh(tensor.numel() * (1 + tensor.is_complex()))
    if tensor.is_complex():
        replay.write(watch(tensor), from_interleaved(graph, ids, *shape))
    else:
        replay.write(watch(tensor), Value(graph, ids.reshape(shape)))
    return ids
