"""Reflexes: a small learned net that corrects each step by how the last ones went.

Before a step it sees a variable's `Sense`s, such as whether the gradient has turned. Its
`Reaction`s change the step size, the momentum and the like. It also moves the variable's *level*, a
running factor on the step size. With weights of 0 it changes nothing.
"""

import torch
from torch import Tensor

from unfold.channels.chunk import Positions
from unfold.network import coefficients as c
from unfold.network.coefficients import GRADIENT_FLOOR, Reaction, Sense

Layer = dict[str, Tensor]  # one variable's coefficients in one layer, each [B, 1, 1]


def dot(first: Tensor, second: Tensor) -> Tensor:
    """[B], of two values of a variable."""
    return (first * second).sum((1, 2))


def length(values: Tensor) -> Tensor:
    """[B], and never 0."""
    return (dot(values, values) + GRADIENT_FLOOR).sqrt()


class Reflexes:
    """`weights` are [B, variables, REFLEX_WEIGHTS]. A part of each level outlasts a stage."""

    def __init__(self, weights: Tensor, names: tuple[str, ...]) -> None:
        self.weights = dict(zip(names, weights.unbind(1), strict=True))
        self.levels = {name: 0 * x[:, 0].detach() for name, x in self.weights.items()}
        self.begin_stage(0.0, 0.0)

    def begin_stage(self, stages_done: float, placed: float) -> None:
        """Forget the last stage's steps."""
        self.stages_done, self.placed = stages_done, placed
        self.levels = {k: x * self.weights[k][:, c.PERSISTENCE] for k, x in self.levels.items()}
        self._lengths = {name: torch.zeros_like(x) for name, x in self.levels.items()}
        self._value = self._predicted = next(iter(self._lengths.values()))

    def adapted(
        self,
        layers: dict[str, Layer],
        gradient: Positions,
        history: tuple[Positions, Positions],
        value: Tensor,
        steps_done: float,
    ) -> dict[str, Layer]:
        """Each variable's coefficients for this step. `history` is the last direction and move."""
        lengths = {name: length(x) for name, x in gradient.items()}
        whole = torch.stack(list(lengths.values())).square().sum(0).sqrt()
        expects_fall = (self._predicted < 0) & (value != 0) & (value * 0 == 0)
        ratio = (value - self._value) / self._predicted.where(expects_fall, 1)
        success = (ratio.nan_to_num(0) - c.USUAL_SUCCESS).clamp(-1, 1).where(expects_fall, 0)
        result = {}
        for name, size in lengths.items():
            direction, move, before = history[0][name], history[1][name], self._lengths[name]
            senses = {
                Sense.LAST_GRADIENT: dot(gradient[name], direction) / size / length(direction),
                Sense.LAST_MOVE: -dot(gradient[name], move) / size / length(move),
                Sense.SUCCESS: success,
                Sense.SHARE: size / whole,
                Sense.GROWTH: ((size - before) / (size + before)).where(before > 0, 0),
                Sense.LEVEL: c.LEVEL_SENSE * self.levels[name],
                Sense.STEPS_DONE: torch.full_like(size, steps_done),
                Sense.STAGES_DONE: torch.full_like(size, self.stages_done),
                Sense.PLACED: torch.full_like(size, self.placed),
            }
            inputs = torch.stack([*(senses[each] for each in Sense), torch.ones_like(size)], 1)
            result[name] = self._reacting(name, layers[name], inputs)
        self._lengths, self._value = lengths, value
        return result

    def expect(self, change: Tensor) -> None:
        """The first-order change [B] of the value by the step that was just taken."""
        self._predicted = change

    def _reacting(self, name: str, layer: Layer, inputs: Tensor) -> Layer:
        weights = self.weights[name]
        inward = weights[:, c.FIRST_INWARD : c.FIRST_OUTWARD].unflatten(1, (c.REFLEX_UNITS, -1))
        outward = weights[:, c.FIRST_OUTWARD :].unflatten(1, (c.REACTIONS, -1))
        hidden = (inward @ inputs[:, :, None]).relu() * c.REFLEX_GAIN
        reactions = (outward @ torch.cat([inputs[:, :, None], hidden], 1))[..., None].unbind(1)
        level = self.levels[name] + c.LEVEL_RATE * reactions[Reaction.LEVEL].flatten()
        self.levels[name] = level = level.clamp(*c.LEVEL_RANGE)
        scale = (level[:, None, None] + reactions[Reaction.STEP]).clamp(*c.LEVEL_RANGE).exp()
        rho_scale = (c.RHO_GAIN * reactions[Reaction.RHO]).clamp(*c.LEVEL_RANGE).exp()
        return layer | {
            "step": layer["step"] * scale,
            "momentum": (layer["momentum"] + reactions[Reaction.MOMENTUM]).clamp(*c.MOMENTUM_RANGE),
            "lookback": (layer["lookback"] + reactions[Reaction.LOOKBACK]).clamp(-1, 1),
            "equalisation": (layer["equalisation"] + reactions[Reaction.EQUALISATION]).clamp(0, 1),
            "rho": layer["rho"] * rho_scale,
        }
