"""Finds where a user's code multiplies a `Ball` W by a channel A, as in A @ W.

The code is surveyed with random numbers in W. An operand whose phases are those of W's entries is
then W itself, however it was sliced, reshaped, conjugated or scaled. The entries along the summed
axis are one *beam*, and the other operand holds the *rows* that the beam is sent through.
"""

import bisect
import cmath
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.reformulation.calls import Call, Site, Survey, varies

HELPS, HARMS = -1, 1  # functions are minimised, or kept below 0
_SAME = 1e-9
_MOST_EXAMINED = 128  # rows of one product
_SPARE_LETTERS = "ΑΒΓΔΕΖΗΘ"  # for the axes of an ellipsis


def operands(call: Call, axis: int | None) -> tuple[Tensor, Tensor] | None:
    """Two tensors with as many axes, such that the call sums their product over the last.

    An elementwise product counts if a later call sums it over this `axis`.
    """
    name, given = call.site.name, _factors(call)
    if len(given) < 2 or not all(isinstance(x, Tensor) and x.is_complex() for x in given[:2]):
        return None
    first, second = given[:2]
    if name in ("matmul", "bmm") and min(first.ndim, second.ndim) > 1:
        return _alike(first[..., :, None, :], second.mT[..., None, :, :], -1)
    if name == "einsum" and len(given) == 2:
        return _of_einsum(call.args[0], first, second)
    if name == "linalg_vecdot":
        return _alike(first.conj(), second, call.kwargs.get("dim", -1))
    return _alike(first, second, axis) if name == "mul" and axis is not None else None


def _factors(call: Call) -> list[Any]:
    """The call's arguments, without the equation of an einsum."""
    if call.site.name != "einsum":
        return list(call.args)
    return list(call.args[1] if isinstance(call.args[1], list | tuple) else call.args[1:])


def _with_factor(call: Call, side: int, factor: Tensor) -> Call:
    factors = _factors(call)
    factors[side] = factor
    return call._replace(args=(*call.args[: call.site.name == "einsum"], *factors))


