"""The network in PyTorch: stages of placement and penalty layers, of which the best counts."""

from functools import cached_property

import torch
from torch import Tensor

from unfold.channels.propagation import Positions, Propagation, take
from unfold.geometry.projection import project_from
from unfold.model.derivatives import Resources
from unfold.model.model import Model
from unfold.model.ranking import Rank
from unfold.network import coefficients as c
from unfold.network.choice import Sweep
from unfold.network.jumps import jump, probe_for
from unfold.network.layers import Layers, first_resources, tuning_of
from unfold.network.placement import place
from unfold.network.population import Population
from unfold.network.reflexes import Reflexes
from unfold.network.runs import POLICY, REFLEXES, Reached, Run, Tactics, placed_count
from unfold.network.schedule import features_of
from unfold.solvers.memory import most_rows
from unfold.solvers.penalty.iteration import residual
from unfold.solvers.scoring import is_feasible, score, start_positions


def raw_coefficients(tactics: Tactics, problem: Model, propagation: Propagation) -> Tensor:
    """Of all schedules in a row, [B, variables, all]."""
    features = features_of(problem, propagation)
    return torch.cat([each.raw(features).flatten(2) for each in tactics.schedules], 2)


class TorchEngine:
    """Runs on the channels' device, and under autograd if that is on."""

    is_generated = False

    def __init__(self, tactics: Tactics, problem: Model, propagation: Propagation) -> None:
        self.tactics, self.problem, self.propagation = tactics, problem, propagation

    def run(self, run: Run) -> Reached:
        return _Stages(self.tactics, self.problem, self.propagation, run).reached()


