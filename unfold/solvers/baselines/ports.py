"""What the baselines for a Problem's ports share, and two of them: `recursion` and `gibbs`."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfold.channels.chunk import take
from unfold.channels.randomness import ChannelRandom, gumbel
from unfold.constants import FEASIBILITY_TOLERANCE
from unfold.errors import NotApplicableError, require_count, require_number
from unfold.geometry.projection import project
from unfold.geometry.region import distances
from unfold.limits import MAX_ENTRIES
from unfold.model.model import Model
from unfold.model.ranking import Rank
from unfold.model.scoring import start_positions
from unfold.solvers.base import Solver
from unfold.solvers.baselines.candidates import Candidates, PortIndices
from unfold.solvers.outcome import Outcome, settled_outcome
from unfold.tensors import chosen, concatenate

PORT_SLACK = FEASIBILITY_TOLERANCE / 10  # by which two ports may miss a spacing or a step
_MOST_ENTRIES = 2**20  # of H between all ports
_ENTRIES_AT_ONCE = 2**23
_UNDEFINED = 1e300  # the violation of a port without a metric, which still beats a forbidden one
_NEAR = 1e-3  # if all ports break a constraint, those this near the least violation set the noise


class PortSolver(Solver):
    """A solver that chooses among the ports of a Problem."""

    def layouts_per_channel(self) -> int:
        return 128

    def solve_chunk(self, model: Model, chunk: Any, history: bool) -> Outcome:
        name, parts = type(self).__name__.lower(), []
        channels = torch.arange(len(chunk), device=chunk.device)
        for rows in channels.split(_channels_at_once(model, chunk, name)):
            ports = PortTable(model, chunk.select(rows), name)
            parts.append(ports.positions(self.choose(ports)))
        positions = concatenate(parts)
        positions = {s: project(x, chunk.domains[s]) for s, x in positions.items()}
        return settled_outcome(model, chunk, positions)

    def choose(self, ports: "PortTable") -> PortIndices:
        """The port of each antenna."""
        raise NotImplementedError


def _channels_at_once(model: Model, chunk: Any, solver: str) -> int:
    """So that H, the responses and the trials at all ports fit in memory."""
    ports = [len(region.outline.ports) for region in chunk.domains.values()]
    paths = [x.shape[-2] for x in chunk.wavevectors.values()]
    per_port = max(model.task.num_rx, model.task.num_tx, *paths)
    entries = chunk.scenarios * max(1, math.prod(ports), max(ports) * per_port)
    if entries > MAX_ENTRIES:
        raise NotApplicableError(
            f"{solver} would hold {entries} numbers for one layout, and the limit is "
            f"{MAX_ENTRIES}. "
            "Use fewer ports or paths, or unfolded_search."
        )
    return max(1, _ENTRIES_AT_ONCE // entries)


class PortTable(Candidates):
    """H between all ports, with what spacing and reach allow."""

    def __init__(self, model: Model, chunk: Any, solver: str) -> None:
        points = {s: torch.from_numpy(x.outline.ports) for s, x in chunk.domains.items()}
        if not 0 < math.prod(map(len, points.values())) <= _MOST_ENTRIES:
            raise NotApplicableError(
                f"{solver} needs problem.ports on each moving side, and at most {_MOST_ENTRIES} "
                "pairs of them."
            )
        super().__init__(model, chunk, points)
        self.chunk = chunk
        self.least = model.task.min_distance - PORT_SLACK
        self.start = {
            side: distances(layouts, self.points[side][None]).argmin(2)
            for side, layouts in start_positions(model, chunk).items()
        }

    def in_reach(self, side: str, antenna: int) -> Tensor:
        """[B, P]."""
        everywhere = self.link.positions[side]
        return self.chunk.domains[side].antenna(antenna).holds_candidates(everywhere)

    def ranks(
        self, choice: PortIndices, side: str, antenna: int, others: list[int], weights: Any = None
    ) -> Rank:
        """[B, P], with one antenna at each port. One that `others` or its reach forbid is last."""
        gaps = distances(self.link.positions[side], self.points[side][choice[side][:, others]])
        free = self.in_reach(side, antenna) & (gaps >= self.least).all(2)
        channel, port = free.nonzero().T
        trials = take(choice, channel)
        trials[side][:, antenna] = port
        forbidden = torch.full_like(free, torch.inf, dtype=torch.float64)
        ranks = Rank(forbidden, -forbidden)
        if len(port):
            found = self.rank(channel, trials, weights)
            ranks[channel, port] = Rank(found.violation.clamp_max(_UNDEFINED), found.quality)
        return ranks


class Recursion(PortSolver):
    """For one user and ports on a line: the largest summed |h|^2, exactly (arXiv:2403.16886).

    That is the optimum of any metric that grows with the user's received power.
    """

    def choose(self, ports: PortTable) -> PortIndices:
        model, side = ports.model, ports.model.moving[0]
        points = ports.points[side]
        on_line = torch.linalg.matrix_rank(points - points[0], atol=1e-9) < 2
        single = len(model.moving) == 1 and model.sides[side].others == 1
        if not (on_line and single) or ports.scenarios > 1 or model.reaches() or model.constrained:
            raise NotApplicableError(
                "recursion is for one user and ports on a line, with no reach, constraint or group."
            )
        along, order = points[:, points.std(0, correction=0).argmax()].sort()
        along = (along - along[0]).sign() * (points[order] - points[order[0]]).norm(dim=1)
        # For each port, the last earlier one that is far enough from it.
        before = torch.searchsorted(along, along - ports.least, right=True) - 1
        power = ports.link.H.flatten(1).abs().square()[:, order]
        total, pointers = power, []
        for _ in range(model.count(side) - 1):
            best, where = total.cummax(1)
            total = (power + best[:, before]).where(before >= 0, -torch.inf)
            pointers.append(where[:, before])
        picks = [total.argmax(1, keepdim=True)]
        for pointer in reversed(pointers):
            picks.insert(0, pointer.gather(1, picks[0]))
        return {side: order[torch.cat(picks, 1)]}


@dataclass(frozen=True)
class Gibbs(PortSolver):
    """Sequential updates with Gibbs sampling, after the idea of arXiv:2509.20987.

    A round moves each antenna in turn to its best free port, and then draws each antenna's port
    with a probability proportional to exp(metric / T). The best layout that was met is returned.

    Args:
        rounds: time grows in proportion to them.
        temperature: T, as a share of the ports' mean shortfall from the best one.
        seed: with the channel itself, fixes every random choice.
    """

    rounds: int = 10
    temperature: float = 0.3
    seed: int = 0

    def __post_init__(self) -> None:
        require_count("rounds", self.rounds)
        require_number("temperature", self.temperature, 0)
        require_count("seed", self.seed, 0)

    def solve_chunk(self, model: Model, chunk: Any, history: bool) -> Outcome:
        outcome = super().solve_chunk(model, chunk, history)
        return replace(outcome, iterations=outcome.iterations + self.rounds)

    def choose(self, ports: PortTable) -> PortIndices:
        choice, random = ports.start, ChannelRandom(ports.chunk.core, self.seed)
        best, record = take(choice, ports.channels), ports.rank(ports.channels, choice)
        turns = [(side, m) for side in choice for m in range(ports.model.count(side))]
        for sweep in range(3 * self.rounds - 1):  # two that update, then one that samples
            for side, antenna in turns:
                others = [m for s, m in turns if s == side and m != antenna]
                ranks = ports.ranks(choice, side, antenna, others)
                port = self._drawn(ranks, random) if sweep % 3 == 2 else ranks.best()[1]
                choice[side][:, antenna], reached = port, ranks[ports.channels, port]
                wins = reached.beats(record)
                best = {s: chosen(wins, x, best[s]) for s, x in choice.items()}
                record = reached.where(wins, record)
        return best

    def _drawn(self, ranks: Rank, random: ChannelRandom) -> Tensor:
        """A port [B]. The largest of gain / T plus Gumbel noise has the wanted distribution."""
        gains = ranks.gains(ranks.violation.isfinite())
        shortfall = gains.amax(1, keepdim=True) - gains
        counts = (ranks.violation == 0) | (shortfall < _NEAR)
        usual = shortfall.where(counts, torch.nan).nanmean(1, keepdim=True)
        noise = gumbel(random.uniform(gains.shape[1]))
        return (gains + self.temperature * usual * noise).argmax(1)
