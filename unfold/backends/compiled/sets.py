"""Calls the lane form of a variable's set, which `sets.catalogue` lists."""

from collections.abc import Sequence
from typing import Any

from unfold.backends.compiled.variables import Table, Variable
from unfold.kernels.caching import unit
from unfold.kernels.lanes import columns
from unfold.kernels.lanes.matrix import Matrix, entries_of, kernel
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
