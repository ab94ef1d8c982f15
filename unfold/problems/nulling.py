"""The gain towards one user under exact nulls (Zhu, Ma and Zhang, arXiv 2308.08787)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.channels.propagation import Link
from unfold.constants import TINY
from unfold.errors import InputError
from unfold.model.derivatives import Resources
from unfold.problems.downlink import Downlink, unit_columns
from unfold.problems.gram import diagonal, identity_like, squared_magnitude

_RIDGE = 1e-14  # of the trace; two nulls in one direction then count as one


@dataclass
class Nulling(Downlink):
    """Maximise user 0's gain 1 / [(H H^H)^-1]_00 under exact nulls on the other `num_rx` - 1.

    The metric is linear: for plane waves of unit gain it is at most `num_tx`. The resource is the
    zero-forcing beam `W`, complex [B, num_tx, 1], at power P.
    """

    num_tx: int = 8

    metric_name = "gain under nulls"
    closed_form = True
    depends_on_snr = False
    classical_rho = 0.5
    placement_model = "first_user"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 2 <= self.num_rx <= self.num_tx:
            raise InputError(
                f"{self.num_tx} antennas can steer 1 to {self.num_tx - 1} nulls, not "
                f"{self.num_rx - 1}. num_rx counts the user and the nulls; change it or num_tx."
            )

    def update_resources(self, link: Link, previous: Resources | None) -> Resources:
        return {"W": unit_columns(_unheard_part(link.H)) * math.sqrt(self.power)}

    def objective(self, link: Link, resources: Resources) -> Tensor:
        return -squared_magnitude(_unheard_part(link.H)).sum((1, 2))


def _unheard_part(H: Tensor) -> Tensor:
    """User 0's matched beam [B, antennas, 1], less all that the others would receive of it."""
    matched, others = H[:, :1].mH, H[:, 1:]
    gram = others @ others.mH
    ridge = _RIDGE * diagonal(gram).sum(1)[:, None, None] + TINY
    heard = torch.linalg.solve_ex(gram + ridge * identity_like(gram), others @ matched).result
    return matched - others.mH @ heard
