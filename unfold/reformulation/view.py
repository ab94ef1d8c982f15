"""A system as the network sees it, and the way back to the user's variables.

In the view, beams follow their channel, norms and powers move in dB, minima have a soft gradient,
the objective has no constant, and an equality is a narrow band. It is an ordinary `Model`, which
either backend runs.
"""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.channels.chunk import Arguments, Chunk, PlainArguments, Positions, take
from unfold.errors import warn
from unfold.model.model import Model
from unfold.model.parts import Definition, Function
from unfold.model.pooled import pooled_like
from unfold.model.samples import irregular_like, sample_arguments
from unfold.model.scoring import Score, score, start_positions
from unfold.model.slopes import without_slopes
from unfold.reformulation.calls import Rule, Site, functions_of, rewritten
from unfold.reformulation.choosing import Choices, choices_for
from unfold.reformulation.sizing import sized
from unfold.reformulation.substitutions import Substitution
from unfold.reformulation.units import ViewUnits

_SURVEYED = 3  # channels that are tried, should the first be singular
_JITTER = 1e-3  # in a set's units


class View:
    """This base shows a model as it is. `model` and `chunk` are what the network works on."""

    def __init__(self, model: Model, chunk: Chunk) -> None:
        self.model, self.chunk = self.users_model, self.users_chunk = model, chunk
        self.start: Positions | None = None  # for each channel, if it is not the model's

    def select(self, rows: Tensor) -> "View":
        """The same view of these channels."""
        part = copy(self)
        part.chunk, part.users_chunk = self.chunk.select(rows), self.users_chunk.select(rows)
        part.start = self.start and take(self.start, rows)
        return part

    def inward(self, positions: Positions) -> Positions:
        """From the user's variables."""
        return positions

    def start_at(self, positions: Positions) -> Positions:
        """The same for a start, which may have a symmetry that is to be broken."""
        return self.inward(positions)

    def outward(self, positions: Positions) -> Positions:
        """To the user's variables, in their sets."""
        return positions

    def users_score(self, positions: Positions, found: Score) -> Score:
        """At these `outward` positions, which PyTorch has valued as `found` in the view."""
        return found


class _UsersArguments(PlainArguments):
    """A view's arguments that are in the user's variables already."""


@dataclass(frozen=True, eq=False)
class _Translation:
    """Between the arguments of one scenario in the view's variables and in the user's."""

    model: Model
    choices: Choices

    @property
    def substitutions(self) -> list[Substitution]:
        return self.choices.substitutions

    def outward(self, args: Arguments) -> Arguments:
        if isinstance(args, _UsersArguments):
            return args
        count, own = len(args.ones()), args.positions
        positions = {name: own[name] for name in self.model.moving}
        positions |= {k: x.expand(count, -1, -1) for k, x in self.choices.placeholders.items()}
        for each in self.substitutions:
            positions[each.name] = each.outward(own, args.replaced(positions=dict(positions)))
        return _UsersArguments(positions, args.extras)

    def seen(self, function: Function, rules: dict[Site, Rule]) -> Function:
        changed = rewritten(function, rules)
        return lambda args, resources: changed(self.outward(args), resources)

    def view_model(self) -> Model:
        model, rules = self.model, self.choices.rules
        blocks = zip(model.definition.constraints, rules[1:], strict=True)
        definition = Definition(
            self.seen(model.definition.objective, rules[0]),
            constraints=tuple(x._replace(values=self.seen(x.values, own)) for x, own in blocks),
            findings=model.findings.within("view", self.choices.key()),
            to_users=self.outward,
        )
        variables, shared = dict(model.variables), model.also_shared
        for each in self.substitutions:
            variables |= each.variables()
            if model.is_shared(each.name):
                shared = shared.union(each.variables())
        units = ViewUnits() if self.substitutions or model.constrained else model.units
        return replace(
            model, variables=variables, also_shared=shared, definition=definition, units=units
        )


