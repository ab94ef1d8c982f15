"""The sets in which a system's variables lie, as the user declares them.

Each is checked when a system is solved, so that an error can name its variable.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.channels.model import as_tensor
from unfold.errors import InputError, require_count, require_number, require_positive
from unfold.geometry.domain import Domain
from unfold.geometry.layouts import start_layout
from unfold.geometry.region import Region
from unfold.geometry.repulsion import repaired
from unfold.geometry.sets import Balls, Caps, Circles, Intervals, Simplices, Space
from unfold.limits import MAX_NUMBERS, MAX_SYSTEM_ANTENNAS

START_TOLERANCE = 1e-5  # a start that was rounded to float32 is still taken


class Form(NamedTuple):
    """How a variable looks to the user, and how many elements of which width it is inside."""

    shape: tuple[int, ...]
    is_complex: bool
    width: int

    @property
    def elements(self) -> int:
        return math.prod(self.shape) // (1 if self.is_complex else self.width)

    def declared(self, values: Tensor) -> Tensor:
        """[..., *shape] from [..., elements, width]."""
        leading = values.shape[:-2]
        values = torch.complex(values[..., 0], values[..., 1]) if self.is_complex else values
        return values.reshape(*leading, *self.shape)

    def inside_by_subcarrier(self, what: str, given: Any, count: int) -> Tensor:
        """As `inside`, but [count, S, elements, width] from values for S subcarriers."""
        values = as_tensor(what, given)
        has_axis = values.ndim == len(self.shape) + 2 and values.shape[2:] == self.shape
        if not has_axis or len(values) not in (1, count):
            return self.inside(what, values, count)
        each = values.expand(count, *values.shape[1:]).flatten(0, 1)
        return self.inside(what, each, len(each)).unflatten(0, (count, -1)).squeeze(1)

    def inside(self, what: str, given: Any, count: int = 1) -> Tensor:
        """[count, elements, width], from one value for each channel or one for all."""
        values = as_tensor(what, given)
        if values.shape not in (self.shape, (1, *self.shape), (count, *self.shape)):
            each = f", or {[count, *self.shape]} for each channel" * (count > 1)
            raise InputError(
                f"{what} has shape {list(values.shape)}. Give it {list(self.shape)}{each}."
            )
        if values.is_complex() and not self.is_complex:
            raise InputError(f"{what} is complex. Give real numbers.")
        if self.is_complex:
            values = torch.view_as_real(values.to(torch.complex128).resolve_conj())
        return values.reshape(-1, self.elements, self.width).expand(count, -1, -1)


class Variable(ABC):
    """A set, and the value from which solvers start."""

    start: Any

    @abstractmethod
    def form(self) -> Form:
        """Its shape."""

    @abstractmethod
    def domain(self) -> Domain:
        """Its set."""

    @abstractmethod
    def usual_start(self) -> Tensor:
        """[elements, width], which need not lie in the set yet."""

    def first(self) -> Tensor:
        """The start [elements, width]."""
        if self.start is None:
            return repaired(self.usual_start()[None], self.domain())[0]
        given, domain = self.form().inside("The start", self.start).detach().cpu(), self.domain()
        if not domain.is_feasible(given, START_TOLERANCE).all():
            raise InputError("The start lies outside the set. Move it inside, or leave it out.")
        return repaired(given, domain)[0]


def _shape(given: Any) -> tuple[int, ...]:
    sizes = tuple(given) if isinstance(given, tuple | list) else (given,)
    shape = tuple(require_count("Each size of the shape", size) for size in sizes)
    require_count("The number of entries", math.prod(shape), most=MAX_NUMBERS)
    return shape


def _bounds(low: Any, high: Any, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    try:
        ends = [
            as_tensor(name, x).cpu().expand(shape) for name, x in (("low", low), ("high", high))
        ]
    except RuntimeError:
        raise InputError(f"low and high must be numbers, or fit the shape {list(shape)}.") from None
    if any(each.is_complex() for each in ends) or (ends[0] > ends[1]).any():
        raise InputError("The set is empty. Give real bounds, with low at most high.")
    return ends[0], ends[1]


def _filled(form: Form, element: list[float]) -> Tensor:
    return torch.tensor(element, dtype=torch.float64, device="cpu").repeat(form.elements, 1)


@dataclass(frozen=True, eq=False)
class Antennas(Variable):
    """An array [count, 2]: (x, z) in wavelengths, in a region that is centred on the origin.

    Its antennas keep the region's `min_distance` from each other, and jump in placement. They start
    on an even lattice. `reach` limits how far each may move from its start, in wavelengths.
    """

    count: int
    region: Region
    start: Any = None
    reach: float | None = None

    def form(self) -> Form:
        return Form((require_count("count", self.count, most=MAX_SYSTEM_ANTENNAS), 2), False, 2)

    def domain(self) -> Domain:
        if not isinstance(self.region, Region) or self.region.tether is not None:
            raise InputError(
                "The region must be a Panel, Disc, Polygon or Ports. A reach is reach=."
            )
        if self.reach is not None:
            require_number("reach", self.reach, 0)
        return self.region

    def usual_start(self) -> Tensor:
        return start_layout(self.count, self.region)


@dataclass(frozen=True, eq=False)
class Points(Variable):
    """Points [count, d] in the box from `low` to `high`, each d = 1 to 3 numbers in any unit.

    They keep no distance, jump in placement, and start at the centre.
    """

    count: int
    low: Any
    high: Any
    start: Any = None

    def form(self) -> Form:
        axes = max(as_tensor(name, getattr(self, name)).numel() for name in ("low", "high"))
        count = require_count("count", self.count, most=MAX_SYSTEM_ANTENNAS)
        return Form((count, require_count("The number of axes", axes, most=3)), False, axes)

    def domain(self) -> Space:
        return Space(*_bounds(self.low, self.high, (1, self.form().width)))

    def usual_start(self) -> Tensor:
        box = self.domain()
        return ((box.low + box.high) / 2).repeat(self.count, 1)


@dataclass(frozen=True, eq=False)
class Ball(Variable):
    """Complex numbers [*shape] with a Frobenius norm of at most `radius`, such as a precoder.

    It starts on the boundary, with entries of one size and scattered phases, so that no two
    columns are alike.
    """

    shape: Any
    radius: float
    start: Any = None

    def form(self) -> Form:
        return Form(_shape(self.shape), True, 2)

    def domain(self) -> Domain:
        return Balls(require_positive("radius", self.radius), self.form().elements)

    def usual_start(self) -> Tensor:
        count = self.form().elements
        angles = torch.arange(count, dtype=torch.float64, device="cpu").square() * (1 + 5**0.5)
        return torch.stack([angles.cos(), angles.sin()], 1) * (self.radius / math.sqrt(count))


@dataclass(frozen=True, eq=False)
class Phases(Variable):
    """Complex numbers [*shape] of modulus 1, such as a surface's coefficients. They start at 1."""

    shape: Any
    start: Any = None

    def form(self) -> Form:
        return Form(_shape(self.shape), True, 2)

    def domain(self) -> Domain:
        return Circles()

    def usual_start(self) -> Tensor:
        return _filled(self.form(), [1, 0])


