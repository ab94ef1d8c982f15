"""What solvers ask of a problem beyond its definition. A built-in problem knows faster ways."""

from typing import Any

import torch
from torch import Tensor

from unfold.channels.propagation import Link
from unfold.constants import CONSTRAINT_TOLERANCE, VIOLATED
from unfold.errors import InputError
from unfold.problems.derivatives import (
    Partials,
    Resources,
    by_autograd,
    require_one_per_channel,
)


class Shortcuts:
    """The general answers, from the problem's definition alone."""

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
        resources = self.problem.update_resources(link, previous)
        return self.partials(link, resources), resources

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

    def largest_constraint(self, link: Link, resources: Resources) -> Tensor:
        """[B], at most 0 where all constraints are met."""
        if not self.problem.constrained:
            return link.H.real.new_full(link.H.shape[:1], -1)
        values = self.problem.constraints(link, resources)
        if (
            not isinstance(values, Tensor)
            or values.is_complex()
            or values.shape[:-1] != (len(link.H),)
        ):
            raise InputError(
                f"The constraints of {self.problem.name} must be a real tensor [B, C]. "
                "For a single one, return values[:, None]."
            )
        return values.amax(1) if values.shape[1] else values.sum(1) - 1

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

    def merit(self, link: Link, resources: Resources) -> Tensor:
        """By what layouts are ranked, [B]. See `merit_of`."""
        metric = self.problem.metric(link, resources)
        require_one_per_channel(self.problem.name, "metric", metric, len(link.H))
        quality = self.problem.quality(metric)
        if not self.problem.constrained:
            return quality
        return merit_of(quality, self.largest_constraint(link, resources))


def merit_of(quality: Tensor, violation: Tensor) -> Tensor:
    """The quality where the constraints are met. Elsewhere far less, the more they are broken."""
    return torch.where(violation <= CONSTRAINT_TOLERANCE, quality, -VIOLATED * (1 + violation))
