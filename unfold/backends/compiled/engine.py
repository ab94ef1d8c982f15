"""The compiled backend as solvers see it.

It gets the model's programs, writes tensors into the plain arrays of a `Job`, shares the lanes out
among the threads, and reads the results back as tensors.
"""

import math
from collections.abc import Callable
from copy import copy
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.backends.compiled import job as jobs
from unfold.backends.compiled.forward import forward
from unfold.backends.compiled.link import LinkSizes
from unfold.backends.compiled.pool import PoolSizes
from unfold.backends.compiled.schedule import Weights
from unfold.backends.compiled.table import kernel_table
from unfold.backends.compiled.tabulated import CompiledTable
from unfold.backends.compiler.instructions import Output, Programs
from unfold.backends.compiler.primitives import UnsupportedError
from unfold.backends.compiler.recording import entries_in
from unfold.backends.interface import Engine
from unfold.backends.machine.routines import Routine, as_rows, routine_for
from unfold.backends.machine.translations import fastest_form
from unfold.backends.machine.verification import verify
from unfold.channels.chunk import DERIVED, Arguments, Chunk, Positions, merged
from unfold.channels.propagation import oriented
from unfold.constants import TINY
from unfold.kernels.threads import share_out
from unfold.model.model import Model
from unfold.model.samples import sample_arguments
from unfold.model.scoring import Score
from unfold.network import coefficients as c
from unfold.network.plan import Outlook, Reached, Run, Stage
from unfold.network.schedule import Schedule
from unfold.network.setup import Setup
from unfold.network.tries.bench import Tabulated

_VERIFIED_CHANNELS = 3
_COARSE_ERROR, _SMALLEST_COARSE = 0.03, 1e-30  # from which float32 counts as having lost a value
_NEAR_ZERO = 0.03  # an objective that is smaller is judged by its absolute error
_LONG_RUN = 200_000  # gradients times their entries in one lane, which take some milliseconds


def verified_routine(model: Model, chunk: Chunk) -> Routine:
    """The programs for one of the model's scenarios, or UnsupportedError."""
    # A hand-written kernel has no float32 value, which a quantile needs in every step.
    hand_written = model.pool.quantile is None
    single, sample = model.single, partial(sample_arguments, model, chunk)
    findings = single.findings.within(entries_in(chunk.extras), chunk.is_pooled)
    routine = routine_for(single, lambda: sample(1), hand_written, findings)
    if not model.assurances.compiles_exactly:
        kept = findings.pledged
        key = "verified", _magnitudes(chunk) if kept.is_pledged else ()
        kept.recall(key, lambda: verify(routine, single, sample(_VERIFIED_CHANNELS)))
    return routine


def _magnitudes(chunk: Chunk) -> tuple[float, ...]:
    """Of the first channel's data, in steps of 10 dB. With others, float32 may be too coarse."""
    given = [x for name, x in chunk.extras.items() if not name.startswith(DERIVED)]
    sizes = [np.abs(as_rows(x[:1])).max(initial=TINY) for x in (chunk.identity, *given)]
    return tuple(np.round(2 * np.log10(np.nan_to_num(sizes, nan=1.0))).tolist())


