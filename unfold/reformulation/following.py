"""Beams that follow their channel: V = A^H (A A^H + ridge I)^-1 X, so that A V is about X.

A raw precoder fits one layout only, and every move of an antenna looks like a loss. X says what
each row of the channel is to receive, and stays right as the antennas move.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfold.blocks.metrics import power_of
from unfold.channels.chunk import Arguments
from unfold.model.parts import Function
from unfold.reformulation.beam_groups import BeamGroup
from unfold.reformulation.calls import Call, rewritten
from unfold.reformulation.products import Use

_SMALLEST_POWER = 1e-36  # of a row; float32 still holds it
_OFF = 2 * _SMALLEST_POWER**0.5  # a row with no more strength than this is 0


class _AllRowsSeenError(Exception):
    """Ends a run of the user's code early."""


@dataclass(frozen=True, eq=False)
class Following:
    """For a Ball of `size` entries. Its variable is flat: each group's X, and then any rest.

    The rest is needed where W has further uses, which the rows do not show. It adds to V whatever
    no row receives.
    """

    functions: Sequence[Function]  # those of the model
    groups: list[BeamGroup]
    size: int
    has_rest: bool
    may_be_off: bool  # a decision may switch rows off, and on again later

    @property
    def _sizes(self) -> list[int]:
        return [*(x.shape[0] * x.shape[1] for x in self.groups), self.size * self.has_rest]

    def start(self) -> Tensor:
        """The variable's first value."""
        parts = [group.first_signals.flatten() for group in self.groups]
        return torch.cat([*parts, torch.zeros(self._sizes[-1])])

    def channels(self, args: Arguments) -> list[Tensor]:
        """Each group's A [B, rows, N]. Any value of W will do in `args`."""
        seen: dict[Use, Tensor] = {}
        uses = {use for group in self.groups for use, _ in group.rows}

        def note(use: Use, own: list[Use], call: Call) -> Any:
            seen[use] = use.rows(call).expand(len(args.ones()), -1, -1)
            if all(each in seen for each in own):
                raise _AllRowsSeenError
            return call.result

        for place in sorted({use.function for use in uses}):
            own = [use for use in uses if use.function == place]
            with suppress(_AllRowsSeenError):
                rules = {use.site: partial(note, use, own) for use in own}
                rewritten(self.functions[place], rules)(args, {})
        return [torch.cat([seen[use][:, k] for use, k in x.rows], 1) for x in self.groups]

    def strengths(self, channels: list[Tensor]) -> Tensor:
        """The length of each row, [B, rows of all groups]."""
        return torch.cat([(power_of(A).sum(2) + _SMALLEST_POWER).sqrt() for A in channels], 1)

    def usual_strengths(self, channels: list[Tensor]) -> Tensor:
        """What X counts in: for each row its strength, so that equal entries take equal powers.

        Users with a floor need equal signals instead. Their rows get their geometric mean.
        """
        parts = []
        for group, A in zip(self.groups, channels, strict=True):
            own, has_floor = self.strengths([A]), group.has_floor.to(A.device)
            if self.may_be_off:  # such a row will be about as strong as the others
                typical = own.log().where(own > _OFF, torch.nan).nanmean(1, keepdim=True).exp()
                own = own.where(own > _OFF, typical.nan_to_num(1))
            mean = (own.log() * has_floor).sum(1, keepdim=True) / has_floor.sum().clamp_min(1)
            parts.append(mean.exp().where(has_floor, own))
        return torch.cat(parts, 1)

    def _scaled(self, channels: list[Tensor], usual: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each A with rows of length 1, and the rows' `usual` strengths over their present ones."""
        counts, present = [group.shape[0] for group in self.groups], self.strengths(channels)
        if self.may_be_off:
            present = present.where(present > _OFF, usual)
        parts = zip(
            channels, *(x[:, :, None].split(counts, 1) for x in (present, usual)), strict=True
        )
        return [(A * (1 / now), before / now) for A, now, before in parts]

    def beams(
        self, channels: list[Tensor], usual: Tensor, variable: Tensor, ridge: Tensor
    ) -> Tensor:
        """V [B, size], from the `variable` [B, entries] and the `ridge` [B]."""
        *wanted, rest = variable.split(self._sizes, 1)
        V = rest.clone() if self.has_rest else variable.new_zeros(len(variable), self.size)
        for group, (A, factors), flat in zip(
            self.groups, self._scaled(channels, usual), wanted, strict=True
        ):
            X, places = flat.unflatten(1, group.shape) * factors, group.beams.T
            if self.has_rest:
                V[:, places] = rest[:, places] + _inverted(A, X - A @ rest[:, places], ridge)
            else:
                V[:, places] = _inverted(A, X, ridge)
        return V

    def variable(self, channels: list[Tensor], usual: Tensor, V: Tensor) -> Tensor:
        """The inverse of `beams`, for a ridge near 0."""
        pairs = zip(self.groups, self._scaled(channels, usual), strict=True)
        wanted = [(A @ V[:, group.beams.T] / factors).flatten(1) for group, (A, factors) in pairs]
        return torch.cat([*wanted, V[:, : self._sizes[-1]]], 1)


def _inverted(A: Tensor, X: Tensor, ridge: Tensor) -> Tensor:
    """A^H (A A^H + ridge I)^-1 X, which is (A^H A + ridge I)^-1 A^H X, by the smaller matrix."""
    size = min(A.shape[1:])
    diagonal = ridge[:, None, None] * torch.eye(size, dtype=ridge.dtype, device=ridge.device)
    if A.shape[1] <= A.shape[2]:
        return A.mH @ torch.linalg.solve_ex(A @ A.mH + diagonal, X).result
    return torch.linalg.solve_ex(A.mH @ A + diagonal, A.mH @ X).result
