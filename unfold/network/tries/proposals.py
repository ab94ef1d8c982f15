"""The tries of some decisions. Their number does not grow with the size of the sets.

Each function gives values [rows, tries, elements, width] in the set, for `values` [rows, elements,
width] and uniform random numbers `draws`, which have the tries as their second axis.
"""

import math

import torch
from torch import Tensor

from unfold.constants import TINY
from unfold.network.tries.bench import picked
from unfold.sets.decisions import Decisions

GRADIENT_DRAWS = 3
_GOLDEN_SECTION = 0.6180339887498949
_REACHES = (0.5, 40.0)  # of a gradient step's longest move, in gaps between the options


def _repeated(values: Tensor, count: int) -> Tensor:
    return values.repeat_interleave(count, 0)


def single_moves(domain: Decisions, values: Tensor, first: Tensor, count: int) -> Tensor:
    """The moves from number `first` [rows] on, in an order that visits each of them once."""
    total = domain.moves_in(values.shape[1])
    stride = next(
        x for x in range(round(_GOLDEN_SECTION * total), total + 1) if math.gcd(x, total) == 1
    )
    numbers = (first[:, None] + torch.arange(count, device=first.device)) * stride % total
    return domain.moved(_repeated(values, count), numbers.flatten()).unflatten(0, (-1, count))


def random_moves(domain: Decisions, values: Tensor, draws: Tensor, lengths: Tensor) -> Tensor:
    """Each try makes its one of `lengths` [rows, tries] moves in a row. Each move takes a draw."""
    tries, total = _repeated(values, draws.shape[1]), domain.moves_in(values.shape[1])
    for done, draw in enumerate(draws.flatten(0, 1).T):
        moved = domain.moved(tries, (draw * total).long())
        tries = moved.where(done < lengths.reshape(-1, 1, 1), tries)
    return tries.unflatten(0, draws.shape[:2])


def swapped(domain: Decisions, values: Tensor, draws: Tensor) -> Tensor:
    """Two entries, or two rows of a Subset, trade their values. `draws` are [rows, tries, 2].

    That keeps every count, as a floor or a worst user may need, where a single move would not.
    """
    copies = domain.copies(_repeated(values, draws.shape[1]))
    tries, count = torch.arange(len(copies), device=values.device), copies.shape[1]
    for_first, for_second = draws.flatten(0, 1).T
    first = (for_first * count).long()
    differing = (copies != copies[tries, first, None]).flatten(2).any(2).cumsum(1)
    second = (differing <= for_second[:, None] * differing[:, -1:]).sum(1).clamp_max(count - 1)
    copies[tries, first], copies[tries, second] = copies[tries, second], copies[tries, first]
    return copies.flatten(1, 2).unflatten(0, draws.shape[:2])


def scattered(domain: Decisions, draws: Tensor) -> Tensor:
    """Anywhere in the set. `draws` have the shape of the result."""
    return domain.scattered(2 * draws.flatten(0, 1) - 1).view(draws.shape)


def along_gradient(domain: Decisions, values: Tensor, gradient: Tensor, draws: Tensor) -> Tensor:
    """The projection of a gradient step, of which only the most promising changes are kept.

    `draws` [rows, tries, GRADIENT_DRAWS] set the step's length and the number of changes, each
    log-uniformly. So one try can change many entries, and the user's code sees options alone. In
    every second try a complex gradient is first turned, which finds another common phase.
    """
    count, gradient = draws.shape[1], gradient.nan_to_num(0, 0, 0)
    gradient = gradient / (gradient.abs().amax((1, 2), keepdim=True) + TINY)
    reach, share, turn = draws.flatten(0, 1).T
    reach = domain.gap * _REACHES[0] * (_REACHES[1] / _REACHES[0]) ** reach
    old, slopes = _repeated(values, count), _repeated(gradient, count)
    if values.shape[2] == 2:
        is_turned = (torch.arange(count, device=values.device) % 2).repeat(len(values)) > 0
        factors = torch.exp(1j * torch.pi * (turn - 0.5) * is_turned)
        slopes = torch.view_as_real(torch.view_as_complex(slopes) * factors[:, None])
        share = share.masked_fill(is_turned, 1)
    new = domain.confine(old - reach[:, None, None] * slopes)
    old, new, slopes = map(domain.copies, (old, new, slopes))
    has_changed = (new != old).flatten(2).any(2)
    promises = (slopes * (old - new)).sum((2, 3)).where(has_changed, -torch.inf)
    places = promises.argsort(dim=1, descending=True, stable=True).argsort(1)
    is_kept = places + 1 <= (has_changed.sum(1) + 1)[:, None] ** share[:, None]
    return new.where(is_kept[:, :, None, None], old).flatten(1, 2).unflatten(0, (-1, count))


def combined(domain: Decisions, values: Tensor, tries: Tensor, counts: Tensor) -> Tensor:
    """The changes of the first few `tries` together, as many as each of `counts` [rows, C] says.

    Where two tries change one copy of the set, their changes are added and projected.
    """
    changes = torch.nn.functional.pad(tries - values[:, None], (0, 0, 0, 0, 1, 0)).cumsum(1)
    targets = values[:, None] + picked(changes, counts)
    return domain.confine(targets.flatten(0, 1)).view(targets.shape)
