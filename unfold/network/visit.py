"""A *visit* is the part of a placement layer that belongs to one variable.

Both backends read these records, and so move the same elements in the same order.
"""

from enum import IntEnum
from typing import Any, NamedTuple

from unfold.network.coefficients import MENDED_ANTENNAS


class Ranking(IntEnum):
    """What ranks the points that an element tries. All but the last need a built-in link."""

    CAPACITY = 0  # the gain in log det, in closed form
    MSE = 1  # the fall of a weighted mean squared error, in closed form
    FIRST_USER = 2  # the fall of the first user's, in closed form
    METRIC = 3  # the metric itself, with one row of H replaced
    GRADIENT = 4  # the objective and its gradient, which tells what later steps will add


class Placing(NamedTuple):
    """How points are chosen for one model. It holds for all placement layers."""

    ranking: int  # a `Ranking`
    evaluates: bool  # that ranking calls the model's functions, and is no closed form
    ridge: float  # the e of (H^H H + e I)^-1, in the closed forms
    scenarios: int  # how many the ranking looks at
    points: int  # that an element tries, if they are ranked by the gradient
    least_clearance: float  # as a share of the minimum distance
    has_context: bool  # the policy also sees the `Context`
    elements: int  # of all variables that jump


class Visit(NamedTuple):
    """The elements from `first` on take their turn, `length` of them. The indices wrap around."""

    placing: Placing
    variable: int  # its place among those that move
    first: int
    length: int
    builds: bool  # antennas that are still to be placed are not in the way
    noise: float  # on the points' scores
    stages_done: float  # as a share of all
    elements_before: int  # those of the variables that were visited earlier in this stage


def visit_to(placing: Placing, plan: Any, index: int, variable: int, own: range) -> Visit:
    """In stage `index`, to the variable that has these of all elements. The kernels call it too."""
    stage, count = plan[index], len(own)
    length = count if stage.policy_row == 0 else min(count, MENDED_ANTENNAS)
    first, builds = index * length % count, stage.policy_row == 0 and not placing.evaluates
    stages_done = index / len(plan)
    return Visit(placing, variable, first, length, builds, stage.noise, stages_done, own.start)
