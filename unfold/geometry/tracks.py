"""A *track* is one point in every slot, [..., slots, d]. It may move at most `step` in a slot.

That bounds a distance from above, and is kept by a projection, as the spacing is. The nearest
track to y minimises sum_t |x_t - y_t|^2 + sum_t w_t |x_(t+1) - x_t|^2 for the right *tensions* w,
which are 0 for a move that is short enough. For given tensions that is a tridiagonal system.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.constants import LARGEST_TENSION, TENSION_ROUNDS, TINY


def step_lengths(tracks: Tensor) -> Tensor:
    """The distances [..., slots - 1, 1] from each slot to the next."""
    return _length(tracks.diff(dim=-2))


def _length(vectors: Tensor) -> Tensor:
    return (vectors.square().sum(-1, keepdim=True) + TINY).sqrt()


def shortened(targets: Tensor, step: float, fixed_ends: tuple[bool, bool]) -> Tensor:
    """A track that keeps the `step`, and is very nearly the nearest to `targets`.

    `fixed_ends` says whether the first and the last point stay. Both may stay only if they are
    within reach of each other. The result lies in the convex hull of the targets.
    """
    if step == math.inf or not (step_lengths(targets) > step).any():
        return targets
    is_free = torch.ones_like(targets[..., :1])
    is_free[..., 0, :] *= not fixed_ends[0]
    is_free[..., -1, :] *= not fixed_ends[1]
    tracks, tensions = targets, torch.zeros_like(step_lengths(targets))
    for _ in range(TENSION_ROUNDS):
        # A lone pair under the tension w is 1 + 2 w times closer, so for it this update is exact.
        stretch = step_lengths(tracks) / max(step, TINY)
        tensions = (tensions * stretch + (stretch - 1) / 2).clamp(0, LARGEST_TENSION)
        before, after = (is_free * pad(tensions, (0, 0, *ends)) for ends in ((1, 0), (0, 1)))
        tracks = _tridiagonal(before, after, targets)
    return _walked(tracks, step, has_goal=fixed_ends[1])


def _tridiagonal(before: Tensor, after: Tensor, right: Tensor) -> Tensor:
    """Solve x_t + before_t (x_t - x_(t-1)) + after_t (x_t - x_(t+1)) = right_t.

    By cyclic reduction: each round removes both neighbours from every equation, and so doubles the
    distance to those that are left.
    """
    own, gap = torch.ones_like(before), 1
    while gap < right.shape[-2]:
        total = own + before + after
        equations = torch.cat([before, after, own, right], -1) / total
        earlier = before * pad(equations[..., :-gap, :], (0, 0, gap, 0))
        later = after * pad(equations[..., gap:, :], (0, 0, 0, gap))
        before, after = earlier[..., :1], later[..., 1:2]
        own = own + earlier[..., 2:3] + later[..., 2:3]
        right, gap = right + earlier[..., 3:] + later[..., 3:], 2 * gap
    return right / own


def _walked(tracks: Tensor, step: float, has_goal: bool) -> Tensor:
    """Exactly feasible: slot by slot, each point comes within a step, and in reach of the goal."""
    first, goal, slots = tracks[..., 0, :], tracks[..., -1, :], tracks.shape[-2]
    points = [_within(goal, first, (slots - 1) * step) if has_goal else first]
    for slot in range(1, slots - has_goal):
        last = points[-1]
        point = _within(last, tracks[..., slot, :], step)
        if has_goal:
            moves_left = slots - 1 - slot
            safe = last + (goal - last) / (moves_left + 1)
            near, far, reach = _length(goal - safe), _length(goal - point), moves_left * step
            share = ((reach - near) / (far - near).clamp_min(TINY)).clamp(0, 1)
            point = torch.lerp(safe, point, share).where(far > reach, point)
        points.append(point)
    return torch.stack(points + [goal] * has_goal, -2)


def _within(centres: Tensor, points: Tensor, radius: float) -> Tensor:
    return torch.lerp(centres, points, (radius / _length(points - centres)).clamp_max(1))
