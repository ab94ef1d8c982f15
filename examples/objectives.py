"""A dozen objectives from the literature, in ordinary PyTorch. All of them run compiled.

H is [B, users, antennas]. Copy the one that is nearest to yours.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

import unfold

Resources = dict[str, Tensor]


@dataclass
class Downlink(unfold.Problem):
    """Six antennas move, for four users."""

    num_rx: int = 4
    side: float = 3.0
    moving = ("tx",)

    def eye(self, H: Tensor) -> Tensor:
        return torch.eye(self.num_rx, dtype=H.dtype, device=H.device)

    def sinr(self, H: Tensor, W: Tensor) -> Tensor:
        """With W scaled to the power P."""
        received = (H @ W).abs() ** 2 * self.power / (W.abs() ** 2).sum((1, 2), keepdim=True)
        signal = received.diagonal(dim1=1, dim2=2)
        return signal / (received.sum(2) - signal + 1)

    def rzf(self, H: Tensor) -> Tensor:
        return torch.linalg.solve(H @ H.mH + self.num_rx / self.power * self.eye(H), H).mH


class ZeroForcing(Downlink):
    """The sum rate when each user gets the same transmit power."""

    def objective(self, link: unfold.Link, resources: Resources) -> Tensor:
        noise = torch.linalg.inv(link.H @ link.H.mH).diagonal(dim1=1, dim2=2).real
        return -torch.log2(1 + self.power / self.num_rx / noise).sum(1)


class RegularisedZeroForcing(Downlink):
    """The metric of `unfold.Precoding`."""

    def objective(self, link: unfold.Link, resources: Resources) -> Tensor:
        return -torch.log2(1 + self.sinr(link.H, self.rzf(link.H))).sum(1)


class MatchedFilter(Downlink):
    """The sum rate under maximum-ratio transmission."""

    def objective(self, link: unfold.Link, resources: Resources) -> Tensor:
        beams = link.H.mH / link.H.mH.norm(dim=1, keepdim=True)
        return -self.sinr(link.H, beams).log1p().sum(1)


class WorstMse(Downlink):
    """The largest mean squared error of MMSE receivers, in dB."""

    def objective(self, link: unfold.Link, resources: Resources) -> Tensor:
        gram = self.eye(link.H) + self.power / self.num_rx * link.H @ link.H.mH
        errors = torch.cholesky_inverse(torch.linalg.cholesky(gram))
        return 10 * errors.diagonal(dim1=1, dim2=2).real.max(1).values.log10()


class UnrolledWmmse(Downlink):
    """The sum rate after three WMMSE iterations."""

    def objective(self, link: unfold.Link, resources: Resources) -> Tensor:
        H, W = link.H, self.rzf(link.H)
        for _ in range(3):
            received = H @ W * (self.power**0.5 / torch.linalg.matrix_norm(W))[:, None, None]
            total = received.abs().square().sum(2) + 1
            receiver = received.diagonal(dim1=1, dim2=2) / total
            weight = 1 / (1 - receiver.abs() ** 2 * total)
            load = weight * receiver.abs() ** 2
            ridge = load.sum(1)[:, None, None] / self.power * self.eye(H)
            mixing = load[:, :, None] * (H @ H.mH) + ridge
            W = H.mH @ torch.linalg.solve(mixing, torch.diag_embed(weight * receiver))
        return -torch.log2(1 + self.sinr(H, W)).sum(1)


class DirtyPaper(Downlink):
    """log det(I + P H H^H / K), which bounds the sum capacity from below."""

    def objective(self, link: unfold.Link, resources: Resources) -> Tensor:
        gram = torch.einsum("bkn,bjn->bkj", link.H, link.H.conj())
        return -torch.linalg.slogdet(self.eye(link.H) + self.power / self.num_rx * gram)[1]


class WorstCaseSecrecy(Downlink):
    """User 0's secrecy rate under a matched beam, against the best placed eavesdropper."""

    def objective(self, link: unfold.Link, resources: Resources) -> Tensor:
        beam = link.H[:, 0].conj() / link.H[:, 0].norm(dim=1, keepdim=True)
        rates = torch.log2(1 + self.power * (link.H * beam[:, None]).sum(2).abs() ** 2)
        return rates[:, 1:].amax(1) - rates[:, 0]


class ConditionNumber(Downlink):
    """Of H, as a logarithm."""

    def objective(self, link: unfold.Link, resources: Resources) -> Tensor:
        values = torch.linalg.svdvals(link.H)
        return (values[:, 0] / values[:, -1]).log()


class WeakestMode(Downlink):
    """The least eigenvalue of H H^H."""

    def objective(self, link: unfold.Link, resources: Resources) -> Tensor:
        return -torch.linalg.eigvalsh(link.H @ link.H.mH)[:, 0]


class Noma(Downlink):
    """Successive decoding, with more power for the weaker users."""

    def objective(self, link: unfold.Link, resources: Resources) -> Tensor:
        gains = self.power * link.H.abs().square().sum(2).sort(1).values
        shares = 0.5 ** torch.arange(1.0, self.num_rx + 1, device=gains.device)
        later = shares.flip(0).cumsum(0).flip(0) - shares
        return -torch.log1p(gains * shares / (gains * later + 1)).sum(1)


class SideLobes(Downlink):
    """A soft maximum of the broadside beam's side lobes along x."""

    def objective(self, link: unfold.Link, resources: Resources) -> Tensor:
        x = link.positions["tx"][:, :, 0]
        cosines = torch.linspace(0.3, 1, 12, dtype=x.dtype, device=x.device)
        pattern = torch.exp(2j * torch.pi * x[:, :, None] * cosines).mean(1).abs() ** 2
        return torch.logsumexp(30 * pattern, 1)


class RateAndResolution(Downlink):
    """A trade between the users' summed power and the CRB along both axes."""

    def objective(self, link: unfold.Link, resources: Resources) -> Tensor:
        spread = link.positions["tx"].var(1).clamp_min(1e-6)
        return -link.H.abs().square().sum(2).log().mean(1) - 0.3 * spread.log().sum(1)


OBJECTIVES = Downlink.__subclasses__()
