"""The network in PyTorch: stages of placement and penalty layers, of which the best counts."""

import torch
from torch import Tensor

from unfold import coefficients as c
from unfold.channels.propagation import Positions, Propagation, take
from unfold.geometry.projection import project_from
from unfold.problems.base import Problem
from unfold.solvers.network.layers import Layers, first_resources
from unfold.solvers.network.placement import Sweep, place
from unfold.solvers.network.population import Population
from unfold.solvers.network.runs import Reached, Run, Tactics
from unfold.solvers.penalty.iteration import residual
from unfold.solvers.scoring import is_feasible, score, start_positions


def raw_coefficients(tactics: Tactics, problem: Problem, propagation: Propagation) -> Tensor:
    """Of the three schedules in a row, [B, sides, all]."""
    return torch.cat([each(problem, propagation).flatten(2) for each in tactics.schedules], 2)


class TorchEngine:
    """Runs on the channels' device, and under autograd if that is on."""

    def __init__(self, tactics: Tactics, problem: Problem, propagation: Propagation) -> None:
        self.tactics, self.problem, self.propagation = tactics, problem, propagation

    def run(self, run: Run) -> Reached:
        return _Stages(self.tactics, self.problem, self.propagation, run).reached()


class _Stages:
    def __init__(self, tactics: Tactics, problem: Problem, channels: Propagation, run: Run) -> None:
        self.tactics, self.problem, self.run = tactics, problem, run
        self.lanes = torch.arange(len(channels) * run.share, device=channels.core.device)
        self.owner = self.lanes // run.share
        self.propagation = channels.select(self.owner) if run.share > 1 else channels
        self.sites = {side: tactics.sites(region) for side, region in channels.regions.items()}
        raw = raw_coefficients(tactics, problem, channels)
        raw = raw[self.owner.to(raw.device)]
        raw = raw if run.perturbation is None else raw + run.perturbation.to(raw)
        parts = raw.split([each.base.numel() for each in tactics.schedules], 2)
        self.plans = [
            each.values(part.unflatten(2, each.base.shape)).to(self.lanes.device, torch.float64)
            for each, part in zip(tactics.schedules, parts, strict=True)
        ]
        start = take(run.start or start_positions(problem, channels), self.owner)
        ceiling = (
            self.plans[0].new_full((len(channels),), torch.inf)
            if run.ceiling is None
            else run.ceiling
        )
        self.population = Population(start, ceiling[self.owner])
        self.course: list[tuple[Positions, Positions]] = []
        self.undefined = [self.lanes < 0] * (tactics.steps == 0)

    def reached(self) -> Reached:
        population, run = self.population, self.run
        blank = self.plans[0].new_zeros(
            len(self.lanes), sum(map(self.problem.count, self.sites)) + 1, 3
        )
        for index, settings in enumerate(run.plan.tolist()):
            draws = blank if run.draws is None else run.draws[:, index]
            population.keep_fittest(int(settings[c.SURVIVORS]))
            z = population.kept if settings[c.ROW] < 0 else self._placed(index, settings, draws)
            self._descend(z, self._coefficients(settings, draws[:, -1]), index == 0)
            self.course.append((population.relaxed, population.champion))
        positions = population.champion
        return Reached(
            positions,
            score(self.problem, self.propagation, positions),
            is_feasible(self.propagation, positions),
            residual(population.relaxed, positions).detach(),
            torch.stack(self.undefined).double().mean(0) > 0.5,
            self.course,
        )

    def _placed(self, index: int, settings: list[float], draws: Tensor) -> Positions:
        """Kick some antennas, let each side place its own, and project."""
        problem, tactics, regions = self.problem, self.tactics, self.propagation.regions
        z, row, r = self.population.kept, int(settings[c.ROW]), {}
        kicked = draws[:, :-1, :1] < settings[c.KICK] * draws[:, -1:, :1]
        marked = torch.cat([kicked, draws[:, :-1, 1:]], 2).split(
            [x.shape[1] for x in z.values()], 1
        )
        for side, luck in zip(z, marked, strict=True):
            low, high = regions[side].box(luck)
            anywhere = torch.lerp(low, high, luck[:, :, 1:])
            r[side] = regions[side].confine(anywhere.where(luck[:, :, :1] > 0, z[side]))
        seen, exact = self.propagation.thinned(tactics.matrices), tactics.model == c.BY_OBJECTIVE
        with torch.no_grad():
            previous = first_resources(problem, seen, r) if exact else None
        for number, (side, luck) in enumerate(zip(z, marked, strict=True)):
            antennas = problem.count(side)
            count = antennas if row == 0 else min(antennas, c.MENDED_ANTENNAS)
            order = [(index * count + turn) % antennas for turn in range(count)]
            builds, noise = row == 0 and not exact, settings[c.NOISE]
            sweep = Sweep(side, tactics.model, builds, order, noise, tactics.least_clearance)
            sites = self.sites[side].to(luck.device)
            lattice = (index + self.lanes % self.run.share * c.LATTICE_STRIDE) % len(sites)
            sites = sites[self.owner if regions[side].tether else lattice]
            r[side] = place(
                sweep, problem, seen, r, sites, self.plans[2][:, number, row], luck, previous
            )
        return {side: project_from(x, r[side], regions[side]) for side, x in z.items()}

    def _coefficients(self, settings: list[float], luck: Tensor) -> Tensor:
        """[lanes, sides, layers, C]. Polishing takes shorter steps along a random stand-in."""
        plan = self.plans[int(settings[c.SCHEDULE])]
        if not settings[c.POLISH]:
            return plan
        columns = dict(zip(c.COEFFICIENTS, plan.unbind(3), strict=True))
        first, second, third = luck.T[:, :, None, None]
        columns["step"] = columns["step"] * (0.04 + 0.6 * first**2)
        columns["smoothing"] = columns["smoothing"] * (0.3 + 2 * second**2)
        columns["blend"], columns["expansion"] = third.expand(plan.shape[:3]), 0 * plan[..., 0]
        return torch.stack(list(columns.values()), 3)

    def _descend(self, start: Positions, plan: Tensor, is_first: bool) -> None:
        layers, steps = Layers(self.problem, self.propagation, start), self.tactics.steps
        for index in range(plan.shape[2] if steps else 0):
            if self.tactics.guarded:
                self._offer(layers)
            layers.apply(plan[:, :, index], steps)
            if is_first and index < plan.shape[2] - 1:
                self.course.append((layers.r, layers.z))
        self._offer(layers)
        self.undefined += layers.undefined

    def _offer(self, layers: Layers) -> None:
        """Value z after one update of X, unless there is nothing to choose from."""
        problem = self.problem
        merit = objective = torch.full_like(self.population.ceiling, -torch.inf)
        if self.tactics.guarded or len(self.run.plan) > 1:
            with torch.no_grad():
                link = self.propagation.at(layers.z).link
                resources = problem.update_resources(link, layers.resources)
                merit = problem.shortcuts.merit(link, resources)
                objective = (
                    objective if self.run.ceiling is None else problem.objective(link, resources)
                )
        self.population.offer(layers.z, layers.r, merit, objective)
