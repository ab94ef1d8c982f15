"""Max-min fairness, by uplink-downlink duality (Schubert and Boche, 2004)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.channels.propagation import Link
from unfold.constants import TINY
from unfold.model.derivatives import Resources
from unfold.problems.downlink import (
    Downlink,
    couplings,
    mmse_beams,
    scaled_to,
    sinr,
    unit_columns,
    uplink_sinr,
)

_MARGIN = 1e-4  # keeps the matrix of the inverse iteration invertible in float32


@dataclass
class MaxMin(Downlink):
    """Maximise log2(1 + min_k SINR_k) over the transmit layout and W with |W|_F^2 <= P.

    The metric is in bit/s/Hz. The resources are the optimal `W`, complex [B, num_tx, num_rx], the
    dual `uplink_power`, and the `share` with which each user limits the result, each [B, num_rx].
    """

    metric_name = "least rate (bit/s/Hz)"
    classical_rho = 0.02
    placement_model = "mse"

    def update_resources(self, link: Link, previous: Resources | None) -> Resources:
        H = link.H
        up = H.real.new_full(H.shape[:2], self.power / self.num_rx)
        up = up if previous is None else previous["uplink_power"]
        beams = unit_columns(mmse_beams(H, up))
        signal, leakage = couplings(H, beams)
        signal, disturbance = signal + TINY, leakage + 1 / self.power
        # For these beams, the powers that equalise the SINRs are a Perron vector in each direction.
        # The worst uplink SINR bounds its eigenvalue, and is the shift of an inverse iteration.
        shift = ((disturbance * up[:, :, None]).sum(1) / (up * signal + TINY)).amax(1, keepdim=True)
        shifted = torch.diag_embed((1 + _MARGIN) * shift * signal) - disturbance
        inverse, down = torch.linalg.inv_ex(shifted).inverse.abs(), 1 / signal
        for _ in range(3):
            down = scaled_to((inverse * (signal * down)[:, None]).sum(2), self.power)
            up = scaled_to((inverse * (signal * up)[:, :, None]).sum(1), self.power)
        share = scaled_to(up * down * signal, 1)
        return {"W": beams * down.sqrt()[:, None], "uplink_power": up, "share": share}

    def objective(self, link: Link, resources: Resources) -> Tensor:
        # The Lagrangian: it is smooth, and at the optimum has the least rate's value and gradient.
        logarithms = (uplink_sinr(link.H, resources["uplink_power"]) + TINY).log()
        return -(resources["share"] * logarithms).sum(1).exp().log1p() / math.log(2)

    def metric(self, link: Link, resources: Resources) -> Tensor:
        return sinr(link.H, resources["W"]).amin(1).log1p() / math.log(2)