@dataclass(frozen=True, eq=False)
class Box(Variable):
    """Real numbers [*shape] from `low` to `high`, which broadcast. They start in the middle."""

    shape: Any
    low: Any
    high: Any
    start: Any = None

    def form(self) -> Form:
        return Form(_shape(self.shape), False, 1)

    def domain(self) -> Intervals:
        low, high = _bounds(self.low, self.high, self.form().shape)
        return Intervals(low.reshape(-1, 1), high.reshape(-1, 1))

    def usual_start(self) -> Tensor:
        box = self.domain()
        return (box.low + box.high) / 2


@dataclass(frozen=True, eq=False)
class Simplex(Variable):
    """Real numbers [size] that are not negative and sum to `total`. They start equal."""

    size: int
    total: float = 1.0
    start: Any = None

    def form(self) -> Form:
        return Form(_shape((self.size,)), False, 1)

    def domain(self) -> Domain:
        return Simplices(require_positive("total", self.total), self.size)

    def usual_start(self) -> Tensor:
        return _filled(self.form(), [self.total / self.size])


@dataclass(frozen=True, eq=False)
class Cone(Variable):
    """Unit vectors [count, 3], (x, y, z), within `half_angle` radians of +y, a panel's normal.

    They start along +y.
    """

    count: int
    half_angle: float
    start: Any = None

    def form(self) -> Form:
        return Form(_shape((self.count, 3)), False, 3)

    def domain(self) -> Domain:
        return Caps(require_number("half_angle, in radians,", self.half_angle, 0, math.pi))

    def usual_start(self) -> Tensor:
        return _filled(self.form(), [0, 1, 0])
