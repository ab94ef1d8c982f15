"""How `alternating` values the places that one antenna tries, while the rest is not optimised.

A *sweep* takes every antenna and point to its best place in turn. Its result is only a proposal:
the solver optimises the rest for it, and judges that with the user's own code.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from unfold.backends.compiler.primitives import UnsupportedError
from unfold.channels.chunk import Arguments, Chunk, Positions, merged, take
from unfold.errors import InputError
from unfold.model.derivatives import Resources
from unfold.model.memory import most_rows
from unfold.model.ranking import Rank, largest_of
from unfold.model.scoring import rank_at
from unfold.network.tries.bench import Tabulated
from unfold.reformulation.view import View
from unfold.solvers.baselines.grids import Grid
from unfold.tensors import nan_where_singular

_NUMBERS_AT_ONCE = 2**21  # of the variables of all tries
_LINKS_AT_ONCE = 2**12  # a shipped problem's memory is not measured
_TIE_BREAK = 1e-6  # the weight of the least slack beside the objective, both in their spreads
_PRICE_WIDTH = 0.1  # in spreads: with this much slack, a constraint's price is e times lower

Merit = Callable[[Tensor, Tensor], Tensor]  # see `keeping_constraints`


class Sweep(ABC):
    """Over the `grids` of some variables, for the channels of a `view`."""

    def __init__(self, view: View, grids: dict[str, Grid], refinements: int) -> None:
        self.view, self.grids, self.refinements = view, grids, refinements

    def swept(self, rows: Tensor, positions: Positions, resources: Resources) -> Positions:
        """All variables of the channels with these indices, from their present values."""
        view = self.view.select(rows)
        chunk, now = view.chunk, view.inward(positions)
        for name, grid in self.grids.items():
            for element in range(now[name].shape[1]):
                rank = partial(self._ranks, chunk, now, resources, name, element)
                domain, layouts = chunk.domains[name], now[name].clone()
                place = grid.best_place(domain, layouts, element, rank, self.refinements)
                layouts[:, element] = place
                now = now | {name: layouts}
                resources = self._followed(chunk, now, resources)
        return view.outward(now)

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


class LinkSweep(Sweep):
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


class SystemSweep(Sweep):
    """For a System, whose other variables keep the values that they have in the view."""

    def __init__(
        self, view: View, grids: dict[str, Grid], refinements: int, merit: Merit, backend: str
    ) -> None:
        super().__init__(view, grids, refinements)
        self._merit, self._backend = merit, backend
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
        return self._merit(single.objective(args, {}), single.constraints(args, {}))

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


def keeping_constraints(objective: Tensor, constraints: Tensor) -> Tensor:
    """[B, 2]: the merit to minimise, and what must be at most 0; from [B] and [B, C].

    An objective such as a power does not change with the antennas. The least slack then decides.
    """
    largest = largest_of(constraints)
    return torch.stack([objective + _TIE_BREAK * largest, largest], 1)


def pricing_constraints(objective: Tensor, constraints: Tensor) -> Tensor:
    """The same where a constraint may break, at a price, since the rest can mend it afterwards."""
    if constraints.shape[1]:
        prices = (constraints / _PRICE_WIDTH).clamp_max(50).exp()
        objective = objective + _PRICE_WIDTH * prices.sum(1)
    return torch.stack([objective, largest_of(constraints[:, :0])], 1)
