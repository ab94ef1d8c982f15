"""A solver that is tied to one task, and so need not look into its code at each call."""

from collections.abc import Callable
from typing import Any

from unfold.model.findings import Findings, snapshot
from unfold.model.parts import Source
from unfold.model.task import Task, require_task
from unfold.solvers.recognition import pledging
from unfold.solvers.solution import Solution


class Prepared:
    """Made by `Solver.prepared`, which says what the user promises."""

    def __init__(self, solve: Callable[..., Solution], task: Task) -> None:
        require_task(task)
        self._solve, self._task = solve, task
        self._fields, self._findings = snapshot(task), Findings(is_pledged=True)

    def solve(self, channels: Source, **options: Any) -> Solution:
        """`Solver.solve` for its task, with the same keywords, such as `start` and `hold`."""
        if snapshot(self._task) != self._fields:
            self._findings = Findings(is_pledged=True)
        try:
            with pledging(self._task, self._findings):
                return self._solve(self._task, channels, **options)
        finally:
            # Afterwards, since the task's own code may count its calls in a field, or fill a cache.
            self._fields = snapshot(self._task)
