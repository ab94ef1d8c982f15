"""The programs that the kernels need of a model.

`Inputs` has the order of what each takes. Its outputs are the scores, the gradient in H and the
variables if there is one, and the new resources. A score that is not listed below is 0.
"""

import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.backends.compiler.code import Code, Wanted, generate
from unfold.backends.compiler.derivative import gradient
from unfold.backends.compiler.instructions import Inputs, Output
from unfold.backends.compiler.primitives import (
    Graph,
    Ids,
    UnsupportedError,
    Value,
    from_interleaved,
)
from unfold.backends.compiler.segments import NO_ELEMENT, generate_segmented
from unfold.backends.compiler.size import require_moderate_size
from unfold.backends.compiler.trace import Replay, Tape, Traced
from unfold.channels.propagation import Link
from unfold.model.derivatives import Resources
from unfold.model.model import Model
from unfold.model.shortcuts import Scores, Shortcuts, largest_of

_REMEMBERED = 160
_NONE = np.empty(0, np.int64)


class Entry(NamedTuple):
    """A named tensor of one channel, within a column of real numbers."""

    name: str
    shape: tuple[int, ...]
    dtype: torch.dtype

    @property
    def size(self) -> int:
        return int(np.prod(self.shape, dtype=int)) * (1 + self.dtype.is_complex)


class Compiled(NamedTuple):
    """`code` has these programs, the last three only if the model needs them:

    value: objective, largest constraint and quality, after one update of X.
    direction: the search direction, and the value that it descends on if there is one. Without a
        built-in link it is cut into segments.
    finish: all scores, with the first X.
    begin: the first X.
    settle: as `finish`, after one update of X.
    violation: the largest constraint and its gradient.
    """

    layout: Inputs
    extras: list[Entry]  # those that are used
    resources: list[Entry]
    code: dict[str, Code]


_cache: OrderedDict[Any, Compiled | UnsupportedError] = OrderedDict()  # by all that they depend on
_lock = threading.Lock()


def programs_for(problem: Model, link: Link) -> Compiled:
    """For the model as it is now. A user's code is traced anew, on the one channel of `link`."""
    with torch.inference_mode(False), _lock:

        def traced() -> Compiled:
            recording = _Recording(problem, link)
            return _remembered(recording.fingerprint(), recording.compiled)

        state = _whole_state(problem, link)
        return traced() if state is None else _remembered(state, traced)


def _remembered(key: Any, make: Callable[[], Compiled]) -> Compiled:
    if key not in _cache:
        try:
            _cache[key] = make()
        except UnsupportedError as error:  # finding that out again for each batch may take long
            _cache[key] = UnsupportedError(str(error))
        if len(_cache) > _REMEMBERED:
            _cache.popitem(last=False)
    _cache.move_to_end(key)
    if isinstance(found := _cache[key], UnsupportedError):
        raise UnsupportedError(str(found))
    return found


def _whole_state(problem: Model, link: Link) -> bytes | None:
    """Of a built-in problem, whose code reads nothing but its own attributes and regions."""
    if not (problem.is_shipped and link.H.numel()) or any(map(callable, vars(problem).values())):
        return None
    outlines = [problem.region_of(side).outline for side in problem.moving]
    inputs = link.H.shape, _entries(dict(link.extras)), torch.get_default_dtype()
    return pickle.dumps((type(problem), vars(problem), outlines, inputs))


def _entries(tensors: dict[str, Tensor]) -> list[Entry]:
    return [Entry(name, tuple(x.shape[1:]), x.dtype) for name, x in tensors.items()]


def _copy(tensor: Tensor) -> Tensor:
    return tensor.detach().resolve_conj().clone(memory_format=torch.contiguous_format)


