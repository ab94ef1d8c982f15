"""Brings variables into their sets: arrays by the exact projection, others by their lane form."""

import math
from collections.abc import Sequence
from typing import Any

from unfold.backends.compiled.projection import project_from
from unfold.backends.compiled.regions import confine
from unfold.backends.compiled.tracks import shorten
from unfold.backends.compiled.variables import (
    Table,
    Variable,
    bounds_of,
    bounds_within,
    pairs_in,
    pairs_of,
)
from unfold.kernels.caching import kernel, lazy_unit, unit
from unfold.kernels.lanes import columns
from unfold.kernels.lanes.making import assign, in_double
from unfold.kernels.lanes.matrix import Matrix, entries_of, mark, release
from unfold.sets.catalogue import LANE_FORMS

FORMS = list(dict.fromkeys(LANE_FORMS.values()))  # a variable's `form` is its place in this list


def _switch(functions: Sequence[Any], place: int = 0) -> Any:
    """A kernel of (k, arguments) that calls function k. Numba cannot index a list of functions."""
    if place == len(functions):
        return _unknown
    own, later = kernel(functions[place]), _switch(functions, place + 1)

    def call(form: int, arguments: Any) -> None:
        if form == place:
            own(*arguments)
        else:
            later(form, arguments)

    call.__qualname__ += str(place)  # machine code is linked by name
    return kernel(call)


@kernel
def _unknown(form: int, arguments: Any) -> None:
    raise ValueError("The kernels know no such set.")


_confine, _along = map(_switch, zip(*(form(columns) for form in FORMS), strict=True))


@lazy_unit
def confine_to_set(table: Table, variable: Variable, column: Matrix) -> None:
    """Project a variable that is no array, in place. `column` has the numbers of all variables."""
    _confine(variable.form, (entries_of(column), variable, table))
    if variable.step < math.inf:
        shorten(variable, column)
        _confine(variable.form, (entries_of(column), variable, table))  # this only undoes rounding


@unit
def confine_array(table: Table, variable: Variable, column: Matrix, anchors: Matrix) -> None:
    """Bring an array into its region and within its step, whatever its spacing."""
    confine(pairs_of(column, variable), pairs_of(anchors, variable), bounds_of(table, variable))
    if variable.step < math.inf:
        shorten(variable, column)


@lazy_unit
def along(table: Table, variable: Variable, column: Matrix, gradient: Matrix) -> None:
    """Take from `gradient` what would carry a descent step out of the set."""
    _along(variable.form, (entries_of(column), entries_of(gradient), variable, table))


@unit
def confine_arrays(table: Table, column: Matrix, anchors: Matrix) -> None:
    """Bring every array into its region, whatever its spacing."""
    for number in range(len(table.variables)):
        variable = table.variables[number]
        if variable.is_array:
            confine_array(table, variable, column, anchors)


@unit
def project_all(table: Table, z: Matrix, r: Matrix, anchors: Matrix) -> None:
    """P1-b: make the feasible z, in float64, the projection of the float32 r."""
    targets = in_double(r)
    for number in range(len(table.variables)):
        variable = table.variables[number]
        if variable.is_array:
            _project_array(table, variable, z, targets, anchors)
        elif not variable.is_decision:  # which keeps the digits that float32 has lost
            for k in range(variable.first, variable.end):
                z[k, 0] = targets[k, 0]
            confine_to_set(table, variable, z)


@kernel
def _project_array(
    table: Table, variable: Variable, z: Matrix, targets: Matrix, anchors: Matrix
) -> None:
    """Slot by slot; see `sets.layouts`."""
    position = mark(z)
    if variable.step < math.inf:
        confine_array(table, variable, targets, anchors)
    for slot in range(variable.slots):
        layout, own, reach = (
            pairs_in(z, variable, slot),
            pairs_of(anchors, variable),
            variable.reach,
        )
        if slot and variable.step < math.inf:
            own, reach = pairs_in(z, variable, slot - 1), variable.step
            assign(layout, own)
        bounds = bounds_within(table, variable, reach)
        project_from(layout, pairs_in(targets, variable, slot), own, bounds)
        release(z, position)
