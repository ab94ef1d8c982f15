"""The correction of a step. Twin of `network.constraints`.

Multipliers need no twin, since they are traced into the program.
"""

from unfold.backends.compiled.evaluator import Evaluator, worst_constraint
from unfold.backends.compiled.scene import Tuning
from unfold.backends.compiled.sets import confine_arrays
from unfold.backends.compiled.variables import Table
from unfold.constants import CONSTRAINT_MARGIN, LONGEST_CORRECTION, SMALLEST_GAIN, TINY
from unfold.kernels.caching import lazy_unit
from unfold.kernels.lanes.columns import dot
from unfold.kernels.lanes.making import copy
from unfold.kernels.lanes.matrix import Matrix, entries_of, zero_of
from unfold.kernels.lanes.numbers import maximum, minimum, sqrt, where


@lazy_unit
def correct(evaluator: Evaluator, table: Table, r: Matrix, anchors: Matrix, tuning: Tuning) -> None:
    """A Newton step of r to just inside the largest constraint."""
    gradient, largest = worst_constraint(evaluator, r, tuning)
    steepness = sqrt(dot(entries_of(gradient), entries_of(gradient), 0, r.rows) + TINY)
    needed = maximum(largest / steepness + CONSTRAINT_MARGIN, 0.0)
    length, moved = minimum(needed, LONGEST_CORRECTION), copy(r)
    for _ in range(2):
        for k in range(r.rows):
            moved[k, 0] = r[k, 0] - gradient[k, 0] * (length / steepness)
        confine_arrays(table, moved, anchors)
        gained = zero_of(r)
        for k in range(r.rows):
            gained += gradient[k, 0] * (r[k, 0] - moved[k, 0])
        longer = length * needed / maximum(gained / steepness, SMALLEST_GAIN)
        length = minimum(longer, LONGEST_CORRECTION)
    for k in range(r.rows):
        r[k, 0] = where(needed > 0.0, moved[k, 0], r[k, 0])
