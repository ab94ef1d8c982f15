"""What the iterative baselines share: r stays feasible, so it needs no separate z."""

from torch import Tensor

from unfold.errors import NotApplicableError
from unfold.geometry.panel import Panel
from unfold.geometry.region import Region
from unfold.model.model import Model
from unfold.solvers.penalty.iteration import Iterate


def rectangle(model: Model, side: str, solver: str) -> Panel:
    """The panel of this side, for a solver that is defined on nothing else."""
    region = model.domain_of(side)
    if not isinstance(region, Panel) or model.reaches():
        raise NotApplicableError(f"{solver} is defined for rectangles only, without a reach.")
    return region


class FeasibleRule:
    """A step rule without its `move`, which must leave the verdict in `memory["settled"]`."""

    may_leave_its_path = True

    def __init__(self, model: Model, tolerance: float, max_iterations: int) -> None:
        self.model = model
        self.tolerance, self.max_iterations = tolerance, max_iterations

    def project(self, z: Tensor, r: Tensor, region: Region) -> Tensor:
        return r

    def has_finished(self, iterate: Iterate, iteration: int) -> Tensor:
        return iterate.memory["settled"]

    def final_layout(self, r: Tensor, region: Region) -> Tensor:
        return r
