"""Following sequences of channels, each layout from the last."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch

from unfold.channels.chunk import Chunk, Positions, repeated
from unfold.channels.model import Channels
from unfold.errors import InputError, require_count
from unfold.knowledge.batches import group_numbers
from unfold.knowledge.settings import Knowledge
from unfold.model.model import Model
from unfold.model.parts import Source
from unfold.model.task import Hold, Task, posed
from unfold.solvers.base import Solver
from unfold.solvers.collector import Collector
from unfold.solvers.outcome import Outcome
from unfold.solvers.solution import Solution, Start


@dataclass(frozen=True, eq=False)
class Tracking(Solver):
    """`solver` on sequences: each run of `steps` channels is one, in the order of time.

    A step starts from the layout of the one before, and the problem's `reach` counts from there.
    The first starts from `start`, or from the start layout. `Solution.moved` is per step.
    It takes no `hold`, and no groups.
    """

    solver: Solver
    steps: int

    def __post_init__(self) -> None:
        require_count("track.steps", self.steps)
        vars(self)["bound_to_panel"] = self.solver.bound_to_panel

    def solve(
        self,
        problem: Task,
        channels: Source,
        *,
        history: bool = False,
        start: Start | None = None,
        progress: Callable[[int], Any] | None = None,
        knowledge: Knowledge | None = None,
        hold: Hold | None = None,
    ) -> Solution:
        model, channels, _, _ = posed(problem, channels)
        known, collected = knowledge or Knowledge(), Collector(len(channels))
        if hold:
            raise InputError(
                "Tracking holds nothing. Drop hold; an array stays put with a reach of 0."
            )
        if not model.reaches() or group_numbers(channels, known) is not None:
            raise InputError("Tracking needs problem.reach, and channels that are not in groups.")
        last = self._first(problem, channels, start)
        for step in range(min(self.steps, len(channels))):
            rows = torch.arange(step, len(channels), self.steps, device=channels.device)
            options: dict[str, Any] = {"history": history, "progress": progress}
            options["knowledge"] = known.select(rows)
            before = {side: x[: len(rows)] for side, x in last.items()}
            solution = self.solver.solve(problem, channels[rows], start=before, **options)
            if self.bound_to_panel:
                last = solution.variables
            unmoved = replace(solution, moved=0 * solution.residual)
            collected.add(solution if self.bound_to_panel else unmoved, rows)
        return collected.solution()

    def anchors(
        self, problem: Task, channels: Channels, start: Start | None, solution: Solution
    ) -> Positions:
        """From where each channel's reach has counted."""
        names = posed(problem, channels).model.reaches()
        anchors = {name: solution.positions[name].roll(1, 0) for name in names}
        first = self._first(problem, channels, start)
        for name, layouts in anchors.items():
            layouts[:: self.steps] = first[name]
        return anchors

    def _first(self, problem: Task, channels: Source, start: Start | None) -> Positions:
        model, source, given, _ = posed(problem, channels, start)
        chunk = model.reader.propagate(source)
        values = model.declared(given or repeated(model.start_layouts(), chunk), chunk)
        return {name: x[:: self.steps] for name, x in values.items()}

    def solve_chunk(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        return self.solver.solve_chunk(model, chunk, history)

    def note(self, problem: Task) -> str:
        return self.solver.note(problem)
