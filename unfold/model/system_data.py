"""Between a system's own `x` and `data`, and the flat real tensors that solvers work on."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from unfold.channels.chunk import Arguments, Chunk, Positions
from unfold.channels.ports import are_known_at
from unfold.errors import InputError, warn
from unfold.geometry.layouts import half_wavelength_line
from unfold.model.derivatives import Resources, require_one_per_channel
from unfold.model.model import HELD
from unfold.model.parts import Definition, Equalities, Function, Inequalities, Variable
from unfold.model.records import Recipe, Records
from unfold.model.singular import NanWhereSingular

_MOST_PATHS = 256  # beyond it a tensor of the data is hardly a list of paths


@dataclass(frozen=True, eq=False)
class SystemCode:
    """Calls a system's methods with `x` and `data`. The user has `written` some of them."""

    system: Any
    written: set[str]
    variables: Mapping[str, Variable]
    recipe: Recipe

    def definition(self) -> Definition:
        """The user's `metric` may read the true channel, so solvers choose by the objective."""
        name = self.system.name
        blocks: dict[str, Inequalities | Equalities] = {
            "constraints": Inequalities(name, self._in_float64("constraints")),
            "equalities": Equalities(name, self._in_float64("equalities")),
        }
        return Definition(
            objective=self._one_per_channel("objective"),
            higher_is_better=self.system.higher_is_better,
            constraints=tuple(x for method, x in blocks.items() if method in self.written),
            reported_metric=self._one_per_channel("metric")
            if self.written & {"metric", "quality"}
            else None,
            reported_resources=self._resources,
            for_data=lambda records: replace(self, recipe=Recipe(records)).definition(),
            data_form=self.recipe.form(),
        )

    def _call(self, method: str, args: Arguments) -> Any:
        positions, extras = args.positions, args.extras
        x = {
            name: row.form.declared(positions[name] if name in positions else extras[HELD + name])
            for name, row in self.variables.items()
        }
        is_tried = any(row.domain.moves_by_tries for row in self.variables.values())
        with NanWhereSingular() if is_tried else nullcontext():
            return getattr(self.system, method)(x, self.recipe.data(extras))

    def _one_per_channel(self, method: str) -> Function:
        def checked(args: Arguments, resources: Resources) -> Tensor:
            values = self._call(method, args)
            require_one_per_channel(self.system.name, method, values, len(args.ones()))
            return values.double()

        return checked

    def _in_float64(self, method: str) -> Function:
        def converted(args: Arguments, resources: Resources) -> Any:
            values = self._call(method, args)
            is_real = isinstance(values, Tensor) and not values.is_complex()
            return values.double() if is_real else values  # its block refuses anything else

        return converted

    def _resources(self, args: Arguments) -> Resources:
        derived, shape = self._call("resources", args), args.ones().shape
        if not isinstance(derived, Mapping) or any(
            not isinstance(x, Tensor) or x.shape[:1] != shape for x in derived.values()
        ):
            raise InputError(
                f"The resources of {self.system.name} must be a dictionary of tensors [B, ...]."
            )
        return {name: x.resolve_conj().clone() for name, x in derived.items()}


@dataclass(frozen=True, eq=False)
class SystemReader:
    """The `Reader` of a system with these variables."""

    variables: Mapping[str, Variable]

    def propagate(self, channels: Records) -> Chunk:
        return Chunk(extras=channels.flat())

    def extras(self, channels: Records) -> dict[str, Tensor]:
        return {}

    def entries_per_channel(self, channels: Records) -> int:
        starts = [variable.start for variable in self.variables.values()]
        paths = min(max(x.shape[1:].numel() for x in channels.tensors()), _MOST_PATHS)
        return max(sum(x.numel() for x in starts), max(map(len, starts)) * paths)

    def are_known_at(self, channels: Records, positions: Positions) -> bool:
        """A link that is given per port must be known at the points of some array."""
        return all(
            link.ports is None or any(are_known_at(link, x) for x in positions.values())
            for link in channels.links().values()
        )

    def compact(self, name: str, layout: Callable[[int], Tensor]) -> Tensor:
        """Points and paths stay at their start. An array keeps its spacing, and its line."""
        variable = self.variables[name]
        region, slots = variable.domain.region, variable.domain.slots
        count = len(variable.start) // slots
        if region is None:
            if count > 1 and not variable.has_own_start:
                warn(
                    f"The fixed baseline leaves all Points of {name!r} at the centre of their box. "
                    "If they are antennas, that is no array: give them a start."
                )
            return variable.start
        points = half_wavelength_line(count) if min(region.extent) == 0 else layout(count)
        points = points.flip(1) if region.extent[0] == 0 else points
        return points.repeat(slots, 1) * max(1, 2 * region.min_distance)

    def saved_as(self, name: str) -> str:
        return name
