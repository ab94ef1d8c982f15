"""The weighted sum rate, by WMMSE (Christensen, Agarwal, de Carvalho and Cioffi, 2008)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from unfold.channels.propagation import Link
from unfold.constants import TINY
from unfold.errors import InputError
from unfold.problems.derivatives import Resources
from unfold.problems.downlink import Downlink, couplings, mmse_beams, scaled_to, sinr
from unfold.problems.gram import squared_magnitude


@dataclass
class SumRate(Downlink):
    """Maximise sum_k weight_k log2(1 + SINR_k) over the transmit layout and W with |W|_F^2 <= P.

    The metric is in bit/s/Hz. The resource `W`, complex [B, num_tx, num_rx], is the precoder as
    sent: a local optimum, which WMMSE reaches from regularised zero-forcing. `uplink_power` and
    `amplitude`, each [B, num_rx], describe it in a way that stays good while antennas move.

    Args:
        weights: one for each user; by default 1.
    """

    weights: Sequence[float] | None = field(default=None, kw_only=True)

    metric_name = "sum rate (bit/s/Hz)"
    classical_rho = 0.05
    placement_model = "mse"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not any(self._weights()):
            raise InputError("All weights are 0. Give at least one user a positive one.")

    def update_resources(self, link: Link, previous: Resources | None) -> Resources:
        weights = link.H.real.new_tensor(self._weights()).expand(len(link.H), -1)
        power, amplitude = scaled_to(weights, self.power), weights.sqrt()
        if previous is not None:
            W = self._precoder(link.H, previous["uplink_power"], previous["amplitude"])
            signal, leakage = couplings(link.H, W)
            noise = leakage.sum(2) + 1
            amplitude = weights * signal.sqrt() / noise  # the MSE weight times the receiver
            power = scaled_to(weights * signal / (noise * (noise + signal)), self.power)
        W = self._precoder(link.H, power, amplitude)
        return {"W": W, "uplink_power": power, "amplitude": amplitude}

    def objective(self, link: Link, resources: Resources) -> Tensor:
        # Formed anew, since a W that is held would pin each antenna's phase.
        W = self._precoder(link.H, resources["uplink_power"], resources["amplitude"])
        return -self.metric(link, {"W": W})

    def metric(self, link: Link, resources: Resources) -> Tensor:
        rates = sinr(link.H, resources["W"]).log1p() / math.log(2)
        return (rates * rates.new_tensor(self._weights())).sum(1)

    def _precoder(self, H: Tensor, uplink_power: Tensor, amplitude: Tensor) -> Tensor:
        W = mmse_beams(H, uplink_power) * scaled_to(amplitude, 1)[:, None]
        return W * (self.power / (squared_magnitude(W).sum((1, 2), keepdim=True) + TINY)).sqrt()

    def _weights(self) -> list[float]:
        return self.per_user("weights", 1.0 if self.weights is None else self.weights, 0, 1e6)
