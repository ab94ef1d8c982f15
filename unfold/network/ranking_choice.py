"""The fastest `Ranking` that orders a model's points well.

A problem may name one. If it does not, each closed form is tried on random rows of H, and compared
with the metric.
"""

from typing import Any

import torch

from unfold.channels.chunk import Chunk
from unfold.channels.propagation import oriented
from unfold.errors import require_choice
from unfold.model.model import Model
from unfold.model.samples import sample_arguments
from unfold.network.row_placer import rank_one_gains
from unfold.network.visit import Ranking

PLACEMENT_MODELS = {
    "capacity": Ranking.CAPACITY,
    "mse": Ranking.MSE,
    "first_user": Ranking.FIRST_USER,
    "exact": Ranking.METRIC,
}
_TRIALS, _POINTS = 12, 16
_GOOD_ENOUGH = 0.7  # Kendall's tau between a closed form and the metric


def ranking_for(model: Model, chunk: Chunk) -> Ranking:
    """Only the metric itself knows about constraints."""
    if model.row_placer is None:
        return Ranking.GRADIENT
    name = require_choice("placement_model", model.row_placer.ranking, ("auto", *PLACEMENT_MODELS))
    if model.constrained:
        return Ranking.METRIC
    if name in PLACEMENT_MODELS:
        return PLACEMENT_MODELS[name]
    return _most_alike(model.single, sample_arguments(model, chunk, 1), model.row_placer.ridge)


@torch.no_grad()
def _most_alike(model: Model, link: Any, usual_ridge: float) -> Ranking:
    """The closed form that orders random rows of H most as the metric does, if any does well.

    `link` is one channel, which lends its extras and positions. H is drawn, the same every time.
    """
    side, generator = model.moving[0], torch.Generator().manual_seed(0)
    antennas, others = oriented(link.H, side).shape[1:]

    def normal(*shape: int, dtype: torch.dtype = torch.complex128) -> torch.Tensor:
        return torch.randn(shape, generator=generator, dtype=dtype, device="cpu").to(link.H.device)

    rest, rows = normal(_TRIALS, antennas - 1, others), normal(_TRIALS, _POINTS, others)
    trials = link.select(link.H.new_zeros(_TRIALS * _POINTS, dtype=torch.long))
    H = torch.cat([rows[:, :, None], rest[:, None].expand(-1, _POINTS, -1, -1)], 2).flatten(0, 1)
    oriented(trials.H, side).copy_(H)
    trials.positions[side][:, 0] += normal(len(H), 2, dtype=torch.float64)
    try:
        merit = model.rank(trials, model.resources.update(trials, None)).quality
    except torch.linalg.LinAlgError:
        return Ranking.METRIC
    ridge = merit.new_full((_TRIALS,), max(usual_ridge, 1e-4 * antennas))
    agreement = {Ranking.METRIC: _GOOD_ENOUGH}
    for ranking in (Ranking.MSE, Ranking.CAPACITY, Ranking.FIRST_USER):
        gain = rank_one_gains(rows, rest.mH @ rest, ridge, 0 * ridge + 0.5, ranking)[0]
        orders = [(x[:, :, None] - x[:, None]).sign() for x in (gain, merit.view(gain.shape))]
        agreement[ranking] = float((orders[0] * orders[1]).nan_to_num(0).mean())
    return max(agreement, key=agreement.__getitem__)
