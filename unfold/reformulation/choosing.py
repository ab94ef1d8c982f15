"""Which of a model's variables get a substitution, and which of its calls a rule.

It is decided for a whole batch, from a survey of one channel. The choice follows from the code, but
for a degenerate channel: one in which two receivers are the same, or no gradient is left.
"""

from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.channels.chunk import Arguments, Positions
from unfold.model.findings import snapshot
from unfold.model.model import Model
from unfold.reformulation.beam_groups import beam_groups
from unfold.reformulation.calls import Rule, Site, Survey, functions_of, survey, varies, with_leaves
from unfold.reformulation.extremes import rules_for_network, through_all_entries
from unfold.reformulation.following import Following
from unfold.reformulation.offsets import without_offsets
from unfold.reformulation.products import Meeting, meetings_in
from unfold.reformulation.substitutions import Followed, Levelled, Stretched, Substitution

_WIDE = 10.0  # a positive Box is stretched if its bounds are further apart than this factor
_NEGLIGIBLE = 1e-7  # relative
_PRODUCTS = ("matmul", "bmm", "einsum", "mul")
_INVERSES = ("solve", "inv", "lstsq")  # in the name of a call


class Choices(NamedTuple):
    """How a view differs from its model."""

    substitutions: list[Substitution]  # followed Balls come last
    placeholders: Positions  # [1, elements, width], for a variable that is not worked out yet
    rules: list[dict[Site, Rule]]  # for each of `functions_of` the model
    behind: list[str]  # Balls that meet a moving channel, but cannot follow it
    is_typical: bool = False  # known to hold for other channels too; asked only under a pledge

    def key(self) -> Hashable:
        """Equal for equal views of the same code."""
        substitutions = [
            replace(x, following=replace(x.following, functions=()))
            if isinstance(x, Followed)
            else x
            for x in self.substitutions
        ]
        return snapshot([substitutions, self.placeholders, self.rules])


def _with_random_balls(model: Model, args: Arguments) -> Arguments:
    """For a survey: with an entry of its own phase in each place of each Ball."""
    generator, positions = torch.Generator().manual_seed(0), dict(args.positions)
    for name in _balls(model):
        draws = torch.rand(positions[name].shape, generator=generator, dtype=torch.float64)
        positions[name] = model.domain_of(name).scattered(2 * draws - 1).to(positions[name])
    return with_leaves(args.replaced(positions=positions), model.moving)


def _balls(model: Model) -> list[str]:
    return [name for name in model.moving if model.domain_of(name).kind == "ball"]


def choices_for(model: Model, args: Arguments) -> Choices:
    """From a survey of the model's functions on the one channel of `args`."""
    args = _with_random_balls(model, args)
    surveys = [survey(x, args, through_all_entries) for x in functions_of(model)]
    meetings = {
        name: [x for k, y in enumerate(surveys) for x in meetings_in(k, y, _flattened(args, name))]
        for name in _balls(model)
        if not model.is_shared(name)  # each scenario has another channel, so it follows none
    }
    followed = _followed(model, args, meetings)
    substitutions = [*_rescaled(model, args, surveys, followed), *followed.values()]
    rules = [rules_for_network(found) for found in surveys]
    rules[0] |= without_offsets(surveys[0])
    behind = [
        name
        for name, own in meetings.items()
        if not own
        and model.findings.recall(
            ("behind", name), partial(_is_behind_channel, model, args, surveys, name)
        )
    ]
    placeholders = {x.name: args.positions[x.name].detach() for x in substitutions}
    is_typical = model.findings.is_pledged and _is_typical(model, args, surveys, meetings)
    return Choices(substitutions, placeholders, rules, behind, is_typical)


def _is_typical(
    model: Model, args: Arguments, surveys: list[Survey], meetings: dict[str, list[Meeting]]
) -> bool:
    """Whether the channel is not degenerate."""
    for meeting in chain(*meetings.values()):
        rows = torch.view_as_real(meeting.rows.detach().resolve_conj()).flatten(1)
        if not rows.any(1).all() or len(rows.unique(dim=0)) < len(rows):
            return False
    for name in (x for x in model.moving if not model.domain_of(x).discrete):
        sizes = sum(found.slope_in(args.positions[name]).abs().sum() for found in surveys)
        if not 0 < sizes < torch.inf:
            return False
    return all(found.result.isfinite().all() for found in surveys)


def _rescaled(
    model: Model, args: Arguments, surveys: list[Survey], followed: Collection[str]
) -> Iterator[Substitution]:
    """For the variables that move in dB, and follow no channel."""
    for name in model.moving:
        variable = model.variables[name]
        has_level = name in _balls(model) and name not in followed and variable.domain.group > 1
        if variable.domain.kind == "box":
            low, high = variable.domain.bounds(variable.start)
            if (high > _WIDE * low).all() and (high > 0).all():
                yield Stretched(name, variable)
        elif has_level and _size_matters(model, args, surveys, name):
            yield Levelled(name, variable)


def _followed(
    model: Model, args: Arguments, found: dict[str, list[Meeting]]
) -> dict[str, Followed]:
    """No followed Ball's channel may depend on a followed Ball.

    Of two that conflict, the one that is declared later follows: a precoder usually stands last.
    """
    chosen, needed = dict[str, Followed](), set[str]()
    may_be_off = any(each.domain.is_decision for each in model.variables.values())
    for name in reversed(found):
        meetings: list[Meeting] = []
        sources = set[str]()
        for meeting in found[name]:
            if (own := _sources(meeting.rows, args.positions)).isdisjoint([name, *chosen]):
                meetings.append(meeting)
                sources |= own
        if name not in needed and (groups := beam_groups(meetings, may_be_off)):
            size = model.count(name)
            following = Following(functions_of(model), groups, size, False, may_be_off)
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


def _is_behind_channel(model: Model, args: Arguments, surveys: list[Survey], name: str) -> bool:
    """Whether a Ball meets a channel that moves, though in no product that it could follow."""
    calls = [call for found in surveys for call in found.calls if varies(call.result)]
    is_derived = any(word in call.site.name for call in calls for word in _INVERSES)
    if is_derived or model.domain_of(name).group == 1:
        return False
    arrays = set(model.jumping())
    for call in (x for x in calls if x.site.name in _PRODUCTS and x.result.is_complex()):
        sources = [_sources(each, args.positions) for each in call.args]
        has_beams = any(name in each and not each & arrays for each in sources)
        if has_beams and any(each & arrays and name not in each for each in sources):
            return True
    return False
