"""A random feasible layout with the best other variables, `random`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfold.backends.engines import BACKENDS
from unfold.channels.chunk import Chunk, Positions, take
from unfold.channels.randomness import ChannelRandom
from unfold.constants import CONSTRAINT_TOLERANCE
from unfold.errors import NotApplicableError, require_choice, require_count
from unfold.geometry.region import Region
from unfold.knowledge.settings import CSI, Knowledge
from unfold.model.model import Model
from unfold.model.ranking import largest_of
from unfold.model.samples import scattered_values
from unfold.model.scoring import layouts_of, score, start_positions
from unfold.model.task import Posing
from unfold.sets.path import Paths
from unfold.solvers.baselines.draws import uniform_layouts
from unfold.solvers.baselines.fixed import FixedArray
from unfold.solvers.outcome import Outcome
from unfold.solvers.solution import Solution
from unfold.tensors import with_rows

_DRAWS = (1, *[32] * 8)  # for each channel, in the first attempt and in those that may follow
_PROBES = 8  # values of the other variables, which show the constraints that depend on those


@dataclass(frozen=True)
class RandomArray(FixedArray):
    """Each channel gets a layout that is uniform over all within region, spacing and reach.

    `Points` are uniform in their box. An array with slots keeps one layout in all of them, and a
    `Path` stays at its start. The other variables are optimised as for `PlanarArray`. A layout is
    drawn again if it breaks a constraint in which no other variable appears.

    Args:
        seed: with the channel itself, fixes the layout.
        backend: for a system's other variables, as in `Unfolded`.
    """

    seed: int = 0
    backend: str = "auto"

    bound_to_panel = True

    def __post_init__(self) -> None:
        require_count("seed", self.seed, 0)
        require_choice("backend", self.backend, BACKENDS)

    def solve_chunk(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        return _unmeasured(super().solve_chunk(model, chunk, history))

    def solve_layouts_only(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        return _unmeasured(super().solve_layouts_only(model, chunk, history))

    def _solve_posed(
        self,
        posing: Posing,
        history: bool,
        progress: Callable[[int], Any] | None,
        knowledge: Knowledge,
    ) -> Solution:
        """Without an estimate that neither the layout nor the beams use.

        The channel that a solver sees seeds the layout. With the estimate, a sweep of its error
        would draw other layouts at each point, and this curve would not be flat.
        """
        csi = getattr(knowledge, "csi", None)
        is_unused = csi is not None and csi.beams == "channel" and not csi.has_pilots
        if is_unused and self.listening(posing.model) == "nothing":
            knowledge = replace(knowledge, csi=CSI())
        return super()._solve_posed(posing, history, progress, knowledge)

    def layouts_per_channel(self) -> int:
        return max(_DRAWS)

    def _positions(self, model: Model, chunk: Chunk) -> Positions:
        if all(isinstance(model.domain_of(name), Paths) for name in model.positional()):
            raise NotApplicableError(
                "random draws the places of antennas or points, and this task moves none. upa "
                "optimises the other variables."
            )
        start = start_positions(model, chunk)
        layouts = layouts_of(model, start)
        least = torch.full((len(chunk),), torch.inf, dtype=torch.float64, device=chunk.device)
        rows = torch.arange(len(chunk), device=chunk.device)
        for attempt, count in enumerate(_DRAWS):
            # Each attempt has random numbers of its own.
            random = ChannelRandom(chunk.select(rows).identity, self.seed, attempt)
            lanes = chunk.select(rows.repeat_interleave(count))
            drawn = _drawn(model, lanes, random, count)
            excess, which = _excess(model, lanes, drawn).view(-1, count).min(1)
            wins = ((excess < least[rows]) | (attempt == 0)).nonzero()[:, 0]
            best = [take(drawn, wins * count + which[wins]), excess[wins]]
            layouts, least = with_rows([layouts, least], rows[wins], best)
            if not len(rows := rows[least[rows] > 0]):
                break
        return layouts


def _drawn(model: Model, lanes: Chunk, random: ChannelRandom, count: int) -> Positions:
    """For `count` lanes of each of the channels of `random`."""

    def uniform(*shape: int) -> Tensor:
        return random.uniform(count, *shape).flatten(0, 1)

    start = start_positions(model, lanes)
    layouts = layouts_of(model, start)
    for name, first in layouts.items():
        domain = lanes.domains[name]
        if isinstance(domain, Paths) or model.reaches().get(name) == 0:
            continue
        if isinstance(region := domain.region, Region):
            one = uniform_layouts(region, first.chunk(domain.slots, 1)[0], uniform)
            layouts[name] = one.repeat(1, domain.slots, 1)
        else:
            layouts[name] = domain.scattered(2 * uniform(*first.shape[1:]) - 1)
    return layouts


def _excess(model: Model, chunk: Chunk, layouts: Positions) -> Tensor:
    """The largest of the constraints that no other variable can mend, or 0 if those hold, [B]."""
    if not model.constrained:
        return torch.zeros(len(chunk), dtype=torch.float64, device=chunk.device)
    if len(layouts) == len(model.moving):
        largest = score(model, chunk, layouts).violation
    else:
        probes = (scattered_values(model, chunk, seed) | layouts for seed in range(_PROBES))
        values = torch.stack([model.constraints(chunk.at(x).args, {}) for x in probes])
        largest = largest_of(values[0].where((values == values[0]).all(0), 0))
    return largest.nan_to_num(torch.inf).where(~(largest <= CONSTRAINT_TOLERANCE), 0)


def _unmeasured(outcome: Outcome) -> Outcome:
    """The layout is not optimised, so its distance from an optimum is no fault to report."""
    if outcome.stationarity is not None:
        return outcome
    return replace(outcome, stationarity=torch.full_like(outcome.residual, torch.nan))
