"""The weighted sum rate, by WMMSE (Christensen, Agarwal, de Carvalho and Cioffi, 2008)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from unfold.channels.chunk import take
from unfold.channels.propagation import Link
from unfold.constants import TINY
from unfold.errors import InputError
from unfold.model.derivatives import Resources
from unfold.model.shortcuts import Shortcuts
from unfold.problems.downlink import Downlink, couplings, mmse_beams, scaled_to, sinr
from unfold.problems.gram import identity_like, squared_magnitude

_WEAK_SINR, _FEW_STREAMS = 3.0, 1.5  # below these, serving fewer users may be better
_WAITING = 1e-3  # the share of a user who is not served at first, from which WMMSE can return


class _SumRateShortcuts(Shortcuts):
    def settling_round(self, link: Link, resources: Resources) -> tuple[Resources, Tensor]:
        """H is as it was, so W need not be formed anew."""
        updated = self.problem.wmmse_step(link.H, resources["W"])
        return updated, -self.problem.metric(link, updated)

    def improved(self, link: Link, resources: Resources) -> Resources:
        """WMMSE again from the best plain choice, on the channels where that choice is better."""
        problem, H = self.problem, link.H
        rate = problem.metric(link, resources)
        is_weak = sinr(H, resources["W"]).amin(1) < _WEAK_SINR
        rows = (is_weak | (rate < _FEW_STREAMS * problem.rates_alone(H).amax(1))).nonzero()[:, 0]
        if len(rows) == 0:
            return resources
        plain, plain_rate = problem.best_subset(link.select(rows))
        wins = (plain_rate > rate[rows] * (1 + 1e-9)).nonzero()[:, 0]
        if len(wins) == 0:
            return resources
        better = problem.settled(link.select(rows[wins]), take(plain, wins))
        return {name: x.index_copy(0, rows[wins], better[name]) for name, x in resources.items()}


@dataclass
class SumRate(Downlink):
    """Maximise sum_k weight_k log2(1 + SINR_k) over the transmit layout and W with |W|_F^2 <= P.

    The metric is in bit/s/Hz. The resource `W`, complex [B, num_tx, num_rx], is the precoder as
    sent: a local optimum, which WMMSE reaches from regularised zero-forcing, and never below
    zero-forcing to a greedy choice of users or the best user alone. `uplink_power` and
    `amplitude`, each [B, num_rx], describe it in a way that stays good while antennas move.

    Args:
        weights: one for each user; by default 1.
    """

    weights: Sequence[float] | None = field(default=None, kw_only=True)

    metric_name = "sum rate (bit/s/Hz)"
    classical_rho = 0.05
    placement_model = "mse"
    shortcuts_type = _SumRateShortcuts

    def __post_init__(self) -> None:
        super().__post_init__()
        if not any(self._weights()):
            raise InputError("All weights are 0. Give at least one user a positive one.")

    def update_resources(self, link: Link, previous: Resources | None) -> Resources:
        H = link.H
        if previous is not None:
            W = self._precoder(H, previous["uplink_power"], previous["amplitude"])
            return self.wmmse_step(H, W)
        weights = H.real.new_tensor(self._weights()).expand(len(H), -1)
        power, amplitude = scaled_to(weights, self.power), weights.sqrt()
        # On correlated users, WMMSE would stay with all of them.
        alone = self.rates_alone(H)
        best_alone = alone.amax(1, keepdim=True)
        is_best = (alone >= best_alone) & ((alone >= best_alone).cumsum(1) == 1)
        together = self.metric(link, self._resources(H, power, amplitude))
        is_served = is_best | (_FEW_STREAMS * together[:, None] >= best_alone)
        shares = torch.where(is_served, 1, _WAITING)
        return self._resources(H, scaled_to(power * shares, self.power), amplitude * shares)

    def wmmse_step(self, H: Tensor, W: Tensor) -> Resources:
        """The resources after one iteration from the precoder W."""
        weights, (signal, leakage) = H.real.new_tensor(self._weights()), couplings(H, W)
        noise = leakage.sum(2) + 1
        amplitude = weights * signal.sqrt() / noise  # the MSE weight times the receiver
        power = scaled_to(weights * signal / (noise * (noise + signal)), self.power)
        return self._resources(H, power, amplitude)

    def objective(self, link: Link, resources: Resources) -> Tensor:
        # Formed anew, since a W that is held would pin each antenna's phase.
        W = self._precoder(link.H, resources["uplink_power"], resources["amplitude"])
        return -self.metric(link, {"W": W})

    def metric(self, link: Link, resources: Resources) -> Tensor:
        rates = sinr(link.H, resources["W"]).log1p() / math.log(2)
        return (rates * rates.new_tensor(self._weights())).sum(1)

    def rates_alone(self, H: Tensor) -> Tensor:
        """Each user's weighted rate [B, K] if it had all the power."""
        rates = (self.power * squared_magnitude(H).sum(2)).log1p() / math.log(2)
        return rates * rates.new_tensor(self._weights())

    def best_subset(self, link: Link) -> tuple[Resources, Tensor]:
        """Regularised zero-forcing at equal powers to a greedy choice of users; and its rate."""
        count, users = link.H.shape[:2]
        every = torch.arange(count, device=link.H.device)
        trials = link.select(every.repeat_interleave(users))
        served, record, best = torch.zeros_like(link.H.real[:, :, 0]), None, {}
        for _ in range(min(users, self.num_tx)):
            sets = torch.maximum(served[:, None], identity_like(served)).flatten(0, 1)
            power = scaled_to(sets, self.power)
            beam_powers = squared_magnitude(mmse_beams(trials.H, power)).sum(1)
            amplitude = sets * (beam_powers + TINY).rsqrt()
            found = self._resources(trials.H, power, amplitude)
            rate, user = self.metric(trials, found).view(count, users).nan_to_num(0).max(1)
            found, served = take(found, every * users + user), sets[every * users + user]
            if record is not None and not (rate > record).any():
                break
            best, record = found, rate
        assert record is not None
        return best, record

    def _resources(self, H: Tensor, uplink_power: Tensor, amplitude: Tensor) -> Resources:
        W = self._precoder(H, uplink_power, amplitude)
        return {"W": W, "uplink_power": uplink_power, "amplitude": amplitude}

    def _precoder(self, H: Tensor, uplink_power: Tensor, amplitude: Tensor) -> Tensor:
        W = mmse_beams(H, uplink_power) * scaled_to(amplitude, 1)[:, None]
        return W * (self.power / (squared_magnitude(W).sum((1, 2), keepdim=True) + TINY)).sqrt()

    def _weights(self) -> list[float]:
        return self.per_user("weights", 1.0 if self.weights is None else self.weights, 0, 1e6)