class _Stages:
    def __init__(self, tactics: Tactics, problem: Model, channels: Propagation, run: Run) -> None:
        self.tactics, self.problem, self.run = tactics, problem, run
        self.lanes = torch.arange(len(channels) * run.share, device=channels.core.device)
        self.owner = self.lanes // run.share
        self.propagation = channels.select(self.owner) if run.share > 1 else channels
        self.regions = channels.regions  # of each channel, and not of each lane
        raw = raw_coefficients(tactics, problem, channels)
        raw = raw[self.owner.to(raw.device)]
        raw = raw if run.perturbation is None else raw + run.perturbation.to(raw)
        parts = raw.split([each.base.numel() for each in tactics.schedules], 2)
        self.plans = [
            each.values(part.unflatten(2, each.base.shape)).to(self.lanes.device, torch.float64)
            for each, part in zip(tactics.schedules, parts, strict=True)
        ]
        start = run.start or start_positions(problem, channels)
        start = start if run.start_count == len(self.lanes) else take(start, self.owner)
        ceiling = (
            self.plans[0].new_full((len(channels),), torch.inf)
            if run.ceiling is None
            else run.ceiling
        )
        self.population = Population(start, ceiling[self.owner])
        self.course: list[tuple[Positions, Positions]] = []
        self.undefined = [self.lanes < 0] * (tactics.steps == 0)
        self.reflexes = (
            None
            if tactics.reflexes is None
            else Reflexes(self.plans[REFLEXES][:, :, 0], problem.moving)
        )
        self.state: Resources | None = None  # what steering carries from stage to stage

    @cached_property
    def _most_rows(self) -> int:
        """Placement tries many points in each lane, which need not fit in memory together."""
        return most_rows(self.problem, self.propagation)

    def reached(self) -> Reached:
        population, run = self.population, self.run
        elements = sum(map(self.problem.count, self.problem.jumping()))
        blank = self.plans[0].new_zeros(len(self.lanes), elements + 1, 3)
        for index, settings in enumerate(run.plan.tolist()):
            draws = blank if run.draws is None else run.draws[:, index]
            population.keep_fittest(int(settings[c.SURVIVORS]))
            plan, z = self._coefficients(settings, draws[:, -1]), population.kept
            if settings[c.PLACES] and elements:
                z = self._placed(index, settings, draws, tuning_of(plan[:, :, 0]))
            if self.reflexes is not None:
                self.reflexes.begin_stage(settings[c.DONE], settings[c.PLACES])
            self._descend(z, plan, index == 0)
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

    def _placed(
        self, index: int, settings: list[float], draws: Tensor, tuning: list[Tensor]
    ) -> Positions:
        """Kick some antennas and points, let each variable place its own, and project."""
        problem, tactics, regions = self.problem, self.tactics, self.propagation.regions
        z, row, names = self.population.kept, int(settings[c.ROW]), problem.jumping()
        strength = settings[c.KICK] * draws[:, -1:, :1]
        # Given that an element is kicked, the draw that decided it is uniform again.
        anywhere = torch.cat([draws[:, :-1, 1:], draws[:, :-1, :1] / strength.clamp(1e-9, 1)], 2)
        marked = torch.cat([draws[:, :-1, :1] < strength, draws[:, :-1, 1:]], 2)
        counts, r = [problem.count(name) for name in names], dict(z)
        luck = dict(zip(names, marked.split(counts, 1), strict=True))
        for name, shares in zip(names, anywhere.split(counts, 1), strict=True):
            low, high = problem.region_of(name).bounds(shares)
            somewhere = torch.lerp(low, high, shares[:, :, : low.shape[-1]])
            r[name] = regions[name].confine(somewhere.where(luck[name][:, :, :1] > 0, z[name]))
        by_gradient, exact = tactics.model == c.BY_GRADIENT, tactics.model == c.BY_OBJECTIVE
        seen = self.propagation if by_gradient else self.propagation.thinned(tactics.matrices)
        with torch.no_grad():
            previous = (
                (first_resources(problem, seen, r) or self.state) if exact or by_gradient else None
            )
        starts, moves = self.lanes % self.run.share, draws.new_zeros(len(draws))
        for number, name in enumerate(names):
            count = placed_count(problem.count(name), row)
            policy = self.plans[POLICY][:, problem.moving.index(name), row]
            order = [(index * count + turn) % problem.count(name) for turn in range(count)]
            builds = row == 0 and not (exact or by_gradient)
            sweep = Sweep(
                side=name,
                model=tactics.model,
                builds=builds,
                antennas=order,
                noise=settings[c.NOISE],
                least_clearance=tactics.least_clearance,
                stages_done=settings[c.DONE],
                elements_before=sum(counts[:number]),
                elements=sum(counts),
            )
            if by_gradient:
                probe = probe_for(
                    problem, seen, previous, tuning, tactics.points + 1, self._most_rows
                )
                first = index * count * tactics.points + starts * c.CANDIDATE_STRIDE
                r[name] = jump(sweep, tactics, probe, regions, r, first, policy, luck[name], moves)
                continue
            sites = tactics.sites(self.regions[name]).to(draws.device)
            lattice = (index + starts * c.LATTICE_STRIDE) % len(sites)
            sites = sites[self.owner if regions[name].tether else lattice]
            r[name] = place(
                sweep, problem, seen, r, sites, policy, luck[name], moves, previous, self._most_rows
            )
        return {name: project_from(x, r[name], regions[name]) for name, x in z.items()}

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
        problem, propagation, steps = self.problem, self.propagation, self.tactics.steps
        resources = first_resources(problem, propagation, start) or self.state
        layers = Layers(problem, propagation, self.tactics, start, self.reflexes, resources)
        for index in range(plan.shape[2] if steps else 0):
            if self.tactics.guarded:
                self._offer(layers)
            layers.apply(plan[:, :, index], steps * plan.shape[2])
            if is_first and index < plan.shape[2] - 1:
                self.course.append((layers.r, layers.z))
        self._offer(layers)
        self.undefined += layers.undefined
        self.state = layers.resources if problem.shortcuts.steers_by_constraints else None

    def _offer(self, layers: Layers) -> None:
        """Value z after one update of X, unless there is nothing to choose from."""
        problem = self.problem
        objective = torch.full_like(self.population.ceiling, -torch.inf)
        rank = Rank(-objective, objective)
        if self.tactics.guarded or len(self.run.plan) > 1:
            with torch.no_grad():
                link = self.propagation.at(layers.z).link
                resources = problem.update_resources(link, layers.resources)
                rank = problem.shortcuts.rank(link, resources)
                if self.run.ceiling is not None:
                    objective = problem.objective(link, resources)
        self.population.offer(layers.z, layers.r, rank, objective)