class CompiledEngine(Engine):
    """Runs on all of PyTorch's threads. A model that it cannot take is an UnsupportedError."""

    def __init__(self, setup: Setup, model: Model, chunk: Chunk) -> None:
        super().__init__(setup, model, chunk)
        compiled = model if setup.allows_stand_in else model.without_shortcuts()
        self.routine, self.starts = verified_routine(compiled, chunk), model.start_layouts()
        self.is_generated = not self.routine.programs.is_hand_written
        self._take(chunk)

    def stages_for(self, rows: Tensor) -> Engine:
        part = copy(self)  # which keeps the programs
        part._take(self.chunk.select(rows))
        return part

    def _take(self, chunk: Chunk) -> None:
        """Set all that depends on the channels."""
        model, setup, self.chunk = self.model, self.setup, chunk
        self.table, self.link = kernel_table(model, chunk, setup), _link_job(model, chunk)
        pool, members = model.pool, model.pool.members_among(chunk.scenarios)
        is_quantile, rank = pool.quantile is not None, pool.place_of_quantile(members)
        self.pool = PoolSizes(chunk.scenarios, members, is_quantile, rank, pool.least_weight)
        extras = self.routine.pack(merged(chunk.extras) if chunk.is_pooled else chunk.extras)
        if len(extras) == 1:  # the same for all channels
            extras = extras.repeat(chunk.scenarios, 0)
        layouts = len(extras) // chunk.scenarios
        self.extras = extras.reshape(layouts, chunk.scenarios * extras.shape[1])

    def run(self, run: Run) -> Reached:
        lanes, numbers = len(self.chunk) * run.tries, len(self.table.units)
        gradients = self._gradients_in(run)
        programs, exact_programs = self._fastest_programs(lanes, gradients, len(run.indices))
        domains = self.chunk.domains.items()
        anchors = self._rows({name: domain.tether[0] for name, domain in domains if domain.tether})
        start = anchors.repeat(run.tries if len(anchors) > 1 else 1, 0)
        draws = len(run.indices) * (self.setup.placing.elements + 1) * c.DRAWS
        course = self.setup.course_length(run.plan) * 2 * numbers if run.history else 0
        outlook = jobs.MULTIPLIERS + self.routine.sizes.state * self.pool.scenarios
        job = jobs.Job(
            table=self.table,
            link=self.link,
            pool=self.pool,
            programs=programs,
            exact_programs=exact_programs,
            network=self._network(run),
            extras=self.extras,
            state_size=self.routine.sizes.state,
            tries=run.tries,
            start=start if run.start is None else self._rows(run.start),
            multipliers=_rows_or(run.multipliers, np.empty((1, 0))),
            anchors=anchors,
            ceiling=_rows_or(run.ceiling, np.full((1, 1), np.inf)),
            draws=_rows_or(run.draws, np.zeros((1, draws))),
            is_perturbed=run.perturbation is not None,
            perturbation=_rows_or(run.perturbation, np.empty((1, 0))),
            keeps_course=run.history,
            course=np.empty((lanes, course)),
            layouts=np.empty((lanes, numbers)),
            scores=np.empty((lanes, jobs.RESULTS)),
            outlook=np.empty((lanes, 0 if run.part is None else outlook)),
            resources=np.empty((lanes, self._wanted_resources * self.pool.scenarios)),
        )
        is_long = gradients * self.routine.sizes.variables * self.pool.scenarios > _LONG_RUN
        share_out(forward, job, lanes, is_long=is_long)
        return self._reached(job)

    def tabulated(self, function: Callable[[Arguments], Tensor], like: Arguments) -> Tabulated:
        try:
            return CompiledTable(function, like)
        except UnsupportedError:
            return super().tabulated(function, like)

    def _fastest_programs(
        self, lanes: int, gradients: int, stages: int
    ) -> tuple[Programs, Programs]:
        """For float32 and for float64."""
        given, scenarios = self.routine.programs, self.pool.scenarios
        if not self.is_generated:
            return given, given

        def form(code: Any, bits: int, runs: int) -> Any:
            return fastest_form(code, bits, lanes, runs * scenarios)

        coarse = given._replace(
            value=form(given.value, 32, 1), direction=form(given.direction, 32, gradients + 1)
        )
        if given.corrects:
            coarse = coarse._replace(violation=form(given.violation, 32, gradients))
        exact = given._replace(
            value=form(given.value, 64, stages), finish=form(given.finish, 64, 1)
        )
        return coarse, exact

    def _network(self, run: Run) -> jobs.Network:
        setup, weights = self.setup, [_weights(each) for each in self.setup.schedules.present()]
        # Only a segmented program's float32 value is always the objective itself.
        has_value = self.routine.programs.is_segmented and self.model.definition.metric is None
        return jobs.Network(
            weights=(*weights[: c.REFLEXES], weights[-1]),
            has_reflexes=setup.schedules.reflexes is not None,
            plan=_records_of(tuple(run.plan)),
            first_stage=run.indices.start,
            end_stage=run.indices.stop,
            steps=setup.steps,
            is_guarded=setup.is_guarded,
            ranks_coarsely=has_value and not setup.is_guarded and run.ceiling is None,
            placing=setup.placing,
        )

    def _gradients_in(self, run: Run) -> int:
        """About how many one lane takes."""
        setup, stages = self.setup, [run.plan[index] for index in run.indices]
        placements = sum(stage.policy_row is not None for stage in stages)
        probes = placements * setup.placing.elements * setup.placing.points
        return sum(map(setup.layers_in, stages)) * setup.steps + probes

    @property
    def _wanted_resources(self) -> int:
        """How many numbers of a scenario's resources PyTorch needs, to go on from or to report."""
        if self.is_generated:
            return 0 if self.model.resources.is_closed_form else self.routine.resource_size
        return 0 if self.chunk.is_pooled else self.routine.resource_size

    def _rows(self, given: Positions) -> Any:
        """[as many as are given, numbers]. A variable that is not given has its start."""
        parts = [as_rows(given[k] if k in given else x[None]) for k, x in self.starts.items()]
        count = max(map(len, parts))
        return np.concatenate([x if len(x) == count else x.repeat(count, 0) for x in parts], 1)

    def _layouts(self, rows: Any) -> Positions:
        layouts, first = {}, 0
        for name, start in self.starts.items():
            own = rows[:, first : first + start.numel()]
            layouts[name] = torch.from_numpy(own.reshape(-1, *start.shape).copy())
            first += start.numel()
        return layouts

    def _resources(self, rows: Any) -> dict[str, Tensor]:
        if not self._wanted_resources:
            return {}
        flat = self.routine.unpack(rows.reshape(-1, self._wanted_resources))
        is_pooled = self.chunk.is_pooled
        return {k: x.unflatten(0, (len(rows), -1)) if is_pooled else x for k, x in flat.items()}

    def _reached(self, job: jobs.Job) -> Reached:
        """NumPy does the work, since on a few lanes PyTorch's operations take far longer."""
        columns, numbers, tensor = job.scores.T.copy(), job.layouts.shape[1], torch.from_numpy
        # The pooled metric is the pooled quality.
        metric = columns[Output.QUALITY if self.chunk.is_pooled else Output.METRIC]
        objective, violation = columns[Output.OBJECTIVE], np.maximum(columns[Output.LARGEST], 0)
        begins = range(0, job.course.shape[1], numbers)
        entries = [self._layouts(job.course[:, k : k + numbers]) for k in begins]
        doubted = np.zeros(len(objective), bool)
        if self.is_generated:
            doubted = _is_lost(objective, columns[jobs.COARSE_OBJECTIVE])
        scores = tensor(objective), tensor(metric), tensor(violation)
        return Reached(
            positions=self._layouts(job.layouts),
            score=Score(self._resources(job.resources), *scores),
            feasible=tensor(columns[jobs.FEASIBLE] > 0),
            residual=tensor(columns[jobs.RESIDUAL]),
            without_gradient=tensor(columns[jobs.UNDEFINED] > c.MOSTLY),
            doubted=tensor(doubted),
            course=list(zip(entries[::2], entries[1::2], strict=True)),
            outlook=_outlook_in(job.outlook),
        )


