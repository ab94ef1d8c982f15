"""Timing each solver, and valuing all their layouts with one scorer."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from unfold.channels.chunk import repeated, take
from unfold.errors import InputError, NotApplicableError
from unfold.files import digest
from unfold.knowledge.batches import group_numbers
from unfold.knowledge.beliefs import truth_and_belief
from unfold.knowledge.settings import Knowledge
from unfold.model.parts import Source
from unfold.model.scoring import is_feasible
from unfold.model.system import System
from unfold.model.task import Hold, Task, held_values, posed
from unfold.solvers.base import Solver, repaired_start
from unfold.solvers.memory import room_for
from unfold.solvers.reporting import true_score
from unfold.solvers.solution import Solution, Start
from unfold.solvers.tracking import Tracking
from unfold.solvers.unfolded import Unfolded

_WARM_UP_CHANNELS = 2
_TRANSLATED_CHANNELS = 500  # enough for a system's program to become machine code


@dataclass(frozen=True, eq=False)
class Run:
    """One solver's solution, scored anew, and its wall time. None if it does not apply."""

    solution: Solution | None
    seconds: float
    note: str


class Comparison:
    """Named solvers on the same channels. Those that take a `start`, or have a reach, get it."""

    def __init__(
        self,
        problem: Task,
        channels: Source,
        solvers: Mapping[str, Solver],
        start: Start | None = None,
        knowledge: Knowledge | None = None,
        hold: Hold | None = None,
    ) -> None:
        self.problem: Any
        self.problem, source, self.start, is_warm = posed(problem, channels, start, hold)
        if not solvers:
            raise InputError("There is no solver to evaluate. Name at least one.")
        self.task, self.channels, self.solvers = problem, source, solvers
        self.knowledge = knowledge or Knowledge()
        self.truth = truth_and_belief(self.problem, source, self.knowledge.csi)[0]
        # In the user's shapes and for each channel, so that any part of them can be solved.
        propagation = self.problem.reader.propagate(source) if self.start or hold else None
        layouts = propagation and (
            self.start or repeated(self.problem.start_layouts(), propagation)
        )
        values = self.problem.declared(layouts, propagation) if propagation else {}
        self.held = {name: values[name] for name in held_values(hold, list(values))}
        self.given = values if is_warm else {}
        self.has_link = bool(self.problem.sides)
        self.refusals: dict[str, str] = {}

    def units(self) -> Tensor | None:
        """Each channel's group or sequence, [B]; None if all channels are independent."""
        steps = [each.steps for each in self.solvers.values() if isinstance(each, Tracking)]
        if steps:
            return torch.arange(len(self.channels), device=self.channels.device) // max(steps)
        return group_numbers(self.channels, self.knowledge)

    @property
    def sees_truth(self) -> bool:
        """Whether what a solver optimises is the reported metric, channel by channel."""
        known = self.knowledge
        return self.units() is None and known.csi.is_perfect and known.band.subcarriers == 1

    def networks(self) -> list[Unfolded]:
        """The unfolded solvers, also those inside a search."""
        outer = (getattr(each, "solver", each) for each in self.solvers.values())
        inner = (getattr(each, "unfolded", each) for each in outer)
        return [each for each in inner if isinstance(each, Unfolded)]

    def fingerprint(self) -> dict[str, str]:
        """Of what comes from files, whose names alone would not show a change."""
        weights: list[Tensor] = [x for network in self.networks() for x in network.parameters()]
        groups = {"channels": self.channels.tensors(), "checkpoint": weights}
        groups["start"] = list((self.given | self.held).values())
        if (estimate := self.knowledge.csi.estimate) is not None:
            groups["estimate"] = estimate.tensors()
        if any(region.discrete for region in self.problem.arrays().values()):
            groups["ports"] = [
                torch.from_numpy(x.outline.ports) for x in self.problem.arrays().values()
            ]
        return {name: digest(tensors) for name, tensors in groups.items()}

    def solve(self, name: str, count: int, **options: Any) -> Solution:
        """The first `count` channels."""
        solver = self.solvers[name]
        if self.given and (solver.takes_start or self.problem.reaches()):
            options["start"] = {name: values[:count] for name, values in self.given.items()}
        if self.held:
            options["hold"] = {name: values[:count] for name, values in self.held.items()}
        if self.knowledge != Knowledge():  # a solver of a user's own need not know the argument
            options["knowledge"] = self.knowledge.select(slice(count))
        return solver.solve(self.task, self.channels[:count], **options)

    def warm_up(self) -> None:
        """Compile what needs it, and let bad input fail before any long run."""
        for name in self.solvers:
            try:
                self.solve(name, _WARM_UP_CHANNELS)
                if hasattr(self.solvers[name], "backend") and not self.has_link:
                    self.solve(name, _TRANSLATED_CHANNELS)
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
        note = solver.note(self.task)
        if self.given and not (solver.takes_start or self.problem.reaches()):
            note = "; ".join(filter(None, [note, "takes no start"]))
        if isinstance(self.task, System):
            note = "; ".join(filter(None, [note, self.task.result_note(solution)]))
        return Run(self._rescored(solution, solver), seconds, note)

    @torch.no_grad()
    def _rescored(self, solution: Solution, solver: Solver) -> Solution:
        """Metric and feasibility from positions and resources, whatever the solver reported."""
        problem, band, start = self.problem, self.knowledge.band, None
        if not self.has_link:
            return solution  # no twin or shortcut is involved: these are the user's own numbers
        if self.start is not None and problem.reaches():
            start = repaired_start(problem, self.channels, self.start)
        if isinstance(solver, Tracking):
            start = solver.anchors(self.task, self.channels, start, solution)
        elif start is not None and (groups := self.units()) is not None:
            start = take(
                start,
                torch.from_numpy(np.unique(groups.cpu(), return_index=True)[1]).to(groups)[groups],
            )
        metric, feasible = solution.metric.clone(), solution.feasible.clone()
        scored = (~metric.isnan()).nonzero()[:, 0]  # the others have no resources
        size = max(1, room_for(problem, self.channels).usual // band.subcarriers)
        for rows in scored.split(size) if len(scored) else ():
            channels, positions = self.truth[rows], take(solution.positions, rows)
            resources = take(solution.resources, rows)
            metric[rows], met = true_score(problem, channels, band, positions, resources)
            met &= metric[rows].isfinite() | (not problem.may_be_unattainable)
            regions = problem.prepare(channels, start and take(start, rows))
            feasible[rows] = met & is_feasible(regions, positions, solver.bound_to_panel)
        return replace(solution, metric=metric, feasible=feasible)
