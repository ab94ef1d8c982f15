"""What every solver works on: a table of variables, and an objective over them.

A `Problem` is a model with H built in. A `System` becomes one when it is posed on its data.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from inspect import getattr_static
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from unfold.channels.propagation import Link, Positions, Propagation
from unfold.constants import SETTLED, SETTLING_ROUNDS
from unfold.errors import InputError, require_choice
from unfold.geometry.reach import Reach
from unfold.model.derivatives import Partials, Resources, by_autograd
from unfold.model.members import overrides
from unfold.model.shortcuts import Shortcuts

Hold = Sequence[str] | Mapping[str, Any]  # names, or names with the values at which they stay
Source = Any  # Channels or Records: data with a row for each channel


class Posing(NamedTuple):
    """A user's arguments, checked and in the solvers' terms."""

    model: "Model"
    source: Source
    # [B, elements, width], not yet repaired. What a subcarrier has of its own may have S after B.
    start: Positions | None
    is_warm: bool  # the start is one to improve on, and not only where held variables stay


class Task(Protocol):
    """A Problem or a System."""

    @property
    def name(self) -> str: ...

    def posed(self, channels: Source, start: Any = None, hold: Hold | None = None, /) -> Posing: ...


class Model(ABC):
    """Minimise f(variables, X), where the resources X follow from the variables by a rule."""

    moving: ClassVar[tuple[str, ...]]  # the variables' names
    metric_name: ClassVar[str]
    quality_name: ClassVar[str]
    higher_is_better: ClassVar[bool]
    closed_form: ClassVar[bool]
    classical_rho: ClassVar[float]
    may_be_unattainable: ClassVar[bool]
    placement_model: ClassVar[str]
    shortcuts_type: ClassVar[type[Shortcuts]]

    @abstractmethod
    def objective(self, link: Link, resources: Resources) -> Tensor:
        """The real value [B] to minimise, differentiable in `link.H` and `link.positions`."""

    def update_resources(self, link: Link, previous: Resources | None) -> Resources:
        """The best X for this link, or one step towards it from `previous` (None at first)."""
        return {}

    def metric(self, link: Link, resources: Resources) -> Tensor:
        """The figure [B] that is reported and trained on; by default minus the objective."""
        value = self.objective(link, resources)
        return -value if self.higher_is_better else value

    def constraints(self, link: Link, resources: Resources) -> Tensor:
        """Real values [B, C], in any unit, that must be at most 0. See `Solution.feasible`."""
        return link.H.real.new_empty(len(link.H), 0)

    def quality(self, metric: Tensor) -> Tensor:
        """The metric on the scale on which training and gains average it; higher is better."""
        return metric if self.higher_is_better else -metric

    def partials(self, link: Link, resources: Resources) -> Partials:
        """The objective's derivatives at fixed X, by autograd."""
        return by_autograd(self.name, link, lambda moved: self.objective(moved, resources))

    def best_metric(self, link: Link, previous: Resources | None = None) -> Tensor:
        """The metric [B] at the best X."""
        if self.inherits("metric", "quality", "higher_is_better"):
            return self.shortcuts.best_metric(link, previous)
        return Shortcuts(self).best_metric(link, previous)

    def best_resources(self, link: Link, previous: Resources | None = None) -> Resources:
        """X after repeating `update_resources` until each channel's objective has settled."""
        return self.shortcuts.improved(link, self.settled(link, previous))

    def settled(self, link: Link, previous: Resources | None) -> Resources:
        """That repetition alone."""
        resources = self.update_resources(link, previous)
        if self.closed_form or not resources:
            return resources
        value, shortcuts = self.objective(link, resources), self.shortcuts
        unsettled = torch.ones_like(value, dtype=torch.bool)
        for _ in range(SETTLING_ROUNDS):
            (updated, value), before = shortcuts.settling_round(link, resources), value
            resources = {
                name: torch.where(unsettled.view(-1, *[1] * (new.ndim - 1)), new, resources[name])
                for name, new in updated.items()
            }
            unsettled = unsettled & ((value - before).abs() > SETTLED * before.abs())
            if not unsettled.any():
                break
        return resources

    @property
    def shortcuts(self) -> Shortcuts:
        """Faster ways to what solvers need of this problem."""
        return self.shortcuts_type(self)

    def inherits(self, *names: str) -> bool:
        """Whether these members are still those that the shortcuts were derived for."""
        owner = next(kind for kind in type(self).__mro__ if "shortcuts_type" in vars(kind))
        return all(
            getattr_static(self, name, None) is getattr_static(owner, name, None) for name in names
        )

    @property
    def ranks_by_metric(self) -> bool:
        """Whether solvers rank by a metric that is more than the objective with its sign."""
        return overrides(self, Model, "metric")

    @property
    def constrained(self) -> bool:
        """Whether there are `constraints`."""
        return overrides(self, Model, "constraints")

    @property
    def author(self) -> Any:
        """The object whose methods the user has written."""
        return self

    @property
    def is_shipped(self) -> bool:
        """Whether that is one of ours, whose code needs no checking at each call."""
        return type(self.author).__module__.startswith("unfold.")

    @property
    def name(self) -> str:
        """The name under which checkpoints know it."""
        return type(self.author).__name__.lower()

    @abstractmethod
    def count(self, side: str) -> int:
        """The number of a variable's elements."""

    @abstractmethod
    def region_of(self, side: str) -> Any:
        """A variable's `Domain`, whatever its reach."""

    @abstractmethod
    def reaches(self) -> dict[str, float]:
        """The reach of each array that has one, in wavelengths."""

    @abstractmethod
    def start_layouts(self) -> Positions:
        """A feasible value [elements, width] for each variable."""

    @abstractmethod
    def propagate(self, channels: Source) -> Propagation:
        """The data as the objective needs it."""

    @abstractmethod
    def entries_per_channel(self, channels: Source) -> int:
        """About how many numbers the largest tensor of one channel has."""

    def extras(self, channels: Source) -> dict[str, Tensor]:
        """Data that the model adds to its channels."""
        return {}

    def jumping(self) -> list[str]:
        """The arrays and points."""
        return [name for name in self.moving if self.region_of(name).jumps]

    def arrays_and_points(self) -> list[str]:
        """The names of all arrays and points, also of those that are held."""
        return self.jumping()

    def for_data(self, channels: Source) -> "Model":
        """The model for data whose links have other paths or extras than those it was posed on."""
        return self

    def prepare(self, channels: Source, start: Positions | None = None) -> Propagation:
        """`propagate`, with the regions. A reach counts from `start`, or the start layouts."""
        return self.with_regions(self.propagate(channels), start)

    def with_regions(self, propagation: Propagation, start: Positions | None) -> Propagation:
        """`propagation`, told where its antennas may stand."""
        regions = {side: self.region_of(side) for side in self.moving}
        for side, reach in self.reaches().items():
            anchors = (start or self.start_layouts())[side].to(propagation.core.device)
            regions[side] = Reach(regions[side], anchors.expand(len(propagation), -1, 2), reach)
        return replace(propagation, regions=regions)

    def holding(self, propagation: Propagation, held: Positions) -> tuple["Model", Propagation]:
        """The model of the other variables, if these stay."""
        raise NotImplementedError

    def compact(self, side: str, layout: Callable[[int], Tensor]) -> Tensor:
        """Where a fixed baseline puts an array or points, given its half-wavelength `layout`."""
        return layout(self.count(side))

    def declared(self, positions: Positions, propagation: Propagation) -> dict[str, Tensor]:
        """All variables, held ones too, in the shapes and types that the user knows."""
        return positions

    def saved_as(self, name: str) -> str:
        """A variable's name in a result file."""
        return name

    def are_known_at(self, channels: Source, positions: Positions) -> bool:
        """Whether the channels mean something at these arrays' points."""
        return True

    def held_are_feasible(self, propagation: Propagation) -> Tensor | bool:
        """Whether the variables that no solver moves lie in their sets, [B]."""
        return True

    def arrays(self) -> dict[str, Any]:
        """The region of each array, held or not."""
        return {side: self.region_of(side) for side in self.moving}


def held_values(hold: Hold | None, names: Sequence[str]) -> dict[str, Any]:
    """The value at which each held variable stays, or None for its start."""
    listed = [hold] if isinstance(hold, str) else hold or ()
    if not isinstance(listed, Mapping | Sequence | set):
        raise InputError("hold must be a list of names, or a dictionary from names to values.")
    values = listed if isinstance(listed, Mapping) else dict.fromkeys(listed)
    return {require_choice("variable to hold", name, names): x for name, x in values.items()}
