"""The network on the kernels: tensors become a job, and its arrays a result."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.backends.compiled import job as jobs
from unfold.backends.compiled.forward import forward
from unfold.backends.compiled.scene import Sizes
from unfold.backends.compiled.schedule import Weights
from unfold.backends.compiled.table import kernel_table
from unfold.backends.compiler.instructions import Output
from unfold.backends.machine.routines import Routine, as_rows, fastest_form, routine_for
from unfold.backends.machine.verification import verify
from unfold.channels.chunk import Arguments, Chunk, Positions, merged
from unfold.channels.propagation import oriented
from unfold.kernels.threads import share_out
from unfold.model.pool import Pool
from unfold.model.scoring import Score
from unfold.network import coefficients as c
from unfold.network.runs import REFINER, Reached, Run, Tactics
from unfold.network.samples import sample_arguments
from unfold.network.schedule import Schedule

_NONE, _NO_CEILING = np.empty((1, 0)), np.array([[np.inf]])
_NO_SIDE = jobs.SideJob(_NONE, (0, 1), _NONE, sites_by_channel=False)
_NO_WEIGHTS = Weights(*(np.empty((0,) * axes) for axes in (2, 2, 1, 2, 1, 1)))
_VERIFIED_CHANNELS = 3
_COARSE_ERROR, _SMALLEST_COARSE = 0.03, 1e-30
_LONG_RUN = 200_000  # gradients times their entries in one lane, which take some milliseconds


def verified_routine(model: Any, chunk: Chunk) -> Routine:
    """The model's programs, or UnsupportedError."""
    inner, pool = model.single, model.pool if chunk.is_pooled else Pool()

    def args(count: int = 1) -> Arguments:
        return sample_arguments(model, chunk, count)

    # A twin has no float32 value, which a quantile needs in every step.
    routine = routine_for(inner, args, twins=pool.quantile is None)
    if not model.assurances.compiles_exactly:
        verify(routine, inner, args(_VERIFIED_CHANNELS))
    return routine


