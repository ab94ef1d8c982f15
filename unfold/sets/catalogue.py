"""The sets that the kernels know. A set that is not listed here runs in PyTorch, with a warning.

A set's `lane_form(lanes)` gets the kernels' arithmetic, the module `kernels.lanes.columns`, so that
importing a set does not load Numba. It returns two functions that work in place:

    confine(x, variable, table)         is `Domain.confine`
    along(x, slope, variable, table)    is `Domain.along`

`x` and `slope` hold the numbers of all variables. Those from `variable.first` to `variable.end` are
this one's, in runs of `variable.run` that each lie in one copy of the set. `variable.size` and the
table's `low`, `high` and `units` come from the Domain; `backends.compiled.variables` has them all.
"""

from unfold.sets import ball, box, cone, decisions, phases, simplex

# By `Domain.kind`. An array is confined by the exact projection, and needs only a box's `along`.
# The step of a variable with slots is kept by `backends.compiled.tracks`.
LANE_FORMS = {
    "antennas": box.lane_form,
    "slots": box.lane_form,
    "path": box.lane_form,
    "points": box.lane_form,
    "box": box.lane_form,
    "ball": ball.lane_form,
    "phases": phases.lane_form,
    "simplex": simplex.lane_form,
    "cone": cone.lane_form,
    "choice": decisions.lane_form,
    "subset": decisions.lane_form,
    "order": decisions.lane_form,
}
