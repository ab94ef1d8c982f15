"""What every solver returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from torch import Tensor

from unfold.channels.chunk import Positions
from unfold.model.derivatives import Resources


class Status(IntEnum):
    """How a channel's run ended."""

    DONE = 0  # the stopping rule held, or all layers ran
    ITERATION_LIMIT = 1  # still improving: raise max_iterations
    NOT_FINITE = 2  # the metric is NaN or infinite: check the objective and the gains' scale
    INFEASIBLE = 3  # no layout found meets the constraints: relax them, or raise the effort
    NO_GRADIENT = 4  # the objective's gradient is NaN or infinite: keep roots and logs away from 0
    NOT_CONVERGED = 5  # a further local step would still gain: see `Solution.stationarity`


STATIONARY = 0.005  # the largest stationarity that counts as converged


@dataclass(frozen=True, eq=False)
class History:
    """The course of the iteration, [B, iterations + 1], from the start layout on.

    A channel that stops early repeats its last value.

    Attributes:
        metric: at the iterate r, which need not be feasible yet.
        residual: the largest |r_m - z_m|, in wavelengths.
    """

    metric: Tensor
    residual: Tensor


@dataclass(frozen=True, eq=False)
class Solution:
    """The result for B channels, in float64, on the channels' device.

    Attributes:
        variables: a system's variables, each [B, ...]; for a problem, its positions.
        positions: for each array, such as "rx" or "tx", (x, z) in wavelengths, [B, antennas, 2].
        resources: the problem's X at those positions, such as "Q".
        objective: the minimised value, [B].
        metric: the reported figure, [B].
        feasible: whether spacing and region hold to 1e-9, and the constraints are met, [B]. A
            fixed array has no region. A constraint is met to 1e-6 in its own unit, and to 1e-6 of
            what it changes by when the variables move by their natural lengths.
        residual: the largest |r_m - z_m| when the iteration ended, before any repair, [B].
        iterations: outer iterations or layers, [B].
        status: a `Status`, [B].
        history: if it was asked for.
        violation: the largest constraint, or 0 if that is more, [B].
        ports: for each side that has them, each antenna's port, counted from 0, [B, antennas].
        moved: with a start or a reach, the antennas' mean distance from the start, [B].
        stationarity: what a further local step is predicted to gain, [B], as a share of what the
            objective changes by in a typical move of all variables. It is 0 at a local optimum,
            and NaN where it was not measured, as for a Problem without the finishing layer.
        nmse: with an estimate from pilots, the power of its error over that of the true field,
            across the regions, [B].
        data_share: with moves or pilots that take time, the share that is left for data, [B].
            `metric` includes this factor, and `objective` and `history` do not.
    """

    positions: Positions
    resources: Resources
    objective: Tensor
    metric: Tensor
    feasible: Tensor
    residual: Tensor
    iterations: Tensor
    status: Tensor
    history: History | None = None
    violation: Tensor | None = None
    ports: dict[str, Tensor] = field(default_factory=dict)
    moved: Tensor | None = None
    variables: dict[str, Tensor] = field(default_factory=dict)
    stationarity: Tensor | None = None
    nmse: Tensor | None = None
    data_share: Tensor | None = None

    @property
    def rx_positions(self) -> Tensor | None:
        """[B, num_rx, 2], or None if that side does not move."""
        return self.positions.get("rx")

    @property
    def tx_positions(self) -> Tensor | None:
        """[B, num_tx, 2], or None if that side does not move."""
        return self.positions.get("tx")


Start = Solution | Mapping[str, Any]  # or by name: a value for each channel, or one for all
