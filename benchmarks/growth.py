"""Time and memory of `unfolded` when one size grows tenfold.

Each size runs this script in a process of its own, with a name, a count and a number of channels.
"""

import json
import resource
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from common import Run, drawn
from timing import repeated, table

import unfold
from unfold import blocks
from unfold.backends.machine import native
from unfold.backends.machine.translations import translating_at_once
from unfold.systems import Drone, Ris

CHANNELS = 8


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


def _peak_megabytes() -> float:
    units = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units


def measure(size: str, count: int, channels: int) -> None:
    """The seconds of a later call, and the megabytes that all calls have added."""
    small = Ris(elements=2)  # which loads the kernels
    unfold.solve(small, drawn(small, 1), hold=["bs"])
    system, before = SIZES[size][1](count), _peak_megabytes()
    solve = partial(unfold.load_solver(system).solve, system, drawn(system, channels))
    with patch.object(native, "read_cached", lambda name: None), translating_at_once():
        solve()  # translates anew, so that the memory does not depend on earlier runs
        seconds = repeated(solve, 0.5)[1]
    print(json.dumps([seconds, _peak_megabytes() - before]))


def tenfold(run: Run) -> tuple[str]:
    """The factors by which time and memory grow. A quick run takes the last size alone."""
    header, columns = ["Tenfold, from"], [["Time", "Memory"]]
    for size, (count, _) in list(SIZES.items())[-1 if run.is_quick else 0 :]:
        commands = (
            [sys.executable, __file__, size, str(x), str(run.count(CHANNELS))]
            for x in (count, 10 * count)
        )
        small, large = (json.loads(subprocess.check_output(x)) for x in commands)
        header.append(f"{count} {size}")
        columns.append([f"{b / a:.1f}x" for a, b in zip(small, large, strict=True)])
    return (table(header, zip(*columns, strict=True)),)


if __name__ == "__main__":
    name, count, channels = sys.argv[1:]
    measure(name, int(count), int(channels))
