"""What solvers need of the set in which a variable lies.

Inside the solvers every variable is real, [B, elements, width]: an antenna or a complex number is
an element of width 2, and a boresight one of width 3.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfold.constants import AT_BOUND, FEASIBILITY_TOLERANCE

# A narrow set far from 0 must still take its own values after rounding, so a tolerance always
# includes this share of the value. For a start, 0.02 x 1e-5 is about float32's precision.
_ROUNDING_SHARE = 0.02
_ROUNDING = 1e-14  # relative
_SHORTEST = 1e-9  # share of a natural length, so that a number that is 0 can still move
# A power may lie decades below the others. Its typical move is at most this many times itself.
OWN_SIZES = 30.0


class Domain(ABC):
    """A set with a projection, and a unit in which steps are measured."""

    kind: ClassVar[str]  # its own name, by which the kernels and checkpoints know the set
    jumps: ClassVar[bool] = False  # whether placement layers move its elements, besides the steps
    is_position: ClassVar[bool] = False  # an array, points or a path, and no beam, power or switch
    is_decision: ClassVar[bool] = False  # see `sets.decisions`
    moves_by_tries: ClassVar[bool] = False  # decisions and slots do; see `network.tries`
    min_distance: float = 0.0  # between two elements of one slot
    slots: int = 1  # see `sets.slots`

    @abstractmethod
    def confine(self, values: Tensor, /) -> Tensor:
        """Where a gradient step to `values` ends: the nearest point, spacing aside."""

    @abstractmethod
    def units(self, like: Tensor) -> Tensor:
        """For each coordinate, the move that counts like a wavelength. It broadcasts to `like`.

        Steps are measured in it. About 1.5 times the size of a typical element works well.
        """

    @abstractmethod
    def natural_lengths(self, values: Tensor) -> Tensor:
        """For each coordinate, the size of a typical move at `values`. It broadcasts to them.

        `units` follow the set, but these follow the value: for a weak beam they are short, however
        large its power budget is.
        """

    @abstractmethod
    def along(self, values: Tensor, gradient: Tensor) -> Tensor:
        """`gradient` without the part that would carry a descent step out of the set."""

    @abstractmethod
    def scattered(self, draws: Tensor) -> Tensor:
        """Points all over the set, from `draws` [B, elements, width] in [-1, 1)."""

    def projected(self, previous: Tensor, targets: Tensor) -> Tensor:
        """P1-b: a point of the set near `targets`. A spacing needs the feasible `previous` one."""
        return self.confine(targets)

    def repaired(self, values: Tensor) -> Tensor:
        """Points of the set near any `values`. Those that lie in it keep their digits."""
        confined = self.confine(values)
        return values.where((confined - values).abs() <= _ROUNDING * values.abs(), confined)

    def by_slot(self, values: Tensor) -> Tensor:
        """[B x slots, elements of one slot, width]."""
        return values.reshape(len(values) * self.slots, -1, values.shape[2])

    def is_feasible(self, values: Tensor, /, tolerance: float = FEASIBILITY_TOLERANCE) -> Tensor:
        """Whether each channel's value lies in the set, [B]. The `tolerance` is relative."""
        slack = tolerance * (self._tolerance_scale(values) + _ROUNDING_SHARE * values.abs())
        return ((self.confine(values) - values).abs() <= slack).flatten(1).all(1)

    def _tolerance_scale(self, values: Tensor) -> Tensor:
        return torch.minimum(self.units(values), values.abs().clamp_min(1))

    def bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of a set that lies in a box. They broadcast to `like`."""
        return like.new_tensor(-torch.inf), like.new_tensor(torch.inf)

    def excess(self, values: Tensor) -> Tensor:
        """Smooth functions [B, R] that are at most 0 in the set, for the finishing layer.

        They need not repeat the `bounds`, or what `from_coordinates` ensures.
        """
        return values.flatten(1)[:, :0]

    def coordinates(self, values: Tensor) -> Tensor:
        """The numbers [B, elements, any width] that the finishing layer changes."""
        return values

    def from_coordinates(self, coordinates: Tensor) -> Tensor:
        """The inverse of `coordinates`."""
        return coordinates

    def coordinate_lengths(self, coordinates: Tensor) -> Tensor:
        """The size of a typical move in each of those. It broadcasts to them."""
        return self.natural_lengths(coordinates)

    def lane_constants(self) -> tuple[int, float]:
        """For the lane form: the elements in one copy of the set, and a size such as its radius.

        It finds them as `variable.run`, counted in real numbers, and as `variable.size`.
        """
        return 1, self.min_distance

    @property
    def region(self) -> Any:
        """The `Region` in which an array's antennas stand, or None for any other set."""
        return None

    @property
    def discrete(self) -> bool:
        """Whether the set is finite."""
        return False

    @property
    def tether(self) -> tuple[Tensor, float] | None:
        """The points [B, antennas, 2] near which the antennas must stay, and how near."""
        return None

    def is_all_sites(self) -> bool:
        """Whether placement sees every point of the set, so that no step can add anything."""
        return False

    def select(self, rows: Tensor) -> Any:
        """The set of the channels with these indices."""
        return self

    def antenna(self, index: int) -> Any:
        """The set of one antenna or point."""
        return self

    def repeated(self, times: int) -> "Domain":
        """The set of this many independent copies, one after the other along the elements."""
        return self


def nonnegative_lengths(values: Tensor, widths: Tensor | float) -> Tensor:
    """`Domain.natural_lengths` of numbers that cannot be negative, in intervals of these widths.

    Each is the number plus a tenth of their mean, so that 0 has one, up to a third of its width.
    """
    sizes = values.abs()
    return (sizes + 0.1 * sizes.mean((1, 2), keepdim=True) + 1e-6 * widths).clamp(max=widths / 3)


def no_longer_than(lengths: Tensor, sizes: Tensor) -> Tensor:
    """`Domain.coordinate_lengths` from natural ones, for numbers that may be far smaller."""
    return torch.minimum(lengths, sizes + _SHORTEST * lengths)


def within_box(values: Tensor, gradient: Tensor, low: Tensor, high: Tensor, unit: Tensor) -> Tensor:
    """`Domain.along` for a box."""
    at_low, at_high = values <= low + AT_BOUND * unit, values >= high - AT_BOUND * unit
    return torch.where((at_low & (gradient > 0)) | (at_high & (gradient < 0)), 0, gradient)
