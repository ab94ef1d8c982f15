"""Entries that each take one of some options. The projection takes the nearest."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from unfold.channels.model import as_tensor
from unfold.errors import InputError, require_count
from unfold.limits import MAX_OPTIONS
from unfold.sets.decisions import Decisions
from unfold.sets.declaration import Declaration, Form, Per, checked_shape

_DISTANCES_AT_ONCE = 2**22
_ON_CIRCLE = 1e-6  # options that were worked out in float32 still count


@dataclass(frozen=True, eq=False)
class Choice(Declaration):
    """Numbers [*shape] that are each exactly one of the `options`, which are real or complex.

    `Choice(8, [0, 1])` is eight switches. All entries start at the first option.
    """

    shape: Any
    options: Any
    start: Any = None
    per: Per = field(default="subcarrier", kw_only=True)

    def _options(self) -> Tensor:
        given = list(self.options) if isinstance(self.options, range) else self.options
        options = as_tensor("options", given).detach().cpu().resolve_conj()
        if options.ndim != 1 or not len(options):
            raise InputError("options must be a list of at least one number, such as [0, 1].")
        require_count("The number of options", len(options), most=MAX_OPTIONS)
        return options

    def form(self) -> Form:
        is_complex = self._options().is_complex()
        return Form(checked_shape(self.shape), is_complex, 1 + is_complex)

    def domain(self) -> "Options":
        options = self._options()
        options = options.new_tensor(list(dict.fromkeys(options.tolist())))  # each of them once
        return Options(torch.view_as_real(options) if options.is_complex() else options[:, None])

    def usual_start(self) -> Tensor:
        return self.form().filled(self.domain().options[0].tolist())


class Options(Decisions):
    """Each element is a row of `options` [members, width]. A move takes another one."""

    kind = "choice"
    group = 1

    def __init__(self, options: Tensor) -> None:
        self.options, self.members, self.moves = options, len(options), len(options) - 1
        self.gap = float(torch.pdist(options).min()) if self.moves else 1.0

    @property
    def are_phases(self) -> bool:
        """Whether there are several options, and all are complex numbers of modulus 1."""
        is_on_circle = (self.options.norm(dim=1) - 1).abs().max() < _ON_CIRCLE
        return self.options.shape[1] == 2 and self.members > 1 and bool(is_on_circle)

    def _indices(self, copies: Tensor) -> Tensor:
        options, size = self.options.to(copies), max(1, _DISTANCES_AT_ONCE // self.members)
        return torch.cat([(x - options).square().sum(2).argmin(1) for x in copies.split(size)])

    def _nearest(self, copies: Tensor) -> Tensor:
        return self.options.to(copies)[self._indices(copies), None]

    def _moved(self, copies: Tensor, numbers: Tensor) -> Tensor:
        return self.options.to(copies)[(self._indices(copies) + 1 + numbers) % self.members, None]

    def listed(self) -> Tensor:
        return self.options[:, None]

    def codes(self, values: Tensor) -> Tensor:
        return torch.searchsorted(self.options.to(values).unique(), values.contiguous()).to(values)

    def fullest(self, values: Tensor) -> Tensor:
        return self.options[self.options.norm(dim=1).argmax()].to(values).expand_as(values).clone()

    def scattered(self, draws: Tensor) -> Tensor:
        indices = ((draws[..., 0] + 1) / 2 * self.members).long().clamp_max(self.moves)
        return self.options.to(draws)[indices]
