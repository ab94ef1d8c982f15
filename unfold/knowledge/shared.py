"""Several channels that share their arrays and points, as one model."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfold.channels.propagation import Link, Propagation
from unfold.knowledge.thinning import even_picks, rotated_band_order
from unfold.model.derivatives import Resources
from unfold.model.model import Model
from unfold.model.pooled import Pool, Pooled
from unfold.model.posed import SCALES, Posed

# Without a built-in link, each matrix has variables and a part of the program of its own.
MOST_COPIES = 48
_LEAST_WEIGHT = 0.1  # keeps the variables of members above a quantile optimised


def shared(
    problem: Any, flat: Propagation, layouts: int, subcarriers: int, pool: Pool, same_angles: bool
) -> tuple[Model, Propagation]:
    """From the channels of `layouts` groups in a row. The result has no regions yet."""
    matrices, device = len(flat) // layouts, flat.core.device
    if flat.has_link:
        if 1 < subcarriers < matrices:
            firsts = matrices * torch.arange(layouts, device=device)[:, None]
            order = rotated_band_order(matrices, subcarriers).to(device)
            flat = flat.select((firsts + order).flatten())
        return Pooled(problem, pool), _stacked(flat, layouts, same_angles)
    most = MOST_COPIES
    if pool.quantile is not None and pool.members <= most:
        most -= most % pool.members  # so that each member is judged by the mean of its matrices
    kept = even_picks(matrices, subcarriers, most).to(device)
    extras = {name: x.unflatten(0, (layouts, -1))[:, kept] for name, x in flat.extras.items()}
    return _Copies(problem, pool, len(kept)), Propagation.without_link(extras)


def _stacked(flat: Propagation, count: int, same_angles: bool) -> Propagation:
    """With an axis for the matrices of each of `count` layouts."""

    def split(values: Tensor) -> Tensor:
        return values.unflatten(0, (count, -1))

    vectors = {s: split(x)[:, : 1 if same_angles else None] for s, x in flat.wavevectors.items()}
    return Propagation(vectors, split(flat.core), {k: split(x) for k, x in flat.extras.items()})


class _Copies(Posed):
    """Each variable that does not jump has a copy for each matrix.

    Solvers rank by the pooled objective, and a history shows the pooled quality.
    """

    higher_is_better = True

    def __init__(self, inner: Posed, pool: Pool, copies: int) -> None:
        table = {
            name: row
            if row.domain.jumps
            else row._replace(domain=row.domain.repeated(copies), start=row.start.repeat(copies, 1))
            for name, row in inner.table.items()
        }
        super().__init__(inner.system, inner.written, table, inner.recipe, list(inner.moving))
        self.inner, self.pool, self.copies = inner, pool, copies

    @property
    def ranks_by_metric(self) -> bool:
        return True

    def metric(self, link: Link, resources: Resources) -> Tensor:
        return self.pool.value(-self._of_each("objective", link))

    def own(self, method: str, link: Link) -> Tensor:
        values = self._of_each(method, link)
        if method == "constraints":
            return values
        if method == "metric":
            return self.pool.value(self.system.quality(values))
        if self.pool.quantile is None:
            return values.mean(1)
        weights = self.pool.weights(-values.detach()) + _LEAST_WEIGHT
        return (weights * values).sum(1) / weights.sum(1)

    def _of_each(self, method: str, link: Link) -> Tensor:
        """What the user's method gives for each matrix, in one row for each layout."""
        positions = {
            name: x[:, None].expand(-1, self.copies, -1, -1).flatten(0, 1)
            if self.table[name].domain.jumps
            else x.reshape(-1, self.inner.count(name), x.shape[2])
            for name, x in link.positions.items()
        }
        extras = {name: x.flatten(0, 1) for name, x in link.extras.items() if name != SCALES}
        count = len(link.H)
        flat = replace(
            link, H=link.H.new_empty(count * self.copies, 0, 0), positions=positions, extras=extras
        )
        values = self.inner.own(method, flat)
        return values.reshape(count, values.numel() // count)