class CompiledEngine:
    """Runs on all of PyTorch's threads."""

    def __init__(self, tactics: Tactics, model: Any, chunk: Any, routine: Routine) -> None:
        self.tactics, self.model, self.chunk = tactics, model, chunk
        self.routine, self.is_generated = routine, not routine.is_twin
        self.starts = model.start_layouts()
        self.table = kernel_table(model, chunk, tactics, self.starts)
        sides, pool = list(model.sides), model.pool if chunk.is_pooled else Pool()
        core = chunk.core if sides else torch.empty(len(chunk), 0, 0, dtype=torch.complex128)
        antennas = [*map(model.count, sides), 0, 0]
        paths = [*(chunk.wavevectors[x].shape[-2] for x in sides), 0, 0]
        self.sizes = Sizes(
            antennas=(antennas[0], antennas[1]),
            paths=(paths[0], paths[1]),
            is_diagonal=bool(sides) and chunk.is_diagonal,
            is_transposed=sides[:1] == ["tx"],
            matrices=chunk.scenarios,
            members=pool.members,
            rank=0 if pool.quantile is None else pool.rank(pool.members),
        )
        if sides:
            core = core[..., None] if chunk.is_diagonal else oriented(core, sides[0])
        self.core, self.core_cols = as_rows(core), core.shape[-1]
        first, second = [*map(self._side, sides), _NO_SIDE, _NO_SIDE][:2]
        self.sides = first, second
        extras = routine.pack(merged(chunk.extras) if chunk.is_pooled else chunk.extras)
        if (matrices := chunk.scenarios) > 1:
            extras = (
                np.tile(extras, matrices) if len(extras) == 1 else extras.reshape(len(core), -1)
            )
        self.extras = extras

    def _side(self, side: str) -> jobs.SideJob:
        vectors, region = self.chunk.wavevectors[side], self.chunk.regions[side]
        if vectors.shape[-1] == 3:
            vectors = torch.nn.functional.pad(vectors, (0, 1))
        rows = as_rows(vectors)
        return jobs.SideJob(
            wavevectors=rows,
            vector_shape=(rows.shape[1] // vectors.shape[-1], vectors.shape[-1] // 2),
            sites=as_rows(self.tactics.sites(region)),
            sites_by_channel=region.tether is not None,
        )

    def _network(self, run: Run) -> jobs.Network:
        model, tactics, has_link = self.model, self.tactics, bool(self.model.sides)
        weights: Any = (*map(_weights, tactics.schedules), _NO_WEIGHTS)[:4]
        return jobs.Network(
            weights=weights,
            plan=run.plan,
            steps=tactics.steps,
            guarded=tactics.guarded,
            ranks_coarsely=not (
                has_link
                or tactics.guarded
                or run.ceiling is not None
                or model.definition.metric is not None
            ),
            log_snr=math.log(model.task.power_per_user) if has_link else 0.0,
            model=tactics.ranking,
            ridge=tactics.ridge,
            placement_matrices=tactics.matrices,
            least_clearance=tactics.least_clearance,
            points=tactics.points,
        )

    def _evaluations(self, run: Run) -> int:
        """About how many gradients one lane takes."""
        tactics, elements = self.tactics, self.table.elements
        steps = tactics.steps * len(tactics.schedules[REFINER].base)
        return int(len(run.plan) * steps + run.plan[:, c.PLACES].sum() * elements * tactics.points)

    def run(self, run: Run) -> Reached:
        routine, chunk = self.routine, self.chunk
        lanes = len(chunk) * run.share
        numbers = routine.layout.variables
        programs = routine.programs
        if not self.model.sides:
            fastest = fastest_form(programs.direction, lanes * self._evaluations(run))
            programs = programs._replace(direction=fastest)
        tethers = {name: x.tether[0] for name, x in chunk.regions.items() if x.tether}
        usual = self._rows(tethers)
        job = jobs.Job(
            sizes=self.sizes,
            table=self.table,
            sides=self.sides,
            core=self.core,
            core_cols=self.core_cols,
            extras=self.extras,
            state_size=routine.layout.state,
            programs=programs,
            network=self._network(run),
            share=run.share,
            start=usual if run.start is None else self._rows(run.start),
            anchors=usual if tethers else _NONE,
            ceiling=_NO_CEILING if run.ceiling is None else as_rows(run.ceiling),
            perturbation=_NONE if run.perturbation is None else as_rows(run.perturbation),
            draws=_NONE if run.draws is None else as_rows(run.draws),
            layouts=np.empty((lanes, numbers)),
            scores=np.empty((lanes, jobs.RESULTS)),
            resources=np.empty((lanes, routine.resource_size * self._reported_matrices)),
            course=np.empty((lanes, self.tactics.records(run.plan) * 2 * numbers * run.history)),
        )
        work = self._evaluations(run) * numbers * chunk.scenarios
        share_out(forward, job, lanes, is_long=work > _LONG_RUN)
        return self._reached(job)

    @property
    def _reported_matrices(self) -> int:
        """PyTorch makes a generated program's resources anew, and goes on from iterative ones."""
        if self.is_generated:
            return self.chunk.scenarios * (not self.model.resources.is_closed_form)
        return int(not self.chunk.is_pooled)

    def _rows(self, given: Positions) -> Any:
        """[B or 1, numbers]. A variable that is not given has its start."""
        parts = [as_rows(given.get(name, start[None])) for name, start in self.starts.items()]
        count = max(map(len, parts))
        return np.concatenate([x if len(x) == count else x.repeat(count, 0) for x in parts], 1)

    def _layouts(self, rows: Any) -> Positions:
        firsts = self.table.variables["first"].tolist()
        return {
            name: torch.from_numpy(rows[:, k : k + x.numel()].reshape(len(rows), *x.shape).copy())
            for (name, x), k in zip(self.starts.items(), firsts, strict=True)
        }

    def _resources(self, rows: Any) -> dict[str, Tensor]:
        if not rows.size:
            return {}
        flat = self.routine.unpack(rows.reshape(len(rows) * self._reported_matrices, -1))
        if not self.chunk.is_pooled:
            return flat
        return {name: x.unflatten(0, (len(rows), -1)) for name, x in flat.items()}

    def _reached(self, job: jobs.Job) -> Reached:
        columns, numbers = torch.from_numpy(job.scores.T.copy()), job.layouts.shape[1]
        # The pooled metric is the pooled quality.
        metric = columns[Output.QUALITY if self.chunk.is_pooled else Output.METRIC]
        violation = columns[Output.LARGEST].clamp_min(0)
        records = [
            self._layouts(job.course[:, k : k + numbers])
            for k in range(0, job.course.shape[1], numbers)
        ]
        return Reached(
            positions=self._layouts(job.layouts),
            score=Score(
                self._resources(job.resources), columns[Output.OBJECTIVE], metric, violation
            ),
            feasible=columns[jobs.FEASIBLE] > 0,
            residual=columns[jobs.RESIDUAL],
            without_gradient=columns[jobs.UNDEFINED] > 0.5,
            course=list(zip(records[::2], records[1::2], strict=True)),
            too_coarse=_is_lost(
                job.scores[:, Output.OBJECTIVE], job.scores[:, jobs.COARSE_OBJECTIVE]
            ),
        )


@np.errstate(invalid="ignore")
def _is_lost(exact: Any, coarse: Any) -> Tensor:
    has_vanished = (exact != 0) & (abs(exact) < _SMALLEST_COARSE)
    is_near = abs(coarse - exact) <= _COARSE_ERROR * (abs(exact) + _COARSE_ERROR)
    return torch.from_numpy(np.isfinite(exact) & (has_vanished | ~is_near))


def _weights(schedule: Schedule) -> Weights:
    tensors: Any = *schedule._parameters.values(), *schedule._buffers.values()
    return Weights(*(np.ascontiguousarray(x.numpy(force=True), float) for x in tensors))
