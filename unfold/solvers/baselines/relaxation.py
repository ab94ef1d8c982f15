"""The continuous set around each decision, in which `adam`, `pso` and `relax_round` move it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.channels.chunk import Arguments, Chunk, Positions
from unfold.constants import TINY
from unfold.errors import NotApplicableError, warn
from unfold.geometry.domain import Domain
from unfold.model.derivatives import by_autograd
from unfold.model.model import Model
from unfold.model.samples import scattered_values
from unfold.sets.box import Intervals
from unfold.sets.choice import Options
from unfold.sets.decisions import Decisions
from unfold.sets.order import Permutations
from unfold.sets.phases import Circles
from unfold.sets.simplex import Simplices
from unfold.sets.subset import Selections

_PROBE = 1e-3  # the longest move of the step whose projection tells which way is free
_DYKSTRA_ROUNDS = 6
_GRADIENT_PROBES = 4  # random values of the variables, at which a gradient is looked for


def relaxed(domain: Decisions) -> Domain:
    """The unit circle for phases, the box around other options, and else the convex hull."""
    if isinstance(domain, Selections):
        return CappedSimplices(domain.group, domain.least, domain.most)
    if isinstance(domain, Permutations):
        return DoublyStochastic(domain.size)
    if isinstance(domain, Options) and domain.are_phases:
        return Circles()
    options = domain.listed()[:, 0]
    return Intervals(options.amin(0, keepdim=True), options.amax(0, keepdim=True))


def with_relaxed_sets(chunk: Chunk) -> Chunk:
    """`chunk`, in which each decision may lie anywhere in its `relaxed` set."""
    domains = {name: relaxed(x) if x.is_decision else x for name, x in chunk.domains.items()}
    return replace(chunk, domains=domains)


def rounded(model: Model, values: Positions) -> Positions:
    """With each decision at the nearest member of its set."""
    return values | {k: model.domain_of(k).confine(values[k]) for k in model.decisions()}


def require_gradient(model: Model, chunk: Chunk, solver: str) -> None:
    """Code that turns a decision into indices has no gradient in it, which `solver` would need."""
    if not (flat := {name for name in model.decisions() if model.domain_of(name).moves}):
        return

    def total(args: Arguments) -> Tensor:
        return model.objective(args, {}) + model.constraints(args, {}).square().sum(1)

    for seed in range(_GRADIENT_PROBES):
        args = chunk.at(scattered_values(model, chunk, seed)).args
        try:
            slopes = by_autograd(model.name, args, total, may_be_constant=True).positions
        except torch.linalg.LinAlgError:
            continue
        except RuntimeError as error:
            raise NotApplicableError(
                f"{solver} needs a gradient, and autograd cannot follow {model.name}. Write it "
                "with torch operations, or use greedy or pso."
            ) from error
        if not (flat := {name for name in flat if not slopes[name].nan_to_num(0).any()}):
            return
    cause = f"{model.name} has no gradient in {', '.join(map(repr, sorted(flat)))}"
    fix = "Multiply by a decision in place of indexing with it, or use greedy or pso."
    if flat == set(model.moving):
        raise NotApplicableError(f"{cause}, which {solver} needs. {fix}")
    warn(f"{cause}, so {solver} only tries random values there. {fix}")


class _Hull(Domain):
    """The convex hull of a set of zeros and ones."""

    def units(self, like: Tensor) -> Tensor:
        return like.new_tensor(1.0)

    def natural_lengths(self, values: Tensor) -> Tensor:
        return self.units(values)

    def along(self, values: Tensor, gradient: Tensor) -> Tensor:
        size = _PROBE / (gradient.abs().amax((1, 2), keepdim=True) + TINY)
        return (self.confine(values) - self.confine(values - size * gradient)) / size

    def scattered(self, draws: Tensor) -> Tensor:
        return self.confine((draws + 1) / 2)


@dataclass(frozen=True)
class CappedSimplices(_Hull):
    """Each run of `group` elements lies in [0, 1], and sums to between `least` and `most`."""

    group: int
    least: int
    most: int

    kind = "capped simplex"

    def confine(self, values: Tensor) -> Tensor:
        """clamp(x - t, 0, 1). Its sum falls with the level t, linearly between the kinks."""
        x = values.reshape(-1, self.group)
        wanted = x.clamp(0, 1).sum(1, keepdim=True).clamp(self.least, self.most)
        kinks, origins = torch.cat([x - 1, x], 1).sort(1)
        # Past x_i - 1 entry i falls with the level, and past x_i it has reached 0.
        falling = torch.where(origins < self.group, 1, -1).cumsum(1)[:, :-1]
        widths = kinks.diff(dim=1)
        drops = falling * widths
        surplus = self.group - wanted - (drops.cumsum(1) - drops)  # where each piece begins
        passed = (surplus / (falling + TINY)).clamp_min(0).minimum(widths)
        level = kinks[:, :1] + passed.sum(1, keepdim=True)
        return (x - level).clamp(0, 1).view_as(values)


@dataclass(frozen=True)
class DoublyStochastic(_Hull):
    """Matrices [size, size] without negative entries, whose rows and columns each sum to 1."""

    size: int

    kind = "doubly stochastic"

    def confine(self, values: Tensor) -> Tensor:
        """A few rounds of Dykstra's method. The rows' sums are exact, and the columns' close."""
        x, rows = values.reshape(-1, self.size, self.size), Simplices(1.0, self.size)
        column_rest = row_rest = torch.zeros_like(x)
        for _ in range(_DYKSTRA_ROUNDS):
            by_column = rows.confine((x + column_rest).mT.contiguous()).mT
            column_rest = column_rest + x - by_column
            x = rows.confine((by_column + row_rest).contiguous())
            row_rest = row_rest + by_column - x
        return x.view_as(values)
