"""Which of a model's variables get a substitution.

It is decided for a whole batch, from a survey of one channel. The choice follows from the code, but
for a degenerate channel: one in which two receivers are the same, or no gradient is left.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfold.channels.chunk import Arguments
from unfold.errors import warn
from unfold.model.model import Model
from unfold.reformulation.beam_groups import beam_groups
from unfold.reformulation.calls import Survey, functions_of, varies, with_leaves
from unfold.reformulation.following import Following
from unfold.reformulation.products import Meeting, meetings_in
from unfold.reformulation.substitutions import Followed, Levelled, Stretched, Substitution

_WIDE = 10.0  # a positive Box is stretched if its bounds are further apart than this factor
_NEGLIGIBLE = 1e-7  # relative
_PRODUCTS = ("matmul", "bmm", "einsum", "mul")
_INVERSES = ("solve", "inv", "lstsq")  # in the name of a call


def with_random_balls(model: Model, args: Arguments) -> Arguments:
    """For a survey: with an entry of its own phase in each place of each Ball."""
    generator, positions = torch.Generator().manual_seed(0), dict(args.positions)
    for name in _balls(model):
        draws = torch.rand(positions[name].shape, generator=generator, dtype=torch.float64)
        positions[name] = model.domain_of(name).scattered(2 * draws - 1).to(positions[name])
    return with_leaves(args.replaced(positions=positions), model.moving)


def _balls(model: Model) -> list[str]:
    return [name for name in model.moving if model.domain_of(name).kind == "ball"]


def substitutions_for(model: Model, args: Arguments, surveys: list[Survey]) -> list[Substitution]:
    """From the surveys of the model's functions at `args`. Followed Balls come last."""
    followed = _followed(model, args, surveys)
    others: list[Substitution] = []
    for name in model.moving:
        variable = model.variables[name]
        if variable.domain.kind == "box":
            low, high = variable.domain.bounds(variable.start)
            if (high > _WIDE * low).all() and (high > 0).all():
                others.append(Stretched(name, variable))
        elif name in _balls(model) and name not in followed:
            if not model.is_shared(name):
                _warn_if_behind_channel(model, args, surveys, name)
            if variable.domain.group > 1 and _size_matters(model, args, surveys, name):
                others.append(Levelled(name, variable))
    return [*others, *followed.values()]


def _followed(model: Model, args: Arguments, surveys: list[Survey]) -> dict[str, Followed]:
    """No followed Ball's channel may depend on a followed Ball.

    Of two that conflict, the one that is declared later follows: a precoder usually stands last.
    A Ball that scenarios share follows none, since each has another channel.
    """
    chosen, needed = dict[str, Followed](), set[str]()
    may_be_off = any(each.domain.is_decision for each in model.variables.values())
    for name in reversed([x for x in _balls(model) if not model.is_shared(x)]):
        W = _flattened(args, name)
        meetings: list[Meeting] = []
        sources = set[str]()
        for place, found in enumerate(surveys):
            for meeting in meetings_in(place, found, W):
                if (own := _sources(meeting.rows, args.positions)).isdisjoint([name, *chosen]):
                    meetings.append(meeting)
                    sources |= own
        if name not in needed and (groups := beam_groups(meetings, may_be_off)):
            following = Following(functions_of(model), groups, len(W), False, may_be_off)
            following = replace(following, has_rest=_has_further_uses(model, args, name, following))
            chosen[name] = Followed(name, model.variables[name], following)
            needed |= sources
    return chosen


def _flattened(args: Arguments, name: str) -> Tensor:
    return torch.complex(*args.positions[name].detach()[0].unbind(1))


def _sources(value: Any, leaves: Mapping[str, Tensor]) -> set[str]:
    """The variables on which a tensor of a survey depends."""
    if not varies(value):
        return set()
    slopes = torch.autograd.grad(
        value, list(leaves.values()), torch.ones_like(value), retain_graph=True, allow_unused=True
    )
    return {name for name, slope in zip(leaves, slopes, strict=True) if slope is not None}


def _values(model: Model, args: Arguments) -> Iterator[Tensor]:
    return (function(args, {}) for function in functions_of(model))


def _has_further_uses(model: Model, args: Arguments, name: str, following: Following) -> bool:
    """Whether a beam could gain from a part that none of its rows receives.

    If not, the gradient at a W without such parts has none either.
    """
    if sum(group.beams.numel() for group in following.groups) < following.size:
        return True  # some entries are in no beam
    if all(group.shape[0] >= group.beams.shape[1] for group in following.groups):
        return False  # so many rows receive every part
    if model.domain_of(name).group < max(group.beams.shape[1] for group in following.groups):
        return True  # a beam lies in several balls, whose limits such a part can help to keep
    channels = [A.detach() for A in following.channels(args)]

    def received_part(values: Tensor) -> Tensor:
        V = torch.complex(*values.detach().unbind(2))
        for group, A in zip(following.groups, channels, strict=True):
            V[:, group.beams.T] = torch.linalg.pinv(A.nan_to_num()) @ A @ V[:, group.beams.T]
        return torch.view_as_real(V)

    W = received_part(args.positions[name]).requires_grad_()
    for values in _values(model, args.replaced(positions=args.positions | {name: W})):
        if varies(values):
            weights = torch.linspace(1, 2, values.numel()).to(values).view_as(values)
            (slope,) = torch.autograd.grad(values, W, weights, materialize_grads=True)
            if (slope - received_part(slope)).norm() > _NEGLIGIBLE * slope.norm():
                return True
    return False


@torch.no_grad()
def _size_matters(model: Model, args: Arguments, surveys: list[Survey], name: str) -> bool:
    """It does not where the user's code scales the variable itself, as `blocks.beams` does."""
    halved = args.replaced(positions=args.positions | {name: args.positions[name] / 2})
    pairs = zip(_values(model, halved), surveys, strict=True)
    return not all(torch.allclose(x, found.result, 1e-12, 0, equal_nan=True) for x, found in pairs)


def _warn_if_behind_channel(
    model: Model, args: Arguments, surveys: list[Survey], name: str
) -> None:
    calls = [call for found in surveys for call in found.calls if varies(call.result)]
    is_derived = any(word in call.site.name for call in calls for word in _INVERSES)
    if is_derived or model.domain_of(name).group == 1:
        return
    W = _flattened(args, name)
    if any(any(meetings_in(place, found, W)) for place, found in enumerate(surveys)):
        return  # it is written as we would advise
    arrays = set(model.jumping())
    for call in (x for x in calls if x.site.name in _PRODUCTS and x.result.is_complex()):
        sources = [_sources(each, args.positions) for each in call.args]
        has_beams = any(name in each and not each & arrays for each in sources)
        if has_beams and any(each & arrays and name not in each for each in sources):
            warn(
                f"In {model.name}, {name!r} meets a channel that moves, but cannot follow it, so "
                f"layouts may be poor. Write the product as A @ {name}, with all other factors in "
                f"A, such as (H * phases[:, None]) @ {name}, or use blocks.beams."
            )
            return
