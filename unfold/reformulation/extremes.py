"""Minima and maxima inside a user's function.

At the optimum of a worst user, several users tie, and the minimum has a kink just there. Gradient
steps then serve one user after the other, and Newton's method fails. So the network follows a
softened gradient, and the finishing layer makes each *extreme* a variable of its own.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.constants import TINY
from unfold.reformulation.calls import Call, Rule, Site, Survey, varies

_MINIMUM, _MAXIMUM = -1, 1
_REDUCTIONS = {"amin": _MINIMUM, "min": _MINIMUM, "amax": _MAXIMUM, "max": _MAXIMUM}
_OF_TWO = {"minimum": _MINIMUM, "fmin": _MINIMUM, "clamp_max": _MINIMUM}
_OF_TWO |= {"maximum": _MAXIMUM, "fmax": _MAXIMUM, "clamp_min": _MAXIMUM}
_NAMES = {*_REDUCTIONS, *_OF_TWO, "clamp", "clip", "relu", "abs", "absolute"}
# An entry still pulls if it is behind the extreme by this share of the extreme's size, but by no
# more than this share of the entries' mean distance from it.
_WIDTH_BY_SIZE, _WIDTH_BY_DISTANCE = 0.15, 1.5
_LEAK = 0.1  # of the gradient of the entry that is not chosen
_TAME = {*_REDUCTIONS, "neg", "sum", "mean", "add", "sub", "rsub", "mul", "div", "getitem", "stack"}
_TAME |= {"get", "len", "is_complex", "double"}  # these only ask for a shape or a type


class Extreme(NamedTuple):
    """`value` [B, ...] is the largest of `entries` [B, ..., K], or for a `sign` of -1 the least."""

    value: Tensor
    entries: Tensor
    sign: int
    is_reduction: bool  # of an axis; the others choose between two tensors, as abs and clamp do


def extreme_in(call: Call) -> Extreme | None:
    """None if the call takes no minimum or maximum."""
    if (name := call.site.name) not in _NAMES:
        return None
    given, other = call.argument(0, "input"), call.argument(1, "other")
    value = call.result[0] if isinstance(call.result, tuple) and call.result else call.result
    if not isinstance(given, Tensor) or not given.is_floating_point() or not given.numel():
        return None
    if name in _REDUCTIONS and not isinstance(other, Tensor):
        return _reduction(given, call.axes(), value, _REDUCTIONS[name])
    if name in ("clamp", "clip"):
        low, high = call.argument(1, "min"), call.argument(2, "max")
        if low is not None and high is not None:
            return None
        sign, other = (_MINIMUM, high) if low is None else (_MAXIMUM, low)
    elif name in _OF_TWO or name in _REDUCTIONS:
        sign, other = (_OF_TWO | _REDUCTIONS)[name], call.argument(1, "other", "min", "max")
    else:
        sign, other = _MAXIMUM, 0 if name == "relu" else -given
    pair = torch.broadcast_tensors(given, other + torch.zeros_like(value))
    return Extreme(value, torch.stack(pair, -1), sign, is_reduction=False)


def _reduction(given: Tensor, axes: tuple[int, ...], value: Tensor, sign: int) -> Extreme | None:
    if not axes:
        return None
    entries = given.movedim(axes, tuple(range(-len(axes), 0))).reshape(*value.shape, -1)
    return Extreme(value, entries, sign, is_reduction=True) if entries.shape[-1] > 1 else None


def extremes_of(found: Survey) -> list[tuple[Call, Extreme]]:
    """Those that depend on a variable, in the order of their calls."""
    pairs = ((call, extreme_in(call)) for call in found.calls)
    return [(call, each) for call, each in pairs if each is not None and varies(each.value)]


def in_place_of(call: Call, value: Tensor) -> Any:
    """The call's result with another value. `min` and `max` also return the indices."""
    result = call.result
    return type(result)((value, result[1])) if isinstance(result, tuple) else value


def softened(call: Call) -> Any:
    """The rule for the network: the same value, but a gradient that entries near it share."""
    extreme: Any = extreme_in(call)
    value, entries = extreme.value.detach()[..., None], extreme.entries
    behind = (entries.detach() - value).abs()
    width = torch.minimum(
        _WIDTH_BY_SIZE * value.abs(), _WIDTH_BY_DISTANCE * behind.mean(-1, keepdim=True)
    )
    weights = (-behind / (width + TINY)).exp()
    blend = (weights * entries).sum(-1) / weights.sum(-1)
    return in_place_of(call, value[..., 0] + (blend - blend.detach()))


def through_all_entries(call: Call) -> Any:
    """The rule for looking into code: the same value, but every entry gets some of its gradient."""
    if (extreme := extreme_in(call)) is None:
        return call.result
    # Of two, the chosen one leads, since the mean of x and -x would be 0.
    blend = extreme.entries.mean(-1) if extreme.is_reduction else _with_leak(extreme)
    return in_place_of(call, extreme.value.detach() + (blend - blend.detach()))


def leaking(call: Call) -> Any:
    """The rule for a hinge: the same value, but a little gradient where it is flat."""
    extreme: Any = extreme_in(call)
    blend = _with_leak(extreme)
    return in_place_of(call, extreme.value.detach() + (blend - blend.detach()))


def _with_leak(extreme: Extreme) -> Tensor:
    return (1 - _LEAK) * extreme.value + _LEAK * extreme.entries.sum(-1)


def rules_for_network(found: Survey) -> dict[Site, Rule]:
    """For a survey that ran `through_all_entries`."""
    rules: dict[Site, Rule] = {}
    for call, extreme in extremes_of(found):
        if extreme.is_reduction:
            rules[call.site] = softened
        elif _is_trap(call, extreme, found):
            rules[call.site] = leaking
    return rules


def _is_trap(call: Call, extreme: Extreme, found: Survey) -> bool:
    """Whether it is a hinge whose flat side is the bad one, as in a secrecy rate max(0, r - e)."""
    takers = {x.site.name for x in found.calls if any(y is extreme.value for y in x.inputs())}
    is_hinge = sum(map(varies, call.inputs())) == 1 and not call.site.name.startswith("abs")
    # Behind a root or a logarithm, a leak would make the gradient infinite.
    if not is_hinge or not takers <= _TAME:
        return False
    return bool((extreme.sign * found.slope_in(extreme.value) < 0).all())
