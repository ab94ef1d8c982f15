"""The small network by which each variable's step reacts to its own history, in PyTorch."""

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
    """`weights` are [B, variables, REFLEXES]. Each variable's level outlasts a stage in part."""

    def __init__(self, weights: Tensor, names: tuple[str, ...]) -> None:
        self.weights = dict(zip(names, weights.unbind(1), strict=True))
        self.levels = {name: 0 * x[:, 0].detach() for name, x in self.weights.items()}
        self.begin_stage(0.0, 0.0)

    def begin_stage(self, stages_done: float, placed: float) -> None:
        """Forget the last stage's steps."""
        self.stages_done, self.placed = stages_done, placed
        self.levels = {k: x * self.weights[k][:, c.PERSISTENCE] for k, x in self.levels.items()}
        self._pulls = {name: torch.zeros_like(x) for name, x in self.levels.items()}
        self._value = self._predicted = next(iter(self._pulls.values()))

    def adapted(
        self,
        layers: dict[str, Layer],
        gradient: Positions,
        history: tuple[Positions, Positions],
        value: Tensor,
        steps_done: float,
    ) -> dict[str, Layer]:
        """Each variable's coefficients for this step. `history` is the last direction and move."""
        pulls = {name: length(x) for name, x in gradient.items()}
        whole = torch.stack(list(pulls.values())).square().sum(0).sqrt()
        has_fallen = (self._predicted < 0) & (value != 0) & (value * 0 == 0)
        ratio = (value - self._value) / self._predicted.where(has_fallen, 1)
        success = (ratio.nan_to_num(0) - 0.5).clamp(-1, 1).where(has_fallen, 0)
        result = {}
        for name, pull in pulls.items():
            direction, move, before = history[0][name], history[1][name], self._pulls[name]
            senses = {
                Sense.LAST_GRADIENT: dot(gradient[name], direction) / pull / length(direction),
                Sense.LAST_MOVE: -dot(gradient[name], move) / pull / length(move),
                Sense.SUCCESS: success,
                Sense.SHARE: pull / whole,
                Sense.GROWTH: ((pull - before) / (pull + before)).where(before > 0, 0),
                Sense.LEVEL: c.LEVEL_SENSE * self.levels[name],
                Sense.STEPS_DONE: torch.full_like(pull, steps_done),
                Sense.STAGES_DONE: torch.full_like(pull, self.stages_done),
                Sense.PLACED: torch.full_like(pull, self.placed),
            }
            inputs = torch.stack([*(senses[each] for each in Sense), torch.ones_like(pull)], 1)
            result[name] = self._reacting(name, layers[name], inputs)
        self._pulls, self._value = pulls, value
        return result

    def expect(self, change: Tensor) -> None:
        """The first-order change [B] of the value by the step that was just taken."""
        self._predicted = change

    def _reacting(self, name: str, layer: Layer, inputs: Tensor) -> Layer:
        weights = self.weights[name]
        inward = weights[:, c.FIRST_INWARD : c.FIRST_OUTWARD].unflatten(1, (c.REFLEX_UNITS, -1))
        outward = weights[:, c.FIRST_OUTWARD :].unflatten(1, (c.REACTIONS, -1))
        hidden = (inward @ inputs[:, :, None]).relu() / 2
        reactions = (outward @ torch.cat([inputs[:, :, None], hidden], 1))[..., None].unbind(1)
        level = self.levels[name] + c.LEVEL_RATE * reactions[Reaction.LEVEL].flatten()
        self.levels[name] = level = level.clamp(*c.LEVEL_RANGE)
        scale = (level[:, None, None] + reactions[Reaction.STEP]).clamp(*c.LEVEL_RANGE).exp()
        return layer | {
            "step": layer["step"] * scale,
            "momentum": (layer["momentum"] + reactions[Reaction.MOMENTUM]).clamp(*c.MOMENTUM_RANGE),
            "lookback": (layer["lookback"] + reactions[Reaction.LOOKBACK]).clamp(-1, 1),
            "equalisation": (layer["equalisation"] + reactions[Reaction.EQUALISATION]).clamp(0, 1),
            "rho": layer["rho"] * (2 * reactions[Reaction.RHO]).clamp(*c.LEVEL_RANGE).exp(),
        }
