"""Channels at an ordinary scale, for problems whose best layouts do not depend on it.

Ridges, learned features and the classical rho all assume gains of about 1. Where the SNR matters,
snr_db goes with the gains. Where it does not, as for the least power, path loss must not reach
them.
"""

import torch
from torch import Tensor

from unfold.channels.propagation import Propagation
from unfold.problems.model import Model

_ORDINARY = 4.0  # a link's power within this factor of 1 is left as it is
_CHANNELS, _LAYOUTS, _TOLERANCE = 3, 4, 1e-5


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
