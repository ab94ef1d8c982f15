"""Users who each move one antenna in a cube, for the least power (after arXiv 2302.06978)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold import blocks
from unfold.channels.model import Channels
from unfold.errors import InputError, require_positive
from unfold.model.system import Values
from unfold.sets.declaration import Declaration
from unfold.sets.points import Points
from unfold.systems.common import Multipath


@dataclass(kw_only=True)
class UplinkPower(Multipath):
    """Minimise the users' total power, where a fixed array separates them by zero-forcing.

    User k needs p_k = (2^rate - 1) [(H H^H)^-1]_kk, so each gets exactly its `rate`, in bit/s/Hz.
    The metric is in dB over the noise, so it takes no `snr_db`. The variable is `users` [B,
    users, 3]. The resources are the `powers` as sent, [B, users], and the `combiner` [B, antennas,
    users].

    The link is given as a downlink H [users, antennas], with the base station at its departure end,
    `tx`. By reciprocity the base station receives y = H^T diag(sqrt(powers)) s + noise. The
    combiner is V = H^H (H H^H)^-1, and is applied without conjugation: V^T y, and not V^H y.
    """

    antennas: int = 8
    users: int = 6
    side: float = 2.0
    rate: float = 3.0

    metric_name = "total power (dB)"
    higher_is_better = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("rate", self.rate)
        if self.snr_db != Multipath.snr_db:
            raise InputError(
                "uplink_power finds the power, so it takes no snr_db. Set rate instead."
            )
        if self.users > self.antennas:
            raise InputError("Zero-forcing needs an antenna for each user. Raise antennas.")

    def variables(self) -> dict[str, Declaration]:
        centres = torch.zeros(self.users, 3)  # each of a cube of its own
        return {"users": Points(self.users, [-self.side / 2] * 3, [self.side / 2] * 3, centres)}

    def sample(self, count: int, generator: torch.Generator) -> Channels:
        return self.link(count, generator, self.users)

    def resources(self, x: Values, data: Any) -> dict[str, Tensor]:
        H = blocks.channel_matrix(
            data, rx=x["users"][:, :, None], tx=blocks.planar_grid(self.antennas)
        )
        inverse = torch.linalg.inv_ex(H @ H.mH).inverse
        powers = (2**self.rate - 1) * inverse.diagonal(dim1=1, dim2=2).real
        return {"powers": powers, "combiner": H.mH @ inverse}

    def objective(self, x: Values, data: Any) -> Tensor:
        return 10 * self.resources(x, data)["powers"].sum(1).log10()
