"""The rectangular panel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfold.constants import CONSTRUCTION_TOLERANCE
from unfold.errors import InputError, require_number
from unfold.geometry.box_projection import nearest_in_box
from unfold.geometry.region import Outline, Region

# In wavelengths. Within half of it from the origin, float64 rounds a coordinate by less than a
# third of CONSTRUCTION_TOLERANCE, so antennas that touch still count as far enough apart.
MAX_SIDE = 1e6


@dataclass(frozen=True)
class Panel(Region):
    """A rectangle centred on the origin of the x-z plane; a line if one extent is 0.

    A layout is feasible if |x| <= width / 2, |z| <= height / 2 and every two antennas are at
    least `min_distance` apart. Lengths are in wavelengths.
    """

    width: float
    height: float
    min_distance: float = 0.5

    def __post_init__(self) -> None:
        for name in ("width", "height"):
            object.__setattr__(self, name, require_number("side", getattr(self, name), 0, MAX_SIDE))
        distance = require_number("min_distance", self.min_distance, 1e-6)
        object.__setattr__(self, "min_distance", distance)

    @classmethod
    def from_side(cls, side: float | Sequence[float], min_distance: float = 0.5) -> "Panel":
        """A square from one number, or a rectangle from [width, height]."""
        if isinstance(side, str) or not isinstance(side, Sequence | np.ndarray):
            return cls(side, side, min_distance)
        if len(side) != 2:
            raise InputError(f"side must be one number or [width, height], not {side!r}.")
        return cls(side[0], side[1], min_distance)

    def corner(self, like: Tensor) -> Tensor:
        """The upper right corner [2], with the type and device of `like`."""
        return like.new_tensor([self.width / 2, self.height / 2])

    @property
    def outline(self) -> Outline:
        x, z = self.width / 2, self.height / 2
        return Outline((-x, -z), (x, z))

    @property
    def rectangle(self) -> bool:
        return True

    def contains(self, layouts: Tensor, tolerance: float = CONSTRUCTION_TOLERANCE) -> Tensor:
        return (layouts.abs() <= self.corner(layouts) + tolerance).all(-1)

    def clip(self, layouts: Tensor) -> Tensor:
        corner = self.corner(layouts)
        return torch.clamp(layouts, -corner, corner)

    def nearest_free(self, targets: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
        return nearest_in_box(targets, others, self.min_distance, self.corner(targets))
