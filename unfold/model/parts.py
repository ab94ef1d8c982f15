"""The parts from which a `Model` is put together. A task chooses each once, when it is posed.

A *task* is the user's object: a `Problem` or a `System`. Its *resources* are the paper's X, such as
beams that a rule derives from a layout. A System has none, since its beams are variables.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from unfold.channels.chunk import Arguments, Chunk, Positions
from unfold.errors import InputError
from unfold.model.derivatives import Partials, Resources
from unfold.model.findings import UNKNOWN, Findings
from unfold.sets.declaration import Form, Per

Source = Any  # the user's data, with a row for each channel: Channels or Records
Function = Callable[[Any, Resources], Tensor]  # of `Arguments` and the resources
Update = Callable[[Any, Resources | None], Resources]  # of `Arguments` and earlier resources


@dataclass(frozen=True, eq=False)
class Variable:
    """One row of a model's table of variables."""

    form: Form  # its shape as the user knows it, leading axes included
    domain: Any  # its set, a `Domain`, which also says whether it jumps
    start: Tensor  # [elements, width], in the set
    per: Per  # how often it can be set; see `Declaration`
    reach: float | None = None  # how far an antenna may move from its start, in wavelengths
    has_own_start: bool = False  # the user has given it
    role: str = ""  # if it stands in for one of the user's; see `reformulation.substitutions`

    @property
    def has_band_axis(self) -> bool:
        """Whether a result over S subcarriers is [B, S, ...], if only by repeating one value."""
        return self.per == "subcarrier" or not self.domain.is_position


class Side(NamedTuple):
    """What a variable needs to know if it is one end of a built-in link."""

    others: int  # the antennas or users at the other end
    power: float  # the SNR for each user, on a channel of unit power


class Inequalities(NamedTuple):
    """A block of constraints: real values [B, C] that must be at most 0."""

    owner: str  # the task's name, for errors
    values: Function

    def excess(self, args: Arguments, resources: Resources) -> Tensor:
        """[B, C], above 0 where one is broken. It is all that solvers ask of a block."""
        found = self.values(args, resources)
        if not _is_real_table(found, args):
            raise InputError(
                f"The constraints of {self.owner} must be a real tensor [B, C]. "
                "For a single one, return values[:, None]."
            )
        return found


class Equalities(NamedTuple):
    """A block of real values [B, E] that must be 0."""

    owner: str
    values: Function

    def excess(self, args: Arguments, resources: Resources) -> Tensor:
        """[B, 2 E]: each value must be at most 0, and so must its negative."""
        found = self.values(args, resources)
        if not _is_real_table(found, args):
            raise InputError(
                f"The equalities of {self.owner} must be a real tensor [B, E]. For a single one, "
                "return values[:, None], and for complex ones torch.view_as_real(z).flatten(1)."
            )
        return torch.cat([found, -found], 1)


def _is_real_table(found: Any, args: Arguments) -> bool:
    is_real = isinstance(found, Tensor) and not found.is_complex()
    return is_real and found.shape[:-1] == args.ones().shape


class Definition(NamedTuple):
    """The task's own functions, in its own units. None means that the model's default applies."""

    objective: Function
    higher_is_better: bool = True
    constraints: tuple[Inequalities | Equalities, ...] = ()
    metric: Function | None = None  # by which solvers choose; by default the signed objective
    quality: Callable[[Tensor], Tensor] | None = None  # of that metric; by default its sign
    reported_metric: Function | None = None  # if the user is to see another one
    reported_resources: Callable[[Arguments], Resources] | None = None  # that no solver needs
    partials: Callable[[Any, Resources], Partials] | None = None  # by default, autograd's
    best_metric: Callable[[Any, Resources | None], Tensor] | None = None  # without forming X
    for_data: Callable[[Source], "Definition"] | None = None  # if it is tied to its data's layout
    data_form: Hashable = None  # all of that layout but the tensors' shapes
    findings: Findings = UNKNOWN  # about these very functions
    # For `Model.in_users_variables`: the work that the objective and the constraints share.
    to_users: Callable[[Arguments], Arguments] | None = None

    def changed(self, **functions: Any) -> "Definition":
        """With other functions, of which nothing is known yet."""
        return self._replace(findings=UNKNOWN, to_users=None)._replace(**functions)


def no_resources(args: Arguments, previous: Resources | None = None) -> Resources:
    """The rule of a task that has none."""
    return {}


class ResourceRule(NamedTuple):
    """How resources follow from the arguments and earlier ones. By default there are none."""

    update: Update = no_resources  # one step, or the optimum
    best: Update = no_resources  # after the steps have settled
    is_closed_form: bool = True  # one update gives the optimum
    improved: Callable[[Any, Resources], Resources] | None = None  # see `Shortcuts`


class RowPlacer(NamedTuple):
    """Ranks an antenna's possible points by their rows of a built-in H."""

    ranking: str  # a `Problem.placement_model`
    ridge: float  # the e of the (H^H H + e I)^-1 in the closed forms


class Assurances(NamedTuple):
    """What need not be checked or measured at each call. A user's code has none of these."""

    is_sound: bool = False  # it keeps channels apart, and leaves its inputs alone
    is_small: bool = False  # no tensor that it makes is much larger than H
    compiles_exactly: bool = False  # the tests compare its programs with PyTorch
    kernel: str | None = None  # names a hand-written kernel that computes the same


class Reader(Protocol):
    """Deals with the user's data and names. A Problem is its own reader."""

    def propagate(self, channels: Source, /) -> Chunk:
        """The data as the model's functions need it."""

    def extras(self, channels: Source, /) -> dict[str, Tensor]:
        """Data that the task adds to its channels."""

    def entries_per_channel(self, channels: Source, /) -> int:
        """About how many numbers the largest tensor of one channel has."""

    def are_known_at(self, channels: Source, positions: Positions, /) -> bool:
        """Whether channels that are given per port are known at these arrays' points."""

    def compact(self, name: str, layout: Callable[[int], Tensor], /) -> Tensor:
        """Where a fixed baseline puts an array or points, given a half-wavelength `layout`."""

    def saved_as(self, name: str, /) -> str:
        """A variable's name in a result file."""


class Units:
    """Between the user's units and those in which solvers work. This base changes nothing."""

    def measured(self, model: Any, chunk: Chunk) -> Chunk:
        """`chunk` with the factors that `objective` and `constraints` apply, among its extras."""
        return chunk

    def normalised(self, model: Any, chunk: Any) -> Chunk:
        """`chunk` with channels of ordinary strength, where that changes no solution."""
        return chunk

    def objective(self, args: Arguments, values: Tensor) -> Tensor:
        """The user's `values` [B] as solvers see them."""
        return values

    def constraints(self, args: Arguments, values: Tensor) -> Tensor:
        """Likewise, [B, C]."""
        return values

    def constraints_without_tolerance(self, args: Arguments, values: Tensor) -> Tensor:
        """As `constraints`, but 0 stays 0."""
        return self.constraints(args, values) - self.constraints(args, torch.zeros_like(values))

    def restored(self, model: Any, chunk: Chunk, positions: Positions, found: Any) -> Any:
        """The `Score` that a solver has `found`, with the user's objective and metric."""
        return found
