"""Integrated sensing and communication: a sum rate under a bound on the sensing error."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

from torch import Tensor

from unfold.channels.propagation import Link
from unfold.errors import require_number
from unfold.model.derivatives import Resources
from unfold.problems.precoding import Precoding
from unfold.problems.sensing import crb_db, require_finite_bound


@dataclass
class ISAC(Precoding):
    """`Precoding`, subject to `Sensing`'s CRB of the transmit array being at most `max_crb_db`.

    The metric is the sum rate in bit/s/Hz, and the violation is in dB. The resources are those of
    `Precoding`.
    """

    num_rx: int = 4
    side: Any = 3.0
    max_crb_db: float = field(default=-42.0, kw_only=True)

    classical_rho = 0.003

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("max_crb_db", self.max_crb_db, -400, 400)
        require_finite_bound(self, "tx")

    def constraints(self, link: Link, resources: Resources) -> Tensor:
        return (crb_db(self, link, "tx") - self.max_crb_db)[:, None]

    def varied(self, **changes: Any) -> Self:
        """With a bound that is about as hard to meet."""
        other = replace(self, **changes)
        return replace(other, max_crb_db=self.max_crb_db + _ideal_db(other) - _ideal_db(self))


def _ideal_db(problem: ISAC) -> float:
    """Up to a constant, the CRB if all antennas could stand in the region's corners."""
    extent = problem.panel.extent
    return -10 * math.log10(problem.num_tx * problem.power * (min(extent) or max(extent) or 1) ** 2)
