"""The time of `unfolded` when one size grows tenfold."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from common import Run, drawn
from outcomes import outcome
from timing import table

import unfold
from unfold import blocks
from unfold.systems import Drone, Ris


@dataclass
class Masked(unfold.System):
    """The sum rate of three users, while little may be sent in some directions.

    The mean gain over the `angles` is a cost, and that in each of `limited` further ones is capped.
    """

    angles: int = 20
    limited: int = 0

    def variables(self) -> dict[str, Any]:
        return {"bs": unfold.Antennas(6, unfold.Panel(3, 3)), "X": blocks.following_beams(3)}

    def sample(self, count: int, generator: torch.Generator) -> unfold.Channels:
        return blocks.draw_channels(count, 4, generator, users=3)

    def sent(self, x: Any, data: Any, directions: int) -> tuple[torch.Tensor, torch.Tensor]:
        """What the users receive, and the gains in so many directions."""
        H = blocks.channel_matrix(data, tx=x["bs"])
        W, along = blocks.beams(H, x["X"], 10.0), torch.linspace(0.2, 0.7, directions).double()
        cosines = torch.stack([along, along / 2], 1).expand(len(H), -1, -1)
        return H @ W, blocks.beam_gain(cosines, x["bs"], W)

    def objective(self, x: Any, data: Any) -> torch.Tensor:
        received, gains = self.sent(x, data, self.angles)
        return 0.1 * gains.mean(1) - blocks.rate(blocks.sinr(received)).sum(1)


@dataclass
class Limited(Masked):
    def constraints(self, x: Any, data: Any) -> torch.Tensor:
        return self.sent(x, data, self.limited)[1] - 1


SIZES: dict[str, tuple[int, Callable[[int], unfold.System]]] = {
    "slots": (4, lambda count: Drone(slots=count)),
    "decisions": (16, lambda count: Ris(elements=count, bits=1)),
    "constraints": (20, lambda count: Limited(limited=count)),
    "angles": (100, lambda count: Masked(angles=count)),
    "phases": (16, lambda count: Ris(elements=count)),
    "antennas": (3, lambda count: Ris(antennas=count, elements=16, side=5)),
}


def tenfold(run: Run) -> tuple[str]:
    """The factor by which the time grows."""
    factors = {}
    for size, (count, make) in SIZES.items():
        systems = make(count), make(10 * count)
        small, large = (outcome(run, "unfolded", x, drawn(x, run.count(16))) for x in systems)
        factors[f"{count} {size}"] = f"{large.seconds / small.seconds:.1f}"
    return (table(["Tenfold, from", *factors], [["Times as long", *factors.values()]]),)
