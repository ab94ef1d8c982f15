"""One damped Newton step, along a curve.

Beams must turn as antennas move, so the way down is a narrow, curved valley, which a straight step
soon leaves. One more gradient shows how the valley bends, and the same factorisation turns that
into a second-order term (geodesic acceleration; Transtrum and Sethna, 2012). Several lengths along
the curve are tried side by side, and each is corrected back towards the valley's floor.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.finish.barrier import Barrier
from unfold.finish.local import Local, stepped
from unfold.finish.oracle import Oracle

_LEAST_DAMPING, _MOST_DAMPING = 1e-10, 1e10
_USUAL_CURVATURE = 1.0  # a step that is damped more understates the gain, and its promise is raised
_MOST_FACTORISATIONS, _DAMPING_GROWTH = 40, 4.0
_LONGEST_STEP = 2.0  # in typical moves, for any one coordinate
_BEND_PROBE = 0.02  # the share of a step at which the bend is measured
# The shares of a step that are tried, and the factor on the damping if that one is the best.
_DAMPING_AFTER = {2.0: 0.1, 1.0: 0.2, 0.6: 0.7, 0.3: 2.0, 0.12: 4.0, 0.04: 10.0, 0.01: 30.0}
_DAMPING_AFTER_FAILURE = 100.0
# Corrections are damped this much more, so that they go across the valley and not along it.
_CORRECTIONS, _FIRMNESS = 2, 10.0
_TO_WALL = 0.99  # one more share goes this part of the way to the nearest constraint


class Step(NamedTuple):
    """Where it has led, for each channel."""

    z: Tensor
    multipliers: Tensor  # in the units of the `Local`
    damping: Tensor  # for the next step
    promise: Tensor  # what the expansion predicted it to gain
    has_gained: Tensor
    saturation: Tensor  # the largest multiplier, as a share of its price


class _Trials(NamedTuple):
    """K steps for each channel, each [B, K, ...], in the units of the `Local`."""

    steps: Tensor
    points: Tensor
    rises: Tensor  # of the objective
    constraints: Tensor
    gradients: Tensor


class NewtonStep:
    """From the point of `local`, which was expanded with `multipliers` in the user's units."""

    def __init__(
        self, oracle: Oracle, channels: Tensor, local: Local, barrier: Barrier, multipliers: Tensor
    ) -> None:
        self.oracle, self.channels, self.local, self.barrier = oracle, channels, local, barrier
        self.oracle_multipliers, c = multipliers, local.constraints
        own = (multipliers / local.multiplier_units).where(local.scales > 0, 0)
        self.slope = (
            local.gradient + (local.jacobian @ (barrier.slope(c) - own)[:, :, None])[:, :, 0]
        )
        self.multipliers = barrier.admissible(c, own)
        self.stiffness = barrier.stiffness(c, self.multipliers)[:, None]

    def taken(self, damping: Tensor) -> Step:
        """The best of the trials, or no move if none lowers the merit."""
        local, c = self.local, self.local.constraints
        matrix = torch.baddbmm(local.hessian, local.jacobian * self.stiffness, local.jacobian.mT)
        damping = _sufficient(matrix, damping)
        factor = _cholesky(matrix, damping)[0]
        full = _descent(factor, self.slope[:, None])
        # The extremes only follow their entries, and one near 0 has a very short length.
        of_variables = full[:, :, : self.oracle.problem.first_extreme]
        step = full / (of_variables.abs().amax(2, keepdim=True) / _LONGEST_STEP).clamp_min(1)
        firm = _cholesky(matrix, _FIRMNESS * damping.clamp_min(_USUAL_CURVATURE))[0]
        points, merits = self._along_curve(step, factor, firm)
        merit, best = merits.min(1)
        has_gained = merit < self.barrier.value(c)
        factors = merit.new_tensor([*_DAMPING_AFTER.values(), 1.0])
        change = factors[best % len(factors)].where(has_gained, _DAMPING_AFTER_FAILURE)
        promise = -(self.slope * full[:, 0]).sum(1) / 2
        multipliers = self.barrier.next_multipliers(
            c, self.multipliers, (full @ local.jacobian)[:, 0]
        )
        shares = (multipliers / self.barrier.price).where(local.scales > 0, 0)
        reached = points[torch.arange(len(c), device=c.device), best]
        return Step(
            z=reached.where(has_gained[:, None], local.z),
            multipliers=multipliers,
            damping=(damping * change).clamp(_LEAST_DAMPING, _MOST_DAMPING),
            promise=promise * (damping / _USUAL_CURVATURE).clamp_min(1),
            has_gained=has_gained,
            saturation=torch.nn.functional.pad(shares, (0, 1)).amax(1),
        )

    def _along_curve(self, step: Tensor, factor: Tensor, firm: Tensor) -> tuple[Tensor, Tensor]:
        """Points [B, K, n] and their merits [B, K], for a `step` [B, 1, n]."""
        local, probe = self.local, self._tried(_BEND_PROBE * step)
        expected = self._expected(probe.steps @ local.jacobian, probe.steps @ local.hessian)
        bend = _descent(factor, self._surprise(probe, *expected)) / _BEND_PROBE**2
        changes = step @ local.jacobian
        shares = self._shares(changes[:, 0])
        expected = self._expected(shares * changes, shares * (step @ local.hessian))
        trials = [self._tried(shares * (step + shares * bend))]
        for _ in range(_CORRECTIONS):
            correction = _descent(firm, self._surprise(trials[-1], *expected))
            trials.append(self._tried(trials[-1].steps + correction))
        barrier = Barrier(*(x[:, None] for x in self.barrier))
        merits = torch.cat([x.rises for x in trials], 1)
        merits += barrier.value(torch.cat([x.constraints for x in trials], 1))
        points = torch.cat([x.points for x in trials], 1)
        return points, merits.nan_to_num(torch.inf, torch.inf, torch.inf)

    def _shares(self, changes: Tensor) -> Tensor:
        """[B, K, 1], of a step that `changes` the constraints by this much."""
        c = self.local.constraints
        to_walls = (-_TO_WALL * c / changes).where((c < 0) & (changes > 0), 1)
        nearest = torch.nn.functional.pad(to_walls, (0, 1), value=1).amin(1, keepdim=True)
        usual = c.new_tensor(list(_DAMPING_AFTER)).expand(len(c), -1)
        return torch.cat([usual, nearest], 1)[:, :, None]

    def _expected(self, changes: Tensor, turns: Tensor) -> tuple[Tensor, Tensor]:
        """The constraints and the gradient, after straight steps that change them by these."""
        return self.local.constraints[:, None] + changes, self.local.gradient[:, None] + turns

    def _surprise(self, trials: _Trials, constraints: Tensor, gradients: Tensor) -> Tensor:
        """The merit's gradient at `trials`, less that with the expected terms."""
        missed = self.stiffness * (trials.constraints - constraints)
        return (trials.gradients - gradients).baddbmm_(missed, self.local.jacobian.mT)

    def _tried(self, steps: Tensor) -> _Trials:
        local, lengths = self.local, self.local.lengths[:, None]
        points = stepped(self.oracle, local.z, steps * lengths)
        terms, gradients = self.oracle.at(self.channels, points, self.oracle_multipliers)
        unit = local.objective_unit[:, None]
        return _Trials(
            steps=(points - local.z[:, None]) / lengths,
            points=points,
            rises=(terms.objective - local.objective[:, None]) / unit,
            constraints=terms.constraints * local.scales[:, None],
            gradients=gradients * (lengths / unit[:, None]),
        )


def _descent(factor: Tensor, slopes: Tensor) -> Tensor:
    """Minus the factorised matrix's inverse times each of `slopes` [B, K, n]."""
    return -torch.cholesky_solve(slopes.mT, factor).mT.nan_to_num(0, 0, 0)


def _cholesky(matrix: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
    """The factor of matrix + damping I, and where that is not positive definite."""
    damped = matrix.clone()
    damped.diagonal(dim1=1, dim2=2).add_(damping[:, None])
    factor, errors = torch.linalg.cholesky_ex(damped)
    return factor, errors > 0


def _sufficient(matrix: Tensor, damping: Tensor) -> Tensor:
    """The damping, raised until half of it makes the matrix positive definite.

    With less to spare, the step would run off along the direction of negative curvature.
    """
    damping, rows = damping.clone(), torch.arange(len(matrix), device=matrix.device)
    for _ in range(_MOST_FACTORISATIONS):
        rows = rows[_cholesky(matrix[rows], damping[rows] / 2)[1]]
        if not len(rows):
            break
        damping[rows] *= _DAMPING_GROWTH
    return damping
