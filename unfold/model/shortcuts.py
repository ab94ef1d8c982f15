"""Faster ways to what solvers need, which a shipped problem may offer."""

from typing import Any


class Shortcuts:
    """A subclass writes any of these as a method. None means that it has no such shortcut.

    Attributes:
        partials(link, X): the objective's derivatives at fixed X, in closed form.
        stand_in(link, smoothing, blend): derivatives of a cheaper or smoother function, which
            the network follows in place of the objective's. `smoothing` > 0 and `blend` in (0, 1)
            are learned, each [B].
        is_beyond_stand_ins(link, chunk): the channels [B] on which that, or a closed-form
            placement, misleads. They are solved again with the objective itself.
        suits_float32(link): the channels [B] that float32 still resolves, so that the kernels
            can solve them again. All others run in PyTorch, which takes far longer.
        settling_round(link, X): one more update of an X that was made for this very link, and its
            objective.
        improved(link, X): a better X where the updates have ended in a poor local optimum.
        best_metric(link): the metric at the best X, without forming X.
        subset_bounds(H, good): upper bounds on the quality of H's submatrices that have the shape
            of `good`, and tight near it.
        row_covariance(X): C, if the objective is -log det(I + A C A^H) and A has a row for each
            antenna that moves.
        subproblem(side): an equivalent problem in which `classical` moves this side, or None. It
            is a Shortcuts that also has `objective` and `update_resources`.
        kernel: the name of a hand-written kernel that takes the place of generated code.
    """

    partials: Any = None
    stand_in: Any = None
    is_beyond_stand_ins: Any = None
    suits_float32: Any = None
    settling_round: Any = None
    improved: Any = None
    best_metric: Any = None
    subset_bounds: Any = None
    row_covariance: Any = None
    subproblem: Any = None
    kernel: Any = None

    def __init__(self, problem: Any = None) -> None:
        self.problem = problem

    def ridge(self) -> float:
        """The e of (H^H H + e I)^-1, by which placement ranks points."""
        problem = self.problem
        return float(min(problem.num_rx, problem.num_tx) / problem.power)
