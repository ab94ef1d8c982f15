"""The table of variables. All their numbers lie in one real column, variable after variable."""

from typing import Any, NamedTuple

import numpy as np

from unfold.backends.compiled.regions import Bounds, Box
from unfold.kernels.caching import kernel
from unfold.kernels.lanes.exchange import Array
from unfold.kernels.lanes.making import band
from unfold.kernels.lanes.matrix import Matrix, view, zero_of
from unfold.kernels.lanes.numbers import complex_from

Variable = Any  # a row of this type
VARIABLE = np.dtype(
    [
        ("form", np.int64),  # which of the sets' lane forms it has
        ("jumps", np.int64),  # 1 for antennas and points
        ("is_array", np.int64),  # 1 for antennas, which keep a spacing
        ("is_decision", np.int64),
        ("first", np.int64),  # its first number in the column
        ("end", np.int64),  # one past its last
        ("count", np.int64),  # elements
        ("width", np.int64),  # numbers in each
        ("run", np.int64),  # numbers that lie in one copy of the set, such as one ball
        ("size", np.float64),  # the minimum distance, radius, total or half angle
        ("expansion", np.float64),  # the share of that coefficient that applies
        # A program sees `inputs` of its numbers: for scenario s, those from first + s stride on.
        ("first_input", np.int64),
        ("inputs", np.int64),
        ("stride", np.int64),
        # For a variable with slots. Any other has one slot, and an infinite step.
        ("slots", np.int64),
        ("step", np.float64),
        ("fixes_first", np.int64),
        ("fixes_last", np.int64),
        # For placement.
        ("first_element", np.int64),  # among all antennas and points
        ("first_tried", np.int64),  # where its candidates or lattices begin
        ("lattices", np.int64),
        ("sites", np.int64),  # in each lattice
        # An array's region; see `Bounds`.
        ("clearance", np.float64),
        ("radius", np.float64),
        ("reach", np.float64),
        ("has_reach", np.int64),
        ("is_polygon", np.int64),
        ("first_corner", np.int64),
        ("first_port", np.int64),  # the corners end here
        ("ports", np.int64),
    ]
)


class Table(NamedTuple):
    """All variables that move."""

    variables: Array  # of VARIABLE
    features: Array  # [variables, those that do not depend on the channel]
    outlines: Array  # [., 2], the regions' corners and ports
    tried: Array  # [1, .], the numbers of the points that placement tries
    low: Array  # for each number, from `Domain.bounds`
    high: Array
    units: Array  # for each number, in float32
    per_unit: Array  # 1 over that, or 0


@kernel
def pairs_of(column: Matrix, variable: Variable) -> Matrix:
    """An array's points x + j z within a real column, as a view."""
    zero = zero_of(column)
    return view(column, complex_from(zero, zero), variable.first, variable.count, 1)


@kernel
def pairs_in(column: Matrix, variable: Variable, slot: int) -> Matrix:
    """Those of one slot."""
    per_slot = variable.count // variable.slots
    return band(pairs_of(column, variable), slot * per_slot, per_slot)


@kernel
def bounds_of(table: Table, variable: Variable) -> Bounds:
    """An array's region."""
    return bounds_within(table, variable, variable.reach)


@kernel
def bounds_within(table: Table, variable: Variable, reach: float) -> Bounds:
    """The same with another reach."""
    x, z, first_port = variable.first, variable.first + 1, variable.first_port
    return Bounds(
        box=Box(table.low[x], table.low[z], table.high[x], table.high[z]),
        min_distance=variable.size,
        clearance=variable.clearance,
        radius=variable.radius,
        reach=reach,
        is_polygon=variable.is_polygon != 0,
        corners=table.outlines[variable.first_corner : first_port],
        ports=table.outlines[first_port : first_port + variable.ports],
    )
