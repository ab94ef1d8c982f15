"""The units in which the network sees a view's objective and constraints."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.channels.chunk import DERIVED, Arguments, Chunk, Positions
from unfold.model.model import Model
from unfold.model.samples import scattered_values
from unfold.model.spreads import CONSTRAINT_SCALES, Spreads

_BANDS = f"{DERIVED}constraint bands"
_BAND = 0.05  # in spreads: how nearly gradient steps are asked to meet an equality
_OPPOSITE = 1e-9  # relative
_NEAR_START = 0.1  # the share of its range over which a norm or power is scattered
_EMPHASIS = 1.5  # on all constraints. With less, steps give up a floor for the objective's sake


@dataclass(frozen=True, eq=False)
class ViewUnits(Spreads):
    """Spreads, changed for constraints that bind.

    Norms and powers are scattered about their `start` only, since most of their range is far from
    the solution. A floor such as 100 - SINR hardly varies at scattered values, where every SINR is
    small, so its unit is at least what it is broken by there. And two constraints that are each
    other's negative are an equality, which no gradient step can hit. The two share a narrow band.
    """

    def measured_near(self, model: Model, chunk: Chunk, start: Positions) -> Chunk:
        """`chunk` with the factors."""

        def scattered(seed: int) -> Positions:
            values = scattered_values(model, chunk, seed)
            sizes = [
                k for k in values if model.variables[k].role and model.domain_of(k).kind == "box"
            ]
            return values | {k: torch.lerp(start[k], values[k], _NEAR_START) for k in sizes}

        chunk, first = self.measured_at(model, chunk, scattered)
        scales = chunk.extras[CONSTRAINT_SCALES]
        values = first[:, 1:].nan_to_num(0, 0, 0)
        scales = _EMPHASIS * scales / (values.view_as(scales) * scales).clamp_min(1)
        bands = _BAND * _has_opposite(values).view_as(scales)
        return chunk.with_extras({CONSTRAINT_SCALES: scales, _BANDS: bands.to(scales)})

    def constraints(self, args: Arguments, values: Tensor) -> Tensor:
        return super().constraints(args, values) - args.extras[_BANDS].flatten(1)


def _has_opposite(values: Tensor) -> Tensor:
    """Which of `values` [B, C] have their negative in the same row."""
    ordered, slack = values.sort(1).values, _OPPOSITE * values.abs()
    first, end = (torch.searchsorted(ordered, -values + side * slack) for side in (-1, 1))
    return first < end
