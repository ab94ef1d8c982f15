"""A model in which some decisions are continuous, and the way back to their options.

Tries change few of many decisions at a time, and so end in a poor optimum. Many phases, levels or
slots of a schedule are therefore also solved as continuous variables, and rounded. The result is
one more try, so code that makes no sense between the options loses nothing but time.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unfold.channels.chunk import Chunk, Positions
from unfold.geometry.domain import Domain
from unfold.geometry.lattice import even_sequence
from unfold.model.model import Model
from unfold.model.pooled import pooled_like
from unfold.network.tries.bench import as_tries
from unfold.sets.box import Intervals
from unfold.sets.choice import Options
from unfold.sets.decisions import Decisions
from unfold.sets.phases import Circles
from unfold.sets.simplex import Simplices
from unfold.sets.subset import Selections

_MANY = 16  # entries, or rows that each pick one, in one variable
_ROUNDINGS = 8


def _relaxation(domain: Domain, count: int) -> Domain | None:
    """For `count` elements, which a pool repeats for each scenario."""
    if isinstance(domain, Options) and domain.are_phases:
        return Circles()
    if isinstance(domain, Options) and domain.members > 1 and domain.options.shape[1] == 1:
        return Intervals(*(end.repeat(count, 1) for end in domain.options.aminmax(dim=0)))
    if isinstance(domain, Selections) and domain.least == domain.most == 1 < domain.group:
        return Simplices(1.0, domain.group)
    return None


def relaxations(model: Model) -> dict[str, Domain]:
    """The continuous set of each decision that is relaxed."""
    many = [
        x for x in model.decisions() if model.single.count(x) >= _MANY * model.domain_of(x).group
    ]
    found = {x: _relaxation(model.domain_of(x), model.single.count(x)) for x in many}
    return {name: x for name, x in found.items() if x is not None}


def relaxed_model(model: Model, chunk: Chunk) -> tuple[Model, Chunk]:
    """The model and its chunk, with the `relaxations` in the place of their sets."""
    variables, domains = model.single.variables, relaxations(model)
    changed = {name: replace(variables[name], domain=x) for name, x in domains.items()}
    single = replace(model.single, variables={**variables, **changed})
    relaxed = pooled_like(model, single)
    domains = {name: relaxed.domain_of(name) for name in domains}
    return relaxed, replace(chunk, domains={**chunk.domains, **domains})


def roundings(model: Model, values: Positions) -> Positions:
    """Tries [lanes, tries, ...] in the model's own sets, from `values` in the relaxed ones."""
    tries = as_tries(values, _ROUNDINGS)
    for name, relaxation in relaxations(model).items():
        domain, own = model.domain_of(name), values[name].nan_to_num(0)
        shares = torch.arange(_ROUNDINGS).to(own) / _ROUNDINGS
        disturbed = {"phases": _turned, "box": _shifted, "simplex": _drawn}[relaxation.kind]
        targets = disturbed(domain, own, shares)
        tries[name] = domain.confine(targets.flatten(0, 1)).view(targets.shape)
    return tries


def _turned(domain: Decisions, phases: Tensor, shares: Tensor) -> Tensor:
    """All phases turn together, by each of these `shares` of the mean angle between options."""
    factors = torch.exp(2j * torch.pi * (shares - 0.5) / domain.members)
    return torch.view_as_real(
        torch.view_as_complex(phases.contiguous())[:, None] * factors[:, None]
    )


def _shifted(domain: Decisions, levels: Tensor, shares: Tensor) -> Tensor:
    """All levels move together, by up to half the smallest gap between options either way."""
    return levels[:, None] + domain.gap * (shares + shares[1] / 2 - 0.5)[:, None, None]


def _drawn(domain: Decisions, schedule: Tensor, shares: Tensor) -> Tensor:
    """Each entry gets about its share of the slots. The first try rounds to the nearest instead."""
    ends = domain.copies(schedule)[:, None, :, :, 0].cumsum(3)
    draws = (shares[:, None, None] + even_sequence(ends.shape[2], 1).to(shares)) % 1
    picks = (ends < draws).sum(3).clamp_max(domain.group - 1)
    drawn = torch.nn.functional.one_hot(picks, domain.group).flatten(2)[..., None].to(schedule)
    return torch.cat([schedule[:, None], drawn[:, 1:]], 1)
