"""The channels that a solver works on at once, and the values at which a model is evaluated.

These classes hold plain data, which is all that a `System` needs. `propagation` extends each of
them for a `Problem`, whose matrix H is built in.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

# A value of each variable, [B, elements, width]. A Problem's variables are "rx", "tx" or both.
Positions = dict[str, Tensor]

DERIVED = "derived/"  # begins the names of extras that the solvers add to a user's data


class Arguments:
    """What a model's functions take: the variables' `positions`, and the data, each [B, ...]."""

    positions: Positions
    extras: Mapping[str, Tensor]

    @property
    def matrices(self) -> dict[str, Tensor]:
        """The fields that the engine has worked out from the variables, by name."""
        return {}

    def tensors(self) -> list[Tensor]:
        """All of them."""
        return [*self.matrices.values(), *self.positions.values(), *self.extras.values()]

    def ones(self) -> Tensor:
        """[B], in float64 and on the data's device."""
        like = next(iter(self.matrices.values() or self.extras.values()))
        return like.new_ones(len(like), dtype=torch.float64)

    def replaced(self, **fields: Any) -> Self:
        """With other `positions`, `extras` or `matrices`."""
        return replace(self, **fields)  # type: ignore[type-var]

    def select(self, rows: Tensor) -> Self:
        """A copy of the channels with these indices."""
        positions, extras = take(self.positions, rows), take(self.extras, rows)
        return self.replaced(positions=positions, extras=extras, **take(self.matrices, rows))

    def flattened(self, unshared: Collection[str] = ()) -> Self:
        """B x S single channels, from data that is [B, S, ...].

        Each gets its part of an `unshared` variable's elements, and all of any other variable.
        """
        count = next(iter(self.matrices.values() or self.extras.values())).shape[1]
        positions = {
            name: x.reshape(len(x) * count, -1, x.shape[2])
            if name in unshared
            else x.repeat_interleave(count, 0)
            for name, x in self.positions.items()
        }
        data = merged(self.matrices) | {"extras": merged(self.extras)}
        return self.replaced(positions=positions, **data)


@dataclass(frozen=True, eq=False)
class PlainArguments(Arguments):
    """For an objective that builds its own channels from the data."""

    positions: Positions
    extras: Mapping[str, Tensor]


class ForwardPass:
    """The `args` at some positions, and what it takes to carry a gradient back to those."""

    def __init__(self, args: Arguments, domains: Mapping[str, Any]) -> None:
        self.args, self.domains = args, domains

    def through_matrices(self, gradient: Any) -> Positions:
        """What a `gradient` in H adds to that in each variable."""
        return {}


@dataclass(frozen=True, eq=False, kw_only=True)
class Chunk:
    """The data of B channels, or of B layouts that each serve S scenarios.

    Attributes:
        extras: named tensors [B, ...], or [B, S, ...] if the chunk `is_pooled`.
        domains: the `Domain` of each variable that moves. With a reach it differs by channel.
    """

    extras: Mapping[str, Tensor]
    domains: Mapping[str, Any] = field(default_factory=dict)
    is_pooled: bool = False

    def __len__(self) -> int:
        return self._some_tensor.shape[0]

    @property
    def _some_tensor(self) -> Tensor:
        return next(iter(self.extras.values()))

    @property
    def device(self) -> torch.device:
        """Where the data is."""
        return self._some_tensor.device

    @property
    def scenarios(self) -> int:
        """The number of scenarios that share one layout."""
        return self._some_tensor.shape[1] if self.is_pooled else 1

    @property
    def leading_shape(self) -> torch.Size:
        """[B], or [B, S] if it is pooled."""
        return self._some_tensor.shape[: 1 + self.is_pooled]

    @property
    def identity(self) -> Tensor:
        """Numbers [B, ...] that tell the channels apart, and so can seed their random numbers."""
        own = [x for name, x in self.extras.items() if not name.startswith(DERIVED)]
        return torch.cat([x.reshape(len(x), -1).to(torch.complex128) for x in own], 1)

    def at(self, positions: Positions) -> ForwardPass:
        """The channels with the variables at `positions`."""
        return ForwardPass(PlainArguments(positions, self.extras), self.domains)

    def as_given(self) -> Self:
        """Without any scaling of the channels for the solvers' sake."""
        return self

    def with_extras(self, added: Mapping[str, Tensor]) -> Self:
        """With these besides."""
        return replace(self, extras={**self.extras, **added})

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Self:
        """With every tensor of the data changed."""
        return replace(self, extras={name: change(x) for name, x in self.extras.items()})

    def select(self, rows: Tensor) -> Self:
        """The channels with these indices."""
        domains = {name: domain.select(rows) for name, domain in self.domains.items()}
        return replace(self.mapped(lambda x: x.index_select(0, rows)), domains=domains)

    def pooled(self, layouts: int, same_angles: bool) -> Self:
        """With each run of channels as the scenarios of one of `layouts`.

        With `same_angles`, the scenarios of a layout differ in their gains alone.
        """
        return replace(self.mapped(lambda x: x.unflatten(0, (layouts, -1))), is_pooled=True)

    def thinned(self, most: int) -> Self:
        """With at most this many scenarios, evenly chosen."""
        if self.scenarios <= most:
            return self
        kept = torch.arange(most, device=self.device) * self.scenarios // most
        return self.mapped(lambda x: x if x.shape[1] == 1 else x[:, kept])

    def first_scenario(self) -> Self:
        """Each layout's, as a single channel."""
        return replace(self.mapped(lambda x: x[:, 0]), is_pooled=False) if self.is_pooled else self


def take(tensors: Mapping[str, Tensor], rows: Tensor) -> dict[str, Tensor]:
    """These channels of every tensor."""
    return {name: tensor.index_select(0, rows) for name, tensor in tensors.items()}


def merged(tensors: Mapping[str, Tensor] | None) -> Any:
    """Each tensor [B, S, ...] as [B x S, ...]."""
    return None if tensors is None else {name: x.flatten(0, 1) for name, x in tensors.items()}


def repeated(layouts: Positions, chunk: Chunk) -> Positions:
    """Values [elements, width], once for each channel."""
    return {name: x.to(chunk.device).repeat(len(chunk), 1, 1) for name, x in layouts.items()}


def joined(positions: Positions) -> Tensor:
    """The numbers of all variables, [B, numbers]."""
    return torch.cat([x.flatten(1) for x in positions.values()], 1)
