"""Derivatives of a model's functions: in a built-in H, and in the variables themselves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.channels.chunk import Arguments, ForwardPass, Positions
from unfold.errors import InputError

Resources = dict[str, Tensor]  # the paper's X: named tensors, each [B, ...]


class Partials(NamedTuple):
    """Partial derivatives of a function f, per channel."""

    H: Any  # df = Re tr(partial^H dH), [B, num_rx, num_tx]; None if no H is built in
    positions: Positions  # with H held fixed; a variable that is left out counts as zero
    value: Tensor | None = None  # f itself, [B], where it comes for free

    def total(self, forward: ForwardPass) -> Positions:
        """The gradient in each variable, through H and directly."""
        totals = forward.through_matrices(self.H)
        for name, x in self.positions.items():
            totals[name] = totals[name] + x if name in totals else x
        return totals

    def tensors(self) -> list[Tensor]:
        """All derivatives: the one in H, if there is one, comes first."""
        return [x for x in (self.H, *self.positions.values()) if x is not None]


def by_autograd(
    owner: str, args: Arguments, function: Callable[[Any], Tensor], may_be_constant: bool = False
) -> Partials:
    """The derivatives of `function`. They stay in autograd's graph if `args` are in one."""
    in_graph = torch.is_grad_enabled() and any(x.requires_grad for x in args.tensors())
    with torch.inference_mode(False), torch.enable_grad():
        matrices, positions = (
            {name: x.clone().requires_grad_() for name, x in each.items()}
            for each in (args.matrices, args.positions)
        )
        value = function(args.replaced(positions=positions, **matrices))
        require_one_per_channel(owner, "objective", value, len(args.ones()))
        leaves = [*positions.values(), *matrices.values()]
        if value.requires_grad:
            slopes = torch.autograd.grad(
                value.sum(), leaves, create_graph=in_graph, materialize_grads=True
            )
        elif may_be_constant:
            slopes = tuple(map(torch.zeros_like, leaves))
        else:
            raise InputError(
                f"The objective of {owner} has no gradient. "
                "Compute it from the variables or link.H with torch operations."
            )
    by_variable = dict(zip(positions, slopes, strict=False))
    by_H = slopes[-1] if matrices else None
    return Partials(by_H, by_variable, value if in_graph else value.detach())


def require_one_per_channel(owner: str, name: str, value: Any, count: int) -> None:
    """Catch a user's objective that averages over the batch or stays complex."""
    if not isinstance(value, Tensor) or value.shape != (count,) or value.is_complex():
        found = f"{value.dtype} {list(value.shape)}" if isinstance(value, Tensor) else type(value)
        raise InputError(
            f"The {name} of {owner} gave {found}. Return a real tensor of shape [{count}], "
            f"one value per channel, for this trial batch of {count}."
        )
