"""Time and memory of `unfolded` when one size grows tenfold. Usage: growth.py [size ...]

Each size runs in a process of its own, on one thread and with an empty cache of machine code.
Linux and macOS.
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
from common import figures
from timing import median_seconds, print_table, timed

import unfold
from unfold import blocks
from unfold.backends.machine import native, translations
from unfold.systems import Drone, Ris

CHANNELS = 16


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


def measure(size: str, count: int) -> None:
    """The first call's seconds, a later call's, and the megabytes that all calls have added."""
    torch.set_num_threads(1)
    small = Ris(elements=2)  # which loads the kernels
    unfold.solve(small, small.sample(1, torch.Generator()), hold=["bs"])
    system, before = SIZES[size][1](count), _peak_megabytes()
    data = system.sample(CHANNELS, torch.Generator().manual_seed(2026))
    solve = partial(unfold.load_solver(system).solve, system, data)
    with patch.object(native, "read_cached", lambda name: None):
        first = timed(solve)[1]
        with translations.translating_at_once():
            later = median_seconds({size: solve}, 1)[size]
    print(json.dumps([first, later, _peak_megabytes() - before]))


def row_of(size: str) -> list[str]:
    counts = SIZES[size][0], 10 * SIZES[size][0]
    commands = ([sys.executable, __file__, "--measure", size, str(x)] for x in counts)
    small, large = (json.loads(subprocess.check_output(x)) for x in commands)
    units = 1, 1e3 / CHANNELS, 1
    cells = [
        f"{figures(unit * a)} to {figures(unit * b)} ({b / a:.1f}x)"
        for unit, a, b in zip(units, small, large, strict=True)
    ]
    return [f"{counts[0]} to {counts[1]} {size}", *cells]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2], int(sys.argv[3]))
    else:
        header = ["Size", "First call, s", "Later, ms a channel", "Memory, MB"]
        print_table(header, map(row_of, sys.argv[1:] or SIZES))
