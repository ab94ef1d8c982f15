"""A base station that serves users with one array, and hears a target's echo with another."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold import blocks
from unfold.channels.model import Channels
from unfold.errors import require_number, warn
from unfold.geometry.panel import Panel
from unfold.model.system import Values
from unfold.model.task import Hold, Posing
from unfold.sets.antennas import Antennas
from unfold.sets.declaration import Declaration
from unfold.systems.common import Multipath


@dataclass(kw_only=True)
class FullDuplex(Multipath):
    """Maximise the echo's SINR behind the best combiner, while each user gets `least_rate`.

    The echo competes with noise, with `clutter` other reflectors, and with what leaks in line of
    sight from the array `tx` to the array `rx`, whose centre lies `separation` wavelengths along x.
    The beams `X` have a stream for each user and one for sensing. The resource `W`
    [B, antennas, users + 1] is the precoder as sent, and `rates` are the users'.

    By default the clutter's echoes and the leakage add as amplitudes, each reflector with phase 0.
    The solution may then let them cancel each other, which needs phases that a base station seldom
    knows. With `independent_clutter` their powers add, as for unknown and independent phases.

    Args:
        echo_db, clutter_db: the gain of the target and of each reflector, there and back.
        leakage_db: added to the free-space gain between the arrays.
        independent_clutter: each reflector's phase is uniform, and independent of all else.
    """

    antennas: int = 4
    rx_antennas: int = 4
    users: int = 2
    clutter: int = 2
    side: float = 2.0
    min_distance: float = 0.5
    separation: float = 5.0
    least_rate: float = 2.5
    echo_db: float = -10.0
    clutter_db: float = 0.0
    leakage_db: float = 30.0
    independent_clutter: bool = False

    metric_name = "echo SINR (dB)"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("separation", self.separation, self.side + self.min_distance)

    def variables(self) -> dict[str, Declaration]:
        panel = Panel(self.side, self.side, self.min_distance)
        return {
            "tx": Antennas(self.antennas, panel),
            "rx": Antennas(self.rx_antennas, panel),
            "X": blocks.following_beams(self.users + 1),
        }

    def sample(self, count: int, generator: torch.Generator) -> dict[str, Any]:
        """`scene` has the direction cosines of the target, and then of the clutter."""
        return self.from_links(self.link(count, generator, self.users), generator)

    def from_links(
        self, channels: Channels, generator: torch.Generator | None = None
    ) -> dict[str, Any]:
        """A file has the users' links. Their scenes are drawn, the same every time."""
        scene = blocks.draw_channels(
            len(channels), 1 + self.clutter, generator or torch.Generator().manual_seed(0)
        )
        return {"users": channels, "scene": scene.tx_directions}

    def posed(self, data: Any, start: Any = None, hold: Hold | None = None) -> Posing:
        """Also says that the scene stays as it is where the users' paths were turned or weighed."""
        posing = super().posed(data, start, hold)
        if any(side == "tx" for side, _ in posing.source.links()["users"].elements):
            warn(
                "In full_duplex, the pattern and facing of channels.tx act on the users' links "
                "alone. Give the scene in the arrays' own axes, and count the elements' gain in "
                "echo_db, clutter_db and leakage_db."
            )
        return posing

    def sent(self, x: Values, data: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The users' H, the steering vectors towards the scene, and W."""
        H = blocks.channel_matrix(data["users"], tx=x["tx"])
        scene = blocks.steering(data["scene"], x["tx"] * data["users"].squint)
        return H, scene, blocks.beams(torch.cat([H, scene[:, :1]], 1), x["X"], self.power)

    def objective(self, x: Values, data: Any) -> Tensor:
        _, scene, W = self.sent(x, data)
        squint, beside = data["users"].squint, x["rx"] + x["rx"].new_tensor([self.separation, 0])
        heard, lit = blocks.steering(data["scene"], x["rx"] * squint).mT, scene @ W
        leakage = blocks.line_of_sight(beside * squint, x["tx"] * squint) @ W
        clutter = 10 ** (self.clutter_db / 20) * heard[:, :, 1:]
        leakage = 10 ** (self.leakage_db / 20) * leakage
        if self.independent_clutter:
            powers = blocks.power_of(lit[:, 1:]).sum(2)
            unwanted = (clutter * powers[:, None]) @ clutter.mH + leakage @ leakage.mH
        else:
            together = clutter @ lit[:, 1:] + leakage
            unwanted = together @ together.mH
        noise = unwanted + torch.eye(self.rx_antennas, device=W.device)
        hearing = (heard[:, :, :1].mH @ torch.linalg.solve_ex(noise, heard[:, :, :1]).result).real
        return -self.echo_db - 10 * (blocks.power_of(lit[:, 0]).sum(1) * hearing[:, 0, 0]).log10()

    def constraints(self, x: Values, data: Any) -> Tensor:
        return self.least_rate - self.resources(x, data)["rates"]

    def resources(self, x: Values, data: Any) -> dict[str, Tensor]:
        H, _, W = self.sent(x, data)
        return {"W": W, "rates": blocks.rate(blocks.sinr(H @ W))}
