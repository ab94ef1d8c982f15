"""Timing each solver, and valuing all their layouts with one scorer."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from unfold.channels.model import Channels
from unfold.errors import InputError, NotApplicableError
from unfold.files import digest
from unfold.problems.base import Problem
from unfold.solvers.base import Solver, checked_start, chunk_size, is_feasible, require_inputs
from unfold.solvers.network.unfolded import Unfolded
from unfold.solvers.solution import Solution, Start

_WARM_UP_CHANNELS = 2


@dataclass(frozen=True, eq=False)
class Run:
    """One solver's solution, scored anew, and its wall time. None if it does not apply."""

    solution: Solution | None
    seconds: float
    note: str


class Comparison:
    """Named solvers on the same channels. Those that take a `start` are given it."""

    def __init__(
        self,
        problem: Problem,
        channels: Channels,
        solvers: Mapping[str, Solver],
        start: Start | None = None,
    ) -> None:
        require_inputs(problem, channels)
        if not solvers:
            raise InputError("There is no solver to evaluate. Name at least one.")
        self.problem, self.channels, self.solvers = problem, channels, solvers
        self.start = None if start is None else checked_start(problem, channels, start)
        self.refusals: dict[str, str] = {}

    def networks(self) -> list[Unfolded]:
        """The unfolded solvers, also those inside a search."""
        inner = (getattr(each, "unfolded", each) for each in self.solvers.values())
        return [each for each in inner if isinstance(each, Unfolded)]

    def fingerprint(self) -> dict[str, str]:
        """Of what comes from files, whose names alone would not show a change."""
        weights: list[Tensor] = [x for network in self.networks() for x in network.parameters()]
        groups = {"channels": self.channels.tensors(), "checkpoint": weights}
        groups["start"] = list((self.start or {}).values())
        return {name: digest(tensors) for name, tensors in groups.items()}

    def solve(self, name: str, count: int, **options: Any) -> Solution:
        """The first `count` channels."""
        solver = self.solvers[name]
        if self.start is not None and solver.takes_start:
            options["start"] = {side: layouts[:count] for side, layouts in self.start.items()}
        return solver.solve(self.problem, self.channels[:count], **options)

    def warm_up(self) -> None:
        """Compile what needs it, and let bad input fail before any long run."""
        for name in self.solvers:
            try:
                self.solve(name, _WARM_UP_CHANNELS)
            except NotApplicableError as refusal:
                self.refusals[name] = f"not applicable: {refusal}"

    def run(self, name: str, progress_bar: bool) -> Run:
        """After `warm_up`: solve against the clock, then score off it."""
        if name in self.refusals:
            return Run(None, 0, self.refusals[name])
        count, solver = len(self.channels), self.solvers[name]
        with tqdm(total=count, desc=name, unit=" channels", disable=not progress_bar) as bar:
            began = time.perf_counter()
            solution = self.solve(name, count, progress=bar.update)
            if solution.metric.is_cuda:
                torch.cuda.synchronize()
            seconds = time.perf_counter() - began
        note = solver.note(self.problem)
        if self.start is not None and not solver.takes_start:
            note = "; ".join(filter(None, [note, "takes no start"]))
        return Run(self._rescored(solution, solver.bound_to_panel), seconds, note)

    @torch.no_grad()
    def _rescored(self, solution: Solution, bound_to_panel: bool) -> Solution:
        """Metric and feasibility from positions and resources, whatever the solver reported."""
        problem, channels = self.problem, self.channels
        metrics, verdicts, size = [], [], chunk_size(problem, channels)
        for begin in range(0, len(channels), size):
            rows = slice(begin, begin + size)
            positions = {side: layouts[rows] for side, layouts in solution.positions.items()}
            resources = {name: values[rows] for name, values in solution.resources.items()}
            link = problem.prepare(channels[rows]).at(positions).link
            metrics.append(problem.metric(link, resources))
            verdicts.append(is_feasible(problem, positions, bound_to_panel))
        return replace(solution, metric=torch.cat(metrics), feasible=torch.cat(verdicts))