class Reformulated(View):
    """Of a system. Sizes are measured on the layout of `start`, or else on the start layout."""

    def __init__(self, model: Model, chunk: Chunk, start: Positions | None = None) -> None:
        super().__init__(model, chunk)
        self._translation = _translation_for(model, chunk)
        seen = self._translation.view_model()
        self.model = pooled_like(model, seen)
        first = start or start_positions(model, chunk)
        decisions = {name: first[name] for name in model.decisions()}
        if start is None:  # where all is switched off, there is nothing to measure
            first |= {name: chunk.domains[name].fullest(x) for name, x in decisions.items()}
        flat = sized(
            seen, self._translation.substitutions, _flat(model, chunk, first), chunk.scenarios
        )
        shape, domains = chunk.leading_shape, chunk.domains
        added = {k: x.unflatten(0, shape) for k, x in flat.extras.items() if k not in chunk.extras}
        domains = {
            k: domains[k] if k in model.positional() else self.model.domain_of(k)
            for k in seen.moving
        }
        self.chunk = replace(chunk.with_extras(added), domains=domains)
        self.start = self._jittered(self._joined(self.model, flat.positions)) | decisions
        if isinstance(seen.units, ViewUnits):
            self.chunk = seen.units.measured_near(self.model, self.chunk, self.start)

    def inward(self, positions: Positions) -> Positions:
        args = _flat(self.users_model, self.chunk, positions)
        own = dict(args.positions)
        for each in self._translation.substitutions:
            own |= each.inward(args)
        return self._joined(self.model, own)

    def start_at(self, positions: Positions) -> Positions:
        return self._jittered(self.inward(positions))

    def outward(self, positions: Positions) -> Positions:
        if not self._translation.substitutions:
            return positions
        flat = self._translation.outward(_flat(self.model, self.chunk, positions)).positions
        values, domains = self._joined(self.users_model, flat), self.users_chunk.domains
        names = [each.name for each in self._translation.substitutions]
        return values | {name: domains[name].confine(values[name].nan_to_num(0)) for name in names}

    def users_score(self, positions: Positions, found: Score) -> Score:
        model, choices = self.users_model, self._translation.choices
        is_same = not (choices.substitutions or choices.rules[0] or model.constrained)
        if not is_same or self.chunk.is_pooled:
            return score(model, self.users_chunk, positions)
        # A view's metric is always minus the objective; see `Spreads.restored` for the user's.
        return found if model.definition.higher_is_better else replace(found, metric=-found.metric)

    def _joined(self, model: Model, flat: Positions) -> Positions:
        """With the scenarios of a layout in one row again."""
        return {
            name: flat[name][:: self.chunk.scenarios].contiguous()
            if model.is_shared(name)
            else flat[name].reshape(len(self.chunk), -1, flat[name].shape[2])
            for name in model.moving
        }

    def _jittered(self, positions: Positions) -> Positions:
        """A start with a symmetry, such as all 0, often has no gradient."""
        moved = dict(positions)
        for name, x in positions.items():
            if not (domain := self.chunk.domains[name]).is_position:
                moved[name] = domain.confine(x + _JITTER * domain.units(x) * irregular_like(x[0]))
        return moved


def _flat(model: Model, chunk: Chunk, positions: Positions) -> Arguments:
    """With a row for each scenario."""
    return model.separated(chunk.at(positions).args, {})[0]


def _translation_for(model: Model, chunk: Chunk) -> _Translation:
    def surveyed() -> tuple[bool, Choices]:
        try:
            return True, _choices_for(model, chunk)
        except RuntimeError:  # as where a decision is looked up in NumPy
            return False, _choices_for(without_slopes(model), chunk)

    kept = model.single.findings.pledged
    has_slopes, choices = kept.recall("choices", surveyed, lambda found: found[1].is_typical)
    for name in choices.behind:
        warn(
            f"In {model.name}, {name!r} meets a channel that moves, but cannot follow it, so "
            f"layouts may be poor. Write the product as A @ {name}, with all other factors in "
            f"A, such as (H * phases[:, None]) @ {name}, or use blocks.beams."
        )
    return _Translation(model.single if has_slopes else without_slopes(model.single), choices)


def _choices_for(model: Model, chunk: Chunk) -> Choices:
    single, samples = model.single, sample_arguments(model, chunk, _SURVEYED)
    for row in torch.arange(len(samples.ones()), device=chunk.device).split(1):
        with torch.inference_mode(False), torch.enable_grad(), suppress(torch.linalg.LinAlgError):
            return choices_for(single, samples.select(row.clone()))
    return Choices([], {}, [{} for _ in functions_of(single)], [])
