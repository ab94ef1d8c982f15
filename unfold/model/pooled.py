"""One layout for several channel matrices, as a problem that any solver can take."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.channels.propagation import Link, Positions, Propagation
from unfold.constants import QUANTILE_SOFTNESS
from unfold.model.derivatives import Partials, Resources
from unfold.model.model import Model, Source
from unfold.model.ranking import Rank
from unfold.model.shortcuts import Shortcuts


class Pool(NamedTuple):
    """How the S matrices of a layout count. Each of `members` has S / members in a row."""

    members: int = 1
    quantile: float | None = None  # of the members' mean values; None for their mean
    starts: int = 0  # a layout for a whole site is worth this many sets of independent starts

    def rank(self, members: int) -> int:
        """Which member, from the worst at 1, is the quantile."""
        return max(1, math.ceil((self.quantile or 0) * members - 1e-9))

    def by_member(self, values: Tensor) -> Tensor:
        """[B, members] from [B, S]. In a thinned sample, each matrix counts as a member."""
        whole = values.shape[1] % self.members == 0
        return values.view(len(values), self.members, -1).mean(2) if whole else values

    def value(self, values: Tensor) -> Tensor:
        """[B] from `values` [B, S], of which higher is better."""
        if self.quantile is None:
            return values.mean(1)
        means = self.by_member(values)
        return means.kthvalue(self.rank(means.shape[1]), 1).values

    def weights(self, values: Tensor) -> Tensor:
        """How much each matrix [B, S] pulls: members at or below the quantile do."""
        means = self.by_member(values)
        width = QUANTILE_SOFTNESS * means.std(1, correction=0, keepdim=True) + 1e-12
        weights = ((self.value(values)[:, None] - means) / width).sigmoid()
        return weights.repeat_interleave(values.shape[1] // means.shape[1], 1)


def flattened(link: Link) -> Link:
    """B x S ordinary channels, from a link whose H and extras are [B, S, ...]."""
    count = link.H.shape[1]
    positions = {side: x.repeat_interleave(count, 0) for side, x in link.positions.items()}
    return Link(link.H.flatten(0, 1), positions, merged(link.extras))


def merged(tensors: Mapping[str, Tensor] | None) -> Any:
    """[B x S, ...] from [B, S, ...]."""
    return None if tensors is None else {name: x.flatten(0, 1) for name, x in tensors.items()}


def _split(tensors: Resources | None, link: Link) -> Any:
    shape = link.H.shape[:2]
    return None if tensors is None else {name: x.unflatten(0, shape) for name, x in tensors.items()}


class _PooledShortcuts(Shortcuts):
    def __init__(self, problem: "Pooled") -> None:
        super().__init__(problem)
        self.inner = problem.inner.shortcuts

    def partials(self, link: Link, resources: Resources) -> Partials:
        each = self.inner.partials(flattened(link), merged(resources))
        return self._combined(each, self._weights(link, resources))

    def search_direction(
        self, link: Link, previous: Resources | None, smoothing: Tensor, blend: Tensor
    ) -> tuple[Partials, Resources | None]:
        tuning = (x.repeat_interleave(link.H.shape[1]) for x in (smoothing, blend))
        each, resources = self.inner.search_direction(flattened(link), merged(previous), *tuning)
        resources = _split(resources, link)
        return self._combined(each, self._weights(link, resources)), resources

    def violation(self, link: Link, previous: Resources | None) -> tuple[Tensor, Partials]:
        values, each = self.inner.violation(flattened(link), merged(previous))
        largest, which = values.view(link.H.shape[:2]).max(1)
        worst = torch.nn.functional.one_hot(which, link.H.shape[1]).to(largest)
        return largest, self._combined(each, worst)

    def rank(self, link: Link, resources: Resources) -> Rank:
        each = self.inner.rank(flattened(link), merged(resources))
        violation, quality = (x.view(link.H.shape[:2]) for x in each)
        return Rank.of(self.problem.pool.value(quality), violation.amax(1))

    def improved(self, link: Link, resources: Resources) -> Resources:
        return _split(self.inner.improved(flattened(link), merged(resources)), link)

    def constraints(self, link: Link, resources: Resources) -> Tensor:
        return self.problem.constraints(link, resources)  # each matrix's are scaled already

    def ridge(self) -> float:
        return self.inner.ridge()

    def best_metric(self, link: Link, previous: Resources | None = None) -> Tensor:
        inner = self.problem.inner
        each = inner.quality(inner.best_metric(flattened(link), merged(previous)))
        return self.problem.pool.value(each.view(link.H.shape[:2]))

    def subproblem(self, side: str) -> Model:
        form = self.inner.subproblem(side)
        return self.problem if form is self.problem.inner else Pooled(form, self.problem.pool)

    def _weights(self, link: Link, resources: Resources | None) -> Tensor:
        problem, shape = self.problem, link.H.shape[:2]
        if problem.pool.quantile is None:
            return link.H.real.new_full(shape, 1 / shape[1])
        settled = merged(resources or problem.best_resources(link))
        each = self.inner.rank(flattened(link), settled).quality
        weights = problem.pool.weights(each.view(shape))
        return weights / weights.sum(1, keepdim=True)

    def _combined(self, each: Partials, weights: Tensor) -> Partials:
        def weighted(values: Tensor) -> Tensor:  # one matrix without a gradient stops no other
            values = values.unflatten(0, weights.shape)
            return values.nan_to_num(0, 0, 0) * weights[:, :, None, None]

        by_position = {s: weighted(x).sum(1) for s, x in each.positions.items()}
        value = None if each.value is None else (each.value.view(weights.shape) * weights).sum(1)
        return Partials(weighted(each.H), by_position, value)


class Wrapper(Model):
    """Another objective over the variables of `inner`, which answers for all else."""

    higher_is_better, may_be_unattainable, shortcuts_type = True, False, Shortcuts

    def __init__(self, inner: Model) -> None:
        self.inner = inner

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["inner"], name)

    @property
    def author(self) -> Any:
        return self.inner.author

    def count(self, side: str) -> int:
        return self.inner.count(side)

    def region_of(self, side: str) -> Any:
        return self.inner.region_of(side)

    def reaches(self) -> dict[str, float]:
        return self.inner.reaches()

    def start_layouts(self) -> Positions:
        return self.inner.start_layouts()

    def propagate(self, channels: Source) -> Propagation:
        return self.inner.propagate(channels)

    def entries_per_channel(self, channels: Source) -> int:
        return self.inner.entries_per_channel(channels)


class Pooled(Wrapper):
    """`inner` on links whose H, extras and resources are [B, S, ...].

    The metric is the pooled quality of the S matrices, each with resources of its own.
    """

    shortcuts_type = _PooledShortcuts

    def __init__(self, inner: Model, pool: Pool) -> None:
        super().__init__(inner)
        self.pool = pool

    @property
    def constrained(self) -> bool:
        return self.inner.constrained

    def objective(self, link: Link, resources: Resources) -> Tensor:
        each = self.inner.objective(flattened(link), merged(resources))
        return -self.pool.value(-each.view(link.H.shape[:2]))

    def update_resources(self, link: Link, previous: Resources | None) -> Resources:
        return _split(self.inner.update_resources(flattened(link), merged(previous)), link)

    def best_resources(self, link: Link, previous: Resources | None = None) -> Resources:
        return _split(self.inner.best_resources(flattened(link), merged(previous)), link)

    def metric(self, link: Link, resources: Resources) -> Tensor:
        each = self.inner.quality(self.inner.metric(flattened(link), merged(resources)))
        return self.pool.value(each.view(link.H.shape[:2]))

    def constraints(self, link: Link, resources: Resources) -> Tensor:
        each = self.inner.shortcuts.constraints(flattened(link), merged(resources))
        return each.reshape(len(link.H), -1)


def unpooled(problem: Model) -> tuple[Model, Pool]:
    """The problem of a single matrix, and how several count."""
    return (problem.inner, problem.pool) if isinstance(problem, Pooled) else (problem, Pool())
