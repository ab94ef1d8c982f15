"""The network in PyTorch: stages of placement and penalty layers, of which the best counts."""

import torch
from torch import Tensor

from unfold.channels.chunk import Chunk, Positions, take
from unfold.geometry.projection import project_from
from unfold.model.model import Model
from unfold.model.ranking import Rank
from unfold.model.scoring import is_feasible, residual, score, start_positions
from unfold.network import coefficients as c
from unfold.network.choice import Sweep
from unfold.network.evaluator import Evaluator, Tuning
from unfold.network.jumps import jump
from unfold.network.layers import Layers, tuning_of
from unfold.network.placement import place
from unfold.network.population import Population
from unfold.network.reflexes import Reflexes
from unfold.network.runs import POLICY, REFLEXES, Reached, Run, Tactics, placed_count
from unfold.network.schedule import features_of


def raw_coefficients(tactics: Tactics, model: Model, chunk: Chunk) -> Tensor:
    """Of all schedules in a row, [B, variables, all]."""
    features = features_of(model, chunk)
    return torch.cat([each.raw(features).flatten(2) for each in tactics.schedules], 2)


class TorchEngine:
    """Runs on the channels' device, and under autograd if that is on."""

    is_generated = False

    def __init__(self, tactics: Tactics, model: Model, chunk: Chunk) -> None:
        self.tactics, self.model, self.chunk = tactics, model, chunk

    def run(self, run: Run) -> Reached:
        return _Stages(self.tactics, self.model, self.chunk, run).reached()


class _Stages:
    def __init__(self, tactics: Tactics, model: Model, channels: Chunk, run: Run) -> None:
        self.tactics, self.model, self.run = tactics, model, run
        self.lanes = torch.arange(len(channels) * run.share, device=channels.device)
        self.owner = self.lanes // run.share
        self.chunk = channels.select(self.owner) if run.share > 1 else channels
        self.regions = channels.regions  # of each channel, and not of each lane
        raw = raw_coefficients(tactics, model, channels)
        raw = raw[self.owner.to(raw.device)]
        raw = raw if run.perturbation is None else raw + run.perturbation.to(raw)
        parts = raw.split([each.base.numel() for each in tactics.schedules], 2)
        self.plans = [
            each.values(part.unflatten(2, each.base.shape)).to(self.lanes.device, torch.float64)
            for each, part in zip(tactics.schedules, parts, strict=True)
        ]
        start = run.start or start_positions(model, channels)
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
            else Reflexes(self.plans[REFLEXES][:, :, 0], model.moving)
        )
        self.evaluator = Evaluator(model, self.chunk, allows_stand_in=not tactics.is_exact)

    def reached(self) -> Reached:
        population, run = self.population, self.run
        elements = sum(map(self.model.count, self.model.jumping()))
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
            score(self.model, self.chunk, positions),
            is_feasible(self.chunk, positions),
            residual(population.relaxed, positions).detach(),
            torch.stack(self.undefined).double().mean(0) > 0.5,
            self.course,
        )

    def _placed(
        self, index: int, settings: list[float], draws: Tensor, tuning: Tuning
    ) -> Positions:
        """Kick some antennas and points, let each variable place its own, and project."""
        model, tactics, regions = self.model, self.tactics, self.chunk.regions
        z, row, names = self.population.kept, int(settings[c.ROW]), model.jumping()
        strength = settings[c.KICK] * draws[:, -1:, :1]
        # Given that an element is kicked, the draw that decided it is uniform again.
        anywhere = torch.cat([draws[:, :-1, 1:], draws[:, :-1, :1] / strength.clamp(1e-9, 1)], 2)
        marked = torch.cat([draws[:, :-1, :1] < strength, draws[:, :-1, 1:]], 2)
        counts, r = [model.count(name) for name in names], dict(z)
        luck = dict(zip(names, marked.split(counts, 1), strict=True))
        for name, shares in zip(names, anywhere.split(counts, 1), strict=True):
            low, high = model.region_of(name).bounds(shares)
            somewhere = torch.lerp(low, high, shares[:, :, : low.shape[-1]])
            r[name] = regions[name].confine(somewhere.where(luck[name][:, :, :1] > 0, z[name]))
        by_gradient, exact = tactics.ranking == c.BY_GRADIENT, tactics.ranking == c.BY_OBJECTIVE
        evaluator = (
            self.evaluator
            if by_gradient
            else Evaluator(model, self.chunk.thinned(tactics.matrices))
        )
        if exact or by_gradient:
            with torch.no_grad():
                evaluator.restart(r)
        starts, moves = self.lanes % self.run.share, draws.new_zeros(len(draws))
        for number, name in enumerate(names):
            count = placed_count(model.count(name), row)
            policy = self.plans[POLICY][:, model.moving.index(name), row]
            order = [(index * count + turn) % model.count(name) for turn in range(count)]
            builds = row == 0 and not (exact or by_gradient)
            sweep = Sweep(
                side=name,
                ranking=tactics.ranking,
                ridge=tactics.ridge,
                builds=builds,
                antennas=order,
                noise=settings[c.NOISE],
                least_clearance=tactics.least_clearance,
                stages_done=settings[c.DONE],
                elements_before=sum(counts[:number]),
                elements=sum(counts),
            )
            if by_gradient:
                first = index * count * tactics.points + starts * c.CANDIDATE_STRIDE
                r[name] = jump(
                    sweep, tactics, evaluator, tuning, r, first, policy, luck[name], moves
                )
                continue
            sites = tactics.sites(self.regions[name]).to(draws.device)
            lattice = (index + starts * c.LATTICE_STRIDE) % len(sites)
            sites = sites[self.owner if regions[name].tether else lattice]
            r[name] = place(
                sweep,
                model,
                evaluator.chunk,
                r,
                sites,
                policy,
                luck[name],
                moves,
                evaluator.memory.resources,
                evaluator.most_rows,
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
        self.evaluator.restart(start)
        layers, steps = (
            Layers(self.evaluator, self.tactics, start, self.reflexes),
            self.tactics.steps,
        )
        for index in range(plan.shape[2] if steps else 0):
            if self.tactics.guarded:
                self._offer(layers)
            layers.apply(plan[:, :, index], steps * plan.shape[2])
            if is_first and index < plan.shape[2] - 1:
                self.course.append((layers.r, layers.z))
        self._offer(layers)
        self.undefined += layers.undefined

    def _offer(self, layers: Layers) -> None:
        """Value z after one update of X, unless there is nothing to choose from."""
        objective = torch.full_like(self.population.ceiling, -torch.inf)
        rank = Rank(-objective, objective)
        if self.tactics.guarded or len(self.run.plan) > 1:
            rank, objective = self.evaluator.value(layers.z, self.run.ceiling is not None)
        self.population.offer(layers.z, layers.r, rank, objective)
