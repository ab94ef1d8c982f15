"""The learned part of the unfolded solver: each layer's coefficients, from scale-free features."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from unfold.channels.chunk import Chunk
from unfold.channels.statistics import path_statistics
from unfold.errors import require_count
from unfold.model.model import Model
from unfold.network.coefficients import (
    ADAPTATION_SCALE,
    ADAPTIVE_COEFFICIENTS,
    ADAPTIVE_PLACEMENT,
    COEFFICIENTS,
    FEATURE_CENTRES,
    FEATURE_LIMIT,
    FEATURE_SCALES,
    PLACEMENT,
    REFLEXES,
    Coefficient,
)

# Three of the channel and seven of the array. A network with reflexes also sees which set a
# variable lies in, and three of the whole model.
_MEASURED, LINK_FEATURES, _OF_THE_MODEL = 3, 10, 3
_IMBALANCE = _MEASURED + 1
_FLAGGED = ("points", "ball", "phases", "box", "simplex", "cone")
ALL_FEATURES = LINK_FEATURES + len(_FLAGGED) + _OF_THE_MODEL


class Schedule(nn.Module):
    """raw = base + ADAPTATION_SCALE tanh(features W1 + b) W2.

    It starts as the hand-set ramps, with steps `reach` times as long.
    """

    low: Tensor
    span: Tensor

    def __init__(
        self,
        layers: int,
        hidden: int,
        reach: float = 1.0,
        table: dict[str, Coefficient] = COEFFICIENTS,
        features: int = LINK_FEATURES,
    ) -> None:
        super().__init__()
        layers = require_count("layers", layers, 1, 256)
        hidden = require_count("hidden", hidden, 1, 1024)
        low, high, first, last = torch.tensor(list(table.values()), dtype=torch.float64).T
        self.register_buffer("low", low.clone(), persistent=False)
        self.register_buffer("span", high - low, persistent=False)
        first[0], last[0] = reach * first[0], reach * last[0]  # the step comes first
        self.base = nn.Parameter(self.ramp(first, last, layers))
        # A generator of its own, so that making a solver leaves the caller's random numbers alone.
        generator = torch.Generator().manual_seed(0)
        inputs = torch.randn(features + 1, hidden, generator=generator, dtype=torch.float64)
        self.input_weight = nn.Parameter(inputs[1:] / math.sqrt(LINK_FEATURES))
        self.input_bias = nn.Parameter(0.3 * inputs[0])
        self.output_weight = nn.Parameter(inputs.new_zeros(hidden, self.base.numel()))

    def ramp(self, first: Tensor, last: Tensor, layers: int) -> Tensor:
        """Raw values [layers, coefficients] that run evenly from `first` to `last`."""
        progress = torch.linspace(0, 1, layers, dtype=torch.float64)[:, None]
        raw_first, raw_last = (((x - self.low) / self.span).logit() for x in (first, last))
        return torch.lerp(raw_first, raw_last, progress)

    def forward(self, model: Model, chunk: Chunk) -> Tensor:
        """Raw values [B, variables, layers, coefficients], on the device of the weights."""
        return self.raw(features_of(model, chunk))

    def raw(self, features: Tensor) -> Tensor:
        """The same from `features_of`."""
        seen = features[:, :, : len(self.input_weight)].to(self.base).flatten(0, 1)
        hidden = torch.addmm(self.input_bias, seen, self.input_weight).tanh()
        raw = torch.addmm(self.base.flatten(), hidden, self.output_weight, alpha=ADAPTATION_SCALE)
        return raw.view(*features.shape[:2], *self.base.shape)

    def values(self, raw: Tensor) -> Tensor:
        """The coefficients themselves, each within its range."""
        return torch.addcmul(self.low, self.span, raw.sigmoid())


class Policy(Schedule):
    """A row of coefficients for each placement layer, and a last one for the search's rounds."""

    def __init__(
        self,
        placements: int,
        hidden: int,
        table: dict[str, Coefficient] = PLACEMENT,
        features: int = LINK_FEATURES,
    ) -> None:
        super().__init__(placements + 1, hidden, table=table, features=features)

    def ramp(self, first: Tensor, last: Tensor, layers: int) -> Tensor:
        """The first row builds a layout, and all others mend one."""
        return super().ramp(first, last, 2)[[0] + [1] * (layers - 1)]


