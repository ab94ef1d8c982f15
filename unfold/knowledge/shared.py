"""Several channels that share their arrays and points, as one model."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfold.channels.chunk import Arguments, Chunk
from unfold.knowledge.thinning import even_picks, rotated_band_order
from unfold.model.derivatives import Resources
from unfold.model.model import Model
from unfold.model.parts import Definition
from unfold.model.pool import Pool
from unfold.model.pooled import pooled
from unfold.model.spreads import CONSTRAINT_SCALES, OBJECTIVE_SCALE

_LEAST_WEIGHT = 0.1  # keeps the variables of members above a quantile optimised


def shared(
    model: Model, flat: Chunk, layouts: int, subcarriers: int, pool: Pool, same_angles: bool
) -> tuple[Model, Chunk]:
    """From the channels of `layouts` groups in a row. The result has no regions yet."""
    count = len(flat) // layouts
    if model.sides:
        if 1 < subcarriers < count:
            firsts = count * torch.arange(layouts, device=flat.device)[:, None]
            order = rotated_band_order(count, subcarriers).to(flat.device)
            flat = flat.select((firsts + order).flatten())
        return pooled(model, pool, count), flat.pooled(layouts, same_angles)
    most = model.most_scenarios
    if pool.quantile is not None and pool.members <= most:
        most -= most % pool.members  # so that each member is judged by the mean of its matrices
    kept = even_picks(count, subcarriers, most).to(flat.device)
    chunk = flat.mapped(lambda x: x.unflatten(0, (layouts, -1))[:, kept])
    return _unrolled(model, pool, len(kept)), chunk


def _unrolled(model: Model, pool: Pool, count: int) -> Model:
    """The pooled model as one function of all its scenarios, which is traced whole."""
    together: Any = pooled(model, pool, count)

    def unscaled(function: Any) -> Any:
        def call(args: Arguments, resources: Resources) -> Tensor:
            scales = OBJECTIVE_SCALE, CONSTRAINT_SCALES
            extras = {name: x for name, x in args.extras.items() if name not in scales}
            return function(args.replaced(extras=extras), resources)

        return function and call

    def objective(args: Arguments, resources: Resources) -> Tensor:
        values = model.definition.objective(together.each.flat(args), {}).view(-1, count)
        if pool.quantile is None:
            return values.mean(1)
        weights = pool.weights(-values.detach()) + _LEAST_WEIGHT
        return (weights * values).sum(1) / weights.sum(1)

    own = together.definition
    definition = Definition(
        objective=unscaled(objective),
        constraints=tuple(x._replace(values=unscaled(x.values)) for x in own.constraints),
        metric=unscaled(own.metric),
        reported_metric=unscaled(own.reported_metric),
    )
    return replace(model, variables=together.variables, definition=definition, pool=pool)
