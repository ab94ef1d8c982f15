"""The learned part of the network: a small net from a variable's features to its coefficients."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfold.channels.chunk import Chunk
from unfold.errors import require_count
from unfold.model.model import Model
from unfold.network.coefficients import ADAPTATION_SCALE, Coefficient
from unfold.network.features import features_of

_USUAL_INPUTS = 10  # the first weights are scaled as for this many features


class Schedule(nn.Module):
    """raw = base + ADAPTATION_SCALE tanh(features W1 + b) W2, with a row for each layer.

    `base` starts as the hand-set values of `table`, and W2 at 0.
    """

    low: Tensor
    span: Tensor

    def __init__(
        self, layers: int, hidden: int, table: Mapping[str, Coefficient], features: Sequence[str]
    ) -> None:
        super().__init__()
        layers = require_count("layers", layers, 1, 256)
        hidden = require_count("hidden", hidden, 1, 1024)
        low, high, first, last = torch.tensor(list(table.values()), dtype=torch.float64).T
        self.register_buffer("low", low.clone(), persistent=False)
        self.register_buffer("span", high - low, persistent=False)
        self.features, self.base = features, nn.Parameter(self.ramp(first, last, layers))
        # A generator of its own, so that making a solver leaves the caller's random numbers alone.
        generator = torch.Generator().manual_seed(0)
        inputs = torch.randn(len(features) + 1, hidden, generator=generator, dtype=torch.float64)
        self.input_weight = nn.Parameter(inputs[1:] / math.sqrt(_USUAL_INPUTS))
        self.input_bias = nn.Parameter(0.3 * inputs[0])
        self.output_weight = nn.Parameter(inputs.new_zeros(hidden, self.base.numel()))

    def ramp(self, first: Tensor, last: Tensor, layers: int) -> Tensor:
        """Raw values [layers, coefficients] that run evenly from `first` to `last`."""
        progress = torch.linspace(0, 1, layers, dtype=torch.float64)[:, None]
        raw_first, raw_last = (((x - self.low) / self.span).logit() for x in (first, last))
        return torch.lerp(raw_first, raw_last, progress)

    def forward(self, model: Model, chunk: Chunk) -> Tensor:
        """Raw values [B, variables, layers, coefficients], on the device of the weights."""
        return self.raw(features_of(model, chunk, self.features))

    def raw(self, features: Tensor) -> Tensor:
        """The same from `features_of`."""
        seen = features.to(self.base).flatten(0, 1)
        hidden = torch.addmm(self.input_bias, seen, self.input_weight).tanh()
        raw = torch.addmm(self.base.flatten(), hidden, self.output_weight, alpha=ADAPTATION_SCALE)
        return raw.view(*features.shape[:2], *self.base.shape)

    def values(self, raw: Tensor) -> Tensor:
        """The coefficients themselves, each within its range."""
        return torch.addcmul(self.low, self.span, raw.sigmoid())


class Policy(Schedule):
    """The rows of the placement layers, and a last one for the search's rounds."""

    def ramp(self, first: Tensor, last: Tensor, layers: int) -> Tensor:
        """The first row builds a layout, and all others mend one."""
        return super().ramp(first, last, 2)[[0] + [1] * (layers - 1)]


class Schedules(NamedTuple):
    """Those of one network, in the order of FIRST to REFLEXES. All see the same features."""

    first: Schedule  # the penalty layers of the first stage
    refiner: Schedule  # those of all later stages
    policy: Policy
    reflexes: Schedule | None = None

    def present(self) -> list[Schedule]:
        """Without reflexes, if there are none."""
        return [each for each in self if each is not None]

    def raw(self, model: Model, chunk: Chunk) -> Tensor:
        """The raw values of all in a row, [B, variables, all]."""
        features = features_of(model, chunk, self.first.features)
        return torch.cat([each.raw(features).flatten(2) for each in self.present()], 2)