def problem_features(model: Any, regions: Mapping[str, Any]) -> list[list[float]]:
    """Those that do not depend on the channel, for each variable and each about [-1, 1].

    After its geometry come a flag for each set but that of antennas, and one for constraints. Last,
    how many antennas and points the model has, and how many free elements for each.
    """
    counts = {name: model.count(name) for name in model.moving}
    jumping = max(1, sum(x for name, x in counts.items() if regions[name].jumps))
    free = math.log(sum(counts.values()) / jumping) - 1
    whole = [2.0 * model.constrained, math.log(jumping / 6), free]
    return [
        _geometry(model, name) + [2.0 * (regions[name].kind == x) for x in _FLAGGED] + whole
        for name in counts
    ]


def _geometry(model: Any, name: str) -> list[float]:
    """Size, imbalance, crowding (twice), aperture, oblongness and spacing."""
    region, count = model.region_of(name), model.count(name)
    if not region.min_distance:
        return [0.5 * math.log(count / 6), 0, 0, 0, 0, 0, 0]
    (width, height), distance = region.extent, region.min_distance
    crowding = count / ((width / distance + 1) * (height / distance + 1))
    longest = max(width, height, distance)
    return [
        1.5 * math.log(count / 6),
        1.5 * math.log(model.sides[name].others / count) if name in model.sides else 0,
        0.8 * math.log(crowding) + 1,
        3 * crowding - 1,
        1.5 * math.log(longest / 3),
        1 - min(width, height) / longest,
        math.log(distance / 0.5),
    ]


def features_of(model: Any, chunk: Any) -> Tensor:
    """[B, variables, ALL_FEATURES]: the link's SNR, paths and spread, then the variable's own."""
    like, rows = torch.zeros(len(chunk), dtype=torch.float64, device=chunk.device), []
    given = like.new_tensor(problem_features(model, chunk.regions))
    for side, own in zip(model.moving, given, strict=True):
        measured = like.new_zeros(len(like), _MEASURED)
        if side in model.sides:
            power, entropy, spread, _ = path_statistics(chunk, side)
            measured = torch.stack(
                [(power * model.sides[side].power).log(), entropy, spread.log()], 1
            )
            measured = (measured - like.new_tensor(FEATURE_CENTRES)) * like.new_tensor(
                FEATURE_SCALES
            )
        rows.append(torch.cat([measured, own.expand(len(like), -1)], 1))
    return torch.stack(rows, 1).clamp(-FEATURE_LIMIT, FEATURE_LIMIT)


def adaptive_schedules(
    layers: int, refiner_layers: int, hidden: int
) -> tuple[Schedule, Schedule, Policy, Schedule]:
    """The hand-set first layers, refiner, policy and reflexes of a network that adapts and jumps.

    The policy has a row for the first placement, and one for all others.
    """
    schedules = (
        Schedule(layers, hidden, table=ADAPTIVE_COEFFICIENTS, features=ALL_FEATURES),
        Schedule(refiner_layers, hidden, table=ADAPTIVE_COEFFICIENTS, features=ALL_FEATURES),
        Policy(1, hidden, ADAPTIVE_PLACEMENT, ALL_FEATURES),
        Schedule(1, hidden, table=REFLEXES, features=ALL_FEATURES),
    )
    with torch.no_grad():
        for each in schedules:
            each.input_weight[:_MEASURED] = each.input_weight[_IMBALANCE] = 0  # unseen on systems
            each.input_weight[LINK_FEATURES:-_OF_THE_MODEL] *= 2  # the sets differ the most
    return schedules
