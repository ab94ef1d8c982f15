"""How a network is applied to one model: what ranks points, on how many scenarios, and so on.

It is decided once for a chunk of channels, and both backends follow it.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

from torch import Tensor

from unfold.channels.chunk import Chunk
from unfold.geometry.domain import Domain
from unfold.geometry.region import Region
from unfold.model.model import Model
from unfold.network import coefficients as c
from unfold.network.plan import Stage
from unfold.network.ranking_choice import ranking_for
from unfold.network.schedule import Schedules
from unfold.network.tries.sieve import Sieve, hand_set_sieve
from unfold.network.visit import Placing, Ranking

_LATTICES = 32  # shifted against each other, so that no two stages try the same points
_MOST_SCENARIOS, _MOST_EVALUATED = 72, 8  # that placement looks at: by a closed form, or the metric
_CLEARANCE, _PORT_CLEARANCE = 1e-3, 1 - 1e-5  # no step would mend a port that is too close
_USUAL_POINTS = 12  # for a network that has not learned to look ahead, on a model that needs it


class Setup(NamedTuple):
    """The learned schedules, and all that follows from the model and not from the weights."""

    schedules: Schedules
    steps: int  # in a penalty layer; 0 where placement sees every point of the region
    is_guarded: bool  # every layer's result is a candidate, and not only a stage's last
    placing: Placing
    sieve: Callable[[Tensor], Tensor]  # scores the tries of decisions; see `tries.sieve`
    allows_stand_in: bool = True

    @property
    def search_row(self) -> int:
        """The policy's row for the search's rounds."""
        return len(self.schedules.policy.base) - 1

    def without_shortcuts(self) -> "Setup":
        """With the metric in place of a closed form, and the objective in place of a stand-in."""
        placing = self.placing._replace(ranking=Ranking.METRIC.value, evaluates=True)
        return self._replace(placing=placing, allows_stand_in=False)

    def units(self, domain: Domain, like: Tensor) -> Tensor:
        """`Domain.units`, or 0 where no steps are taken."""
        return domain.units(like) * self.takes_steps(domain)

    def takes_steps(self, domain: Domain) -> bool:
        """Between a few ports, a network with reflexes leaves all moving to the jumps."""
        return self.schedules.reflexes is None or not domain.is_all_sites()

    def layers_in(self, stage: Stage) -> int:
        """How many penalty layers it runs."""
        return len(self.schedules.present()[stage.schedule].base) if self.steps else 0

    def course_length(self, plan: Sequence[Stage]) -> int:
        """A course has an entry for each layer of the first stage, and for each further stage."""
        return len(plan) - 1 + max(1, self.layers_in(plan[0]))

    def sites(self, domain: Region) -> Tensor:
        """The points that are ranked by rows of H: [lattices, G, 2], or [B, G, 2] with a reach."""
        density = 0.5 if self.placing.ranking == Ranking.METRIC else 1.0
        return domain.sites(1, density) if domain.tether else _sites(domain, density)


@lru_cache(maxsize=64)
def _sites(domain: Region, density: float) -> Tensor:
    return domain.sites(_LATTICES, density).contiguous()


def setup_for(
    model: Model,
    chunk: Chunk,
    schedules: Schedules,
    steps: int,
    points: int = 0,
    sieve: Sieve | None = None,
) -> Setup:
    """For a network with these schedules, which has learned to look ahead from `points` points."""
    ranking, is_small_pool = ranking_for(model, chunk), chunk.scenarios <= _MOST_EVALUATED
    has_plain_gradient = model.single.shortcuts.stand_in is None and not model.constrained
    if ranking == Ranking.METRIC and points and has_plain_gradient and is_small_pool:
        ranking = Ranking.GRADIENT
    discrete = any(x.discrete and not x.is_decision for x in chunk.domains.values())
    most_scenarios = _MOST_EVALUATED if ranking == Ranking.METRIC else _MOST_SCENARIOS
    placing = Placing(
        ranking=ranking.value,
        evaluates=ranking in (Ranking.METRIC, Ranking.GRADIENT),
        ridge=model.row_placer.ridge if model.row_placer else 0.0,
        scenarios=min(chunk.scenarios, most_scenarios),
        points=points or _USUAL_POINTS,
        least_clearance=_PORT_CLEARANCE if discrete else _CLEARANCE,
        has_context=schedules.policy.base.shape[1] > c.FIRST_BY_CONTEXT,
        elements=model.jumping_elements(),
    )
    # Without jumps, a stage that overshoots would be repeated as it was.
    is_guarded = discrete or model.constrained or not model.jumping()
    return Setup(schedules, steps, is_guarded, placing, sieve or hand_set_sieve())


def expansion_share(model: Model, name: str) -> float:
    """How much of the coefficient `expansion` applies to a variable.

    It acts on the sides of a link alone. Other models have variables that are tuned to the layout.
    """
    if name not in model.sides:
        return 0.0
    return c.LARGEST_EXPANDED / max(*model.domain_of(name).extent, c.LARGEST_EXPANDED)
