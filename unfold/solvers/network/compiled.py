"""The network on the kernels: tensors become a job, and its arrays a result."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.channels.propagation import Link, Positions, Propagation, oriented
from unfold.compiler import instructions as op
from unfold.geometry.region import Region, clearance, corners_of
from unfold.kernels import job as jobs
from unfold.kernels.forward import forward
from unfold.kernels.regions import Bounds, Box
from unfold.kernels.routines import Routine, as_rows, routine_for
from unfold.kernels.scene import Sizes
from unfold.kernels.schedule import Weights
from unfold.kernels.threads import share_out
from unfold.kernels.verification import verify
from unfold.problems.base import Problem
from unfold.problems.pooled import merged, unpooled
from unfold.solvers.collector import map_tensors
from unfold.solvers.network.runs import Reached, Run, Tactics
from unfold.solvers.network.samples import sample_link
from unfold.solvers.network.schedule import Schedule, problem_features
from unfold.solvers.scoring import Score, score

_NONE, _NO_CEILING = np.empty((1, 0)), np.array([[np.inf]])
_VERIFIED_CHANNELS = 3


def verified_routine(problem: Problem, propagation: Propagation) -> Routine:
    """The problem's programs, or UnsupportedError."""
    inner, pool = unpooled(problem)
    extras = merged(propagation.extras) if propagation.is_shared else propagation.extras

    def link(count: int = 1) -> Link:
        return sample_link(problem, propagation, count)

    # A twin has no float32 value, which a quantile needs in every step.
    routine = routine_for(inner, extras, link, twins=pool.quantile is None)
    if not routine.is_twin:
        # Whether float32 will do depends on the gains' scale too.
        size = float(propagation.core[:_VERIFIED_CHANNELS].abs().max())
        key = "verified", round(math.log10(size + 1e-300) / 2)
        if not routine.findings.get(key):
            routine.findings[key] = verify(routine, inner, link(_VERIFIED_CHANNELS))
    return routine


