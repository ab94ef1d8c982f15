"""The least power for SINR targets, by uplink-downlink duality (Rashid-Farrokhi et al., 1998)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from unfold.channels.propagation import Link, Propagation
from unfold.constants import TINY
from unfold.errors import InputError, warn
from unfold.model.derivatives import Resources
from unfold.model.shortcuts import Shortcuts
from unfold.problems.downlink import (
    Downlink,
    couplings,
    mmse_beams,
    scaled_to,
    sinr,
    unit_columns,
    uplink_sinr,
)
from unfold.problems.gram import is_nearly_singular, squared_magnitude

# Times the power that a user needs alone: where the iteration starts, and where it gives up.
_FIRST, _MOST = 30.0, 1e11


class _MinPowerShortcuts(Shortcuts):
    def ridge(self) -> float:
        """None, where targets above 0 dB need the users separated, whatever power that takes."""
        users = self.problem.num_rx
        is_separable = users <= self.problem.num_tx and self.problem.power > users
        return 0.0 if is_separable else super().ridge()

    def is_beyond_stand_ins(self, link: Link, propagation: Propagation) -> Tensor | None:
        return is_nearly_singular(link.H.mH) if self.problem.num_rx <= self.problem.num_tx else None


@dataclass
class MinPower(Downlink):
    """Minimise |W|_F^2 over the transmit layout and W with SINR_k >= target_k for every user.

    The metric is in dB over the noise, and `snr_db` has no effect. Where no W meets the targets it
    is infinite, with the status INFEASIBLE. The resources are the optimal `W`, complex
    [B, num_tx, num_rx], the dual `uplink_power`, and each target's `price`, each [B, num_rx].

    Args:
        sinr_db: the target, for all users or for each.
    """

    sinr_db: float | Sequence[float] = field(default=10.0, kw_only=True)

    metric_name = "transmit power (dB)"
    higher_is_better = False
    may_be_unattainable = True
    depends_on_snr = False
    classical_rho = 0.05
    placement_model = "mse"
    shortcuts_type = _MinPowerShortcuts

    def __post_init__(self) -> None:
        super().__post_init__()
        if sum(target / (1 + target) for target in self._targets()) >= self.num_tx:
            warn(
                f"No power gives {self.num_rx} users these SINRs with {self.num_tx} antennas. "
                "Lower sinr_db or num_rx, or raise num_tx."
            )

    @property
    def power(self) -> float:
        """The targets' sum, which sets the scale of the power that is needed."""
        return sum(self._targets())

    def varied(self, **changes: Any) -> Self:
        if changes.get("num_rx", self.num_rx) > changes["num_tx"]:
            raise InputError("min_power trains with no more users than antennas.")
        return replace(self, **changes, sinr_db=changes["snr_db"] - 5)

    def update_resources(self, link: Link, previous: Resources | None) -> Resources:
        H, targets = link.H, link.H.real.new_tensor(self._targets())
        alone = targets / (squared_magnitude(H).sum(2) + TINY)
        up = _FIRST * alone if previous is None else previous["uplink_power"]
        beams = unit_columns(mmse_beams(H, up))
        signal, leakage = couplings(H, beams)
        # For these beams the targets are linear equations in the powers, in either direction.
        inverse = torch.linalg.inv_ex(torch.diag_embed(signal / targets + TINY) - leakage).inverse
        down, exact = inverse.sum(2), inverse.sum(1)
        met = ((down > 0) & (exact > 0)).all(1, keepdim=True)
        up = torch.minimum(exact.where(met, _FIRST * up), _MOST * alone)  # or else, deeper nulls
        down = down.where(met, up)
        price = scaled_to(up, 1) * (down * signal / targets).where(met, 1.0)
        return {"W": beams * down.sqrt()[:, None], "uplink_power": up, "price": price}

    def objective(self, link: Link, resources: Resources) -> Tensor:
        # The Lagrangian: at the optimum it has the least power's value and gradient.
        up = resources["uplink_power"]
        surplus = (uplink_sinr(link.H, up) / up.new_tensor(self._targets()) + TINY).log()
        return (up.sum(1).log() - (resources["price"] * surplus).sum(1)) * (10 / math.log(10))

    def metric(self, link: Link, resources: Resources) -> Tensor:
        W = resources["W"]
        met = (sinr(link.H, W) >= 0.999 * W.real.new_tensor(self._targets())).all(1)
        return (10 * squared_magnitude(W).sum((1, 2)).log10()).where(met, math.inf)

    def _targets(self) -> list[float]:
        return [10 ** (x / 10) for x in self.per_user("sinr_db", self.sinr_db, -60, 60)]
