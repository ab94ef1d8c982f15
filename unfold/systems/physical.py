"""What the systems in watts and metres share: one array, a raw precoder, and a path-loss law."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold import blocks
from unfold.channels.model import Channels
from unfold.errors import InputError, require_number, require_positive
from unfold.geometry.panel import Panel
from unfold.model.system import Values
from unfold.model.task import Hold, Posing
from unfold.sets.antennas import Antennas
from unfold.sets.ball import Ball
from unfold.sets.declaration import Declaration
from unfold.systems.common import CheckedSystem, watts_of


@dataclass(kw_only=True)
class PhysicalDownlink(CheckedSystem):
    """A movable array that serves receivers with one antenna each, in physical units.

    The variables are the array `bs` [B, antennas, 2], in wavelengths, and the precoder as sent,
    `W` [B, antennas, streams], whose squared norm is in watts. The data is Channels with a user for
    each receiver, whose gains include the path loss.

    Args:
        side, min_distance: of the square panel, in wavelengths.
        budget_w: the most that may be sent, in watts.
        noise_dbm: at each user.
        near_m, far_m: drawn users are uniform in area on the ring between these distances.
        gain_at_1m_db, path_loss_exponent: at d metres, a drawn link has the mean power gain
            10^(gain_at_1m_db / 10) d^-path_loss_exponent. -40 dB is free space at 2.4 GHz.
        paths: of each drawn link.
        delay_spread_s: the mean of the drawn delays, which subcarriers need.
    """

    antennas: int = 6
    side: float = 3.0
    min_distance: float = 0.5
    budget_w: float = 1.0
    noise_dbm: float = -80.0
    near_m: float = 20.0
    far_m: float = 100.0
    gain_at_1m_db: float = -40.0
    path_loss_exponent: float = 2.8
    paths: int = 6
    delay_spread_s: float = 100e-9

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("budget_w", self.budget_w)
        require_number("far_m", self.far_m, require_positive("near_m", self.near_m))

    @property
    def noise_w(self) -> float:
        """In watts."""
        return watts_of(self.noise_dbm)

    @property
    def panel(self) -> Panel:
        """Where the antennas may stand."""
        return Panel(self.side, self.side, self.min_distance)

    @property
    @abstractmethod
    def streams(self) -> int:
        """The number of columns of W."""

    @abstractmethod
    def rings_m(self) -> list[tuple[float, float]]:
        """For each receiver, the least and the largest distance at which it is drawn."""

    def variables(self) -> dict[str, Declaration]:
        return {
            "bs": Antennas(self.antennas, self.panel),
            "W": Ball((self.antennas, self.streams), self.budget_w**0.5),
        }

    def sample(self, count: int, generator: torch.Generator) -> Channels:
        inner, outer = torch.tensor(self.rings_m(), dtype=torch.float64).square().T
        shares = blocks.draw_uniform(generator, 0, 1, count, len(inner))
        distances_m = (inner + shares * (outer - inner)).sqrt()
        gain_db = self.gain_at_1m_db - 10 * self.path_loss_exponent * distances_m.log10()
        options = {"users": len(inner), "delay_spread_s": self.delay_spread_s}
        return blocks.draw_channels(count, self.paths, generator, gain_db=gain_db, **options)

    def received_w(self, x: Values, data: Any) -> Tensor:
        """|h_k w_j|^2, [B, receivers, streams]: the watts that receiver k gets of stream j."""
        H = blocks.channel_matrix(data, tx=x["bs"])
        return blocks.power_of(H @ x["W"])

    def sinr(self, received_w: Tensor, users_per_stream: int = 1) -> Tensor:
        """[B, users], where the first users want stream 0, the next ones stream 1, and so on."""
        is_wanted = torch.eye(self.streams, dtype=received_w.dtype, device=received_w.device)
        is_wanted = is_wanted.repeat_interleave(users_per_stream, 0)
        interference = (received_w * (1 - is_wanted)).sum(2)
        return (received_w * is_wanted).sum(2) / (interference + self.noise_w)

    def posed(self, data: Any, start: Any = None, hold: Hold | None = None) -> Posing:
        """Also checks that the link has a user for each receiver."""
        receivers = len(self.rings_m())
        if isinstance(data, Channels) and data.num_users != receivers:
            raise InputError(
                f"The channels have {data.num_users or 'no'} users with paths of their own, and "
                f"{self.name} has {receivers} receivers. Change its sizes, or "
                "channels.format.users."
            )
        return super().posed(data, start, hold)
