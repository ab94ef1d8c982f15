"""Sweeps of `network.scans` over each channel's best lanes, after the stages of either backend."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from unfold.backends.interface import Engine
from unfold.channels.chunk import Chunk
from unfold.network.plan import Reached, Run
from unfold.network.scans import Scanning
from unfold.network.setup import Setup
from unfold.network.tries.bench import Bench, Tried, as_tries
from unfold.tensors import chosen, map_tensors

# Sweep k takes a kth as many of a channel's lanes as the first, and tries k times as many places.
_FIRST_SHARE, _FIRST_PLACES, _MOST_PLACES = 0.5, 64, 512
_LEAST_GAIN = 1e-5  # in the objective's units. A lane whose sweep gains less takes no other


class ScanningEngine(Engine):
    """No lane ends worse than `inner` leaves it."""

    def __init__(self, inner: Engine, sweeps: int) -> None:
        super().__init__(inner.setup, inner.model, inner.chunk)
        self.inner, self.sweeps, self.is_generated = inner, sweeps, inner.is_generated

    @property
    def backend(self) -> type[Engine]:
        return self.inner.backend

    def stages_for(self, rows: Tensor) -> Engine:
        return self.inner.stages_for(rows)

    def remade(self, backend: type[Engine], setup: Setup, chunk: Chunk) -> Engine:
        return ScanningEngine(self.inner.remade(backend, setup, chunk), self.sweeps)

    def run(self, run: Run) -> Reached:
        reached, bench = self.inner.run(run), Bench(self.inner, self.model, run)
        kept = _stepped(bench, bench.valued(as_tries(reached.positions), None).best())
        scanning, is_settled = Scanning(bench, kept), torch.zeros_like(reached.feasible)
        for sweep in range(1, self.sweeps + 1):
            count = max(1, int(_FIRST_SHARE * run.tries / sweep))
            takes_part = (kept.rank.order(run.tries).argsort(1) < count).flatten() & ~is_settled
            if not takes_part.any():
                break
            places = min(_FIRST_PLACES * sweep, _MOST_PLACES)
            moved = scanning.swept(kept, takes_part.nonzero()[:, 0], places)
            found = bench.valued(as_tries(moved), kept.outlook.multipliers).best()
            found = _stepped(bench, found)
            found = replace(kept.or_better(found), outlook=found.outlook)
            is_settled |= takes_part & _gains_little(kept, found)
            kept = map_tensors(partial(chosen, takes_part), found, kept)
        best = kept.reached
        return replace(reached, positions=best.positions, score=best.score, feasible=best.feasible)


def _stepped(bench: Bench, now: Tried) -> Tried:
    """After a stage of steps, if that is better. Its multipliers are kept in any case."""
    last_stage = len(bench.run.plan) - 1
    found = bench.refined(as_tries(now.positions), now.outlook.multipliers, last_stage).best()
    return replace(now.or_better(found), outlook=found.outlook)


def _gains_little(before: Tried, after: Tried) -> Tensor:
    gain = before.reached.score.objective - after.reached.score.objective
    return (gain < _LEAST_GAIN) & (before.rank.violation == 0)
