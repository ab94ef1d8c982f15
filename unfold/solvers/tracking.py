"""Following sequences of channels, each layout from the last."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch

from unfold.channels.model import Channels
from unfold.channels.propagation import Positions, Propagation
from unfold.errors import InputError, require_count
from unfold.knowledge.batches import group_numbers
from unfold.knowledge.settings import Knowledge
from unfold.problems.base import Problem
from unfold.solvers.base import Solver, checked_start, require_inputs
from unfold.solvers.collector import Collector
from unfold.solvers.scoring import Outcome
from unfold.solvers.solution import Solution, Start


@dataclass(frozen=True, eq=False)
class Tracking(Solver):
    """`solver` on sequences: each run of `steps` channels is one, in the order of time.

    A step starts from the layout of the one before, and the problem's `reach` counts from there.
    The first starts from `start`, or from the start layout. `Solution.moved` is per step.
    """

    solver: Solver
    steps: int

    def __post_init__(self) -> None:
        require_count("track.steps", self.steps)
        vars(self)["bound_to_panel"] = self.solver.bound_to_panel

    def solve(
        self,
        problem: Problem,
        channels: Channels,
        *,
        history: bool = False,
        start: Start | None = None,
        progress: Callable[[int], Any] | None = None,
        knowledge: Knowledge | None = None,
    ) -> Solution:
        require_inputs(problem, channels)
        known, collected = knowledge or Knowledge(), Collector(len(channels))
        if not problem.reaches() or group_numbers(channels, known) is not None:
            raise InputError("Tracking needs problem.reach, and channels that are not in groups.")
        last = self._first(problem, channels, start)
        for step in range(min(self.steps, len(channels))):
            rows = torch.arange(step, len(channels), self.steps, device=channels.device)
            options: dict[str, Any] = {
                "history": history,
                "progress": progress,
                "knowledge": known.select(rows),
            }
            before = {side: x[: len(rows)] for side, x in last.items()}
            solution = self.solver.solve(problem, channels[rows], start=before, **options)
            if self.bound_to_panel:
                last = solution.positions
            collected.add(
                solution if self.bound_to_panel else replace(solution, moved=0 * solution.residual),
                rows,
            )
        return collected.solution()

    def anchors(
        self, problem: Problem, channels: Channels, start: Start | None, solution: Solution
    ) -> Positions:
        """From where each channel's reach has counted."""
        anchors = {side: x.roll(1, 0) for side, x in solution.positions.items()}
        for side, layouts in self._first(problem, channels, start).items():
            anchors[side][:: self.steps] = layouts
        return anchors

    def _first(self, problem: Problem, channels: Channels, start: Start | None) -> Positions:
        given = checked_start(
            problem, channels, problem.start_layouts() if start is None else start
        )
        return {side: x[:: self.steps] for side, x in given.items()}

    def solve_chunk(self, problem: Problem, propagation: Propagation, history: bool) -> Outcome:
        return self.solver.solve_chunk(problem, propagation, history)

    def note(self, problem: Problem) -> str:
        return self.solver.note(problem)
