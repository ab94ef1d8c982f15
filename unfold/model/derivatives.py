"""Derivatives of a function of a link."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.channels.propagation import Link, Placement, Positions
from unfold.errors import InputError

Resources = dict[str, Tensor]  # the paper's X: named tensors, each [B, ...]


class Partials(NamedTuple):
    """Partial derivatives of a function f, per channel."""

    H: Tensor  # df = Re tr(partial^H dH), [B, num_rx, num_tx]
    positions: Positions  # with H held fixed; a side that is left out counts as zero
    value: Tensor | None = None  # f itself, [B], where it comes for free

    def total(self, placement: Placement) -> Positions:
        """The gradient in each variable, through H and directly."""
        through_H = {side: placement.pull_back(self.H, side) for side in placement.responses}
        totals = dict(through_H)
        for name, x in self.positions.items():
            totals[name] = totals[name] + x if name in totals else x
        return totals


def by_autograd(
    owner: str, link: Link, function: Callable[[Link], Tensor], may_be_constant: bool = False
) -> Partials:
    """They stay in the graph if `link` is in one."""
    in_graph = torch.is_grad_enabled() and any(
        x.requires_grad for x in (link.H, *link.positions.values(), *link.extras.values())
    )
    with torch.inference_mode(False), torch.enable_grad():
        H = link.H.clone().requires_grad_()
        positions = {side: p.clone().requires_grad_() for side, p in link.positions.items()}
        value = function(Link(H, positions, link.extras))
        require_one_per_channel(owner, "objective", value, len(H))
        if not value.requires_grad:
            if may_be_constant:
                return Partials(0 * link.H, {s: 0 * x for s, x in link.positions.items()})
            raise InputError(
                f"The objective of {owner} has no gradient. "
                "Compute it from the variables or link.H with torch operations."
            )
        by_H, *by_position = torch.autograd.grad(
            value.sum(), [H, *positions.values()], create_graph=in_graph, materialize_grads=True
        )
    value = value if in_graph else value.detach()
    return Partials(by_H, dict(zip(positions, by_position, strict=True)), value)


def require_one_per_channel(owner: str, name: str, value: Any, count: int) -> None:
    """Catch a user's objective that averages over the batch or stays complex."""
    if not isinstance(value, Tensor) or value.shape != (count,) or value.is_complex():
        found = f"{value.dtype} {list(value.shape)}" if isinstance(value, Tensor) else type(value)
        raise InputError(
            f"The {name} of {owner} gave {found}. Return a real tensor of shape [{count}], "
            "one value per channel."
        )
