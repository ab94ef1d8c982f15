"""What solvers ask of a problem beyond its definition. A built-in problem knows faster ways."""

from typing import Any, NamedTuple

from torch import Tensor

from unfold.channels.propagation import DERIVED, Link, Positions, Propagation
from unfold.errors import InputError
from unfold.model.derivatives import Partials, Resources, by_autograd, require_one_per_channel
from unfold.model.ranking import Rank

# The extra [B, C] by which solvers multiply a problem's constraints, where those are very small.
CONSTRAINT_FACTORS = f"{DERIVED}constraint factors"


class Scores(NamedTuple):
    """What the user's code says of some solutions."""

    objective: Tensor
    metric: Tensor
    constraints: Tensor


class Shortcuts:
    """The general answers, from the problem's definition alone."""

    # Whether `search_direction` itself keeps to the constraints. If not, each step is corrected.
    steers_by_constraints = False

    def __init__(self, problem: Any) -> None:
        self.problem = problem

    def partials(self, link: Link, resources: Resources) -> Partials:
        """The objective's derivatives at fixed X."""
        return self.problem.partials(link, resources)

    def search_direction(
        self, link: Link, previous: Resources | None, smoothing: Tensor, blend: Tensor
    ) -> tuple[Partials, Resources | None]:
        """What the unfolded solver descends along, up to a positive factor, and the X to keep.

        By default X is updated and then held fixed, which for an optimal X gives the gradient of
        min_X f (envelope theorem). A problem may use the learned `smoothing` > 0 and `blend` in
        (0, 1), each [B], to steer by a cheaper or smoother stand-in.
        """
        return self.true_direction(link, previous)

    def true_direction(self, link: Link, previous: Resources | None) -> tuple[Partials, Any]:
        """`search_direction` without a stand-in, for solvers that have learned nothing."""
        resources = self.problem.update_resources(link, previous)
        return self.partials(link, resources), resources

    def scores(self, link: Link, resources: Resources) -> Scores:
        """With each of the user's functions called once."""
        problem, count = self.problem, len(link.H)
        objective = problem.objective(link, resources)
        require_one_per_channel(problem.name, "objective", objective, count)
        if problem.ranks_by_metric:
            metric = problem.metric(link, resources)
        else:
            metric = -objective if problem.higher_is_better else objective
        require_one_per_channel(problem.name, "metric", metric, count)
        return Scores(objective, metric, self.constraints(link, resources))

    def users_scores(self, link: Link, resources: Resources) -> Scores:
        """As the user's code gives them, on a link that was not scaled for the solvers."""
        return self.scores(link, resources)

    def shown_metric(self, propagation: Propagation, positions: Positions, found: Tensor) -> Tensor:
        """The metric [B] that the user knows, where solvers have `found` theirs."""
        return found

    def reported(self, link: Link, resources: Resources) -> tuple[Scores, Resources] | None:
        """The scores and resources in the user's own terms, where solvers work in others."""
        return None

    def is_beyond_stand_ins(self, link: Link, propagation: Propagation) -> Tensor | None:
        """The channels [B] on which closed-form placement and `search_direction` mislead."""
        return None

    def settling_round(self, link: Link, resources: Resources) -> tuple[Resources, Tensor]:
        """One more update of resources that were made for this very link, and their objective."""
        updated = self.problem.update_resources(link, resources)
        return updated, self.problem.objective(link, updated)

    def improved(self, link: Link, resources: Resources) -> Resources:
        """Settled resources, or better ones where the update has ended in a poor local optimum."""
        return resources

    def ridge(self) -> float:
        """The e of (H^H H + e I)^-1, by which placement ranks points."""
        problem = self.problem
        return float(min(problem.num_rx, problem.num_tx) / problem.power)

    def best_metric(self, link: Link, previous: Resources | None = None) -> Tensor:
        """The metric [B] at the best X, which a problem may know without forming X."""
        return self.problem.metric(link, self.problem.best_resources(link, previous))

    def subset_bounds(self, H: Tensor, good: Tensor) -> Tensor | None:
        """Upper bounds on the quality of H's submatrices shaped like `good`, tight near it."""
        return None

    def row_covariance(self, resources: Resources) -> Tensor | None:
        """C, if this subproblem is -log det(I + X C X^H), where X has a row for each antenna."""
        return None

    def subproblem(self, side: str) -> Any:
        """The equivalent problem in which the classical solver moves the antennas of `side`."""
        return self.problem

    def constraints(self, link: Link, resources: Resources) -> Tensor:
        """[B, C], checked, and on the scale at which solvers work."""
        values = self.users_constraints(link, resources)
        factors = link.extras.get(CONSTRAINT_FACTORS)
        return values if factors is None else values * factors

    def users_objective(self, link: Link, resources: Resources) -> Tensor:
        """[B], in the user's unit."""
        return self.problem.objective(link, resources)

    def users_constraints(self, link: Link, resources: Resources) -> Tensor:
        """[B, C], checked, and in the user's units."""
        values = self.problem.constraints(link, resources)
        return checked_constraints(self.problem.name, values, len(link.H))

    def held_variables(self, propagation: Propagation) -> Positions:
        """The variables that travel with the data, since no solver moves them."""
        return {}

    def largest_constraint(self, link: Link, resources: Resources) -> Tensor:
        """[B], at most 0 where all constraints are met."""
        return largest_of(self.constraints(link, resources))

    def violation(self, link: Link, previous: Resources | None) -> tuple[Tensor, Partials]:
        """The largest constraint [B] after one update of X, and its derivatives.

        X follows the antennas where its update can be differentiated, and is held elsewhere.
        """
        problem, resources = self.problem, self.problem.update_resources(link, previous)

        def slopes(follow: bool) -> Partials:
            def largest(moved: Link) -> Tensor:
                now = problem.update_resources(moved, previous) if follow else resources
                return self.largest_constraint(moved, now)

            return by_autograd(problem.name, link, largest, may_be_constant=True)

        try:
            partials = slopes(follow=True)
        except RuntimeError:
            partials = slopes(follow=False)
        if not (finite := partials.H.isfinite().flatten(1).all(1)[:, None, None]).all():
            held = slopes(follow=False)
            partials = Partials(partials.H.where(finite, held.H), held.positions)
        return self.largest_constraint(link, resources), partials

    def rank(self, link: Link, resources: Resources) -> Rank:
        """By what layouts are compared."""
        metric = self.problem.metric(link, resources)
        require_one_per_channel(self.problem.name, "metric", metric, len(link.H))
        return Rank.of(self.problem.quality(metric), self.largest_constraint(link, resources))


def checked_constraints(owner: str, values: Any, count: int) -> Tensor:
    """`values`, if they are real and [B, C]."""
    if not isinstance(values, Tensor) or values.is_complex() or values.shape[:-1] != (count,):
        raise InputError(
            f"The constraints of {owner} must be a real tensor [B, C]. "
            "For a single one, return values[:, None]."
        )
    return values


def largest_of(constraints: Tensor) -> Tensor:
    """[B] from [B, C]; -1 without constraints."""
    return (
        constraints.amax(1)
        if constraints.shape[1]
        else constraints.new_full(constraints.shape[:1], -1)
    )
