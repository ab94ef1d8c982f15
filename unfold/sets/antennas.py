"""An array of antennas in a region. Its Domain is the `Region`, with the exact projection."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from unfold.errors import InputError, require_count, require_number
from unfold.geometry.domain import Domain
from unfold.geometry.layouts import start_layout
from unfold.geometry.region import Region
from unfold.limits import MAX_SYSTEM_ANTENNAS
from unfold.sets.declaration import Declaration, Form


@dataclass(frozen=True, eq=False)
class Antennas(Declaration):
    """An array [count, 2]: (x, z) in wavelengths, in a region that is centred on the origin.

    Its antennas keep the region's `min_distance` from each other, and jump in placement. They start
    on an even lattice. `reach` limits how far each may move from its start, in wavelengths.
    """

    count: int
    region: Region
    start: Any = None
    reach: float | None = None

    is_shared = True

    def form(self) -> Form:
        return Form((require_count("count", self.count, most=MAX_SYSTEM_ANTENNAS), 2), False, 2)

    def domain(self) -> Domain:
        if not isinstance(self.region, Region) or self.region.tether is not None:
            raise InputError(
                "The region must be a Panel, Disc, Polygon or Ports. A reach is reach=."
            )
        if self.reach is not None:
            require_number("reach", self.reach, 0)
        return self.region

    def usual_start(self) -> Tensor:
        return start_layout(self.count, self.region)
