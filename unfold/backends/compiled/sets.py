"""Brings variables into their sets: arrays by the exact projection, others by their lane form."""

from collections.abc import Sequence
from typing import Any

from unfold.backends.compiled.projection import project_from
from unfold.backends.compiled.regions import confine
from unfold.backends.compiled.variables import Table, Variable, bounds_of, pairs_of
from unfold.kernels.caching import kernel, unit
from unfold.kernels.lanes import columns
from unfold.kernels.lanes.making import in_double
from unfold.kernels.lanes.matrix import Matrix, entries_of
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


@unit
def confine_to_set(table: Table, variable: Variable, column: Matrix) -> None:
    """Project a variable that is no array, in place. `column` has the numbers of all variables."""
    _confine(variable.form, (entries_of(column), variable, table))


@unit
def along(table: Table, variable: Variable, column: Matrix, gradient: Matrix) -> None:
    """Take from `gradient` what would carry a descent step out of the set."""
    _along(variable.form, (entries_of(column), entries_of(gradient), variable, table))


@unit
def confine_arrays(table: Table, column: Matrix, anchors: Matrix) -> None:
    """Bring every array into its region, whatever its spacing."""
    for number in range(len(table.variables)):
        variable = table.variables[number]
        if variable.is_array:
            bounds = bounds_of(table, variable)
            confine(pairs_of(column, variable), pairs_of(anchors, variable), bounds)


@unit
def project_all(table: Table, z: Matrix, r: Matrix, anchors: Matrix) -> None:
    """P1-b: make the feasible z, in float64, the projection of the float32 r."""
    targets = in_double(r)
    for number in range(len(table.variables)):
        variable = table.variables[number]
        if variable.is_array:
            own, bounds = pairs_of(anchors, variable), bounds_of(table, variable)
            project_from(pairs_of(z, variable), pairs_of(targets, variable), own, bounds)
        else:
            for k in range(variable.first, variable.end):
                z[k, 0] = targets[k, 0]
            confine_to_set(table, variable, z)
