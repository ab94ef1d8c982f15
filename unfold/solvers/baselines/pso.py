"""Particle swarm optimisation with a spacing penalty, `pso`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from unfold.channels.chunk import Chunk, Positions, joined, take
from unfold.channels.randomness import ChannelRandom
from unfold.errors import require_count, require_number, require_positive
from unfold.geometry.region import Region, pair_distances
from unfold.geometry.repulsion import repaired
from unfold.model.model import Model
from unfold.model.ranking import Rank
from unfold.model.scoring import rank_at, shown_metric, start_positions
from unfold.solvers.base import Solver
from unfold.solvers.baselines.relaxation import rounded, with_relaxed_sets
from unfold.solvers.outcome import Outcome, settled_outcome
from unfold.solvers.solution import History

_REPAIRED = 4


@dataclass(frozen=True)
class PSO(Solver):
    """v <- w v + c u1 (own best - x) + c u2 (swarm's best - x), with u uniform on [0, 1).

    A particle holds all variables. Its fitness is the metric, less `penalty` times the summed
    overlap (in D) times the metric's spread in the first swarm. The best particles are repaired.
    A decision moves in its relaxed set, and counts as the nearest member. With slots, the overlap
    is their mean, and each move is projected on the step.

    Args:
        particles, iterations: the budget is their product, in evaluations of the metric.
        first_inertia, last_inertia: w falls evenly between them.
        attraction: c.
        max_speed: the longest move along an axis, in wavelengths or a variable's own unit.
        seed: with the channel itself, fixes every random choice.
    """

    particles: int = 40
    iterations: int = 150
    first_inertia: float = 0.9
    last_inertia: float = 0.4
    attraction: float = 1.5
    max_speed: float = 0.4
    penalty: float = 2.0
    seed: int = 0

    needs_link = False

    def __post_init__(self) -> None:
        require_count("particles", self.particles, 2, 10_000)
        require_count("iterations", self.iterations)
        require_count("seed", self.seed, 0)
        require_positive("max_speed", self.max_speed)
        for name in ("first_inertia", "last_inertia", "attraction", "penalty"):
            require_number(name, getattr(self, name), 0)

    def layouts_per_channel(self) -> int:
        return 2 * self.particles

    def solve_chunk(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        swarm, random = _Swarm(model, chunk), ChannelRandom(chunk.identity, self.seed)
        start = joined(start_positions(model, chunk))
        shape = (self.particles, *start.shape[1:])
        x = swarm.scattered(2 * random.uniform(*shape) - 1)
        x[:, 0] = start  # a crowded panel needs one feasible particle
        x[:, ::2, swarm.is_free] = start[:, None, swarm.is_free]  # a start often knows better
        fastest = self.max_speed * swarm.units
        velocity, first = torch.zeros_like(x), swarm.rank(x)
        weight = self.penalty * _spread(first)

        def fitness(particles: Tensor, rank: Rank) -> Rank:
            return Rank(rank.violation, rank.quality - weight * swarm.overlap(particles))

        best, record, course = x, fitness(x, first), []
        for inertia in np.linspace(self.first_inertia, self.last_inertia, self.iterations).tolist():
            leader = best[swarm.channels, record.best()[1], None]
            own, social = self.attraction * random.uniform(2, *shape).transpose(0, 1)
            velocity = inertia * velocity + own * (best - x) + social * (leader - x)
            x, before = swarm.confined(x + velocity.clamp(-fastest, fastest)), x
            velocity, now = x - before, fitness(x, swarm.rank(x))
            wins = now.beats(record)
            best, record = x.where(wins[:, :, None], best), now.where(wins, record)
            if history:
                course.append(shown_metric(model, chunk, rounded(model, swarm.by_variable(leader))))
        top = record.order(self.particles)[:, :_REPAIRED]
        outcome = swarm.best_repaired(best[swarm.channels[:, None], top], start)
        if history:
            course.append(shown_metric(model, chunk, outcome.positions))
        metrics = torch.stack(course or [outcome.score.metric], 1)
        traced = History(metrics, torch.zeros_like(metrics)) if history else None
        return replace(outcome, iterations=outcome.iterations + self.iterations, history=traced)


def _spread(rank: Rank) -> Tensor:
    """Of the qualities, [B, 1]. One that breaks a constraint counts as the others' mean."""
    quality = rank.quality.nan_to_num(0, 0, 0)
    counts = (rank.violation == 0) | rank.violation.isinf()
    typical = quality.where(counts, torch.nan).nanmean(1, keepdim=True).nan_to_num(0)
    return quality.where(counts, typical).std(1, keepdim=True)


class _Swarm:
    """Values particles [B, P, the numbers of all variables]."""

    def __init__(self, model: Model, chunk: Chunk) -> None:
        self.model, self.users_chunk, self.chunk = model, chunk, with_relaxed_sets(chunk)
        self.channels = torch.arange(len(chunk), device=chunk.device)
        self._spread, self.starts = self.chunk, model.start_layouts()
        units, free, searched = [], [], [*model.positional(), *model.decisions()]
        for name, start in self.starts.items():
            x = start.to(chunk.device)
            domain = (
                self.chunk.domains[name] if name in model.decisions() else model.domain_of(name)
            )
            units.append(domain.units(x).expand_as(x).flatten())
            free.append(torch.full_like(x, name not in searched).flatten())
        self.units, self.is_free = torch.cat(units), torch.cat(free) > 0

    def by_variable(self, particles: Tensor) -> Positions:
        parts = particles.flatten(0, 1).split([x.numel() for x in self.starts.values()], 1)
        pairs = zip(self.starts.items(), parts, strict=True)
        return {name: x.reshape(-1, *start.shape).contiguous() for (name, start), x in pairs}

    def spread_over(self, particles: Tensor) -> Chunk:
        if len(self._spread) != particles.shape[:2].numel():
            owners = self.channels.repeat_interleave(particles.shape[1])
            self._spread = self.chunk.select(owners)
        return self._spread

    def each_variable(
        self, function: Callable[[Tensor, Region], Tensor], particles: Tensor
    ) -> Tensor:
        domains = self.spread_over(particles).domains
        values = self.by_variable(particles)
        parts = [function(x, domains[name]).flatten(1) for name, x in values.items()]
        return torch.cat(parts, 1).view(particles.shape)

    def scattered(self, draws: Tensor) -> Tensor:
        """Particles all over the region, from `draws` in [-1, 1)."""
        return self.each_variable(lambda x, domain: domain.scattered(x), draws)

    def confined(self, particles: Tensor) -> Tensor:
        return self.each_variable(lambda x, domain: domain.confine(x), particles)

    def rank(self, particles: Tensor) -> Rank:
        """Between ports, a particle counts as standing on the nearest."""
        if any(domain.discrete for domain in self.chunk.domains.values()):
            particles = self.each_variable(
                lambda x, domain: domain.clip(x) if domain.min_distance else x, particles
            )
        values = rounded(self.model, self.by_variable(particles))
        args = self.spread_over(particles).at(values).args
        return rank_at(self.model, args).in_rows(len(particles))

    def overlap(self, particles: Tensor) -> Tensor:
        total = particles.new_zeros(particles.shape[:2].numel())
        for name, layouts in self.by_variable(particles).items():
            if (domain := self.model.domain_of(name)).min_distance:
                gaps = pair_distances(domain.by_slot(layouts)) / domain.min_distance
                total += (1 - gaps).clamp_min(0).sum((1, 2)).view(len(total), -1).mean(1) / 2
        return total.view(particles.shape[:2])

    def best_repaired(self, particles: Tensor, start: Tensor) -> Outcome:
        feasible = torch.cat([self.each_variable(repaired, particles), start[:, None]], 1)
        rows = self.channels * feasible.shape[1] + self.rank(feasible).best()[1]
        best = rounded(self.model, take(self.by_variable(feasible), rows))
        return settled_outcome(self.model, self.users_chunk, best)
