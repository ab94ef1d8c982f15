"""A model in the form that Newton's method needs: minimise a smooth f(z) subject to c(z) <= 0.

The real vector z holds the coordinates of all variables that can move smoothly, and then the lifted
extremes. The constraints c are the user's, those of the sets and the spacing, and the lifts'.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.channels.chunk import DERIVED, Arguments, Chunk, Positions, take
from unfold.constants import CONSTRAINT_TOLERANCE
from unfold.finish.lifting import Lifting, evaluated, lifts_at
from unfold.geometry.domain import Domain
from unfold.geometry.repulsion import repaired
from unfold.limits import MAX_ANTENNAS, MAX_FINISHED
from unfold.model.findings import snapshot
from unfold.model.model import Model

COORDINATES = "coordinates"  # the name of z among the arguments of `SmoothProblem.terms`
_START, _ANCHORS = f"{DERIVED}finish from/", f"{DERIVED}anchors/"  # followed by a variable's name
_IS_LIFTED = f"{DERIVED}is lifted"
_TOLERANCE = 0.9 * CONSTRAINT_TOLERANCE  # a little stricter than the final verdict
_ROOM = 1e-3  # in natural lengths


class Terms(NamedTuple):
    """The problem's functions at some points."""

    objective: Tensor  # [...]
    constraints: Tensor  # [..., m]
    extremes: Tensor  # [..., T], as their entries give them

    def lagrangian(self, multipliers: Tensor) -> Tensor:
        """f + sum_i multiplier_i c_i."""
        return self.objective + (multipliers * self.constraints).sum(-1)


@dataclass(frozen=True, eq=False)
class Placed(Arguments):
    """Some channels, each at a point z. The `chunk` builds their H, if the model has one."""

    positions: Positions
    extras: Mapping[str, Tensor]
    chunk: Chunk


class _Chart:
    """One variable's part of z. A coordinate between equal bounds is left out of it."""

    def __init__(self, domain: Any, start: Tensor) -> None:
        self.domain, like = domain, domain.coordinates(start[:1])
        low, high = (x.expand_as(like).flatten() for x in domain.bounds(like))
        self.shape, self.free = like.shape[1:], (low < high).nonzero()[:, 0]
        self.low, self.high = low[self.free], high[self.free]
        # For `whole`: the place of each coordinate among the free ones and then all lower bounds.
        self.places = len(self.free) + torch.arange(len(low), device=low.device)
        self.places[self.free] = torch.arange(len(self.free), device=low.device)
        self.fixed = low.nan_to_num(0, 0, 0)

    def part_of(self, whole: Tensor) -> Tensor:
        return whole.flatten(1)[:, self.free]

    def whole(self, part: Tensor) -> Tensor:
        if len(self.free) < len(self.places):
            part = torch.cat([part, self.fixed.expand(len(part), -1)], 1)[:, self.places]
        return part.reshape(len(part), *self.shape)


def smoothly_moving(model: Model, chunk: Chunk) -> list[str]:
    """The variables that steps can change: not those on ports, or held by a reach of 0."""
    domains = {name: chunk.domains[name] for name in model.moving}
    is_pinned = {name: bool(x.tether and not x.tether[1]) for name, x in domains.items()}
    return [name for name, domain in domains.items() if not domain.discrete and not is_pinned[name]]


