"""Timing each solver, and valuing all their layouts with one scorer."""

import time
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from unfold.backends.machine.translations import translating_at_once
from unfold.channels.chunk import Positions, merged, repeated, take
from unfold.files import digest
from unfold.knowledge.batches import group_numbers
from unfold.knowledge.beliefs import over_band, with_task_extras
from unfold.knowledge.settings import Band, Knowledge
from unfold.model.derivatives import Resources
from unfold.model.memory import room_for
from unfold.model.model import Model
from unfold.model.parts import Source
from unfold.model.scoring import is_feasible
from unfold.model.system import System
from unfold.model.task import Hold, Task, held_values, posed
from unfold.model.verdict import verdict_on
from unfold.pilots.checkpoint import load_estimator
from unfold.pilots.recorded import Pilots
from unfold.solvers.base import Solver, repaired_start
from unfold.solvers.baselines.alternating import Alternating
from unfold.solvers.baselines.exhaustive import Exhaustive
from unfold.solvers.baselines.greedy import Greedy
from unfold.solvers.baselines.relax_round import RelaxRound
from unfold.solvers.penalty.classical import Classical
from unfold.solvers.solution import Solution, Start
from unfold.solvers.tracking import Tracking

_WARM_UP_CHANNELS = 2
_TRANSLATED_CHANNELS = 64  # in the warm-up that makes machine code; some will need Newton steps
# With these, a warm-up on so many channels would take about as long as the run itself.
_SLOW = Alternating, Classical, Exhaustive, Greedy, RelaxRound


class Recording(NamedTuple):
    """Pilots from a file, for which there is no true channel."""

    pilots: Pilots
    carrier_hz: float | None


@dataclass(frozen=True, eq=False)
class Timed:
    """One solver's solution, scored anew, and its wall time. None if it does not apply."""

    solution: Solution | None
    seconds: float
    note: str


def rescored(
    model: Model,
    channels: Source,
    band: Band,
    variables: Positions,
    resources: Resources,
    start: Any,
    bound: bool,
) -> tuple[Tensor, Tensor]:
    """The metric and the feasibility [B] of a solution's own numbers, over all subcarriers."""
    count, data = band.subcarriers, over_band(channels, band)
    model, positions = model.for_data(data), {}
    is_constant = torch.ones(len(channels), dtype=torch.bool, device=channels.device)
    for name in model.moving:
        variable, values = model.variables[name], variables[name]
        if count > 1 and variable.has_band_axis:
            if variable.per != "subcarrier":
                is_constant &= (values == values[:, :1]).flatten(1).all(1)
            values = values.flatten(0, 1)
        else:
            values = values.repeat_interleave(count, 0)
        positions[name] = variable.form.numbers(values)
    start = start and {name: x.repeat_interleave(count, 0) for name, x in start.items()}
    chunk = model.with_regions(model.reader.propagate(data), start)
    args, resources = chunk.at(positions).args, merged(resources) if count > 1 else resources
    resources = resources or model.resources.best(args, None)
    metric = model.user_scores(args, resources).metric.reshape(-1, count).mean(1)
    holds = verdict_on(model, chunk, positions, resources).is_met & model.held_are_feasible(chunk)
    holds = (holds & is_feasible(chunk, positions, bound)).view(-1, count).all(1) & is_constant
    return metric, holds & (metric.isfinite() | (not model.may_be_unattainable))


