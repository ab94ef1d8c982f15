"""The loop over a plan's stages, in PyTorch. The best layout that any stage reaches counts."""

import torch
from torch import Tensor

from unfold.backends.interface import Engine
from unfold.channels.chunk import Positions, take
from unfold.model.ranking import Rank
from unfold.model.scoring import is_feasible, residual, score, start_positions
from unfold.network import coefficients as c
from unfold.network.evaluator import Evaluator
from unfold.network.placement import PlacementLayers
from unfold.network.plan import Reached, Run
from unfold.network.population import Population
from unfold.network.reflexes import Reflexes
from unfold.network.steps import PenaltyLayers, polished, tuning_of


class TorchEngine(Engine):
    """Runs on the channels' device, and under autograd if that is on."""

    def run(self, run: Run) -> Reached:
        return _Stages(self, run).reached()


class _Stages:
    """The state of one run. Its tensors have a row for each lane."""

    def __init__(self, engine: Engine, run: Run) -> None:
        setup, model, channels = engine.setup, engine.model, engine.chunk
        self.setup, self.model, self.run = setup, model, run
        owner = torch.arange(len(channels) * run.tries, device=channels.device) // run.tries
        self.chunk = channels.select(owner) if run.tries > 1 else channels
        raw, schedules = setup.schedules.raw(model, channels), setup.schedules.present()
        raw = raw[owner.to(raw.device)]
        raw = raw if run.perturbation is None else raw + run.perturbation.to(raw)
        parts = raw.split([each.base.numel() for each in schedules], 2)
        self.learned = [  # for each schedule, [lanes, variables, rows, coefficients]
            each.values(part.unflatten(2, each.base.shape)).to(owner.device, torch.float64)
            for each, part in zip(schedules, parts, strict=True)
        ]
        ceiling = self.learned[c.FIRST].new_full(owner.shape, torch.inf)
        start = run.start or take(start_positions(model, channels), owner)
        self.population = Population(start, ceiling if run.ceiling is None else run.ceiling[owner])
        self.evaluator = Evaluator(model, self.chunk, setup.allows_stand_in)
        if run.multipliers is not None:
            self.evaluator.resume(run.multipliers)
        policy = self.learned[c.POLICY]
        self.placement = PlacementLayers(setup, self.evaluator, channels, run, policy)
        self.reflexes = None
        if setup.schedules.reflexes is not None:
            self.reflexes = Reflexes(self.learned[c.REFLEXES][:, :, 0], model.moving)
        self.course: list[tuple[Positions, Positions]] = []
        self.undefined: list[Tensor] = []  # for each step, where its gradient was not finite

    def reached(self) -> Reached:
        population, run, elements = self.population, self.run, self.model.jumping_elements()
        zeros = population.ceiling.new_zeros(len(self.chunk), elements + 1, c.DRAWS)
        for done, index in enumerate(run.indices):
            stage, draws = run.plan[index], zeros if run.draws is None else run.draws[:, done]
            population.keep_fittest(stage.survivors)
            layers, z = self.learned[stage.schedule], population.kept
            layers = polished(layers, draws[:, -1]) if stage.polishes else layers
            places = stage.policy_row is not None
            if places and elements:
                z = self.placement.apply(index, z, draws, tuning_of(layers[:, :, 0]))
            if self.reflexes is not None:
                self.reflexes.begin_stage(index / len(run.plan), float(places))
            self._descend(z, layers[:, :, : self.setup.layers_in(stage)], is_first=index == 0)
            self.course.append((population.relaxed, population.champion))
        positions, nowhere = population.champion, population.has_champion & False
        units = {k: self.setup.units(self.chunk.domains[k], x) for k, x in positions.items()}
        return Reached(
            positions=positions,
            score=score(self.model, self.chunk, positions),
            feasible=is_feasible(self.chunk, positions),
            residual=residual(population.relaxed, positions).detach(),
            without_gradient=sum(self.undefined, nowhere.long()) > c.MOSTLY * len(self.undefined),
            doubted=nowhere,
            course=self.course if run.history else [],
            outlook=None if run.part is None else self.evaluator.outlook(positions, units),
        )

    def _descend(self, start: Positions, coefficients: Tensor, is_first: bool) -> None:
        """One stage's penalty layers, from `coefficients` [lanes, variables, layers, C]."""
        self.evaluator.restart(start)
        layers = PenaltyLayers(self.evaluator, self.setup, start, self.reflexes)
        depth = coefficients.shape[2]
        for index in range(depth):
            if self.setup.is_guarded:
                self._offer(layers)
            layers.apply(coefficients[:, :, index], self.setup.steps * depth)
            if is_first and index < depth - 1:
                self.course.append((layers.r, layers.z))
        self._offer(layers)
        self.undefined += layers.undefined

    def _offer(self, layers: PenaltyLayers) -> None:
        """Let the population take z. A lone candidate is taken without being valued."""
        objective = torch.full_like(self.population.ceiling, -torch.inf)
        rank = Rank(-objective, objective)
        if self.setup.is_guarded or len(self.run.plan) > 1:
            rank, objective = self.evaluator.value(layers.z, self.run.ceiling is not None)
        self.population.offer(layers.z, layers.r, rank, objective)
