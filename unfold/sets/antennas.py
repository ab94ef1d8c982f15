"""An array of antennas in a region. Its Domain is the `Region`, with the exact projection."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from unfold.errors import InputError, require_count, require_number
from unfold.geometry.domain import Domain
from unfold.geometry.layouts import start_layout
from unfold.geometry.region import Region
from unfold.limits import MAX_SYSTEM_ANTENNAS
from unfold.sets.declaration import Declaration, Form, Per
from unfold.sets.layouts import Layouts
from unfold.sets.slots import checked_slots, checked_step


@dataclass(frozen=True, eq=False)
class Antennas(Declaration):
    """An array [count, 2]: (x, z) in wavelengths, in a region that is centred on the origin.

    Its antennas keep the region's `min_distance` from each other, and jump in placement. They start
    on an even lattice. `reach` limits how far each may move from its start, in wavelengths.

    With `slots` it is [slots, count, 2], a layout for each slot, and an antenna moves at most
    `step` wavelengths from one slot to the next. A start may then be one layout for all slots.
    """

    count: int
    region: Region
    start: Any = None
    reach: float | None = None
    slots: int | None = field(default=None, kw_only=True)
    step: float | None = field(default=None, kw_only=True)
    per: Per = field(default="layout", kw_only=True)

    def form(self) -> Form:
        shape = require_count("count", self.count, most=MAX_SYSTEM_ANTENNAS), 2
        if self.slots is None:
            return Form(shape, False, 2)
        return Form((checked_slots(self.slots), *shape), False, 2, has_slots=True)

    def domain(self) -> Domain:
        if not isinstance(self.region, Region) or self.region.tether is not None:
            raise InputError(
                "The region must be a Panel, Disc, Polygon or Ports. A reach is reach=."
            )
        if self.reach is not None:
            require_number("reach", self.reach, 0)
            if self.per == "subcarrier":
                raise InputError(
                    'A reach limits one move, and per="subcarrier" gives many layouts. Use '
                    'per="channel", or write the reach as a constraint.'
                )
        if self.slots is None:
            if self.step is not None:
                raise InputError("step limits a move between slots. Give slots too, or use reach.")
            return self.region
        if self.reach is not None:
            raise InputError("With slots, step limits the moves. Write any reach as a constraint.")
        return Layouts(self.region, checked_slots(self.slots), checked_step(self.step))

    def usual_start(self) -> Tensor:
        return start_layout(self.count, self.region).repeat(self.slots or 1, 1)
