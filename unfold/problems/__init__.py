"""The problems that come with a config and a trained model."""

from unfold.model.members import vouch_for
from unfold.problems.capacity import Capacity
from unfold.problems.isac import ISAC
from unfold.problems.latency import Latency
from unfold.problems.max_min import MaxMin
from unfold.problems.min_power import MinPower
from unfold.problems.nulling import Nulling
from unfold.problems.precoding import Precoding
from unfold.problems.secrecy import Secrecy
from unfold.problems.sensing import Sensing
from unfold.problems.sum_rate import SumRate

SHIPPED = {
    "capacity": Capacity,
    "precoding": Precoding,
    "latency": Latency,
    "sum_rate": SumRate,
    "max_min": MaxMin,
    "min_power": MinPower,
    "secrecy": Secrecy,
    "nulling": Nulling,
    "sensing": Sensing,
    "isac": ISAC,
}
vouch_for(SHIPPED.values())