class CompiledEngine:
    """Runs on all of PyTorch's threads."""

    def __init__(
        self, tactics: Tactics, problem: Problem, propagation: Propagation, routine: Routine
    ) -> None:
        self.tactics, self.problem, self.propagation = tactics, problem, propagation
        self.routine, self.counts = routine, [problem.count(side) for side in problem.moving]
        moving, pool, core = problem.moving, unpooled(problem)[1], propagation.core
        diagonal, matrices = propagation.is_diagonal, propagation.matrices
        paths = [propagation.wavevectors[side].shape[-2] for side in moving]
        self.sizes = Sizes(
            (self.counts[0], sum(self.counts[1:])),
            (paths[0], sum(paths[1:])),
            diagonal,
            moving[0] == "tx",
            matrices,
            pool.members,
            0 if pool.quantile is None else pool.rank(pool.members),
        )
        core = core[..., None] if diagonal else oriented(core, moving[0])
        self.core, self.core_cols = as_rows(core), core.shape[-1]
        sides = [self._side(side) for side in moving]
        self.sides = (
            sides[0],
            sides[-1] if len(moving) == 2 else sides[0]._replace(vector_shape=(0, 1)),
        )
        extras = routine.pack(
            merged(propagation.extras) if propagation.is_shared else propagation.extras
        )
        if matrices > 1:
            extras = (
                np.tile(extras, matrices) if len(extras) == 1 else extras.reshape(len(core), -1)
            )
        self.extras = extras

    def _side(self, side: str) -> jobs.SideJob:
        vectors, region = self.propagation.wavevectors[side], self.propagation.regions[side]
        if vectors.shape[-1] == 3:
            vectors = torch.nn.functional.pad(vectors, (0, 1))
        rows, tether = as_rows(vectors), region.tether
        bounds = _bounds(self.problem.region_of(side) if tether else region)
        return jobs.SideJob(
            rows,
            (rows.shape[1] // vectors.shape[-1], vectors.shape[-1] // 2),
            np.array(problem_features(self.problem, side)),
            as_rows(self.tactics.sites(region)),
            tether is not None,
            bounds._replace(reach=float(tether[1])) if tether else bounds,
        )

    def run(self, run: Run) -> Reached:
        problem, tactics, routine = self.problem, self.tactics, self.routine
        lanes, numbers = len(self.core) * run.share, 2 * sum(self.counts)
        weights: Any = tuple(map(_weights, tactics.schedules))
        network = jobs.Network(
            weights,
            run.plan,
            tactics.steps,
            tactics.guarded,
            math.log(problem.power_per_user),
            tactics.model,
            float(problem.shortcuts.ridge()),
            tactics.matrices,
            tactics.least_clearance,
        )
        tethers = {
            s: region.tether[0] for s, region in self.propagation.regions.items() if region.tether
        }
        usual = self._rows(tethers) if tethers or run.start is None else _NONE
        shared = self.propagation.is_shared
        job = jobs.Job(
            self.sizes,
            self.sides,
            self.core,
            self.core_cols,
            self.extras,
            routine.state_size,
            routine.programs,
            network,
            run.share,
            usual if run.start is None else self._rows(run.start),
            usual if tethers else _NONE,
            _NO_CEILING if run.ceiling is None else as_rows(run.ceiling),
            _NONE if run.perturbation is None else as_rows(run.perturbation),
            _NONE if run.draws is None else as_rows(run.draws),
            np.empty((lanes, numbers)),
            np.empty((lanes, jobs.RESULTS)),
            np.empty((lanes, 0 if shared else routine.resource_size)),
            np.empty((lanes, tactics.records(run.plan) * 2 * numbers * run.history)),
        )
        share_out(forward, job, lanes)
        return self._reached(job)

    def _rows(self, given: Positions) -> Any:
        """[B or 1, numbers]. A side that is not given has the problem's start."""
        problem = self.problem
        usual = {} if len(given) == len(problem.moving) else problem.start_layouts()
        parts = [
            as_rows(given[s]) if s in given else usual[s].numpy().reshape(1, -1)
            for s in problem.moving
        ]
        count = max(map(len, parts))
        return np.concatenate([x if len(x) == count else x.repeat(count, 0) for x in parts], 1)

    def _layouts(self, rows: Any) -> Positions:
        points = rows.reshape(len(rows), -1, 2)
        parts = points[:, : self.counts[0]], points[:, self.counts[0] :]
        return {
            s: torch.from_numpy(x.copy()) for s, x in zip(self.problem.moving, parts, strict=False)
        }

    def _reached(self, job: jobs.Job) -> Reached:
        columns, shared = job.scores.T.copy(), self.propagation.is_shared
        positions, numbers = self._layouts(job.layouts), job.layouts.shape[1]
        # The pooled metric is the pooled quality, which is the merit where the constraints hold.
        metric = columns[op.MERIT if shared else op.METRIC]
        scores = columns[op.OBJECTIVE], metric, np.maximum(columns[op.LARGEST], 0)
        result = Score(
            {} if shared else self.routine.unpack(job.resources), *map(torch.from_numpy, scores)
        )
        if not shared and np.isnan(metric).any():
            self._rescore(
                result, positions, torch.from_numpy(np.isnan(metric).nonzero()[0]), job.share
            )
        records = [
            self._layouts(job.course[:, k : k + numbers])
            for k in range(0, job.course.shape[1], numbers)
        ]
        return Reached(
            positions,
            result,
            torch.from_numpy(columns[jobs.FEASIBLE] > 0),
            torch.from_numpy(columns[jobs.RESIDUAL]),
            torch.from_numpy(columns[jobs.UNDEFINED] > 0.5),
            list(zip(records[::2], records[1::2], strict=True)),
        )

    def _rescore(self, result: Score, positions: Positions, lanes: Tensor, share: int) -> None:
        """LAPACK copes with some matrices that the kernels do not, and has the last word."""
        layouts = {side: x[lanes] for side, x in positions.items()}
        try:
            again = score(self.problem, self.propagation.select(lanes // share), layouts)
        except torch.linalg.LinAlgError:
            for half in lanes.chunk(2) if len(lanes) > 1 else ():
                self._rescore(result, positions, half, share)
            return
        map_tensors(lambda whole, part: whole.__setitem__(lanes, part.to(whole)), result, again)


@lru_cache(maxsize=64)
def _bounds(region: Region) -> Bounds:
    outline, distance = region.outline, float(region.min_distance)
    return Bounds(
        Box(*map(float, (*outline.low, *outline.high))),
        distance,
        clearance(distance),
        float(outline.radius),
        math.inf,
        len(outline.corners) > 0,
        np.array(corners_of(outline), float, order="C"),
        np.array(outline.ports, float, order="C"),
    )


def _weights(schedule: Schedule) -> Weights:
    """Views of the schedule's tensors, which follow its training."""
    tensors = [*schedule._parameters.values(), *schedule._buffers.values()]
    return _views(tuple(tensors), tuple(x.data_ptr() for x in tensors if x is not None))


_viewed: dict[tuple[int, ...], Weights] = {}


def _views(tensors: tuple[Any, ...], addresses: tuple[int, ...]) -> Weights:
    """A view keeps its memory alive, so an address that is listed still means the same tensor."""
    if (known := _viewed.get(addresses)) is not None:
        return known
    weights = Weights(*(np.ascontiguousarray(x.numpy(force=True), float) for x in tensors))
    if tuple(x.ctypes.data for x in weights) == addresses:
        if len(_viewed) > 64:
            _viewed.clear()
        _viewed[addresses] = weights
    return weights
