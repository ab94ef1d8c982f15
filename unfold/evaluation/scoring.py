"""Timing each solver, and valuing all their layouts with one scorer."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from unfold.channels.model import Channels
from unfold.channels.propagation import take
from unfold.constants import CONSTRAINT_TOLERANCE
from unfold.errors import InputError, NotApplicableError
from unfold.files import digest
from unfold.knowledge.batches import group_numbers, true_link
from unfold.knowledge.beliefs import truth_and_belief
from unfold.knowledge.settings import Knowledge
from unfold.problems.base import Problem
from unfold.solvers.base import Solver, checked_start, feasible_start, require_inputs
from unfold.solvers.memory import chunk_size
from unfold.solvers.network.unfolded import Unfolded
from unfold.solvers.scoring import is_feasible, true_score
from unfold.solvers.solution import Solution, Start
from unfold.solvers.tracking import Tracking

_WARM_UP_CHANNELS = 2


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
        problem: Problem,
        channels: Channels,
        solvers: Mapping[str, Solver],
        start: Start | None = None,
        knowledge: Knowledge | None = None,
    ) -> None:
        require_inputs(problem, channels)
        if not solvers:
            raise InputError("There is no solver to evaluate. Name at least one.")
        self.problem, self.channels, self.solvers = problem, channels, solvers
        self.start = None if start is None else checked_start(problem, channels, start)
        self.knowledge = knowledge or Knowledge()
        self.truth = truth_and_belief(problem, channels, self.knowledge.csi)[0]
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
        groups["start"] = list((self.start or {}).values())
        if (estimate := self.knowledge.csi.estimate) is not None:
            groups["estimate"] = estimate.tensors()
        if self.problem.panel.discrete:
            groups["ports"] = [
                torch.from_numpy(self.problem.region_of(s).outline.ports)
                for s in self.problem.moving
            ]
        return {name: digest(tensors) for name, tensors in groups.items()}

    def solve(self, name: str, count: int, **options: Any) -> Solution:
        """The first `count` channels."""
        solver = self.solvers[name]
        if self.start is not None and (solver.takes_start or self.problem.reaches()):
            options["start"] = {side: layouts[:count] for side, layouts in self.start.items()}
        if self.knowledge != Knowledge():  # a solver of a user's own need not know the argument
            options["knowledge"] = self.knowledge.select(slice(count))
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
        if self.start is not None and not (solver.takes_start or self.problem.reaches()):
            note = "; ".join(filter(None, [note, "takes no start"]))
        return Run(self._rescored(solution, solver), seconds, note)

    @torch.no_grad()
    def _rescored(self, solution: Solution, solver: Solver) -> Solution:
        """Metric and feasibility from positions and resources, whatever the solver reported."""
        problem, band, start = self.problem, self.knowledge.band, None
        if self.start is not None and problem.reaches():
            start = feasible_start(problem, self.channels, self.start)
        if isinstance(solver, Tracking):
            start = solver.anchors(problem, self.channels, start, solution)
        elif start is not None and (groups := self.units()) is not None:
            start = take(
                start,
                torch.from_numpy(np.unique(groups.cpu(), return_index=True)[1]).to(groups)[groups],
            )
        metric, feasible = solution.metric.clone(), solution.feasible.clone()
        scored = (~metric.isnan()).nonzero()[:, 0]  # the others have no resources
        size = max(1, chunk_size(problem, self.channels) // band.subcarriers)
        for rows in scored.split(size) if len(scored) else ():
            channels, positions = self.truth[rows], take(solution.positions, rows)
            link = true_link(problem, channels, band, positions)
            result = true_score(problem, link, take(solution.resources, rows))
            regions = problem.prepare(channels, start and take(start, rows))
            met = ~(result.violation > CONSTRAINT_TOLERANCE)
            met &= result.metric.isfinite() | (not problem.may_be_unattainable)
            metric[rows] = result.metric
            feasible[rows] = met & is_feasible(regions, positions, solver.bound_to_panel)
        return replace(solution, metric=metric, feasible=feasible)
