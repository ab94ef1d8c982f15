"""The systems that come with a config. Each is one file of `unfold.blocks`, to copy and change."""

from unfold.model.members import vouch_for
from unfold.systems.cell_free import CellFree
from unfold.systems.coupling import Coupling
from unfold.systems.drone import Drone
from unfold.systems.full_duplex import FullDuplex
from unfold.systems.mu_mimo import MuMimo
from unfold.systems.multicast import Multicast
from unfold.systems.noma import Noma
from unfold.systems.pinching import Pinching
from unfold.systems.ris import Ris
from unfold.systems.rotatable import Rotatable
from unfold.systems.sixdma import SixDMA
from unfold.systems.swipt import Swipt
from unfold.systems.uplink_power import UplinkPower

SYSTEMS = {
    "ris": Ris,
    "cell_free": CellFree,
    "mu_mimo": MuMimo,
    "uplink_power": UplinkPower,
    "full_duplex": FullDuplex,
    "pinching": Pinching,
    "rotatable": Rotatable,
    "sixdma": SixDMA,
    "coupling": Coupling,
    "multicast": Multicast,
    "swipt": Swipt,
    "noma": Noma,
    "drone": Drone,
}
vouch_for(SYSTEMS.values())

__all__ = [
    "SYSTEMS",
    "CellFree",
    "Coupling",
    "Drone",
    "FullDuplex",
    "MuMimo",
    "Multicast",
    "Noma",
    "Pinching",
    "Ris",
    "Rotatable",
    "SixDMA",
    "Swipt",
    "UplinkPower",
]
