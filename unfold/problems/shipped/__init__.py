"""The problems that come with a config and a trained model."""

from unfold.problems.shipped.capacity import Capacity
from unfold.problems.shipped.isac import ISAC
from unfold.problems.shipped.latency import Latency
from unfold.problems.shipped.max_min import MaxMin
from unfold.problems.shipped.min_power import MinPower
from unfold.problems.shipped.nulling import Nulling
from unfold.problems.shipped.precoding import Precoding
from unfold.problems.shipped.secrecy import Secrecy
from unfold.problems.shipped.sensing import Sensing
from unfold.problems.shipped.sum_rate import SumRate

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
