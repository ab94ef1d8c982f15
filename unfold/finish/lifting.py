"""Makes each minimum or maximum a coordinate t, with smooth constraints that tie it to its entries.

To maximise min_k a_k is to maximise t subject to t <= a_k. That holds only where the objective or
constraint gains from a larger minimum, or a smaller maximum. The gradient tells this for each
channel, and elsewhere the extreme stays as it is written.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.channels.chunk import Arguments
from unfold.model.model import Model
from unfold.model.parts import Function
from unfold.reformulation.calls import Call, Site, functions_of, rewritten, survey, with_leaves
from unfold.reformulation.extremes import extreme_in, extremes_of, in_place_of, through_all_entries

# For one channel: in all, and in one call of abs, clamp or the like. A larger such call is mostly
# an antenna's pattern over all paths, which is not worth a coordinate for each.
_MOST_EXTREMES, _MOST_PAIRS = 128, 32


class Lift(NamedTuple):
    """One call whose extremes become coordinates."""

    function: int  # its place in `functions_of` the model
    site: Site
    columns: slice  # of its extremes among those of all lifts
    entries: int  # of each extreme


class Lifts(NamedTuple):
    """Those of a model, at some values of its variables."""

    calls: list[Lift]
    values: Tensor  # of the extremes, [B, T]
    is_lifted: Tensor  # [B, T]


def lifts_at(model: Model, args: Arguments) -> Lifts:
    """A model with a built-in link has none, since its resources already answer to its minima."""
    none = args.ones()[:, None][:, :0]
    find = partial(_candidates, model, args)
    # That there are none is not kept, since a degenerate channel may hide them.
    candidates = [] if model.sides else model.findings.pledged.recall("extremes", find, bool)
    if not candidates:
        return Lifts([], none, none > 0)
    calls, values, masks, used = [], [none], [none > 0], 0
    for (function, site), (value, gains, entries) in _tried(model, args, candidates).items():
        if gains.any():
            calls.append(Lift(function, site, slice(used, used + value.shape[1]), entries))
            used += value.shape[1]
            values.append(value)
            masks.append(gains)
    return Lifts(calls, torch.cat(values, 1), torch.cat(masks, 1))


def _candidates(model: Model, args: Arguments) -> list[tuple[int, Site]]:
    """As many as there is room for. The last calls of a function come first."""
    first = torch.zeros(1, dtype=torch.long, device=args.ones().device)
    one = with_leaves(args.select(first), model.moving)
    batch_sizes = 1, len(model.separated(one, {})[0].ones())
    chosen, room = [], _MOST_EXTREMES
    for function, code in enumerate(functions_of(model)):
        for call, extreme in reversed(extremes_of(survey(code, one))):
            count, most = extreme.value.numel(), room if extreme.is_reduction else _MOST_PAIRS
            if (
                extreme.value.ndim
                and len(extreme.value) in batch_sizes
                and count <= min(most, room)
            ):
                chosen.append((function, call.site))
                room -= count
    return chosen


def _tried(
    model: Model, args: Arguments, candidates: list[tuple[int, Site]]
) -> dict[tuple[int, Site], tuple[Tensor, Tensor, int]]:
    """For each call its extremes [B, count], where a lift is right for them, and their entries."""
    count, probes = len(args.ones()), dict[tuple[int, Site], Any]()

    def probed(function: int, call: Call) -> Any:
        extreme: Any = extreme_in(call)
        probe = torch.zeros_like(extreme.value, requires_grad=True)
        probes[function, call.site] = extreme, probe
        # So an extreme inside any entry of another one gets a gradient too.
        blended = through_all_entries(call)
        return in_place_of(call, (blended[0] if isinstance(blended, tuple) else blended) + probe)

    with torch.inference_mode(False), torch.enable_grad():
        leaves = with_leaves(args, ())
        objective, constraints = evaluated(model, leaves, candidates, probed)
        total = objective.sum() + constraints.sum()
        slopes = torch.autograd.grad(total, [x for _, x in probes.values()], materialize_grads=True)
    return {
        key: (
            each.value.detach().reshape(count, -1),
            (each.sign * slope > 0).reshape(count, -1),
            each.entries.shape[-1],
        )
        for (key, (each, _)), slope in zip(probes.items(), slopes, strict=True)
    }


def evaluated(
    model: Model, args: Arguments, sites: list[tuple[int, Site]], rule: Callable[[int, Call], Any]
) -> tuple[Tensor, Tensor]:
    """The objective [B] and the constraints [B, C], with `rule` at these sites.

    A constraint has the solvers' scale, which is 0 for one that always holds, but no tolerance.
    """

    def with_rule(place: int, function: Function) -> Function:
        return rewritten(function, {x: partial(rule, place) for own, x in sites if own == place})

    resources = model.resources.best(args, None)
    # At the best resources, holding them fixed changes no gradient of the objective.
    held = {name: x.detach() for name, x in resources.items()}
    objective = with_rule(0, model.definition.objective)(args, held)
    blocks = [
        block._replace(values=with_rule(place, block.values)).excess(args, resources)
        for place, block in enumerate(model.definition.constraints, 1)
    ]
    values = torch.cat([objective[:, None][:, :0], *blocks], 1)
    return objective, model.units.constraints_without_tolerance(args, values)


class Lifting:
    """The rule that puts the coordinates `t` [B, T] in the place of the extremes."""

    def __init__(self, lifts: list[Lift], t: Tensor, is_lifted: Tensor) -> None:
        self.columns = {(each.function, each.site): each.columns for each in lifts}
        self.t, self.is_lifted = t, is_lifted
        # Each call fills in its own. They stand in the order of the lifts.
        self.constraints = dict.fromkeys(self.columns, t[:, :0])
        self.extremes = dict(self.constraints)  # as the entries give them

    def __call__(self, function: int, call: Call) -> Any:
        extreme: Any = extreme_in(call)
        key = function, call.site
        columns, shape = self.columns[key], extreme.value.shape
        t, is_lifted = (x[:, columns].reshape(shape) for x in (self.t, self.is_lifted))
        beyond = extreme.sign * (extreme.entries - t[..., None])
        self.constraints[key] = beyond.where(is_lifted[..., None], 0).reshape(len(self.t), -1)
        self.extremes[key] = extreme.value.reshape(len(self.t), -1)
        return in_place_of(call, t.where(is_lifted, extreme.value))
