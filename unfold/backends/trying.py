"""The loop over a plan's stages for a model with decisions or slots, around either backend.

Before each stage the layers of `network.tries` change those variables. The backend then runs that
one stage on what they give, and each lane keeps the best.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfold.backends.interface import Engine
from unfold.channels.chunk import Arguments
from unfold.model.derivatives import Resources
from unfold.model.model import Model
from unfold.model.parts import Function
from unfold.model.pooled import pooled
from unfold.model.scoring import start_positions
from unfold.network.plan import Reached, Run
from unfold.network.population import fittest_lanes
from unfold.network.tries.bench import Bench, Tried, as_tries, side_by_side
from unfold.network.tries.deciding import Deciding
from unfold.network.tries.routing import Routing
from unfold.sets.slots import Slotted
from unfold.tensors import map_tensors


def needs_tries(model: Model) -> bool:
    """Whether it has a variable that only the layers of tries can move far."""
    domains = map(model.domain_of, model.moving)
    return any(domain.is_decision or isinstance(domain, Slotted) for domain in domains)


def for_steps(model: Model, scenarios: int) -> Model:
    """Without a gradient in the decisions. It may be infinite there, as that of a root at 0."""
    single, names = model.single, model.decisions()
    if not names:
        return model

    def fixing(function: Function) -> Function:
        def fixed(args: Arguments, resources: Resources) -> Tensor:
            given = {name: args.positions[name] for name in names if name in args.positions}
            values = args.positions | {name: x.detach() for name, x in given.items()}
            found = function(args.replaced(positions=values), resources)
            # With decisions alone, autograd would otherwise find nothing to follow.
            return found + 0 * next(iter(given.values()))[:, 0, 0].view(-1, *[1] * (found.ndim - 1))

        return fixed

    own = single.definition
    blocks = tuple(block._replace(values=fixing(block.values)) for block in own.constraints)
    fixed = replace(
        single, definition=own._replace(objective=fixing(own.objective), constraints=blocks)
    )
    return fixed if single is model else pooled(fixed, model.pool, scenarios)


class TryingEngine(Engine):
    """`backend` is an engine of `for_steps(model)`."""

    def __init__(self, backend: Engine, model: Model) -> None:
        super().__init__(backend.setup, backend.model, backend.chunk)
        self.backend, self.whole_model, self.is_generated = backend, model, backend.is_generated

    def around(self, other: Engine) -> Engine:
        return TryingEngine(other, self.whole_model)

    def bench_for(self, run: Run) -> tuple[Bench, Tried]:
        """And its lanes at the run's start."""
        bench = Bench(self.backend, self.whole_model, run)
        start = run.start or start_positions(self.model, bench.chunk)
        return bench, bench.valued(as_tries(start), None).best()

    def run(self, run: Run) -> Reached:
        bench, kept = self.bench_for(run)
        layers: list[Any] = [Routing(bench), Deciding(bench)]
        course = []
        for index, stage in enumerate(run.plan):
            if (lanes := fittest_lanes(kept.rank, stage.survivors)) is not None:
                kept = map_tensors(lambda x, lanes=lanes: x[lanes], kept)
            now, further = kept, []
            with torch.no_grad():
                if stage.kick:
                    kicked = kept.positions
                    for layer in layers:
                        kicked = layer.kicked(kicked, stage)
                    now = bench.valued(as_tries(kicked), kept.outlook.multipliers).best()
                for layer in layers if index < max(1, len(run.plan) - 1) else ():
                    now, tries = layer.apply(now, index)
                    further += tries
            tries = side_by_side(as_tries(now.positions), *further)
            found = bench.staged(tries, now.outlook.multipliers, index).best().or_better(now)
            kept = found if stage.is_fresh else found.or_better(kept)
            entries = max(1, self.setup.layers_in(stage)) if index == 0 else 1
            course += [(kept.positions, kept.positions)] * entries
        return replace(kept.reached, course=course if run.history else [])