def _outlook_in(rows: Any) -> Outlook | None:
    if not rows.shape[1]:
        return None
    table = torch.from_numpy(rows)
    return Outlook(table[:, jobs.MERIT], table[:, jobs.SLOPE], table[:, jobs.MULTIPLIERS :])


def _rows_or(given: Tensor | None, default: Any) -> Any:
    return default if given is None else as_rows(given)


def _link_job(model: Model, chunk: Any) -> jobs.LinkJob:
    """From the model's sides, of which there are at most two."""
    antennas, paths, rows, cols = np.zeros((4, 2), int).tolist()
    vectors, core = [np.empty((len(chunk), 0))], torch.empty(1, 0, 0)
    is_diagonal, log_snr = False, 0.0
    for k, (name, side) in enumerate(model.sides.items()):
        own = chunk.wavevectors[name]
        if own.shape[-1] % 2:  # the near field's curvature becomes a second complex number
            own = torch.nn.functional.pad(own, (0, 1))
        antennas[k], paths[k] = model.count(name), own.shape[-2]
        rows[k], cols[k] = own.shape[1:-1].numel(), own.shape[-1] // 2
        vectors.append(as_rows(own))
        if k == 0:
            is_diagonal, log_snr = chunk.is_diagonal, math.log(side.power)
            core = chunk.core[..., None] if is_diagonal else oriented(chunk.core, name)
    is_transposed = list(model.sides) == ["tx"]
    sizes = LinkSizes(len(model.sides), tuple(antennas), tuple(paths), is_diagonal, is_transposed)
    return jobs.LinkJob(
        sizes, np.hstack(vectors), tuple(rows), tuple(cols), as_rows(core), core.shape[-1], log_snr
    )


@lru_cache(maxsize=64)
def _records_of(plan: tuple[Stage, ...]) -> Any:
    return np.array([_record_of(stage, k / len(plan)) for k, stage in enumerate(plan)], jobs.STAGE)


def _record_of(stage: Stage, stages_done: float) -> tuple[Any, ...]:
    """In the order of `job.STAGE`."""
    row = {"places": stage.policy_row is not None, "policy_row": stage.policy_row or 0}
    fields = stage._asdict() | row | {"stages_done": stages_done}
    return tuple(fields[name] for name in jobs.STAGE.names or ())


def _weights(schedule: Schedule) -> Weights:
    tensors = [getattr(schedule, name) for name in Weights._fields]
    return Weights(*(np.ascontiguousarray(x.numpy(force=True), float) for x in tensors))


@np.errstate(invalid="ignore")
def _is_lost(exact: Any, coarse: Any) -> Any:
    """Where float32, in which the steps were taken, misses the objective."""
    has_vanished = (exact != 0) & (abs(exact) < _SMALLEST_COARSE)
    is_near = abs(coarse - exact) <= _COARSE_ERROR * (abs(exact) + _NEAR_ZERO)
    return np.isfinite(exact) & (has_vanished | ~is_near)