def size_refusal(model: Model, chunk: Chunk) -> str:
    """What makes the dense matrices too large, or nothing."""
    names, size = smoothly_moving(model, chunk), coordinates_in(model, chunk)
    arrays = {x: model.domain_of(x) for x in names if model.domain_of(x).min_distance}
    spaced = max((model.count(name) // x.slots for name, x in arrays.items()), default=0)
    if size > MAX_FINISHED:
        return f"it has {size} free real numbers, and the limit is {MAX_FINISHED}"
    if spaced > MAX_ANTENNAS:  # each pair is a constraint
        return f"an array has {spaced} antennas, and the limit is {MAX_ANTENNAS}"
    return ""


def coordinates_in(model: Model, chunk: Chunk) -> int:
    """The length of z, without the extremes."""
    starts, names = model.start_layouts(), smoothly_moving(model, chunk)
    charts = (_Chart(model.domain_of(name), starts[name][None]) for name in names)
    return model.findings.recall(("coordinates", *names), lambda: sum(len(x.free) for x in charts))


class SmoothProblem:
    """For the channels of `chunk`, near `positions`.

    Attributes:
        start: z at those positions, [B, n].
        low, high: its bounds, [n]. The user's code is never called outside them.
    """

    def __init__(self, model: Model, chunk: Chunk, positions: Positions) -> None:
        self.model, self.chunk, self._positions_given = model, chunk, positions
        names, lifts = smoothly_moving(model, chunk), lifts_at(model, chunk.at(positions).args)
        self.charts = {name: _Chart(model.domain_of(name), positions[name]) for name in names}
        self.lifts, self.extreme_count = lifts.calls, lifts.values.shape[1]
        parts = [x.part_of(x.domain.coordinates(positions[k])) for k, x in self.charts.items()]
        self.first_extreme = sum(x.shape[1] for x in parts)  # its index in z
        self.sizes = [*(x.shape[1] for x in parts), self.extreme_count]
        self.start = torch.cat([*parts, lifts.values], 1)
        unbounded = self.start.new_full((self.extreme_count,), torch.inf)
        self.low = torch.cat([*(x.low for x in self.charts.values()), -unbounded])
        self.high = torch.cat([*(x.high for x in self.charts.values()), unbounded])
        self._bounded = [x.isfinite().nonzero()[:, 0] for x in (self.low, self.high)]
        tethers = {name: tether for name in names if (tether := chunk.domains[name].tether)}
        self.reaches = {name: radius for name, (_, radius) in tethers.items()}
        self.own = {_START + name: x for name, x in positions.items() if name not in names}
        self.own |= {_ANCHORS + name: anchors for name, (anchors, _) in tethers.items()}
        self.own[_IS_LIFTED] = lifts.is_lifted
        self.findings = model.findings.within("smooth", snapshot([names, self.lifts, self.reaches]))

    def arguments(self, z: Tensor, rows: Tensor) -> Placed:
        """For `terms`: these channels, each at its row of z."""
        own = {name: x[rows] for name, x in self.own.items()}
        chunk = self.chunk.select(rows)
        return Placed({COORDINATES: z}, {**own, **chunk.extras}, chunk)

    @cached_property
    def constraint_count(self) -> int:
        """m, the length of c."""
        first = torch.zeros(1, dtype=torch.long, device=self.start.device)
        args = self.arguments(self.start[:1], first)
        return self.findings.recall("constraints", lambda: self.terms(args).constraints.shape[1])

    def tolerances(self, rows: Tensor) -> Tensor:
        """[rows, m]: the most that a constraint may be broken by, however steep it is.

        The sets have no such limit, and get infinity: `positions` mends what they are broken by.
        """
        model, args = self.model, self.chunk.select(rows).at(take(self._positions_given, rows)).args
        ones = torch.ones_like(model.user_constraints(args, model.resources.best(args, None)))
        scales = model.units.constraints_without_tolerance(args, ones)
        of_users = _TOLERANCE * scales
        extremes = self.start[rows, self.first_extreme :]
        of_lifts = [
            _TOLERANCE * extremes[:, each.columns].abs().repeat_interleave(each.entries, 1)
            for each in self.lifts
        ]
        others = self.constraint_count - sum(x.shape[1] for x in (of_users, *of_lifts))
        return torch.cat([of_users, ones.new_full((len(rows), others), torch.inf), *of_lifts], 1)

    @cached_property
    def is_bound(self) -> Tensor:
        """[m]: which constraints are bounds of z, and so are never broken."""
        of_lifts = sum((x.columns.stop - x.columns.start) * x.entries for x in self.lifts)
        end = self.constraint_count - of_lifts  # the bounds stand right before those
        places = torch.arange(self.constraint_count, device=self.start.device)
        return (places >= end - sum(map(len, self._bounded))) & (places < end)

    def terms(self, args: Any) -> Terms:
        """At `args` as `arguments` gives them."""
        z, extras = args.positions[COORDINATES], args.extras
        positions, t = self._positions(z, extras), z[:, self.first_extreme :]
        lifting = Lifting(self.lifts, t, extras[_IS_LIFTED])
        data = replace(args.chunk, extras={name: extras[name] for name in args.chunk.extras})
        sites = list(lifting.columns)
        objective, users = evaluated(self.model, data.at(positions).args, sites, lifting)
        of_sets = [chart.domain.excess(positions[name]) for name, chart in self.charts.items()]
        of_reaches = [
            (positions[name] - extras[_ANCHORS + name]).square().sum(2) - radius**2
            for name, radius in self.reaches.items()
        ]
        below, above = self._bounded
        of_bounds = self.low[below] - z[:, below], z[:, above] - self.high[above]
        constraints = torch.cat(
            [users, *of_sets, *of_reaches, *of_bounds, *lifting.constraints.values()], 1
        )
        return Terms(objective, constraints, torch.cat([t[:, :0], *lifting.extremes.values()], 1))

    def _positions(self, z: Tensor, extras: Mapping[str, Tensor]) -> Positions:
        parts = zip(self.charts.items(), z.split(self.sizes, 1), strict=False)
        moved = {name: x.domain.from_coordinates(x.whole(part)) for (name, x), part in parts}
        return {k: moved[k] if k in moved else extras[_START + k] for k in self.model.moving}

    def lengths(self, z: Tensor) -> Tensor:
        """The size of a typical move in each coordinate but the extremes, [B, n - T]."""
        return self._measured(z, lambda domain, whole: domain.coordinate_lengths(whole))

    def inside_bounds(self, z: Tensor) -> Tensor:
        """z, moved a little off any bound. There a root or a logarithm has no gradient."""
        natural = self._measured(z, lambda domain, whole: domain.natural_lengths(whole))
        room = _ROOM * torch.nn.functional.pad(natural, (0, self.extreme_count))
        return torch.clamp(z, self.low + room, self.high - room)

    def _measured(self, z: Tensor, measure: Callable[[Domain, Tensor], Tensor]) -> Tensor:
        lengths = [z[:, :0]]
        for chart, part in zip(self.charts.values(), z.split(self.sizes, 1), strict=False):
            whole = chart.whole(part)
            lengths.append(chart.part_of(measure(chart.domain, whole).expand_as(whole)))
        return torch.cat(lengths, 1)

    def positions(self, z: Tensor) -> Positions:
        """The variables of all channels at z [B, n], moved exactly into their sets."""
        domains, values = self.chunk.domains, self._positions(z, self.own)
        return {k: repaired(x, domains[k]) if k in self.charts else x for k, x in values.items()}