def _alike(first: Tensor, second: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    axes = max(first.ndim, second.ndim)
    first, second = (x[(None,) * (axes - x.ndim)].movedim(axis, -1) for x in (first, second))
    return first, second


def _of_einsum(equation: str, *tensors: Tensor) -> tuple[Tensor, Tensor] | None:
    inputs, _, output = equation.replace(" ", "").partition("->")
    labels = [
        each.replace("...", _SPARE_LETTERS[: x.ndim - len(each.replace("...", ""))][::-1])
        for each, x in zip(inputs.split(","), tensors, strict=True)
    ]
    summed = [x for x in labels[0] if x in labels[1] and x not in output + _SPARE_LETTERS]
    if len(summed) != 1 or any(len(set(each)) < len(each) for each in labels):
        return None
    order = [*dict.fromkeys(x for x in "".join(labels) if x not in summed), *summed]
    first, second = (
        x.permute([own.index(k) for k in order if k in own])[
            tuple(slice(None) if k in own else None for k in order)
        ]
        for own, x in zip(labels, tensors, strict=True)
    )
    return first, second


class Use(NamedTuple):
    """One call that multiplies W by a channel."""

    function: int  # its place in `functions_of` the model
    site: Site
    axis: int | None  # as `operands` takes it
    side: int  # which of the two operands is the channel
    is_conjugated: bool  # W is, as in w^H h

    def rows(self, call: Call) -> Tensor:
        """[B or 1, rows, N], in any run of that call."""
        channel = operands(call, self.axis)[self.side]  # type: ignore[index]
        rows = channel.reshape(len(channel), -1, channel.shape[-1])
        return rows.conj() if self.is_conjugated else rows


class Meeting(NamedTuple):
    """What a survey shows of one use."""

    use: Use
    rows: Tensor  # [rows, N], which autograd can trace back to the variables
    beams: Tensor  # [beams, N]: the places of their entries in the flattened W
    pairs: Tensor  # [pairs, 2]: the numbers of a row and of a beam that are multiplied
    effects: list[int]  # for each pair: that signal HELPS the function, HARMS it, or does nothing


def meetings_in(function: int, found: Survey, W: Tensor) -> Iterator[Meeting]:
    """For the survey of one channel, in which the Ball had the flattened value `W`."""
    axes = {
        id(call.args[0]): call.axes()[0]
        for call in found.calls
        if call.site.name in ("sum", "mean") and len(call.axes()) == 1
    }
    entries = _Entries(W)
    for call in found.calls:
        axis = axes.get(id(call.result))
        pair = operands(call, axis) if varies(call.result) else None
        if pair is None or len(pair[0]) != 1 or len(pair[1]) != 1:
            continue
        if not pair[0].shape[-1] == pair[1].shape[-1] > 1:
            continue
        for side, is_conjugated in ((0, False), (1, False), (0, True), (1, True)):
            channel, own = pair[side], pair[1 - side].detach()
            beams = entries.beams_in(own.conj() if is_conjugated else own)
            if beams is not None:
                use = Use(function, call.site, axis, side, is_conjugated)
                numbers = (
                    torch.arange(x[..., 0].numel()).view(x.shape[:-1]) for x in (channel, own)
                )
                pairs = torch.stack(torch.broadcast_tensors(*numbers), -1).reshape(-1, 2)
                yield Meeting(
                    use,
                    use.rows(call)[0],
                    beams,
                    pairs,
                    _effects(use, call, found, W[beams], pairs),
                )


def _effects(use: Use, call: Call, found: Survey, beams: Tensor, pairs: Tensor) -> list[int]:
    """For each pair, the sign of the function's change if the row got more of the beam.

    `beams` [beams, N] are W's values. A row's gradient is a sum over the beams that it meets, and
    each term's factor is the gradient in that pair's signal.
    """
    signs = torch.zeros(len(pairs), dtype=torch.long)
    channel = _factors(call)[use.side].detach().requires_grad_()
    again, by_result = _with_factor(call, use.side, channel), found.slope_in(call.result)
    (slope,) = torch.autograd.grad(call.function(*again.args, **call.kwargs), channel, by_result)
    rows, slopes = (use.rows(_with_factor(call, use.side, x))[0] for x in (channel.detach(), slope))
    for k in range(len(rows)) if len(rows) <= _MOST_EXAMINED else ():
        places = (pairs[:, 0] == k).nonzero()[:, 0]
        met = beams[pairs[places, 1]]
        if len(met) <= met.shape[1]:  # more beams than antennas cannot be told apart
            factors = slopes[k].nan_to_num() @ torch.linalg.pinv(met.conj())
            changes = (factors.conj() * (met @ rows[k])).real.nan_to_num().cpu()
            signs[places] = (changes.sign() * (changes.abs() > _SAME * changes.abs().max())).long()
    return signs.tolist()


class _Entries:
    """Those of a flattened W, which are known by their phases."""

    def __init__(self, W: Tensor) -> None:
        self.W, (self.phases, self.order) = W, W.angle().sort()
        self.listed = self.phases.tolist()

    def beams_in(self, operand: Tensor) -> Tensor | None:
        """Places in W, [beams, N], if each beam of `operand` is a positive multiple of those."""
        if not operand.numel() or not self._has_phase_of(operand[(0,) * operand.ndim].item()):
            return None
        operand = operand.reshape(-1, operand.shape[-1])
        ranks = torch.searchsorted(self.phases, operand.angle() - _SAME)
        places = self.order[ranks.clamp_max(len(self.W) - 1)]
        factors = operand / self.W[places]
        is_multiple = (factors - factors[:, :1].abs()).abs() < _SAME * factors[:, :1].abs()
        return places.cpu() if is_multiple.all() else None

    def _has_phase_of(self, number: complex) -> bool:
        """A quick and generous test, which nearly all other operands fail."""
        ends = (cmath.phase(number) + side * 10 * _SAME for side in (-1, 1))
        first, end = (bisect.bisect(self.listed, x) for x in ends)
        return first < end
