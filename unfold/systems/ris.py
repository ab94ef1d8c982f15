"""A movable array that serves users directly and over a reconfigurable surface."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfold import blocks
from unfold.channels.model import Channels
from unfold.errors import InputError, warn
from unfold.geometry.panel import Panel
from unfold.model.system import Values
from unfold.sets.antennas import Antennas
from unfold.sets.declaration import Declaration
from unfold.sets.phases import Phases
from unfold.systems.common import Multipath, has_unit_power, users_of


@dataclass(kw_only=True)
class Ris(Multipath):
    """Maximise the sum rate of H = H_direct + H_reflected diag(phases) H_feed.

    The variables are the array `bs`, the surface's `phases`, the beams `X`, and, if it moves, the
    array `surface`. The resource `W` [B, antennas, users] is the precoder as sent. The feed's
    arrivals and the reflected departures are both in the surface's axes, which stay where they are
    when the base station or the users turn. All subcarriers share the phases.

    Args:
        surface_side: above 0, the elements move on a panel of this side. Else they are a fixed
            grid.
        direct_db, reflected_db: the gain of the direct links, and that over one element.
        bits: each phase is one of 2^bits evenly spaced ones. With None, phases are continuous.
        direct_only: the baseline without a surface, H = H_direct. It has no `phases`.
    """

    antennas: int = 4
    users: int = 3
    elements: int = 32
    side: float = 3.0
    min_distance: float = 0.5
    surface_side: float = 0.0
    direct_db: float = -8.0
    reflected_db: float = -23.0
    bits: int | None = None
    direct_only: bool = False

    metric_name = "sum rate (bit/s/Hz)"
    surface_ends = ("feed.rx", "reflected.tx")

    def variables(self) -> dict[str, Declaration]:
        variables = {
            "bs": Antennas(self.antennas, Panel(self.side, self.side, self.min_distance)),
            "phases": Phases(self.elements, bits=self.bits, per="channel"),
            "X": blocks.following_beams(self.users),
        }
        if self.direct_only:
            del variables["phases"]
        elif self.surface_side:
            panel = Panel(self.surface_side, self.surface_side, self.min_distance)
            variables["surface"] = Antennas(self.elements, panel)
        return variables

    def sample(self, count: int, generator: torch.Generator) -> dict[str, Channels]:
        return {
            "direct": self.link(count, generator, self.users, self.direct_db),
            "feed": self.link(count, generator),
            "reflected": self.link(count, generator, self.users, self.reflected_db),
        }

    def from_links(self, channels: Channels) -> dict[str, Channels]:
        """A channel's links are the direct ones, those from the surface, and last the feed.

        A file of links at unit power gets the gains `direct_db` and `reflected_db`.
        """
        if channels.num_users != 2 * self.users + 1:
            raise InputError(
                f"ris needs {2 * self.users + 1} links a channel. Set channels.format.users to "
                "that."
            )
        is_normalised = has_unit_power(channels)
        is_usual = (self.direct_db, self.reflected_db) == (Ris.direct_db, Ris.reflected_db)
        if not is_normalised and not is_usual:
            warn(
                "direct_db and reflected_db have no effect on links that have gains of their own. "
                "Drop them, or set channels.normalize=true."
            )
        links = {"feed": replace(users_of(channels, 2 * self.users, 1), path_user=None)}
        for name, first, gain_db in (
            ("direct", 0, self.direct_db),
            ("reflected", self.users, self.reflected_db),
        ):
            link = users_of(channels, first, self.users)
            links[name] = replace(link, gains=link.gains * 10 ** (is_normalised * gain_db / 20))
        return {name: links[name] for name in ("direct", "feed", "reflected")}

    def channel(self, x: Values, data: Any) -> Tensor:
        """H, [B, users, antennas]."""
        if self.direct_only:
            return blocks.channel_matrix(data["direct"], tx=x["bs"])
        surface = x.get("surface", blocks.planar_grid(self.elements))
        feed = blocks.channel_matrix(data["feed"], rx=surface, tx=x["bs"])
        reflected = blocks.channel_matrix(data["reflected"], tx=surface) * x["phases"][:, None]
        return blocks.channel_matrix(data["direct"], tx=x["bs"]) + reflected @ feed

    def objective(self, x: Values, data: Any) -> Tensor:
        H = self.channel(x, data)
        return -blocks.rate(blocks.sinr(H @ blocks.beams(H, x["X"], self.power))).sum(1)

    def resources(self, x: Values, data: Any) -> dict[str, Tensor]:
        return {"W": blocks.beams(self.channel(x, data), x["X"], self.power)}
