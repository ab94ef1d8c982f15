"""One antenna, user or entry after the other, `greedy`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.backends.engines import BACKENDS
from unfold.channels.chunk import Chunk
from unfold.channels.propagation import oriented
from unfold.errors import require_choice, require_count
from unfold.geometry.region import Region
from unfold.model.model import Model
from unfold.model.scoring import start_positions
from unfold.sets.decisions import Decisions
from unfold.sets.order import Permutations
from unfold.sets.subset import Selections
from unfold.solvers.baselines.candidates import PortIndices
from unfold.solvers.baselines.ports import PortSolver, PortTable
from unfold.solvers.baselines.trials import (
    Trials,
    Valued,
    require_discrete,
    require_own_decisions,
)
from unfold.solvers.outcome import Outcome

_ABSENT = 1e-3  # the amplitude of an antenna that is not placed yet; 0 would make H singular


@dataclass(frozen=True)
class Greedy(PortSolver):
    """Adds antennas one at a time, each at the free port that gives the best metric so far.

    In a system it takes the decisions and the arrays on ports in the order of their declaration.
    Each trial is valued with the continuous variables optimised. What is not decided yet stays at
    its start, so that the user's code sees members of the sets alone.

    Args:
        passes: over all of a system's decisions and ports. More than one refines the result.
        backend: for a system's other variables, as in `Unfolded`.
    """

    passes: int = 1
    backend: str = "auto"

    needs_link = False

    def __post_init__(self) -> None:
        require_count("passes", self.passes)
        require_choice("backend", self.backend, BACKENDS)

    def solve_chunk(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        if model.sides:
            return super().solve_chunk(model, chunk, history)
        names = [k for k, x in chunk.domains.items() if x.discrete and (x.is_decision or x.jumps)]
        require_discrete(names, "greedy", ", or Antennas on Ports without slots")
        growth = _Growth(Trials(model, chunk, names, self.backend))
        for name in names * self.passes:
            growth.decide(name)
        return growth.trials.outcome(growth.now)

    def solve_layouts_only(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        require_own_decisions(model, "greedy")
        return self.solve_chunk(model, chunk, history)

    def choose(self, ports: PortTable) -> PortIndices:
        model, choice = ports.model, ports.start
        for side in model.moving:
            for antenna in range(model.count(side)):
                present = torch.arange(model.count(side), device=ports.device) <= antenna
                weights = oriented(torch.where(present, 1, _ABSENT)[:, None], side)
                ranks = ports.ranks(choice, side, antenna, list(range(antenna)), weights)
                choice[side][:, antenna] = ranks.best()[1]
        return choice


class _Growth:
    """`now` is each channel's solution, which the steps change a part of at a time."""

    def __init__(self, trials: Trials) -> None:
        self.trials, self.channels = trials, trials.channels
        start = start_positions(trials.model, trials.chunk)
        given = {name: start[name] for name in trials.names}
        self.now = trials.best(self.channels, given, Valued.worst(start))

    def decide(self, name: str) -> None:
        domain, count = self.trials.chunk.domains[name], self.trials.model.count(name)
        if not domain.is_decision:
            self._place(name, domain)
            return
        for first in range(0, count, domain.group):
            part = slice(first, first + domain.group)
            if isinstance(domain, Selections):
                self._select(name, part, domain)
            elif isinstance(domain, Permutations):
                self._arrange(name, part, domain)
            else:
                self._pick(name, part, domain)

    def _best(self, name: str, part: slice, owners: Tensor, values: Tensor, keep: Valued) -> Valued:
        """Of `keep`, and of `now` with the elements `part` at each of `values` [N, ...]."""
        tried = {k: self.now.positions[k][owners] for k in self.trials.names}
        tried[name][:, part] = values.view_as(tried[name][:, part])
        return self.trials.best(owners, tried, keep)

    def _pick(self, name: str, part: slice, domain: Decisions) -> None:
        """One entry tries its other options."""
        owners = self.channels.repeat_interleave(domain.moves)
        moves = torch.arange(domain.moves, device=owners.device).repeat(len(self.channels))
        if domain.moves:
            values = domain.moved(self.now.positions[name][owners, part], moves)
            self.now = self._best(name, part, owners, values, self.now)

    def _arrange(self, name: str, part: slice, domain: Permutations) -> None:
        """Each place in turn tries all that come later. The others keep their order."""
        size = domain.size
        for place in range(size - 1):
            rows = [
                [*range(place), taken, *range(place, taken), *range(taken + 1, size)]
                for taken in range(place + 1, size)
            ]
            matrices = self.now.positions[name][:, part].reshape(-1, size, size)
            values = matrices[:, torch.tensor(rows, device=matrices.device)].flatten(0, 1)
            owners = self.channels.repeat_interleave(len(rows))
            self.now = self._best(name, part, owners, values, self.now)

    def _select(self, name: str, part: slice, domain: Selections) -> None:
        """The ones that must be there are chosen in turn, and then further ones are added.

        Adding goes on past a step that does not help, and the best subset on the way counts.
        """
        best = self.now
        start = self.now.positions[name][:, part, 0]
        needed = start.argsort(dim=1, descending=True, stable=True)[:, : domain.least]
        if domain.least < domain.most:
            fewest = torch.zeros_like(start).scatter(1, needed, 1)
            self.now = self._best(name, part, self.channels, fewest, Valued.worst(best.positions))
        for leaving in needed.T:
            self.now = self._with_another(name, part, leaving, self.now)
        for _ in range(domain.least, domain.most):
            best = self.trials.winners(self.channels, self.now, best)
            self.now = self._with_another(name, part, None, Valued.worst(self.now.positions))
        self.now = self.trials.winners(self.channels, self.now, best)

    def _with_another(self, name: str, part: slice, leaving: Tensor | None, keep: Valued) -> Valued:
        """Each zero tries being a one, in place of the entry `leaving` [B] if there is one."""
        ones = self.now.positions[name][:, part, 0]
        owners, entering = (ones == 0).nonzero().T
        values = ones[owners].scatter(1, entering[:, None], 1)
        if leaving is not None:
            values = values.scatter(1, leaving[owners, None], 0)
        return self._best(name, part, owners, values, keep)

    def _place(self, name: str, region: Region) -> None:
        """Each antenna in turn tries every port. Those that are not placed yet give way."""
        count = self.trials.model.count(name)
        ports = torch.from_numpy(region.outline.ports).to(self.channels.device)
        owners = self.channels.repeat_interleave(len(ports))
        own = region.select(owners)
        for antenna in range(count):
            layouts = self.now.positions[name][owners]
            layouts[:, antenna] = ports.repeat(len(self.channels), 1)
            for k in range(antenna + 1, count):
                layouts[:, k] = own.antenna(k).nearest_free(layouts[:, k], layouts[:, :k])[0]
            fits = own.is_feasible(layouts)
            self.now = self._best(name, slice(None), owners[fits], layouts[fits], self.now)
