"""The learned part of deciding: which of many tries are worth refining by steps.

A try's value alone is a poor guide, since all other variables are tuned to the old decisions. So a
small net also looks at how much their gradient has grown, as the policy of the jumps does.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cache

import torch
from torch import Tensor, nn

from unfold.model.ranking import Rank
from unfold.network.choice import normalised
from unfold.network.coefficients import CUE_STEP, LARGEST_CUE

_HIDDEN = 16
_HAND_SET_CUE = 1.0  # its weight beside the gain's, which is 1


@dataclass(frozen=True, eq=False)
class Worth:
    """Of some tries, [rows, tries]. `Outlook` explains the last two."""

    rank: Rank
    merit: Tensor
    slope: Tensor


class Clue(IntEnum):
    """What the sieve sees of a try. All are free of scale."""

    GAIN = 0  # of the merit: 0 for the best try, and -1 on average
    CUE = 1  # what a short step from the try would gain, on that scale
    VIOLATION = 2  # v / (1 + v), of the largest constraint in spreads
    CHANGE = 3  # the logarithm of 1 + the number of elements that the try changes
    GAIN_HERE = 4  # that of the decisions as they are
    CUE_HERE = 5
    MEAN_CUE = 6  # over the tries
    STAGES_DONE = 7
    CONSTRAINED = 8


def clues_of(worth: Worth, changes: Tensor, done: float, constrained: bool) -> Tensor:
    """[rows, tries, clues]. Each try `changes` this many elements, and try 0 none."""
    merit, slope, violation = worth.merit, worth.slope, worth.rank.violation
    gain, scale = normalised(Rank.of(-merit, torch.zeros_like(merit)), merit.isfinite())
    cue = (CUE_STEP * scale * slope).nan_to_num(0).clamp(0, LARGEST_CUE)
    clues = {
        Clue.GAIN: gain,
        Clue.CUE: cue,
        Clue.VIOLATION: 1 - 1 / (1 + violation),
        Clue.CHANGE: changes.double().log1p(),
        Clue.GAIN_HERE: gain[:, :1],
        Clue.CUE_HERE: cue[:, :1],
        Clue.MEAN_CUE: cue.mean(1, keepdim=True),
        Clue.STAGES_DONE: gain.new_tensor(done),
        Clue.CONSTRAINED: gain.new_tensor(constrained),
    }
    return torch.stack([clues[each].expand_as(gain) for each in Clue], 2)


class Sieve(nn.Module):
    """score = clues . direct + tanh(clues W1 + b) . W2. Hand-set, it is the gain plus the cue."""

    def __init__(self) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)  # leaves the caller's random numbers alone
        inward = torch.randn(len(Clue) + 1, _HIDDEN, generator=generator, dtype=torch.float64)
        direct = inward.new_zeros(len(Clue))
        direct[Clue.GAIN], direct[Clue.CUE] = 1.0, _HAND_SET_CUE
        self.direct = nn.Parameter(direct)
        self.input_weight = nn.Parameter(inward[1:] / math.sqrt(len(Clue)))
        self.input_bias = nn.Parameter(0.3 * inward[0])
        self.output_weight = nn.Parameter(inward.new_zeros(_HIDDEN))

    def forward(self, clues: Tensor) -> Tensor:
        """The scores [rows, tries], of which higher is better."""
        seen = clues.to(self.direct)
        hidden = (seen @ self.input_weight + self.input_bias).tanh()
        return (seen @ self.direct + hidden @ self.output_weight).to(clues)


@cache
def hand_set_sieve() -> Sieve:
    """For a network that has learned none."""
    with torch.inference_mode(False):
        return Sieve().requires_grad_(False)
