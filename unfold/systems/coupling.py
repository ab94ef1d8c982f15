"""MIMO capacity of antennas that may come close enough to couple."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold import blocks
from unfold.channels.model import Channels
from unfold.geometry.panel import Panel
from unfold.model.system import Values
from unfold.sets.antennas import Antennas
from unfold.sets.ball import Ball
from unfold.sets.declaration import Declaration
from unfold.systems.common import Multipath


@dataclass(kw_only=True)
class Coupling(Multipath):
    """Maximise log2 det(I + C_rx^-1 H W W^H H^H) subject to tr(W^H C_tx W) = P.

    C is each array's `blocks.coupling`, so that P is the power that is radiated or lost, and the
    received noise is correlated. The variables are the arrays `rx` and `tx`, and the beams `X`. The
    resource `W` [B, antennas, streams] has the antennas' currents.

    Args:
        loss: the antennas' ohmic over their radiation resistance.
    """

    antennas: int = 4
    rx_antennas: int = 4
    side: float = 1.5
    min_distance: float = 0.2
    loss: float = 0.03

    metric_name = "capacity (bit/s/Hz)"

    def variables(self) -> dict[str, Declaration]:
        panel = Panel(self.side, self.side, self.min_distance)
        streams = min(self.antennas, self.rx_antennas)
        start = torch.eye(self.antennas, streams)
        return {
            "rx": Antennas(self.rx_antennas, panel),
            "tx": Antennas(self.antennas, panel),
            "X": Ball(start.shape, math.sqrt(streams), start),
        }

    def sample(self, count: int, generator: torch.Generator) -> Channels:
        return self.link(count, generator)

    def objective(self, x: Values, data: Any) -> Tensor:
        rx, tx = (blocks.coupling(x[name] * data.squint, self.loss) for name in ("rx", "tx"))
        H = blocks.coupled(blocks.channel_matrix(data, x["rx"], x["tx"]), rx, tx)
        return -blocks.capacity(H @ blocks.with_power(x["X"], self.power))

    def resources(self, x: Values, data: Any) -> dict[str, Tensor]:
        identity = torch.eye(self.antennas, dtype=x["X"].dtype, device=x["X"].device).expand(
            len(x["X"]), -1, -1
        )
        coupling = blocks.coupling(x["tx"] * data.squint, self.loss)
        currents = blocks.coupled(identity, tx_coupling=coupling)
        return {"W": currents @ blocks.with_power(x["X"], self.power)}
