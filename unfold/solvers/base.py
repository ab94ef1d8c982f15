"""What all solvers share, and the place to start reading.

`solve` poses the model. `_solve_posed` checks the user's code and cuts the channels into batches.
For each, a subclass's `solve_chunk` finds an outcome, and `reporting` turns that into a Solution.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, ClassVar

import torch

from unfold.backends.closing import warn_of_redone
from unfold.channels.chunk import Chunk, Positions
from unfold.channels.plausibility import check_layout
from unfold.errors import InputError, NotApplicableError
from unfold.geometry.repulsion import repaired
from unfold.knowledge.batches import Batch, SharedBatch, batches
from unfold.knowledge.radio import Listening, moved_arrays, require_rate
from unfold.knowledge.settings import Knowledge
from unfold.knowledge.starts import carried_start
from unfold.model.members import naming_hidden_methods
from unfold.model.memory import chunk_size, keep_freed_memory, room_for, with_room
from unfold.model.model import Model
from unfold.model.parts import Source
from unfold.model.slips import require_sound
from unfold.model.task import Hold, Posing, Task, posed
from unfold.solvers.collector import Collector
from unfold.solvers.finishing import measured
from unfold.solvers.outcome import Outcome, better_of, settled_outcome
from unfold.solvers.prepared import Prepared
from unfold.solvers.recognition import as_pledged, recognised
from unfold.solvers.reporting import (
    no_worse_than_start,
    report_of,
    reported,
    true_report,
    with_failures,
)
from unfold.solvers.sent_beams import require_kept_beams
from unfold.solvers.solution import Solution, Start
from unfold.solvers.unshared import Finder

_PERFECT = Knowledge()


class Solver(ABC):
    """Maps a problem or a system, and its channels, to a `Solution`."""

    bound_to_panel: ClassVar[bool] = True  # its arrays must lie in their regions
    needs_link: ClassVar[bool] = True  # it works on the rows of a built-in H, and refuses a System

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
        """Solve each channel, or group, on its own. `progress` is told how many more are done.

        `start` is an earlier Solution, or a dictionary with a variable's or a side's value for each
        channel or for all. The result is then no worse than a feasible start, in the objective and
        in a problem's metric, as far as the solver's `knowledge` of the channels goes. `hold` names
        variables that stay at their start, or gives the values at which they stay.
        """
        # Solvers take gradients, which a tensor made in inference mode cannot take part in.
        with naming_hidden_methods(problem), torch.inference_mode(False):
            posing = posed(problem, channels, start, hold)
            if any(x.is_inference() for x in posing.source.tensors()):
                rows = torch.arange(len(posing.source), device=posing.source.device)
                posing = posing._replace(source=posing.source[rows])
            return self._solve_posed(posing, history, progress, knowledge or _PERFECT)

    def prepared(self, problem: Task) -> Prepared:
        """This solver for many calls on one task: `prepared.solve(channels, ...)`.

        `solve` looks into the task's code at each call, which takes longer than solving a few
        channels. A prepared solver does that once for data of each shape, and gives the same
        results. In return you promise that the task's code stays the same, and whatever that reads
        besides its arguments. A field that you change is noticed, and costs one slow call.
        """
        return Prepared(self.solve, problem)

    def _solve_posed(
        self,
        posing: Posing,
        history: bool,
        progress: Callable[[int], Any] | None,
        knowledge: Knowledge,
    ) -> Solution:
        model, source, given, is_warm = posing  # `given` is the user's start, for all channels
        given = given and repaired_start(model, source, given)
        model = as_pledged(model, source)
        require_sound(model, source, given)
        model = recognised(model, source)
        keep_freed_memory()
        # With a reach, any solver accepts a start, as the place from which the reach counts.
        # Without one, a solver that cannot improve on a start refuses it in `improve_chunk`.
        improves = is_warm and (self.takes_start or not model.reaches())
        room, tries = room_for(model, source), self.layouts_per_channel()
        model, listening = with_room(model, room), self.listening(model)
        known = _needed_of(knowledge, model, source, listening)
        waiting = batches(model, source, known, room, tries, given, improves, listening)
        collected, failure, redone = Collector(len(source)), None, 0
        with torch.no_grad(), self.threading(source):
            while waiting:
                batch = waiting.pop(0)
                try:
                    part, count = self._solve_batch(batch, given, improves, history)
                    collected.add(part, batch.rows)
                    redone += count
                except torch.linalg.LinAlgError as error:  # find the channel, and spare the rest
                    failure, halves = error, batch.halves()
                    waiting[:0] = halves
                    if halves:
                        continue
                if progress is not None:
                    progress(batch.count)
        solution = with_failures(model, source, collected, given, failure)
        warn_of_redone(model, redone)
        if redone:  # the code may have changed, so the next solve is to look at it afresh
            model.definition.findings.forget()
        if not model.reader.are_known_at(source, solution.positions):
            raise NotApplicableError(
                "It leaves the ports, at which alone these channels are known."
            )
        share = knowledge.csi.data_share(listening != "nothing", bool(moved_arrays(model)))
        return _in_time_left(solution, share)

    def _solve_batch(
        self, batch: Batch, given: Positions | None, improves: bool, history: bool
    ) -> tuple[Solution, int]:
        """The batch's solution, and how many of its channels had to be solved again in PyTorch."""
        start = given and {name: layouts[batch.leaders] for name, layouts in given.items()}
        model, chunk = batch.as_seen(start)
        if self.needs_link and not model.sides:
            raise NotApplicableError(
                f"{type(self).__name__} works on the H of a Problem. For a System, use unfolded, "
                "unfolded_search, classical, alternating, adam, pso, random, upa or fpa, and for "
                "its decisions also exhaustive, greedy or relax_round."
            )
        to_improve = start if improves else None
        if not model.moving:
            outcome = settled_outcome(model, chunk, {})
        elif to_improve:
            outcome = self._improved(model, chunk, to_improve, history)
        elif isinstance(batch, SharedBatch):
            outcome = self.solve_layouts_only(model, chunk, history)
        else:
            outcome = self.solve_chunk(model, chunk, history)
        backend = getattr(self, "backend", "auto")
        is_kept = not isinstance(batch, SharedBatch) or batch.decided()  # or all is found anew
        is_measured = model.is_finished_by_default and self.bound_to_panel and is_kept
        if outcome.stationarity is None and is_measured:
            outcome = measured(model, chunk, outcome, backend)
        if isinstance(batch, SharedBatch):
            report = true_report(batch, outcome.positions, Finder(self.solve_unshared, backend))
            if to_improve and _may_lose_to_start(batch, chunk):
                report = no_worse_than_start(batch, report, to_improve)
        else:
            report = report_of(model, chunk, outcome.positions, outcome.score)
        solution = reported(batch, outcome, report, given, history, self.bound_to_panel)
        return solution, 0 if outcome.redone is None else batch.members * int(outcome.redone.sum())

    def _improved(self, model: Model, chunk: Chunk, start: Positions, history: bool) -> Outcome:
        first = settled_outcome(model, chunk, start | carried_start(model, chunk))
        return better_of(model, first, self.improve_chunk(model, chunk, first, history))

    def solve_unshared(self, model: Model, chunk: Chunk) -> Outcome:
        """For positions that each true channel or subcarrier has of its own, from any start."""
        if carried_start(model, chunk):
            return self._improved(model, chunk, {}, history=False)
        return self.solve_chunk(model, chunk, history=False)

    @abstractmethod
    def solve_chunk(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        """The solver itself."""

    def solve_layouts_only(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        """`solve_chunk` where only what has per="layout" counts. The rest is then found anew."""
        return self.solve_chunk(model, chunk, history)

    def improve_chunk(self, model: Model, chunk: Chunk, start: Outcome, history: bool) -> Outcome:
        """The solver from a feasible start, if it can take one."""
        raise InputError(
            f"{type(self).__name__} takes no start. Use classical, alternating, unfolded or "
            "unfolded_search."
        )

    @property
    def takes_start(self) -> bool:
        """Whether `solve` improves on a `start`. Any solver counts a reach from it."""
        return type(self).improve_chunk is not Solver.improve_chunk

    def listening(self, model: Model) -> Listening:
        """What this solver takes from pilots."""
        return "paths"

    def threading(self, channels: Source) -> AbstractContextManager[None]:
        """How the cores are used during a solve."""
        return nullcontext()

    def layouts_per_channel(self) -> int:
        """How many layouts of one channel are held at once, which shrinks a chunk."""
        return 1

    def note(self, problem: Task) -> str:
        """What a table must say about this solver's results on `problem`."""
        return ""


def _needed_of(
    knowledge: Knowledge, model: Model, source: Source, listening: Listening
) -> Knowledge:
    """Checks what the pilots' keys ask of the task. A layout that takes none is spared them."""
    if not isinstance(knowledge, Knowledge):
        raise InputError("knowledge must be an unfold.Knowledge, such as Knowledge(Group(4)).")
    csi = knowledge.csi
    require_rate(model, csi)
    if csi.beams != "channel":
        require_kept_beams(model, source)
    if csi.has_pilots and listening == "nothing":
        return replace(knowledge, csi=csi.without_moves())
    return knowledge


def _in_time_left(solution: Solution, share: float) -> Solution:
    if share == 1:
        return solution
    metric = share * solution.metric
    return replace(solution, metric=metric, data_share=torch.full_like(metric, share))


def _may_lose_to_start(batch: SharedBatch, chunk: Chunk) -> bool:
    """Though the channels are known: if only some were looked at, or variables are found anew."""
    saw_all = chunk.scenarios == batch.members * batch.subcarriers
    keeps_all = not batch.model.moving_per("channel", "subcarrier")
    return batch.knowledge.csi.is_perfect and not (saw_all and keeps_all)


def repaired_start(model: Model, channels: Source, start: Positions) -> Positions:
    """A copy of `start`, repaired where it is not feasible."""
    layouts = {}
    for name, given in start.items():
        domain = model.domain_of(name)
        if domain.min_distance:
            what = f"The start's {name}_positions"
            check_layout(what, domain.by_slot(given).numpy(force=True), domain.min_distance)
        pieces = given.detach().flatten(0, -3).split(chunk_size(model, channels))
        inside = torch.cat([repaired(piece, domain) for piece in pieces])
        layouts[name] = inside.reshape(given.shape)
    return layouts
