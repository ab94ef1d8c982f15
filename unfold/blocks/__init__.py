"""Small PyTorch functions from which a `System`'s objective is put together. All of them compile.

B is the batch. Lengths are in wavelengths, and noise has power 1. In a channel matrix H the rows
receive and the columns send.
"""

from unfold.blocks.beams import beams, following_beams, with_array_powers, with_power
from unfold.blocks.drawing import draw_channels, draw_uniform
from unfold.blocks.links import (
    channel_matrix,
    coupled,
    coupling,
    element_gain,
    line_of_sight,
    planar_grid,
    steering,
    waveguide,
)
from unfold.blocks.metrics import beam_gain, capacity, crb, power_of, rate, sinr, stream_rates

__all__ = [
    "beam_gain",
    "beams",
    "capacity",
    "channel_matrix",
    "coupled",
    "coupling",
    "crb",
    "draw_channels",
    "draw_uniform",
    "element_gain",
    "following_beams",
    "line_of_sight",
    "planar_grid",
    "power_of",
    "rate",
    "sinr",
    "steering",
    "stream_rates",
    "waveguide",
    "with_array_powers",
    "with_power",
]
