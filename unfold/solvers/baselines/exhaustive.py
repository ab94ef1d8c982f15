"""Every combination of ports and decisions, `exhaustive`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.backends.engines import BACKENDS
from unfold.channels.chunk import Chunk, Positions, take
from unfold.errors import NotApplicableError, require_choice, require_count, require_flag
from unfold.geometry.region import distances
from unfold.model.model import Model
from unfold.model.scoring import start_positions
from unfold.sets.decisions import numbered_values
from unfold.solvers.baselines.candidates import PortIndices
from unfold.solvers.baselines.ports import PORT_SLACK, PortSolver, PortTable
from unfold.solvers.baselines.trials import (
    Trials,
    Valued,
    require_discrete,
    require_own_decisions,
)
from unfold.solvers.outcome import Outcome
from unfold.tensors import concatenate

_COST_OF_A_SOLVE = 500  # in the budget, of a combination whose other variables are optimised
_MOST_LISTED = 2**26  # numbers in the list of one set's members
_DEAD_ENDS = 8  # partial placements may outnumber the budget by this factor


class _List(NamedTuple):
    """A variable is `copies` of the `members` [M, elements, width], one after the other."""

    members: Tensor
    copies: int

    @property
    def size(self) -> int:
        return len(self.members) ** self.copies

    def numbered(self, numbers: Tensor) -> Tensor:
        return numbered_values(self.members, self.copies, numbers)


@dataclass(frozen=True)
class Exhaustive(PortSolver):
    """The best of all well-spaced choices of ports and, in a system, of all decisions.

    Without other variables that is the exact optimum. Otherwise each combination gets those
    optimised, continuous arrays, points and paths too, which finds a local optimum of them.

    Args:
        budget: the most combinations for one channel. With more, it does not apply. One whose
            other variables are optimised counts 500 times for each scenario.
        interchangeable: says that renumbering a system's antennas cannot change its optimum, so
            that each subset of ports is tried in one order only. A Problem's always are.
        backend: for a system's other variables, as in `Unfolded`.
    """

    budget: int = 1_000_000
    interchangeable: bool = False
    backend: str = "auto"

    needs_link = False

    def __post_init__(self) -> None:
        require_count("budget", self.budget, most=50_000_000)
        require_flag("interchangeable", self.interchangeable)
        require_choice("backend", self.backend, BACKENDS)

    def solve_chunk(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        if model.sides:
            return super().solve_chunk(model, chunk, history)
        names = [name for name in model.moving if model.domain_of(name).discrete]
        require_discrete(names, "exhaustive", ", or Antennas on Ports")
        trials = Trials(model, chunk, names, self.backend)
        lists = self._lists(trials)
        total = math.prod(each.size for each in lists.values())
        best = Valued.worst(start_positions(model, chunk))
        for first in range(0, total * len(chunk), trials.at_once):
            last = min(first + trials.at_once, total * len(chunk))
            numbers = torch.arange(first, last, device=chunk.device)
            owners, values = numbers // total, _combinations(lists, numbers % total)
            for name in model.reaches().keys() & lists.keys():
                rows = chunk.domains[name].select(owners).is_feasible(values[name]).nonzero()[:, 0]
                owners, values = owners[rows], take(values, rows)
            best = trials.best(owners, values, best)
        return trials.outcome(best)

    def solve_layouts_only(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        require_own_decisions(model, "exhaustive")
        return self.solve_chunk(model, chunk, history)

    def _lists(self, trials: Trials) -> dict[str, _List]:
        """Of a system's discrete variables, if the budget allows all their combinations."""
        model, device, lists = trials.model, trials.chunk.device, {}
        cost = _COST_OF_A_SOLVE * trials.chunk.scenarios if trials.rest else 1
        most, total = self.budget // cost, 1

        def afford(count: int) -> None:
            if total * count > most:
                raise NotApplicableError(self._refusal(trials, most))

        for name in trials.names:
            domain = model.domain_of(name)
            if domain.is_decision:
                copies = model.count(name) // domain.group
                afford(domain.members**copies)
                if domain.members * domain.group > _MOST_LISTED:
                    raise NotApplicableError(
                        f"The values of {name!r} are too many to list in memory. Use greedy."
                    )
                lists[name] = _List(domain.listed().to(device), copies)
            else:
                points = torch.from_numpy(domain.region.outline.ports).to(device)
                # A reach tells the antennas apart, since each has its own.
                is_sorted = self.interchangeable and name not in model.reaches()
                ports = _placements(points, model.count(name), domain, is_sorted, afford)
                afford(len(ports))
                lists[name] = _List(points[ports], 1)
            total *= lists[name].size
        return lists

    def _refusal(self, trials: Trials, most: int) -> str:
        work = f"value more than {most} combinations"
        if trials.rest:
            work = f"optimise {', '.join(map(repr, trials.rest))} for more than {most} combinations"
        has_ports = len(trials.names) > len(trials.model.decisions())
        other = ", or set exhaustive.interchangeable=true if the antennas are alike"
        return (
            f"exhaustive would {work}. Raise exhaustive.budget"
            f"{other * (has_ports and not self.interchangeable)}."
        )

    def choose(self, ports: PortTable) -> PortIndices:
        model = ports.model
        if model.reaches():
            raise NotApplicableError("exhaustive takes no reach. Use gibbs.")
        subsets = {
            side: _placements(points, model.count(side), model.domain_of(side), True, self._afford)
            for side, points in ports.points.items()
        }
        shape, best = [len(x) for x in subsets.values()], []
        self._afford(math.prod(shape))

        def numbered(numbers: Tensor) -> PortIndices:
            indices = zip(subsets.items(), torch.unravel_index(numbers, shape), strict=True)
            return {side: each[index] for (side, each), index in indices}

        parts = torch.arange(math.prod(shape), device=ports.device).split(2**16)
        for channel in ports.channels.split(1):
            ranks = concatenate([ports.rank(channel.expand(len(x)), numbered(x)) for x in parts])
            best.append(ranks.in_rows(1).best()[1])
        return numbered(torch.cat(best))

    def _afford(self, count: int) -> None:
        if count > self.budget:
            raise NotApplicableError(
                f"exhaustive would value more than {self.budget} subsets. Raise exhaustive.budget."
            )


def _combinations(lists: dict[str, _List], numbers: Tensor) -> Positions:
    values = {}
    for name, each in lists.items():
        values[name], numbers = each.numbered(numbers % each.size), numbers // each.size
    return values


def _placements(
    points: Tensor, elements: int, domain: Any, is_sorted: bool, afford: Callable[[int], None]
) -> Tensor:
    """All indices [N, elements] into the ports `points` that keep the spacing and any step.

    If `is_sorted`, those of the first slot rise. `afford` is told the number so far.
    """
    count, least = elements // domain.slots, domain.min_distance - PORT_SLACK
    index = torch.arange(len(points), device=points.device)
    placed = index[:, None]
    for size in range(2, elements + 1):
        grown, total, slot_begins = [], 0, (size - 1) // count * count
        for part in placed.split(max(1, 2**22 // (len(points) * size))):
            free = (distances(points[part[:, slot_begins:]], points[None]) >= least).all(1)
            if size > count:
                free &= distances(points[part[:, -count]], points) <= domain.step + PORT_SLACK
            elif is_sorted:
                free &= (index > part[:, -1:]) & (index < len(points) - (count - size))
            parent, port = free.nonzero().T
            grown.append(torch.cat([part[parent], port[:, None]], 1))
            total += len(port)
            afford(total if size == elements else total // _DEAD_ENDS)
        placed = torch.cat(grown)
    return placed
