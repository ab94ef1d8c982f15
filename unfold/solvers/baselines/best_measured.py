"""The best of the layouts at which pilots were measured. It estimates nothing."""

from copy import copy
from functools import partial
from typing import Any

from unfold.channels.chunk import Chunk
from unfold.errors import NotApplicableError
from unfold.knowledge.radio import Listening, planned_layouts
from unfold.knowledge.settings import CSI, Knowledge
from unfold.model.model import Model
from unfold.model.parts import Source
from unfold.model.scoring import start_positions
from unfold.model.task import Task
from unfold.solvers.base import Solver
from unfold.solvers.completion import completed
from unfold.solvers.outcome import Outcome
from unfold.solvers.solution import Solution
from unfold.tensors import chosen, map_tensors


class BestMeasured(Solver):
    """Each move is valued on its noisy H, with the best resources or other variables for that."""

    backend, needs_link = "auto", False
    _csi = CSI()  # of the call that is running

    def __init__(self, backend: str = "auto") -> None:
        self.backend = backend

    def solve(self, problem: Task, channels: Source, **options: Any) -> Solution:
        running = copy(self)
        running._csi = (options.get("knowledge") or Knowledge()).csi
        if not running._csi.has_pilots:
            raise NotApplicableError("It needs the simulated pilots of csi.kind=pilots.")
        return Solver.solve(running, problem, channels, **options)

    def listening(self, model: Model) -> Listening:
        return "values"

    def solve_chunk(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        start = start_positions(model, chunk)
        plan = planned_layouts(model, self._csi, start)
        if plan.keys() != set(model.positional()) or plan.keys() - set(model.moving_per("layout")):
            raise NotApplicableError('It takes only Antennas with per="layout" as positions.')
        best = None
        for move in range(self._csi.moves):
            there = {
                k: x[:, move].to(start[k]).expand_as(start[k]).clone() for k, x in plan.items()
            }
            new = completed(model, chunk, there, backend=self.backend)
            best = best or new
            is_better = new.score.rank(model).beats(best.score.rank(model))
            best = map_tensors(partial(chosen, is_better), new, best)
        assert best is not None
        return best
