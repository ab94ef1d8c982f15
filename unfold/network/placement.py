"""A placement layer: kick some elements, visit each variable that jumps, and project.

Gradient steps end in the nearest optimum. Placement lets each antenna in turn move to the best of
several points, which either `row_placer` or `jumps` ranks. Its choice passes no gradient.
"""

import torch
from torch import Tensor

from unfold.channels.chunk import Chunk, Positions
from unfold.geometry.projection import project_from
from unfold.model.model import Tuning
from unfold.network import coefficients as c
from unfold.network.choice import Chooser
from unfold.network.evaluator import Evaluator
from unfold.network.jumps import jumped
from unfold.network.plan import Run, Stage
from unfold.network.row_placer import placed_by_rows
from unfold.network.setup import Setup
from unfold.network.visit import Ranking, visit_to


class PlacementLayers:
    """Those of one run. `policy` is [lanes, variables, rows, coefficients].

    `evaluator` has a row for each lane, and `channels` one for each channel.
    """

    def __init__(
        self, setup: Setup, evaluator: Evaluator, channels: Chunk, run: Run, policy: Tensor
    ) -> None:
        self.setup, self.model, self.run, self.policy = setup, evaluator.model, run, policy.detach()
        self.domains, self.channel_regions = evaluator.chunk.domains, channels.domains
        lanes = torch.arange(len(policy), device=policy.device)
        self.channel, self.attempt = lanes // run.tries, lanes % run.tries
        self.evaluator = evaluator
        if setup.placing.ranking != Ranking.GRADIENT:
            self.evaluator = Evaluator(self.model, evaluator.chunk.thinned(setup.placing.scenarios))

    def apply(self, index: int, z: Positions, draws: Tensor, tuning: Tuning) -> Positions:
        """The feasible layouts after the layer of stage `index`, from the feasible z."""
        stage, model, placing = self.run.plan[index], self.model, self.setup.placing
        r, luck = self._kicked(z, stage, draws)
        if placing.evaluates:
            with torch.no_grad():
                self.evaluator.restart(r)
        moves, elements = draws.new_zeros(len(draws)), range(0)
        for name in model.jumping():
            elements = range(elements.stop, elements.stop + model.count(name))
            visit = visit_to(placing, self.run.plan, index, model.moving.index(name), elements)
            policy = self.policy[:, visit.variable, stage.policy_row]
            r[name] = self._visited(Chooser(visit, policy, luck[name], moves), index, r, tuning)
        return {name: project_from(x, r[name], self.domains[name]) for name, x in z.items()}

    def _visited(self, chooser: Chooser, index: int, r: Positions, tuning: Tuning) -> Tensor:
        """Each stage and each try at a channel has other points to choose from."""
        setup, name = self.setup, self.model.moving[chooser.visit.variable]
        if setup.placing.ranking == Ranking.GRADIENT:
            used = index * chooser.visit.length * setup.placing.points
            first = used + self.attempt * c.CANDIDATE_STRIDE
            return jumped(chooser, self.evaluator, setup, r, tuning, first)
        sites = setup.sites(self.channel_regions[name]).to(self.policy.device)
        lattice = (index + self.attempt * c.LATTICE_STRIDE) % len(sites)
        own_sites = sites[self.channel if self.domains[name].tether else lattice]
        return placed_by_rows(chooser, self.evaluator, r, own_sites)

    def _kicked(self, z: Positions, stage: Stage, draws: Tensor) -> tuple[Positions, Positions]:
        """z with some elements put anywhere; and for each variable its `Chooser.draws`."""
        names, own, of_stage = self.model.jumping(), draws[:, :-1], draws[:, -1:]
        counts, chance = list(map(self.model.count, names)), stage.kick * of_stage[:, :, :1]
        deciding, further = own[:, :, :1], own[:, :, 1:]
        marked = torch.cat([deciding < chance, further], 2)
        # Given that an element is kicked, the draw that decided it is uniform again.
        anywhere = torch.cat([further, deciding / chance.clamp(c.LEAST_CHANCE, 1)], 2)
        luck, r = dict(zip(names, marked.split(counts, 1), strict=True)), dict(z)
        for name, shares in zip(names, anywhere.split(counts, 1), strict=True):
            low, high = self.domains[name].bounds(shares)
            somewhere = torch.lerp(low, high, shares[:, :, : z[name].shape[2]])
            is_kicked = luck[name][:, :, :1] > 0
            r[name] = self.domains[name].confine(somewhere.where(is_kicked, z[name]))
        return r, luck
