"""How `alternating` values the places that one antenna tries, while the rest is not optimised.

A *pass* takes every antenna and point to its best place in turn. Its result is only a proposal:
the solver optimises the rest for it, and judges that with the user's own code.
"""

from abc import ABC, abstractmethod
from functools import partial

import torch
from scipy.optimize import nnls
from torch import Tensor

from unfold.backends.compiler.primitives import UnsupportedError
from unfold.channels.chunk import DERIVED, Arguments, Chunk, Positions, joined, merged, take
from unfold.errors import InputError
from unfold.model.derivatives import Resources, by_autograd
from unfold.model.memory import most_rows
from unfold.model.model import Model
from unfold.model.ranking import Rank, largest_of
from unfold.model.scoring import rank_at
from unfold.model.slopes import without_slopes
from unfold.network.tries.bench import Tabulated
from unfold.reformulation.view import View
from unfold.solvers.baselines.grids import Grid
from unfold.tensors import nan_where_singular

_NUMBERS_AT_ONCE = 2**21  # of the variables of all tries
_LINKS_AT_ONCE = 2**12  # a shipped problem's memory is not measured
_TIE_BREAK = 1e-6  # the weight of the least slack beside the objective, both in their spreads
_NEAR = 0.1  # in spreads: a constraint with more slack than this hardly counts
_LARGEST_EXPONENT = 50.0
_MULTIPLIERS = f"{DERIVED}multipliers"

_Merit = tuple[Tensor, Tensor]  # what is to be minimised and what must be at most 0, each [B]


class Pass(ABC):
    """Over the `grids` of some variables, for the channels of a `view`."""

    def __init__(self, view: View, grids: dict[str, Grid], refinements: int) -> None:
        self.view, self.grids, self.refinements = view, grids, refinements

    def run(self, rows: Tensor, positions: Positions, resources: Resources) -> Positions:
        """All variables of the channels with these indices, from their present values."""
        view = self.view.select(rows)
        now = view.inward(positions)
        chunk = self._prepared(view.chunk, now)
        for name, grid in self.grids.items():
            for element in range(now[name].shape[1]):
                rank = partial(self._ranks, chunk, now, resources, name, element)
                domain, layouts = chunk.domains[name], now[name].clone()
                place = grid.best_place(domain, layouts, element, rank, self.refinements)
                layouts[:, element] = place
                now = now | {name: layouts}
                resources = self._followed(chunk, now, resources)
        return view.outward(now)

    def _prepared(self, chunk: Chunk, positions: Positions) -> Chunk:
        """With any further data that the ranks need."""
        return chunk

    def _followed(self, chunk: Chunk, positions: Positions, resources: Resources) -> Resources:
        """A problem's resources after a move."""
        return resources

    @abstractmethod
    def _ranks(
        self,
        chunk: Chunk,
        positions: Positions,
        resources: Resources,
        name: str,
        element: int,
        places: Tensor,
    ) -> Rank:
        """[B, G], with one element at each of `places` [B, G, width]."""


