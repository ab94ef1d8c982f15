"""The scales at which solvers see a system's objective and constraints.

Each is 1 over the value's spread: its typical distance from its median, at a few scattered values
of the variables. So nothing that a solver does depends on a unit.
"""

import torch
from torch import Tensor

from unfold.channels.propagation import Propagation
from unfold.constants import CONSTRAINT_TOLERANCE
from unfold.model.model import Model
from unfold.model.trial_values import scattered_values

# Without constraints only the objective's order of magnitude counts, and fewer tries will do.
_TRIES, _FEW_TRIES = 8, 2
_TINY_MOVE = 1e-12  # as a share of a natural length: enough to change how the code rounds
_ROUNDING_MARGIN = 100.0


@torch.no_grad()
def scales_of(problem: Model, propagation: Propagation) -> Tensor:
    """[B, 1 + C]. It is 0 for a constraint that always holds with equality, which then drops out.

    Such a one, as a budget on a `Simplex`, spreads by its rounding errors alone. Dividing by those
    would drown every other gradient.
    """
    seeds = range(_TRIES if problem.constrained else _FEW_TRIES)
    values = torch.stack([_values(problem, propagation, seed) for seed in seeds])
    gaps = (values - values.nanmedian(0).values).abs()
    spread = gaps.where((gaps > 0) & gaps.isfinite(), torch.nan).nanmedian(0).values
    size = values[0].abs().nan_to_num(0, 0, 0)
    scales = 1 / spread.where(spread > 1e-12 * size, size.where(size > 0, 1))
    largest = values.abs().amax(0)
    may_be_rounding = (largest > 0) & (largest < CONSTRAINT_TOLERANCE)
    may_be_rounding[:, 0] = False  # the objective stays
    if not may_be_rounding.any():
        return scales
    moved = torch.stack([_values(problem, propagation, seed, _TINY_MOVE) for seed in seeds])
    is_rounding = may_be_rounding & (largest <= _ROUNDING_MARGIN * (moved - values).abs().amax(0))
    return scales.where(~is_rounding, 0)


def _values(problem: Model, propagation: Propagation, seed: int, move: float = 0.0) -> Tensor:
    """The objective and the constraints, [B, 1 + C], at one scattered value of each variable."""
    variables = scattered_values(problem, propagation, seed)
    for name, x in variables.items() if move else ():
        variables[name] = x + move * problem.region_of(name).natural_lengths(x)
    link, shortcuts = propagation.at(variables).link, problem.shortcuts
    try:
        objective = shortcuts.users_objective(link, {})
        return torch.cat([objective[:, None], shortcuts.users_constraints(link, {})], 1)
    except torch.linalg.LinAlgError:
        if len(propagation) == 1:
            raise
        halves = torch.arange(len(propagation), device=link.H.device).chunk(2)
        return torch.cat([_values(problem, propagation.select(x), seed, move) for x in halves])
