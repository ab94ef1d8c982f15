"""The units in which solvers see a system's objective and constraints.

Each is divided by its *spread*: its typical distance from its median, at a few scattered values of
the variables. So nothing that a solver does depends on the user's unit.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from unfold.channels.chunk import DERIVED, Arguments, Chunk, Positions, take
from unfold.constants import CONSTRAINT_TOLERANCE
from unfold.model.model import Model
from unfold.model.parts import Units
from unfold.model.repeating import at_each
from unfold.model.samples import scattered_values
from unfold.model.scoring import Score

# Without constraints only the objective's order of magnitude counts, and fewer tries will do.
_TRIES, _FEW_TRIES = 8, 2
_TINY_MOVE = 1e-12  # as a share of a natural length: enough to change how the code rounds
_TIE = 1e-14  # relative: equal values may round this differently in `at_each`
_ROUNDING_MARGIN = 100.0
_SCALED_TOLERANCE = 1e-9  # in spreads, by how much solvers let a constraint be broken
OBJECTIVE_SCALE, CONSTRAINT_SCALES = f"{DERIVED}objective scale", f"{DERIVED}constraint scales"
Scattered = Callable[[int], Positions]


class Spreads(Units):
    """The scenarios of a layout share the objective's scale, since their values are added."""

    def measured(self, model: Model, chunk: Chunk) -> Chunk:
        return self.measured_at(model, chunk, partial(scattered_values, model, chunk))[0]

    def measured_at(self, model: Model, chunk: Chunk, scattered: Scattered) -> tuple[Chunk, Tensor]:
        """The same at the `scattered` values of each seed; and the `scores_at` the first."""
        (scales, first), each = _scales_of(model, chunk, scattered), chunk.leading_shape
        objective = scales[:, :1].expand(-1, chunk.scenarios).reshape(each)
        constraints = scales[:, 1:].reshape(*each, (scales.shape[1] - 1) // chunk.scenarios)
        added = {OBJECTIVE_SCALE: objective, CONSTRAINT_SCALES: constraints}
        return chunk.with_extras(added), first

    def objective(self, args: Arguments, values: Tensor) -> Tensor:
        return values * args.extras[OBJECTIVE_SCALE].reshape(len(values), -1)[:, 0]

    def constraints(self, args: Arguments, values: Tensor) -> Tensor:
        """Shifted, so that one passes the solvers' test only if it holds in both units."""
        scales = args.extras[CONSTRAINT_SCALES].flatten(1)
        allowed = (CONSTRAINT_TOLERANCE * scales).clamp_max(_SCALED_TOLERANCE)
        return values * scales + (CONSTRAINT_TOLERANCE - allowed)

    def restored(self, model: Model, chunk: Chunk, positions: Positions, found: Score) -> Score:
        # Inside solvers a system's metric is its unscaled objective, negated if higher is better.
        metric = model.user_metric(chunk, positions, found.metric)
        return replace(found, objective=model.signed(found.metric), metric=metric)


@torch.no_grad()
def _scales_of(model: Model, chunk: Chunk, scattered: Scattered) -> tuple[Tensor, Tensor]:
    """The scales and the first try's scores, each [B, 1 + C].

    A constraint that always holds with equality gets the scale 0, and so drops out. Such a one, as
    a budget on a `Simplex`, spreads by its rounding errors alone. Dividing by those would drown
    every other gradient.
    """
    seeds = range(_TRIES if model.constrained else _FEW_TRIES)
    tries, scores = [scattered(seed) for seed in seeds], partial(scores_at, model)
    values = at_each(scores, model, chunk, tries)
    gaps = (values - values.nanmedian(0).values).abs()
    differs = (gaps > _TIE * values.abs()) & gaps.isfinite()
    spread = gaps.where(differs, torch.nan).nanmedian(0).values
    size = values[0].abs().nan_to_num(0, 0, 0)
    scales = 1 / spread.where(spread > 1e-12 * size, size.where(size > 0, 1))
    largest = values.abs().amax(0)
    may_be_rounding = (largest > 0) & (largest < CONSTRAINT_TOLERANCE)
    may_be_rounding[:, 0] = False  # the objective stays
    if not may_be_rounding.any():
        return scales, values[0]
    moved = at_each(scores, model, chunk, [_nudged(model, x) for x in tries])
    is_rounding = may_be_rounding & (largest <= _ROUNDING_MARGIN * (moved - values).abs().amax(0))
    return scales.where(~is_rounding, 0), values[0]


def _nudged(model: Model, variables: Positions) -> Positions:
    smooth = {name: x for name, x in variables.items() if name not in model.decisions()}
    moves = {name: model.domain_of(name).natural_lengths(x) for name, x in smooth.items()}
    return variables | {name: x + _TINY_MOVE * moves[name] for name, x in smooth.items()}


def scores_at(model: Model, chunk: Chunk, variables: Positions) -> Tensor:
    """The user's objective and constraints, [B, 1 + C]."""
    args = chunk.at(variables).args
    try:
        args = model.in_users_variables(args)
        objective = model.definition.objective(args, {})
        return torch.cat([objective[:, None], model.user_constraints(args, {})], 1)
    except torch.linalg.LinAlgError:
        if len(chunk) == 1:
            raise
        halves = torch.arange(len(chunk), device=chunk.device).chunk(2)
        return torch.cat([scores_at(model, chunk.select(x), take(variables, x)) for x in halves])