class _Recording:
    """One tape on which all of a model's functions have run."""

    def __init__(self, problem: Model, link: Link) -> None:
        self.problem, self.tape = problem, Tape()
        positions = {name: _copy(link.positions[name]) for name in problem.moving}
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
            scores = self._record("first", first)
        self.resources = _entries(first)
        if first and not problem.closed_form:
            self._record_update(first)
        self._record_direction(scores)
        self.results = {name: self.tape.described(x) for name, x in self.results.items()}

    def _record(self, name: str, resources: Resources) -> Scores:
        """The objective with X held, and the constraints with X following the variables."""
        problem, link, shortcuts = self.problem, self.link, self.problem.shortcuts
        scores = shortcuts.scores(link, {key: x.detach() for key, x in resources.items()})
        constraints = shortcuts.constraints(link, resources) if resources else scores.constraints
        outputs = {
            Output.OBJECTIVE: scores.objective,
            Output.METRIC: scores.metric,
            Output.LARGEST: largest_of(constraints),
            Output.QUALITY: problem.quality(scores.metric),
        }
        self.results[name] = [outputs[k] for k in sorted(outputs)], list(resources.values())
        return scores

    def _record_update(self, first: Resources) -> None:
        previous, shortcuts = {k: _copy(x) for k, x in first.items()}, self.problem.shortcuts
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
                if type(shortcuts).settling_round is not Shortcuts.settling_round:
                    settled = shortcuts.settling_round(self.link, dict(previous))[0]
                    self._record("settle", {name: settled[name] for name in first})

    def _record_direction(self, scores: Scores) -> None:
        shortcuts: Any = self.problem.shortcuts
        if shortcuts.steers_by_constraints:
            self.previous = {name: _copy(x) for name, x in shortcuts.first_state(self.link).items()}
            for tensor in self.previous.values():
                self.tape.watch(tensor)
            with self.tape.recording():
                value, state = shortcuts.steering(scores, self.previous, *self.tuning)
            self.results["steering"] = value, list(state.values())
        elif type(shortcuts).search_direction is not Shortcuts.search_direction:
            with self.tape.recording():
                partials = shortcuts.search_direction(self.link, None, *self.tuning)[0]
            self.results["direction"] = partials.H

    def _elements(self) -> Ids:
        """For each number of the variables, which of all antennas and points it belongs to."""
        parts, count = [], 0
        for name, values in self.link.positions.items():
            elements, width = values.shape[1:]
            jumps = self.problem.region_of(name).jumps
            own = count + np.arange(elements) if jumps else np.full(elements, NO_ELEMENT)
            parts.append(own.repeat(width))
            count += elements * jumps
        return np.hstack(parts)

    def fingerprint(self) -> Any:
        """Everything that the programs depend on."""
        variables = *_entries(self.link.positions), self._elements().tobytes()
        inputs = self.link.H.shape, variables, *_entries(dict(self.link.extras))
        tape, outputs = self.tape, (tuple(self.results.items()), tuple(self.resources))
        return inputs, tuple(tape.steps), tuple(tape.storages), outputs, self.problem.constrained

    def compiled(self) -> Compiled:
        require_moderate_size(self.problem.name, self.tape)
        link, watch = self.link, self.tape.watch
        graph = Graph(written_out="steering" in self.results)
        replay = Replay(self.tape, graph)
        extras = {k: x for k, x in link.extras.items() if watch(x).storage in self.tape.used}
        H, variables, tuning, data, state = (
            np.hstack([_NONE, *(_declared(replay, watch, x) for x in group)])
            for group in (
                [link.H],
                link.positions.values(),
                self.tuning,
                extras.values(),
                self.previous.values(),
            )
        )
        layout = Inputs((link.H.shape[1], link.H.shape[2]), len(variables), len(data), len(state))
        inputs, moved = np.hstack([H, variables, tuning, data, state]), np.hstack([H, variables])
        replay.run()

        def numbers(name: str) -> tuple[Ids, Ids]:
            scores, resources = (replay.read(each) for each in self.results[name])
            pairs = zip(resources, self.resources, strict=True)
            parts = [x.interleaved() if y.dtype.is_complex else x.re.ravel() for x, y in pairs]
            return np.hstack([x.re for x in scores]), np.hstack([_NONE, *parts])

        def only(scores: Ids, *kept: Output) -> Ids:
            return np.where(np.isin(np.arange(Output.SCORES), kept), scores, 0)

        def program(scores: Ids, slopes: Ids = _NONE, resources: Ids = _NONE) -> Code:
            return generate(graph, layout, inputs, Wanted(scores, slopes, resources))

        first, first_state = numbers("first")
        code = {"finish": program(first, resources=first_state)}
        scores, kept = numbers("next") if "next" in self.results else (first, _NONE)
        if "steering" in self.results:
            value, following = replay.read(self.results["steering"])
            wanted = Wanted(
                only(value.re, Output.OBJECTIVE),
                gradient(graph, value.re.item(), moved),
                np.hstack([_NONE, *(x.re.ravel() for x in following)]),
            )
            code["direction"] = generate_segmented(graph, layout, inputs, wanted, self._elements())
            return Compiled(layout, _entries(extras), [], code | {"value": code["finish"]})
        if "next" in self.results:
            code["begin"] = program(only(first), resources=first_state)
            settled, state = numbers("settle" if "settle" in self.results else "next")
            code["settle"] = program(settled, resources=state)
        if "direction" in self.results:
            by_H = replay.read(self.results["direction"]).interleaved()
            code["direction"] = program(only(scores), np.pad(by_H, (0, len(variables))), kept)
        else:
            slopes = gradient(graph, scores[Output.OBJECTIVE], moved)
            code["direction"] = program(only(scores, Output.OBJECTIVE), slopes, kept)
        compared = only(scores, Output.OBJECTIVE, Output.LARGEST, Output.QUALITY)
        code["value"] = program(compared, resources=kept)
        if self.problem.constrained:
            slopes = gradient(graph, scores[Output.LARGEST], moved)
            code["violation"] = program(only(scores, Output.LARGEST), slopes)
        return Compiled(layout, _entries(extras), self.resources, code)


def _declared(replay: Replay, watch: Callable[[Tensor], Traced], tensor: Tensor) -> Ids:
    """Make `tensor` an input, and return its ids."""
    graph, shape = replay.graph, tensor.shape
    ids = graph.fresh(tensor.numel() * (1 + tensor.is_complex()))
    if tensor.is_complex():
        replay.write(watch(tensor), from_interleaved(graph, ids, *shape))
    else:
        replay.write(watch(tensor), Value(graph, ids.reshape(shape)))
    return ids
