"""A drone that crosses a field, and moves its antennas as it flies. In watts, metres, seconds."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold import blocks
from unfold.errors import InputError, require_count, require_positive
from unfold.geometry.panel import Panel
from unfold.model.system import Values
from unfold.sets.antennas import Antennas
from unfold.sets.declaration import Declaration
from unfold.sets.path import Path
from unfold.sets.simplex import Simplex
from unfold.systems.common import CheckedSystem, watts_of


@dataclass(kw_only=True)
class Drone(CheckedSystem):
    """Maximise the downlink sum rate of users on the ground, averaged over the slots of a flight.

    The drone flies from the middle of a square field's left edge to that of its right edge. Its
    panel is level and keeps its heading: the panel's two axes are the field's x and y. In line of
    sight, the antenna at p has the channel sqrt(gain at 1 m) / d exp(2 pi j u . p) to a user at the
    distance d in the direction u. The beams point as in regularised zero-forcing.

    The variables are the `path` [B, slots, 2], in metres from the field's centre, the array `bs`
    [B, slots, antennas, 2], in wavelengths, and the beams' `powers_w` [B, slots, users]. The
    resources are the precoder as sent, `W` [B, slots, antennas, users], and the `rates`
    [B, slots, users] in bit/s/Hz. The data is the `users`' (x, y) in metres.

    Args:
        duration_s: from the first slot to the last, which are slots - 1 moves apart.
        speed_m_per_s: the drone's top speed.
        field_m: the field's side.
        antenna_step: how far an antenna may move between slots, in wavelengths. None is no limit,
            and 0 is one layout for the whole flight.
        side, min_distance: of the square panel, in wavelengths.
        budget_w: what is sent in each slot, in watts.
        noise_dbm: at each user.
        gain_at_1m_db: -40 dB is free space at 2.4 GHz.
    """

    antennas: int = 4
    users: int = 3
    slots: int = 20
    duration_s: float = 40.0
    speed_m_per_s: float = 20.0
    height_m: float = 100.0
    field_m: float = 500.0
    antenna_step: float | None = 0.5
    side: float = 3.0
    min_distance: float = 0.5
    budget_w: float = 0.1
    noise_dbm: float = -80.0
    gain_at_1m_db: float = -40.0

    metric_name = "mean sum rate (bit/s/Hz)"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("slots", self.slots, 2)
        for name in ("height_m", "field_m", "budget_w"):
            require_positive(name, getattr(self, name))
        if self.range_m < self.field_m:
            raise InputError(
                f"The drone covers {self.range_m:g} m, but the field is {self.field_m:g} m wide. "
                "Raise duration_s or speed_m_per_s, or lower field_m."
            )

    @property
    def range_m(self) -> float:
        """The length of the longest flight."""
        return self.speed_m_per_s * self.duration_s

    def variables(self) -> dict[str, Declaration]:
        edge, step_m = self.field_m / 2, self.range_m / (self.slots - 1)
        panel = Panel(self.side, self.side, self.min_distance)
        return {
            "path": Path(self.slots, (-edge, -edge), (edge, edge), step_m, (-edge, 0), (edge, 0)),
            "bs": Antennas(self.antennas, panel, slots=self.slots, step=self.antenna_step),
            "powers_w": Simplex((self.slots, self.users), self.budget_w),
        }

    def sample(self, count: int, generator: torch.Generator) -> dict[str, Tensor]:
        edge = self.field_m / 2
        return {"users": blocks.draw_uniform(generator, -edge, edge, count, self.users, 2)}

    def channel(self, x: Values, data: Any) -> Tensor:
        """H [B, slots, users, antennas], such that |h w|^2 is an SNR for w in roots of watts."""
        apart_m = data["users"][:, None] - x["path"][:, :, None]
        distances_m = (apart_m.square().sum(3, keepdim=True) + self.height_m**2).sqrt()
        snr_at_1m = 10 ** (self.gain_at_1m_db / 10) / watts_of(self.noise_dbm)
        return snr_at_1m**0.5 / distances_m * blocks.steering(apart_m / distances_m, x["bs"])

    def directions(self, H: Tensor) -> Tensor:
        """The beams of `H` at unit norm, [B, slots, antennas, users]."""
        identity = torch.eye(self.users, dtype=H.dtype, device=H.device)
        each = H.flatten(0, 1)
        W = blocks.beams(each, identity.expand(len(each), -1, -1), self.budget_w)
        return (W * blocks.power_of(W).sum(1, keepdim=True).rsqrt()).unflatten(0, H.shape[:2])

    def rates(self, x: Values, data: Any) -> Tensor:
        """[B, slots, users], in bit/s/Hz."""
        H = self.channel(x, data)
        # The powers weigh the gains and not the beams, since a root has no gradient at 0.
        received = blocks.power_of(H @ self.directions(H)) * x["powers_w"][:, :, None]
        is_other = 1 - torch.eye(self.users, dtype=received.dtype, device=received.device)
        return blocks.rate(received.diagonal(dim1=2, dim2=3) / ((received * is_other).sum(3) + 1))

    def objective(self, x: Values, data: Any) -> Tensor:
        return -self.rates(x, data).sum(2).mean(1)

    def resources(self, x: Values, data: Any) -> dict[str, Tensor]:
        W = self.directions(self.channel(x, data)) * x["powers_w"].sqrt()[:, :, None]
        return {"W": W, "rates": self.rates(x, data)}