class Case:
    """A task on its channels, with what is held and what is known: all that a solver is given.

    A solver that takes a `start`, or has a reach, gets it.
    """

    def __init__(
        self,
        problem: Task,
        channels: Source,
        start: Start | None = None,
        knowledge: Knowledge | None = None,
        hold: Hold | None = None,
        recording: Recording | None = None,
    ) -> None:
        self.model: Any
        self.model, source, self.start, is_warm = posed(problem, channels, start, hold)
        self.task, self.channels, self.users_start = problem, source, start
        self.users_hold = hold
        self.knowledge = knowledge or Knowledge()
        self.truth = with_task_extras(self.model, source, source)
        # In the user's shapes and for each channel, so that any part of them can be solved.
        chunk = self.model.reader.propagate(source) if self.start or hold else None
        layouts = chunk and (self.start or repeated(self.model.start_layouts(), chunk))
        values = self.model.declared(layouts, chunk) if chunk else {}
        self.held = {name: values[name] for name in held_values(hold, list(values))}
        self.given = values if is_warm else {}
        self.recording = recording  # if the channels are an estimate from it

    def group_ids(self, solver: Solver) -> Tensor | None:
        """Each channel's group or sequence, [B]; None if all channels are independent."""
        if isinstance(solver, Tracking):
            return torch.arange(len(self.channels), device=self.channels.device) // solver.steps
        return group_numbers(self.channels, self.knowledge)

    def sees_truth(self, solver: Solver) -> bool:
        """Whether what `solver` optimises is the reported metric, channel by channel."""
        known = self.knowledge
        return (
            self.group_ids(solver) is None and known.csi.is_perfect and known.band.subcarriers == 1
        )

    def fingerprint(self) -> dict[str, str]:
        """Of what comes from files, whose names alone would not show a change."""
        groups = {"channels": self.channels.tensors()}
        groups["start"] = list((self.given | self.held).values())
        if (estimate := self.knowledge.csi.estimate) is not None:
            groups["estimate"] = estimate.tensors()
        if (csi := self.knowledge.csi).has_pilots and csi.estimator == "unfolded":
            groups["estimator"] = list(load_estimator(csi.checkpoint).parameters())
        if any(region.discrete for region in self.model.arrays().values()):
            arrays = self.model.arrays().values()
            groups["ports"] = [torch.from_numpy(x.outline.ports) for x in arrays]
        return {name: digest(tensors) for name, tensors in groups.items()}

    def solve(self, solver: Solver, count: int, **options: Any) -> Solution:
        """The first `count` channels."""
        if self.given and (solver.takes_start or self.model.reaches()):
            options["start"] = {name: values[:count] for name, values in self.given.items()}
        if self.held:
            options["hold"] = {name: values[:count] for name, values in self.held.items()}
        if self.knowledge != Knowledge():  # a solver of a user's own need not know the argument
            options["knowledge"] = self.knowledge.select(slice(count))
        return solver.solve(self.task, self.channels[:count], **options)

    def warm_up(self, solver: Solver) -> None:
        """Compile what needs it, and let bad input fail before any long run."""
        has_more = min(_TRANSLATED_CHANNELS, len(self.channels)) > _WARM_UP_CHANNELS
        translates = has_more and hasattr(solver, "backend")
        # A baseline too, whose time would otherwise include making its machine code.
        with translating_at_once() if translates else nullcontext():
            self.solve(solver, _WARM_UP_CHANNELS)
            if translates and not isinstance(solver, _SLOW):
                self.solve(solver, _TRANSLATED_CHANNELS)

    def run(self, solver: Solver, label: str, progress_bar: bool) -> Timed:
        """After `warm_up`: solve against the clock, then score off it."""
        count = len(self.channels)
        with tqdm(total=count, desc=label, unit=" channels", disable=not progress_bar) as bar:
            began = time.perf_counter()
            solution = self.solve(solver, count, progress=bar.update)
            if solution.metric.is_cuda:
                torch.cuda.synchronize()
            seconds = time.perf_counter() - began
        notes = "; ".join(filter(None, self._notes(solver, solution)))
        return Timed(self._rescored(solution, solver), seconds, notes)

    def _notes(self, solver: Solver, solution: Solution) -> Iterator[str]:
        yield solver.note(self.task)
        if self.given and not (solver.takes_start or self.model.reaches()):
            yield "takes no start"
        if isinstance(self.task, System):
            yield self.task.result_note(solution)
        if self.recording is not None:
            yield "predicted on the estimate, and so too good"
        if (
            self.knowledge.csi.has_pilots
            and not solver.bound_to_panel
            and solution.nmse is not None
        ):
            yield "may stand where no pilots were measured"

    @torch.no_grad()
    def _rescored(self, solution: Solution, solver: Solver) -> Solution:
        """Metric and feasibility from the variables and resources, whatever the solver reported."""
        model, band, start = self.model, self.knowledge.band, None
        if self.knowledge.csi.beams != "channel":  # this scorer would let blocks.beams follow H
            return solution
        if self.start is not None and model.reaches():
            anchored = {name: self.start[name] for name in model.reaches()}
            start = repaired_start(model, self.channels, anchored)
        if isinstance(solver, Tracking):
            start = solver.anchors(self.task, self.channels, start, solution)
        metric, feasible = solution.metric.clone(), solution.feasible.clone()
        scored = (~metric.isnan()).nonzero()[:, 0]  # the others have no resources
        size = max(1, room_for(model, self.channels).usual // band.subcarriers)
        for rows in scored.split(size) if len(scored) else ():
            variables = take(solution.variables or solution.positions, rows)
            parts = band, variables, take(solution.resources, rows)
            anchors, bound = start and take(start, rows), solver.bound_to_panel
            metric[rows], feasible[rows] = rescored(model, self.truth[rows], *parts, anchors, bound)
        if solution.data_share is not None:
            metric = metric * solution.data_share
        return replace(solution, metric=metric, feasible=feasible)
