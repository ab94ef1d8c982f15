"""What a user's declaration of a set gives the solvers: a shape, a `Domain` and a start.

It is checked only when a system is solved, so that an error can name its variable.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from unfold.channels.model import as_tensor
from unfold.errors import InputError, require_count, warn
from unfold.geometry.domain import Domain
from unfold.geometry.repulsion import repaired
from unfold.limits import MAX_NUMBERS

START_TOLERANCE = 1e-5  # a start that was rounded to float32 is still taken

Per = Literal["layout", "channel", "subcarrier"]


class Form(NamedTuple):
    """A variable's shape as the user knows it. Inside the solvers it is real, [elements, width]."""

    shape: tuple[int, ...]
    is_complex: bool
    width: int
    has_slots: bool = False  # on its first axis; a value without that axis serves all slots
    hint: str = ""  # what a value is, for the error about one of another shape

    @property
    def elements(self) -> int:
        return math.prod(self.shape) // (1 if self.is_complex else self.width)

    def filled(self, element: list[float]) -> Tensor:
        """[elements, width], with this element in every row."""
        return torch.tensor(element, dtype=torch.float64, device="cpu").repeat(self.elements, 1)

    def declared(self, values: Tensor) -> Tensor:
        """[..., *shape] from [..., elements, width]."""
        leading = values.shape[:-2]
        values = torch.complex(values[..., 0], values[..., 1]) if self.is_complex else values
        return values.reshape(*leading, *self.shape)

    def numbers(self, values: Tensor) -> Tensor:
        """The inverse of `declared`, with one leading axis."""
        if self.is_complex:
            values = torch.view_as_real(values.to(torch.complex128).resolve_conj())
        return values.reshape(-1, self.elements, self.width)

    def inside_by_subcarrier(self, what: str, given: Any, count: int) -> Tensor:
        """As `inside`, but [count, S, elements, width] from values for S subcarriers."""
        values = as_tensor(what, given)
        has_axis = values.ndim == len(self.shape) + 2 and values.shape[2:] == self.shape
        if not has_axis or len(values) not in (1, count):
            return self.inside(what, values, count)
        each = values.expand(count, *values.shape[1:]).flatten(0, 1)
        return self.inside(what, each, len(each)).unflatten(0, (count, -1)).squeeze(1)

    def inside(self, what: str, given: Any, count: int = 1) -> Tensor:
        """`numbers` [count, elements, width], checked, from a value for each channel or for all.

        A single number stands for every entry.
        """
        values = as_tensor(what, given)
        if self.has_slots:
            values = self._in_all_slots(what, values, count)
        if values.ndim == 0:
            values = values.expand(self.shape)
        if values.shape not in (self.shape, (1, *self.shape), (count, *self.shape)):
            each = f", or {[count, *self.shape]} for each channel" * (count > 1)
            raise InputError(
                f"{what} has shape {list(values.shape)}. Give it {list(self.shape)}{each}."
                + (f" {self.hint}" if self.hint else "")
            )
        if values.is_complex() and not self.is_complex:
            raise InputError(f"{what} is complex. Give real numbers.")
        return self.numbers(values).expand(count, -1, -1)

    def _in_all_slots(self, what: str, values: Tensor, count: int) -> Tensor:
        """A value without a slot axis, or one for each channel with a single slot, is repeated."""
        slots, *in_one_slot = self.shape
        if list(values.shape) == in_one_slot:
            return values.expand(self.shape)
        if list(values.shape) == [count, 1, *in_one_slot]:
            return values.expand(count, *self.shape)
        is_array = len(in_one_slot) == 2
        if is_array and values.shape == self.shape and count == slots > 1:
            warn(
                f"{what} is read as a layout for each of the {slots} slots, but there are {count} "
                f"channels too. Give it the shape {[1, *self.shape]} to say so, or "
                f"{[count, 1, *in_one_slot]} for a layout for each channel."
            )
        return values


class Declaration(ABC):
    """A set, the value from which solvers start, and how often the variable can be set.

    Attributes:
        per: "layout" is decided on what the solver knows, and is shared by a group, by fading draws
            and by subcarriers. "channel" is found for each true channel, with one value for all its
            subcarriers. "subcarrier" is found for each true channel and subcarrier.
    """

    start: Any
    per: Per

    @abstractmethod
    def form(self) -> Form:
        """Its shape."""

    @abstractmethod
    def domain(self) -> Domain:
        """Its set."""

    @abstractmethod
    def usual_start(self) -> Tensor:
        """[elements, width], which need not lie in the set yet."""

    def checked_start(self) -> Tensor:
        """The start [elements, width]."""
        if self.start is None:
            return repaired(self.usual_start()[None], self.domain())[0]
        given, domain = self.form().inside("The start", self.start).detach().cpu(), self.domain()
        if not domain.is_feasible(given, START_TOLERANCE).all():
            raise InputError("The start lies outside the set. Move it inside, or leave it out.")
        return repaired(given, domain)[0]


def checked_shape(given: Any) -> tuple[int, ...]:
    """A shape as a tuple, from one size or several."""
    sizes = tuple(given) if isinstance(given, tuple | list) else (given,)
    shape = tuple(require_count("Each size of the shape", size) for size in sizes)
    require_count("The number of entries", math.prod(shape), most=MAX_NUMBERS)
    return shape
