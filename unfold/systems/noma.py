"""Downlink non-orthogonal multiple access (NOMA), in watts and metres (after arXiv 2507.15555)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold import blocks
from unfold.errors import require_choice
from unfold.model.system import Values
from unfold.sets.declaration import Declaration
from unfold.sets.order import Order
from unfold.sets.simplex import Simplex
from unfold.systems.physical import PhysicalDownlink

_LEAST_SHARE = 1e-9  # keeps the SNR of a user without any time finite


@dataclass(kw_only=True)
class Noma(PhysicalDownlink):
    """Maximise the sum rate under successive interference cancellation, with a floor for each user.

    The messages have one decoding order. A user decodes and subtracts all that come before its own,
    and the later ones interfere. So message i must be decodable by its own user and by all later
    ones: with users and beams numbered in that order,

        R_i = min over j >= i of log2(1 + |h_j w_i|^2 / (sum over l > i of |h_j w_l|^2 + noise)).

    The variables are `bs` [B, antennas, 2], in wavelengths, the `order` [B, users, users], whose
    row i picks the user that comes i-th, and `W` [B, antennas, users], in roots of watts. Column i
    of W carries the i-th message, so `W @ order` has a column for each user. The resources are each
    user's `rates` in bit/s/Hz and `powers_w`, both [B, users]. `PhysicalDownlink` explains the
    other fields.

    Args:
        least_rate: each user's floor, in bit/s/Hz.
        access: "noma", or one of two baselines. Those have no `order`, and column k of W is user
            k's. With "sdma" nothing is cancelled, so all other beams interfere. With "oma" user k
            is served alone for its `shares` [B, users] t_k of the time or band, and gets
            t_k log2(1 + |h_k w_k|^2 / (t_k noise)). So `budget_w` limits the mean power, and one
            layout serves all users.
    """

    antennas: int = 4
    users: int = 3
    least_rate: float = 1.0
    access: str = "noma"

    metric_name = "sum rate (bit/s/Hz)"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("access", self.access, ("noma", "sdma", "oma"))

    @property
    def streams(self) -> int:
        return self.users

    def rings_m(self) -> list[tuple[float, float]]:
        return [(self.near_m, self.far_m)] * self.users

    def variables(self) -> dict[str, Declaration]:
        variables = super().variables()
        if self.access == "noma":
            variables["order"] = Order(self.users)
        if self.access == "oma":
            variables["shares"] = Simplex(self.users)
        return variables

    def rates_in_order(self, x: Values, data: Any) -> Tensor:
        """The rate of each column of W, [B, users], in bit/s/Hz."""
        received_w = self.received_w(x, data)
        if self.access == "sdma":
            return blocks.rate(self.sinr(received_w))
        if self.access == "oma":
            noise_w = self.noise_w * (x["shares"] + _LEAST_SHARE)
            return x["shares"] * blocks.rate(received_w.diagonal(dim1=1, dim2=2) / noise_w)
        received_w = x["order"] @ received_w  # [B, decoder, message]
        is_later = received_w.new_ones(self.users, self.users).tril(-1)
        sinr = received_w / (received_w @ is_later + self.noise_w)
        return blocks.rate(torch.stack([sinr[:, i:, i].amin(1) for i in range(self.users)], 1))

    def objective(self, x: Values, data: Any) -> Tensor:
        return -self.rates_in_order(x, data).sum(1)

    def constraints(self, x: Values, data: Any) -> Tensor:
        return self.least_rate - self.rates_in_order(x, data)

    def resources(self, x: Values, data: Any) -> dict[str, Tensor]:
        ordered = {
            "rates": self.rates_in_order(x, data),
            "powers_w": blocks.power_of(x["W"]).sum(1),
        }
        if self.access != "noma":
            return ordered
        return {name: (values[:, None] @ x["order"])[:, 0] for name, values in ordered.items()}
