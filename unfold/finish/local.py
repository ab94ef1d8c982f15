"""The problem near one point of each channel, to second order and free of units.

Each coordinate counts in its typical move, the objective in what it changes by when all coordinates
make half such a move, and each constraint in the length of its gradient. All three are measured at
the point itself, since the size of a set says nothing about the size of the optimum.
"""

from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from unfold.finish.oracle import Oracle

_NUDGE = 3e-7  # of a typical move: about the root of float64's precision, times what code loses
_PROBES = 4
_STOPPED = 0.1  # the share of its way below which a probe counts as stopped
_LEAST_UNIT = 1e-4  # of the typical change, so that an optimum at 0 can be reached
_ROUNDING = 1e-13  # relative: a smaller change is none
_LEAST_ROOM = 0.005  # in one step, the share of the way to a bound that stays at least
_SHORTEST_EXTREME = 1e-3  # as a share of its spread: the length of an extreme that is 0


@dataclass(frozen=True, eq=False)
class Local:
    """Of B channels, with n coordinates and m constraints."""

    z: Tensor  # [B, n]
    lengths: Tensor  # [B, n]: a step d leads to z + lengths d
    objective_unit: Tensor  # [B], in the user's unit
    scales: Tensor  # [B, m], which bring the constraints to theirs; 0 for one that is constant
    objective: Tensor  # [B], in the user's unit
    constraints: Tensor  # [B, m]
    gradient: Tensor  # [B, n], of the Lagrangian
    hessian: Tensor  # [B, n, n], likewise
    jacobian: Tensor  # [B, n, m]
    extreme_lengths: Tensor  # [B, T], for the next point

    @property
    def multiplier_units(self) -> Tensor:
        """[B, m]: a multiplier of these constraints times this is one of the user's."""
        return self.scales * self.objective_unit[:, None]


def stepped(oracle: Oracle, z: Tensor, moves: Tensor) -> Tensor:
    """z [B, n] plus each of `moves` [B, K, n]. A coordinate stops just short of its bounds."""
    z, low, high = z[:, None], oracle.problem.low, oracle.problem.high
    return z + torch.clamp(moves, (1 - _LEAST_ROOM) * (low - z), (1 - _LEAST_ROOM) * (high - z))


@cache
def probing_signs(size: int) -> Tensor:
    """[_PROBES, size], each 1 or -1: some random directions, and their opposites."""
    with torch.inference_mode(False):
        generator = torch.Generator().manual_seed(0)
        bits = torch.randint(2, (_PROBES // 2, size), generator=generator, device="cpu")
        return torch.cat([2.0 * bits - 1, 1 - 2.0 * bits]).double()


def typical_change(values: Tensor, here: Tensor) -> Tensor:
    """The median distance [B, ...] of `values` [B, K, ...] from `here`; NaN if all are equal."""
    gaps = (values - here[:, None]).abs()
    return (
        gaps.where((gaps > _ROUNDING * here[:, None].abs()) & gaps.isfinite(), torch.nan)
        .nanmedian(1)
        .values
    )


def stationarity_unit(change: Tensor, objective: Tensor) -> Tensor:
    """The objective's typical `change`, or a positive objective itself if that is less.

    A squared error rises by far more than itself when a beam turns. A third of it is still a gain
    that no one would call small.
    """
    return change.where(~(objective > 0), objective.clamp(_LEAST_UNIT * change, change))


def first_extreme_lengths(oracle: Oracle, channels: Tensor, z: Tensor) -> Tensor:
    """[B, T], as `Local.extreme_lengths` has them later."""
    problem = oracle.problem
    lengths = torch.nn.functional.pad(problem.lengths(z), (0, problem.extreme_count))
    points = torch.cat([z[:, None], _probes(oracle, z, lengths)], 1)
    extremes = oracle.at(channels, points, z.new_zeros(len(z), problem.constraint_count))[
        0
    ].extremes
    return _lengths_of(extremes[:, 0], extremes[:, 1:])


def _probes(oracle: Oracle, z: Tensor, lengths: Tensor) -> Tensor:
    """A probe that the bounds stop in every coordinate measures nothing, and turns round."""
    moves = probing_signs(z.shape[1]).to(z) * lengths[:, None] / 2
    points = stepped(oracle, z, moves)
    is_stopped = ((points - z[:, None]).abs() <= _STOPPED * moves.abs()).all(2, keepdim=True)
    return stepped(oracle, z, -moves).where(is_stopped, points)


def _lengths_of(extremes: Tensor, probed: Tensor) -> Tensor:
    spread = typical_change(probed, extremes)
    length = torch.clamp(extremes.abs(), _SHORTEST_EXTREME * spread, spread)
    return length.where(length > 0, extremes.abs().where(extremes != 0, 1))


def expanded(
    oracle: Oracle, channels: Tensor, z: Tensor, multipliers: Tensor, extreme_lengths: Tensor
) -> Local:
    """At z, for `multipliers` in the user's units.

    The Hessian and the Jacobian are differences over n copies of z, each nudged in one coordinate.
    """
    size, problem = z.shape[1], oracle.problem
    lengths = torch.cat([problem.lengths(z), extreme_lengths], 1)
    nudges = torch.where(z + _NUDGE * lengths > problem.high, -_NUDGE, _NUDGE)
    moves = (z + nudges * lengths) - z  # as they are after rounding
    points = [z[:, None], z[:, None] + moves.diag_embed(), _probes(oracle, z, lengths)]
    terms, gradients = oracle.at(channels, torch.cat(points, 1), multipliers)

    def slopes(values: Tensor) -> Tensor:
        changes = values[:, 1 : size + 1] - values[:, :1]
        return changes.mul_((lengths / moves)[:, :, None]).nan_to_num_(0, 0, 0)

    objective, jacobian = terms.objective[:, 0], slopes(terms.constraints)
    objective_unit = typical_change(terms.objective[:, size + 1 :], objective)
    objective_unit = objective_unit.where(
        objective_unit > 0, objective.abs().where(objective != 0, 1)
    )
    scales = jacobian.square().sum(1).rsqrt().nan_to_num(0, 0, 0)
    hessian = slopes(gradients) * (lengths / (2 * objective_unit[:, None]))[:, None]
    return Local(
        z=z,
        lengths=lengths,
        objective_unit=objective_unit,
        scales=scales,
        objective=objective,
        constraints=terms.constraints[:, 0] * scales,
        gradient=gradients[:, 0] * lengths / objective_unit[:, None],
        hessian=hessian + hessian.mT,
        jacobian=jacobian * scales[:, None],
        extreme_lengths=_lengths_of(terms.extremes[:, 0], terms.extremes[:, size + 1 :]),
    )
