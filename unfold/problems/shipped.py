"""The problems that come with a config and a trained model."""

from unfold.problems.capacity import Capacity
from unfold.problems.latency import Latency
from unfold.problems.precoding import Precoding

SHIPPED = (Capacity, Precoding, Latency)
