"""What both backends are told when a placement layer comes to one variable."""

from enum import IntEnum
from typing import NamedTuple


class Ranking(IntEnum):
    """What ranks the points that an element tries. All but the last need a built-in link."""

    CAPACITY = 0  # the gain in log det, in closed form
    MSE = 1  # the fall of a weighted mean squared error, in closed form
    FIRST_USER = 2  # the fall of the first user's, in closed form
    METRIC = 3  # the metric itself, with one row of H replaced
    GRADIENT = 4  # the objective and its gradient, which tells what later steps will add


class Visit(NamedTuple):
    """The elements from `first` on take their turn, `length` of them. The last is followed by 0."""

    variable: int  # its place among those that move
    first: int
    length: int
    ranking: int  # a `Ranking`
    ridge: float  # the e of (H^H H + e I)^-1, in the closed forms
    scenarios: int  # how many the ranking looks at
    builds: bool  # antennas that are still to be placed are not in the way
    noise: float  # on the points' scores
    least_clearance: float  # as a share of the minimum distance
    has_context: bool  # the policy also sees the `Context`
    stages_done: float  # as a share of all
    elements_before: int  # those of the variables that were visited earlier in this stage
    elements: int  # of all variables that jump
