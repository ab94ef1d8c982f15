"""The ways to build programs: two for the network, one for the finishing layer, and one for tries.

A builder records the model's functions when it is made, which is quick. `built` does the slow rest,
and is skipped if the same recording has been built before.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.backends.compiler.code import Wanted
from unfold.backends.compiler.derivative import gradient
from unfold.backends.compiler.instructions import Output, Programs
from unfold.backends.compiler.primitives import ZERO, Graph, Ids, UnsupportedError
from unfold.backends.compiler.recording import (
    NO_IDS,
    Built,
    ModelRecording,
    Recording,
    Replayed,
    entries_in,
    only,
)
from unfold.backends.compiler.segments import NO_ELEMENT, generate_segmented
from unfold.channels.chunk import Arguments
from unfold.finish.problem import SmoothProblem
from unfold.model.model import Model
from unfold.network.constraints import handling_of


class WholeBuilder(ModelRecording):
    """Programs of H and the positions, which run whole. The kernels do the chain rule for H."""

    def __init__(self, model: Model, args: Arguments) -> None:
        super().__init__(model, args)
        self.updated = self.settled = self.stand_in = None
        if self.resources and not model.resources.is_closed_form:
            self._record_update()
        if model.shortcuts.stand_in is not None:
            with self.tape.recording():
                self.stand_in = self.kept(model.shortcuts.stand_in(self.args, *self.tuning).H)

    def _record_update(self) -> None:
        model, tape, previous = self.model, self.tape, self.watched(self.resources)
        with tape.recording():
            updated = model.resources.update(self.args, dict(previous))
        if set(entries_in(updated)) != set(entries_in(previous)):
            raise UnsupportedError("resources whose names or shapes change between updates")
        tape.described(list(updated.values()))  # one that is only handed on counts as used
        if not any(tape.watch(x).storage in tape.used for x in previous.values()):
            return  # the update is a closed form after all
        self.state = previous
        self.updated = self.settled = self.scored(updated)[1]
        if model.shortcuts.settling_round is not None:
            with tape.recording():
                settled = model.shortcuts.settling_round(self.args, dict(previous))[0]
            self.settled = self.scored(settled)[1]

    def built(self) -> Built:
        replayed = Replayed(self, graph := Graph())
        program, (first, first_state) = replayed.program, replayed.scored(self.first)
        scores, state = (first, NO_IDS) if self.updated is None else replayed.scored(self.updated)
        finish, further = program(first, state=first_state), dict[str, Any]()
        if self.updated is not None:
            settled, settled_state = replayed.scored(self.settled)
            further["begin"] = program(only(first), state=first_state)
            further |= {"settle": program(settled, state=settled_state), "is_iterative": True}
        if self.stand_in is None:
            slopes = gradient(graph, scores[Output.OBJECTIVE], replayed.moved)
            direction = program(only(scores, Output.OBJECTIVE), slopes, state)
        else:
            by_H = replayed.read(self.stand_in).interleaved()
            direction = program(only(scores), np.pad(by_H, (0, replayed.sizes.variables)), state)
        value = program(only(scores, Output.OBJECTIVE, Output.LARGEST, Output.QUALITY), state=state)
        if self.model.constrained:
            slopes = gradient(graph, scores[Output.LARGEST], replayed.moved)
            further |= {
                "violation": program(only(scores, Output.LARGEST), slopes),
                "corrects": True,
            }
        return replayed.built(Programs.of(value, direction, finish)._replace(**further))


class SegmentedBuilder(ModelRecording):
    """Programs of the variables alone. The direction, of the Lagrangian, is cut into `segments`."""

    def __init__(self, model: Model, args: Arguments) -> None:
        super().__init__(model, args)
        handling, (objective, _, constraints) = handling_of(model), self.scores
        self.state = self.watched(handling.first_multipliers(constraints))
        with self.tape.recording():
            value, state = handling.lagrangian(objective, constraints, self.state, self.tuning)
        self.lagrangian = self.kept([value, list(state.values())])

    def built(self) -> Built:
        replayed = Replayed(self, graph := Graph(written_out=True))
        scores = replayed.scored(self.first)[0]
        finish = replayed.program(scores)
        value, state = replayed.read(self.lagrangian)
        wanted = Wanted(
            scores=only(value.re, Output.OBJECTIVE) + only(scores, Output.QUALITY),
            gradient=gradient(graph, value.re.item(), replayed.moved),
            state=np.hstack([NO_IDS, *(x.re.ravel() for x in state)]),
        )
        sizes, elements = replayed.sizes, self._elements()
        direction = generate_segmented(graph, sizes, replayed.inputs, wanted, elements)
        return replayed.built(Programs.of(finish, direction, finish, is_segmented=True))

    def _elements(self) -> Ids:
        """For each number of the variables, which of all antennas and points it belongs to."""
        parts, count = [], 0
        for name, values in self.args.positions.items():
            (elements, width), jumps = values.shape[1:], self.model.domain_of(name).jumps
            own = count + np.arange(elements) if jumps else np.full(elements, NO_ELEMENT)
            parts.append(own.repeat(width))
            count += elements * jumps
        return np.hstack(parts)


class TermsBuilder(Recording):
    """One program for a `SmoothProblem`, whose `args` have the coordinates as their only variable.

    It takes the multipliers as its state. It gives the objective, the Lagrangian's gradient, and as
    the new state the constraints and the extremes.
    """

    def __init__(self, problem: SmoothProblem, args: Arguments) -> None:
        super().__init__(problem.model.name, args)
        self.state = self.watched(
            {"multipliers": args.ones().new_zeros(1, problem.constraint_count)}
        )
        with self.tape.recording():
            terms = problem.terms(self.args)
            lagrangian = terms.lagrangian(self.state["multipliers"])
            further = torch.cat([terms.constraints, terms.extremes], 1)
        self.outputs = self.kept([terms.objective, lagrangian, further])

    def built(self) -> Built:
        replayed = Replayed(self, graph := Graph(written_out=True))
        objective, lagrangian, further = replayed.read(self.outputs)
        scores = np.full(Output.SCORES, ZERO)
        scores[Output.OBJECTIVE] = objective.re.item()
        slopes = gradient(graph, lagrangian.re.item(), replayed.moved)
        program = replayed.program(scores, slopes, further.re.ravel())
        return replayed.built(Programs.of(program, program, program))


class TableBuilder(Recording):
    """One program that gives the values [1, N] of any `function`, as its new state."""

    def __init__(self, function: Callable[[Arguments], Tensor], args: Arguments) -> None:
        super().__init__("The objective", args)
        with self.tape.recording():
            values = function(self.args)
        self.outputs = self.kept(values)

    def built(self) -> Built:
        replayed = Replayed(self, Graph(written_out=True))
        values = replayed.read(self.outputs).re.ravel()
        program = replayed.program(np.full(Output.SCORES, ZERO), state=values)
        return replayed.built(Programs.of(program, program, program))


def builder_for(model: Model) -> type[WholeBuilder | SegmentedBuilder]:
    """Everything depends on a built-in H, so that segments would spare nothing there."""
    return WholeBuilder if model.sides else SegmentedBuilder
