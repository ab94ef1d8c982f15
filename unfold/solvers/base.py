"""What solvers share: working through the channels in batches."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

import numpy as np
import torch

from unfold.channels.model import Channels
from unfold.channels.plausibility import check_layout, check_snr
from unfold.channels.ports import are_known_at
from unfold.channels.propagation import Positions, Propagation
from unfold.errors import InputError, NotApplicableError
from unfold.geometry.repulsion import repaired
from unfold.knowledge.batches import Batch, batches
from unfold.knowledge.settings import Knowledge
from unfold.limits import require_result_size
from unfold.problems.base import Problem
from unfold.solvers.collector import Collector
from unfold.solvers.memory import chunk_size, keep_freed_memory
from unfold.solvers.reporting import reported, with_failures
from unfold.solvers.scoring import Outcome, better_of, settled_outcome
from unfold.solvers.solution import Solution, Start

_PERFECT = Knowledge()
_SAMPLED = 256  # channels from which the effective SNR is judged


class Solver(ABC):
    """Maps a problem and channels to a `Solution`."""

    bound_to_panel: ClassVar[bool] = True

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
        """Solve each channel, or group, on its own. `progress` is told how many more are done.

        `start` is an earlier Solution, or {side: [B, antennas, 2] or [antennas, 2]} in wavelengths.
        The result is then no worse than a feasible start, in the objective and in the metric, as
        far as the solver's `knowledge` of the channels goes.
        """
        require_inputs(problem, channels)
        _check_fit(problem, channels)
        keep_freed_memory()
        given = None if start is None else feasible_start(problem, channels, start)
        size = chunk_size(problem, channels)
        waiting = batches(
            problem, channels, knowledge or _PERFECT, size, self.layouts_per_channel()
        )
        collected, failure = Collector(len(channels)), None
        with torch.no_grad(), self.threading(problem, channels):
            while waiting:
                batch = waiting.pop(0)
                try:
                    collected.add(self._solve_batch(batch, given, history), batch.rows)
                except torch.linalg.LinAlgError as error:  # find the channel, and spare the rest
                    failure, halves = error, batch.halves()
                    waiting[:0] = halves
                    if halves:
                        continue
                if progress is not None:
                    progress(batch.count)
        solution = with_failures(problem, collected, given, failure)
        if not all(are_known_at(channels, layouts) for layouts in solution.positions.values()):
            raise NotApplicableError(
                "It leaves the ports, at which alone these channels are known."
            )
        return solution

    def _solve_batch(self, batch: Batch, given: Positions | None, history: bool) -> Solution:
        start = given and {side: layouts[batch.leaders] for side, layouts in given.items()}
        problem, propagation = batch.as_seen(start)
        if start is None or (problem.reaches() and not self.takes_start):
            outcome = self.solve_chunk(problem, propagation, history)
        else:
            first = settled_outcome(problem, propagation, start)
            outcome = better_of(
                problem, first, self.improve_chunk(problem, propagation, first, history)
            )
        return reported(batch, outcome, start, history, self.bound_to_panel)

    @abstractmethod
    def solve_chunk(self, problem: Problem, propagation: Propagation, history: bool) -> Outcome:
        """The solver itself."""

    def improve_chunk(
        self, problem: Problem, propagation: Propagation, start: Outcome, history: bool
    ) -> Outcome:
        """The solver from a feasible start, if it can take one."""
        raise InputError(
            f"{type(self).__name__} takes no start. Use classical, unfolded or unfolded_search."
        )

    @property
    def takes_start(self) -> bool:
        """Whether `solve` improves on a `start`. Any solver counts a reach from it."""
        return type(self).improve_chunk is not Solver.improve_chunk

    def threading(self, problem: Problem, channels: Channels) -> AbstractContextManager[None]:
        """How the cores are used during a solve."""
        return nullcontext()

    def layouts_per_channel(self) -> int:
        """How many layouts of one channel are held at once, which shrinks a chunk."""
        return 1

    def note(self, problem: Problem) -> str:
        """What a table must say about this solver's results on `problem`."""
        return ""


def require_inputs(problem: Any, channels: Any) -> None:
    """Catch arrays passed as channels, and arguments in the wrong order."""
    if not isinstance(problem, Problem):
        raise InputError("problem must be a Problem, such as unfold.Capacity(6, 6).")
    if not isinstance(channels, Channels) or len(channels) == 0:
        raise InputError("channels must be non-empty Channels; see Channels.from_angles.")
    require_result_size(len(channels), max(problem.num_rx, problem.num_tx))


def _check_fit(problem: Problem, channels: Channels) -> None:
    if channels.ports is not None:
        ports = torch.from_numpy(problem.panel.outline.ports)
        if problem.num_users is None or not len(ports) or not are_known_at(channels, ports):
            raise InputError(
                "Channels given per port need a problem with users, and its ports among theirs. "
                "Pass ports=channels.ports."
            )
    gains = channels.gains[:_SAMPLED].numpy(force=True)
    powers = np.square(np.abs(gains.reshape(len(gains), -1))).sum(1)
    if problem.depends_on_snr and len(live := np.sort(powers[powers > 0])):
        check_snr(float(live[len(live) // 2]), problem.snr_db)


def checked_start(problem: Problem, channels: Channels, start: Start) -> Positions:
    """Layouts [B, antennas, 2] for each moving side, whichever form `start` has."""
    given = start.positions if isinstance(start, Solution) else start
    return problem.checked_positions(given, len(channels), channels.device)


def feasible_start(problem: Problem, channels: Channels, start: Start) -> Positions:
    """A copy of `checked_start`, repaired where it is not feasible."""
    layouts = {}
    for side, given in checked_start(problem, channels, start).items():
        region, pieces = (
            problem.region_of(side),
            given.detach().split(chunk_size(problem, channels)),
        )
        check_layout(f"The start's {side}_positions", given.numpy(force=True), region.min_distance)
        layouts[side] = torch.cat([repaired(piece, region) for piece in pieces])
    return layouts
