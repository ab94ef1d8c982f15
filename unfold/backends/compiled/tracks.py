"""Keeps the step of a variable with slots. Twin of `geometry.tracks`."""

from unfold.backends.compiled.variables import Variable
from unfold.constants import LARGEST_TENSION, TENSION_ROUNDS, TINY
from unfold.kernels.caching import kernel, lazy_unit
from unfold.kernels.lanes.making import copy, empty, filled
from unfold.kernels.lanes.matrix import Matrix, mark, release, zero_of
from unfold.kernels.lanes.numbers import Real, any_lane, maximum, minimum, sqrt, where


@lazy_unit
def shorten(variable: Variable, column: Matrix) -> None:
    """Each of its tracks, in place. `column` has the numbers of all variables."""
    per_slot, width, position = variable.count // variable.slots, variable.width, mark(column)
    for number in range(per_slot):
        targets, first = empty(column, variable.slots, width), variable.first + number * width
        for slot in range(variable.slots):
            for axis in range(width):
                targets[slot, axis] = column[first + slot * per_slot * width + axis, 0]
        is_long = zero_of(column) > 0.0
        for slot in range(1, variable.slots):
            is_long |= _distance(targets, slot - 1, targets, slot) > variable.step
        if any_lane(is_long):
            track = _under_tension(variable, targets)
            _walk(variable, track)
            for slot in range(variable.slots):
                for axis in range(width):
                    point = where(is_long, track[slot, axis], targets[slot, axis])
                    column[first + slot * per_slot * width + axis, 0] = point
        release(column, position)


@kernel
def _distance(first: Matrix, row: int, second: Matrix, other_row: int) -> Real:
    square = zero_of(first) + TINY
    for axis in range(first.cols):
        offset = first[row, axis] - second[other_row, axis]
        square += offset * offset
    return sqrt(square)


@kernel
def _under_tension(variable: Variable, targets: Matrix) -> Matrix:
    """The tridiagonal systems are solved by one sweep forth and one back."""
    slots, zero, track = targets.rows, zero_of(targets), copy(targets)
    tensions = filled(targets, zero, slots + 1, 1)  # row t is between the slots t - 1 and t
    leaning = empty(targets, slots, 1)  # after the first sweep, x_t = track_t + leaning_t x_(t+1)
    for _ in range(TENSION_ROUNDS):
        for slot in range(1, slots):
            stretch = _distance(track, slot - 1, track, slot) / max(variable.step, TINY)
            tension = tensions[slot, 0] * stretch + 0.5 * (stretch - 1.0)
            tensions[slot, 0] = minimum(maximum(tension, 0.0), LARGEST_TENSION)
        stiffness = zero  # 1 - the last slot's leaning, which a difference would round away
        for slot in range(slots):
            is_first, is_last = slot == 0, slot == slots - 1
            is_fixed = (is_first and variable.fixes_first) or (is_last and variable.fixes_last)
            before = zero if is_fixed else tensions[slot, 0]
            after = zero if is_fixed else tensions[slot + 1, 0]
            own = 1.0 + before * stiffness
            scale = 1.0 / (own + after)
            leaning[slot, 0], stiffness = after * scale, own * scale
            for axis in range(track.cols):
                earlier = zero if is_first else track[slot - 1, axis]
                track[slot, axis] = (targets[slot, axis] + before * earlier) * scale
        for slot in range(slots - 2, -1, -1):
            for axis in range(track.cols):
                track[slot, axis] += leaning[slot, 0] * track[slot + 1, axis]
    return track


@kernel
def _bring_within(track: Matrix, centre: int, slot: int, radius: float) -> None:
    share = minimum(radius / _distance(track, centre, track, slot), 1.0)
    for axis in range(track.cols):
        track[slot, axis] = track[centre, axis] + share * (track[slot, axis] - track[centre, axis])


@kernel
def _walk(variable: Variable, track: Matrix) -> None:
    goal, safe = track.rows - 1, empty(track, 1, track.cols)
    if variable.fixes_last:
        _bring_within(track, goal, 0, goal * variable.step)
    for slot in range(1, track.rows - variable.fixes_last):
        _bring_within(track, slot - 1, slot, variable.step)
        for axis in range(track.cols):
            last = track[slot - 1, axis]
            safe[0, axis] = last + (track[goal, axis] - last) * (1 / (goal - slot + 1))
        if variable.fixes_last:
            near, far = _distance(safe, 0, track, goal), _distance(track, slot, track, goal)
            reach = (goal - slot) * variable.step
            share = minimum(maximum((reach - near) / maximum(far - near, TINY), 0.0), 1.0)
            for axis in range(track.cols):
                point = safe[0, axis] + share * (track[slot, axis] - safe[0, axis])
                track[slot, axis] = where(far > reach, point, track[slot, axis])