class LinkPass(Pass):
    """For a Problem. At each place its resources are the best, or else take one update."""

    def _followed(self, chunk: Chunk, positions: Positions, resources: Resources) -> Resources:
        rule = self.view.model.resources
        return {} if rule.is_closed_form else rule.update(chunk.at(positions).args, resources)

    def _ranks(
        self,
        chunk: Chunk,
        positions: Positions,
        resources: Resources,
        name: str,
        element: int,
        places: Tensor,
    ) -> Rank:
        model, flat = self.view.model, places.flatten(0, 1)

        def piece(tries: Tensor) -> Tensor:
            owners = tries // places.shape[1]
            moved = take(positions, owners)
            moved[name][:, element] = flat[tries]
            args = chunk.select(owners).at(moved).args
            if model.resources.is_closed_form or not resources:
                rank = rank_at(model, args)
            else:
                rank = model.rank(args, model.resources.update(args, take(resources, owners)))
            return torch.stack([rank.quality, rank.violation], 1)

        size = max(1, min(_LINKS_AT_ONCE // chunk.scenarios, most_rows(model, chunk)))
        every = torch.arange(len(flat), device=chunk.device)
        found = torch.cat([nan_where_singular(piece, tries, 2) for tries in every.split(size)])
        return Rank.of(*found.unbind(1)).in_rows(len(chunk))


class SystemPass(Pass):
    """For a System, whose other variables keep the values that they have in the view."""

    def __init__(self, view: View, grids: dict[str, Grid], refinements: int, backend: str) -> None:
        super().__init__(view, grids, refinements)
        self._backend = backend
        self._table: Tabulated | None = None

    def _ranks(
        self,
        chunk: Chunk,
        positions: Positions,
        resources: Resources,
        name: str,
        element: int,
        places: Tensor,
    ) -> Rank:
        model, scenarios = self.view.model, chunk.scenarios
        args = model.separated(chunk.at(positions).args, {})[0]
        if self._table is None:
            self._table = self._tabulated(args)
        numbers = sum(x.numel() for x in args.positions.values())
        parts = []
        for some in places.split(max(1, _NUMBERS_AT_ONCE // numbers), 1):
            tries = args.positions[name][:, None].repeat(1, some.shape[1], 1, 1)
            tries[:, :, element] = some.repeat_interleave(scenarios, 0)
            parts.append(self._table(args, {name: tries}))
        by_scenario = torch.cat(parts, 1).unflatten(0, (-1, scenarios)).permute(3, 0, 2, 1)
        merit, largest = by_scenario.flatten(1, 2).contiguous()
        quality = model.pool.value(-merit) if chunk.is_pooled else -merit[:, 0]
        return Rank.of(quality, largest.amax(1)).in_rows(len(chunk))

    def _values(self, args: Arguments) -> Tensor:
        single = self.view.model.single
        args = single.in_users_variables(args)
        merit = self._merit(args, single.objective(args, {}), single.constraints(args, {}))
        return torch.stack(merit, 1)

    @abstractmethod
    def _merit(self, args: Arguments, objective: Tensor, constraints: Tensor) -> _Merit:
        """Of single scenarios, from their objective [B] and constraints [B, C]."""

    def _tabulated(self, args: Arguments) -> Tabulated:
        if self._backend != "torch" and self.view.chunk.device.type == "cpu":
            from unfold.backends.compiled.tabulated import CompiledTable  # loads Numba

            try:
                return CompiledTable(self._values, args.select(torch.zeros(1, dtype=torch.long)))
            except UnsupportedError as cause:
                if self._backend == "compiled":
                    raise InputError(
                        f"The search over the grid cannot be compiled, because of {cause}. "
                        "Use backend=auto."
                    ) from None
        return self._in_pytorch

    def _in_pytorch(self, args: Arguments, tries: Positions) -> Tensor:
        shape, flat = next(iter(tries.values())).shape[:2], merged(tries)

        def piece(rows: Tensor) -> Tensor:
            own = args.select(rows // shape[1])
            return self._values(own.replaced(positions=own.positions | take(flat, rows)))

        chunk = self.view.chunk
        every = torch.arange(shape.numel(), device=chunk.device)
        pieces = every.split(most_rows(self.view.model, chunk) * chunk.scenarios)
        return torch.cat([nan_where_singular(piece, x, 2) for x in pieces]).unflatten(0, shape)


class StrictPass(SystemPass):
    """No move breaks a constraint, and while some are broken, each move lessens the worst.

    An objective such as a power does not change with the antennas. The least slack then decides.
    """

    def _merit(self, args: Arguments, objective: Tensor, constraints: Tensor) -> _Merit:
        largest = largest_of(constraints)
        return objective + _TIE_BREAK * largest, largest


class PenaltyPass(SystemPass):
    """A constraint may break at a steep price, since the rest can mend it afterwards."""

    def _merit(self, args: Arguments, objective: Tensor, constraints: Tensor) -> _Merit:
        if constraints.shape[1]:
            prices = (constraints / _NEAR).clamp_max(_LARGEST_EXPONENT).exp()
            objective = objective + _NEAR * prices.sum(1)
        return objective, torch.zeros_like(objective)


class LagrangePass(SystemPass):
    """By f + sum_i m_i c_i, which is to first order what f will be once the rest has followed.

    Only this sees the gain behind an equality, which a penalty wants left as it is.
    """

    def _prepared(self, chunk: Chunk, positions: Positions) -> Chunk:
        model = self.view.model
        args = model.separated(chunk.at(positions).args, {})[0]
        multipliers = _multipliers(without_slopes(model.single), args)
        return chunk.with_extras({_MULTIPLIERS: multipliers.unflatten(0, chunk.leading_shape)})

    def _merit(self, args: Arguments, objective: Tensor, constraints: Tensor) -> _Merit:
        prices = (args.extras[_MULTIPLIERS] * constraints).sum(1)
        return objective + prices, torch.zeros_like(objective)


def _multipliers(model: Model, args: Arguments) -> Tensor:
    """The m >= 0 [B, C] that best cancel the objective's gradient in the beams and powers."""
    names = [x for x in model.moving if x not in (*model.positional(), *model.decisions())]

    def slope(column: int) -> Tensor:
        def value(moved: Arguments) -> Tensor:
            moved = model.in_users_variables(moved)
            both = model.objective(moved, {}), model.constraints(moved, {})
            return torch.column_stack(both)[:, column]

        gradient = by_autograd(model.name, args, value, may_be_constant=True).positions
        parts = {}
        for name in names:  # the part that runs along the set's rim, in either direction
            x, domain = args.positions[name], model.domain_of(name)
            own = gradient.get(name, torch.zeros_like(x))
            parts[name] = -domain.along(x, -domain.along(x, own)) * domain.units(x)
        return joined(parts).nan_to_num(0, 0, 0)

    constraints = model.constraints(args, {})
    binds, multipliers = constraints > -_NEAR, torch.zeros_like(constraints)
    columns = binds.any(0).nonzero()[:, 0]
    if not names or not len(columns):
        return multipliers
    normals = torch.stack([slope(1 + int(k)) for k in columns], 2)
    for row, downhill in enumerate(-slope(0)):
        if (own := binds[row, columns]).any():
            found = nnls(normals[row][:, own].numpy(force=True), downhill.numpy(force=True))[0]
            multipliers[row, columns[own]] = multipliers.new_tensor(found)
    return multipliers
