"""A problem's channels and constraints at an ordinary scale, where its solutions allow that.

Ridges, learned features and the classical rho all assume gains of about 1. Where the SNR matters,
snr_db goes with the gains. Where it does not, as for the least power, path loss must not reach
them. Solvers also take a constraint of 1e-6 as met, so one in watts must be enlarged for them.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unfold.channels.propagation import Propagation, repeated
from unfold.model.model import Model
from unfold.model.shortcuts import CONSTRAINT_FACTORS

_ORDINARY = 4.0  # a link's power within this factor of 1 is left as it is
_CHANNELS, _LAYOUTS, _TOLERANCE = 3, 4, 1e-5
_TRIAL_LAYOUTS = 4
_SMALL_CHANGE = 1e-2  # of a constraint between layouts, below which it is enlarged
_SHORT_MOVE, _LARGEST_SHORT_CHANGE = 1e-5, 1e-2  # as shares of a natural move, and of its change


@torch.no_grad()
def with_constraint_factors(problem: Model, propagation: Propagation) -> Propagation:
    """With a power of 2 for each small constraint, by which it changes by about 1 between layouts.

    A constraint that the resources meet with equality changes by its rounding errors alone, and
    those must not be enlarged. A real change shrinks with the move and rounding does not, so each
    trial layout is also moved by a very short way.
    """
    if not (propagation.has_link and problem.constrained) or problem.is_shipped:
        return propagation
    generator, starts = torch.Generator().manual_seed(0), problem.start_layouts()

    def values_at(offsets: dict[str, Tensor], share: float) -> Tensor:
        layouts = {side: starts[side] + share * x for side, x in offsets.items()}
        link = propagation.at(repeated(layouts, propagation)).link
        return problem.shortcuts.users_constraints(link, problem.update_resources(link, None))

    far, short = [], []
    for _ in range(_TRIAL_LAYOUTS):
        offsets = {
            side: torch.randn(x.shape, generator=generator, dtype=x.dtype, device="cpu")
            * problem.region_of(side).natural_lengths(x)
            for side, x in starts.items()
        }
        far.append(values_at(offsets, 1))
        short.append(values_at(offsets, 1 + _SHORT_MOVE) - far[-1])
    change, short_change = torch.stack(far).std(0), torch.stack(short).abs().amax(0)
    is_smooth = (short_change > 0) & (short_change < _LARGEST_SHORT_CHANGE * change)
    is_small = is_smooth & (change < _SMALL_CHANGE)
    if not is_small.any():
        return propagation
    factors = (-change.log2().round()).exp2().where(is_small, 1)
    return replace(propagation, extras={**propagation.extras, CONSTRAINT_FACTORS: factors})


@torch.no_grad()
def at_ordinary_scale(problem: Model, propagation: Propagation) -> Propagation:
    """`propagation`, or the same with unusual channels scaled to unit power per link."""
    if not propagation.has_link or problem.constrained:
        return propagation
    if problem.is_shipped and problem.depends_on_snr:  # type: ignore[attr-defined]
        return propagation
    core = torch.view_as_real(propagation.core.resolve_conj()).flatten(1)
    fixed = [problem.count(side) for side in ("rx", "tx") if side not in problem.moving]
    power = core.square().sum(1) / (propagation.matrices * sum(fixed, not fixed))
    unusual = (power > 0) & ((power < 1 / _ORDINARY) | (power > _ORDINARY))
    if not unusual.any():
        return propagation
    scaled = propagation.scaled(power.sqrt().where(unusual, 1))
    extreme = (
        power.log()
        .abs()
        .where(unusual, 0)
        .argsort(descending=True)[: int(unusual.sum().clamp_max(_CHANNELS))]
    )
    return (
        scaled
        if problem.is_shipped or _ranks_alike(problem, scaled.select(extreme))
        else propagation
    )


def _ranks_alike(problem: Model, scaled: Propagation) -> bool:
    """Whether a few layouts' scores at one scale are a rising line of those at the other."""
    generator, count = torch.Generator().manual_seed(0), len(scaled)
    scaled = scaled.select(
        torch.arange(count, device=scaled.core.device).repeat_interleave(_LAYOUTS)
    )
    positions = {}
    for side, start in problem.start_layouts().items():
        offsets = torch.rand(len(scaled), *start.shape, generator=generator, device="cpu")
        positions[side] = (start + 0.3 * offsets).to(scaled.core.device)

    def standardised(propagation: Propagation) -> Tensor:
        link = propagation.at(positions).link
        scores = problem.shortcuts.scores(link, problem.best_resources(link))
        values = torch.stack([scores.objective, scores.metric]).view(2, count, _LAYOUTS)
        return (values - values.mean(2, keepdim=True)) / values.std(2, keepdim=True)

    try:
        return bool(
            ((standardised(scaled) - standardised(scaled.as_given())).abs() < _TOLERANCE).all()
        )
    except torch.linalg.LinAlgError:
        return False
