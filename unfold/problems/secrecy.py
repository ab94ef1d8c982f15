"""The secrecy capacity of one user among eavesdroppers (Khisti and Wornell, 2010)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.channels.propagation import Link
from unfold.errors import InputError
from unfold.model.derivatives import Resources
from unfold.problems.downlink import Downlink, unit_columns
from unfold.problems.gram import identity_like, squared_magnitude


@dataclass
class Secrecy(Downlink):
    """Maximise log2 (1 + |h w|^2) / (1 + |G w|^2) over the transmit layout and |w|^2 <= P.

    User 0 is h. The other `num_rx` - 1 users, G, eavesdrop together. The best w is the top
    generalised eigenvector of (I + P h^H h, I + P G^H G). The metric is in bit/s/Hz, and at least
    0. The resource is `W`, complex [B, num_tx, 1]; it is 0 where nothing can be sent in secret.
    """

    num_tx: int = 4

    metric_name = "secrecy rate (bit/s/Hz)"
    closed_form = True
    classical_rho = 0.02
    placement_model = "first_user"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.num_rx < 2:
            raise InputError("secrecy needs a user and an eavesdropper. Set num_rx to 2 or more.")

    def update_resources(self, link: Link, previous: Resources | None) -> Resources:
        whitening, ratio = self._whitened(link.H)
        values, vectors = torch.linalg.eigh(ratio)
        beam = unit_columns(whitening.mH @ vectors[:, :, -1:])
        return {"W": beam * math.sqrt(self.power) * (values[:, -1:, None] > 1)}

    def objective(self, link: Link, resources: Resources) -> Tensor:
        # At the best w, since one that is held would pin each antenna's phase.
        return -torch.linalg.eigvalsh(self._whitened(link.H)[1])[:, -1].log2()

    def metric(self, link: Link, resources: Resources) -> Tensor:
        received = squared_magnitude(link.H @ resources["W"])[:, :, 0]
        return (received[:, 0].log1p() - received[:, 1:].sum(1).log1p()).relu() / math.log(2)

    def _whitened(self, H: Tensor) -> tuple[Tensor, Tensor]:
        """T with T (I + P G^H G) T^H = I, and T (I + P h^H h) T^H."""
        identity, leaked = identity_like(H), H[:, 1:].mH @ H[:, 1:]
        factor = torch.linalg.cholesky_ex(identity + self.power * leaked).L
        whitening = torch.linalg.solve_triangular(factor, identity, upper=False)
        wanted = whitening @ H[:, :1].mH
        return whitening, whitening @ whitening.mH + self.power * (wanted @ wanted.mH)
