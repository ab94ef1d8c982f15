"""Which model ranks an antenna's possible points well enough for a problem."""

from typing import Any

import torch

from unfold.channels.propagation import oriented
from unfold.errors import require_choice
from unfold.model.model import Model
from unfold.network import coefficients as c
from unfold.network.placement import rank_one_gains

MODELS = {
    "capacity": c.BY_CAPACITY,
    "mse": c.BY_MSE,
    "first_user": c.BY_FIRST_USER,
    "exact": c.BY_OBJECTIVE,
}
_TRIALS, _POINTS, _GOOD_ENOUGH = 12, 16, 0.7


def declared_model(model: Model) -> int | None:
    """None if it must be found out. Only the objective itself knows about constraints."""
    name = require_choice("placement_model", model.task.placement_model, ("auto", *MODELS))
    return c.BY_OBJECTIVE if model.constrained else MODELS.get(name)


@torch.no_grad()
def probed_model(model: Model, link: Any) -> int:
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
        return c.BY_OBJECTIVE
    ridge = merit.new_full((_TRIALS,), max(model.shortcuts.ridge(), 1e-4 * antennas))
    agreement = {c.BY_OBJECTIVE: _GOOD_ENOUGH}
    for ranking in (c.BY_MSE, c.BY_CAPACITY, c.BY_FIRST_USER):
        gain = rank_one_gains(rows, rest.mH @ rest, ridge, 0 * ridge + 0.5, ranking)[0]
        orders = [(x[:, :, None] - x[:, None]).sign() for x in (gain, merit.view(gain.shape))]
        agreement[ranking] = float((orders[0] * orders[1]).nan_to_num(0).mean())  # Kendall's tau
    return max(agreement, key=agreement.__getitem__)
