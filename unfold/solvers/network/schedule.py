"""The learned part of the unfolded solver: each layer's coefficients, from scale-free features."""

import math

import torch
from torch import Tensor, nn

from unfold.channels.propagation import Propagation
from unfold.channels.statistics import path_statistics
from unfold.coefficients import (
    ADAPTATION_SCALE,
    COEFFICIENTS,
    FEATURE_CENTRES,
    FEATURE_LIMIT,
    FEATURE_SCALES,
    PLACEMENT,
    Coefficient,
)
from unfold.errors import require_count
from unfold.problems.base import Problem

_FEATURES = 10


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
    ) -> None:
        super().__init__()
        layers, hidden = (
            require_count("layers", layers, 1, 256),
            require_count("hidden", hidden, 1, 1024),
        )
        low, high, first, last = torch.tensor(list(table.values()), dtype=torch.float64).T
        self.register_buffer("low", low.clone(), persistent=False)
        self.register_buffer("span", high - low, persistent=False)
        first[0], last[0] = reach * first[0], reach * last[0]  # the step comes first
        self.base = nn.Parameter(self.ramp(first, last, layers))
        # A generator of its own, so that making a solver leaves the caller's random numbers alone.
        generator = torch.Generator().manual_seed(0)
        inputs = torch.randn(_FEATURES + 1, hidden, generator=generator, dtype=torch.float64)
        self.input_weight = nn.Parameter(inputs[1:] / math.sqrt(_FEATURES))
        self.input_bias = nn.Parameter(0.3 * inputs[0])
        self.output_weight = nn.Parameter(inputs.new_zeros(hidden, self.base.numel()))

    def ramp(self, first: Tensor, last: Tensor, layers: int) -> Tensor:
        """Raw values [layers, coefficients] that run evenly from `first` to `last`."""
        progress = torch.linspace(0, 1, layers, dtype=torch.float64)[:, None]
        raw_first, raw_last = (((x - self.low) / self.span).logit() for x in (first, last))
        return torch.lerp(raw_first, raw_last, progress)

    def forward(self, problem: Problem, propagation: Propagation) -> Tensor:
        """Raw values [B, sides, layers, coefficients], on the device of the weights."""
        sides = [_features(problem, propagation, side) for side in problem.moving]
        features = torch.stack(sides, 1).to(self.base).flatten(0, 1)
        hidden = torch.addmm(self.input_bias, features, self.input_weight).tanh()
        raw = torch.addmm(self.base.flatten(), hidden, self.output_weight, alpha=ADAPTATION_SCALE)
        return raw.view(-1, len(sides), *self.base.shape)

    def values(self, raw: Tensor) -> Tensor:
        """The coefficients themselves, each within its range."""
        return torch.addcmul(self.low, self.span, raw.sigmoid())


class Policy(Schedule):
    """A row of coefficients for each placement layer, and a last one for the search's rounds."""

    def __init__(self, placements: int, hidden: int) -> None:
        super().__init__(placements + 1, hidden, table=PLACEMENT)

    def ramp(self, first: Tensor, last: Tensor, layers: int) -> Tensor:
        """The first row builds a layout, and all others mend one."""
        return super().ramp(first, last, 2)[[0] + [1] * (layers - 1)]


def problem_features(problem: Problem, side: str) -> list[float]:
    """Size, imbalance, crowding (twice), aperture, oblongness and spacing, each about [-1, 1]."""
    (width, height), count = problem.region_of(side).extent, problem.count(side)
    distance = problem.min_distance
    crowding = count / ((width / distance + 1) * (height / distance + 1))
    longest = max(width, height, distance)
    return [
        1.5 * math.log(count / 6),
        1.5 * math.log(problem.num_rx * problem.num_tx / count**2),
        0.8 * math.log(crowding) + 1,
        3 * crowding - 1,
        1.5 * math.log(longest / 3),
        1 - min(width, height) / longest,
        math.log(distance / 0.5),
    ]


def _features(problem: Problem, propagation: Propagation, side: str) -> Tensor:
    """[B, features]: the channel's SNR, number of paths and angular spread, then the problem's."""
    power, entropy, spread, _ = path_statistics(propagation, side)
    measured = torch.stack([(power * problem.power_per_user).log(), entropy, spread.log()], 1)
    measured = (measured - power.new_tensor(FEATURE_CENTRES)) * power.new_tensor(FEATURE_SCALES)
    given = power.new_tensor(problem_features(problem, side)).expand(len(power), -1)
    return torch.cat([measured, given], 1).clamp(-FEATURE_LIMIT, FEATURE_LIMIT)
