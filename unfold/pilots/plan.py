"""Where to measure: the layouts that remove the most uncertainty about the field.

The field is taken as a Gaussian process with waves from all sides, whose correlation at a distance
d is sinc(2 d). Each antenna in turn goes where its measurement lowers the variance most, summed
over the region. That tends to a lattice, on which two directions can look alike. So L-BFGS then
adjusts all positions together, for a low variance and low sidelobes.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import Bounds, minimize
from torch import Tensor

from unfold.channels.chunk import Positions
from unfold.errors import InputError, require_count
from unfold.geometry.reach import Reach
from unfold.geometry.region import Region, clearance, distances
from unfold.geometry.repulsion import repaired
from unfold.limits import MAX_MOVES
from unfold.model.parts import Variable
from unfold.model.posing import table_of
from unfold.model.problem import model_of
from unfold.model.system import System
from unfold.model.task import require_task

_NOISE = 0.1  # of the field's power. The plan changes little with it
_SPACING = 0.15  # of the candidates, in wavelengths
_FEWEST, _MOST = 64, 1024  # candidates
_PER_ANTENNA_IN_REACH = 24
# Candidates are drawn beyond the edges and clipped. So edges count more, as good layouts use them.
_OVERHANG = 1.12
_STEPS = 40
_SIDELOBE_WEIGHT = 1.5  # of their logarithm, beside that of the variance
_DIFFERENCES = 1024  # of two directions, at which the sidelobes are sampled
_MAIN_LOBE = 0.9  # its radius, in units of 1 / aperture
_HARMLESS_SIDELOBE = 0.015  # in power. Lower ones are not worth more variance
_CROWDING_WEIGHT = 20.0  # per square wavelength
_MOST_ADJUSTED = 128  # positions. More cover a region well as they are


def plan_pilots(problem: Any, moves: int) -> dict[str, Tensor]:
    """For each side that moves, feasible layouts [moves, antennas, 2] at which to measure.

    They leave little uncertainty about the channel over the side's region, and have low sidelobes.
    They are in wavelengths. A `reach` counts from the start layout. For a System, the keys are its
    arrays.
    """
    require_task(problem)
    variables = table_of(problem) if isinstance(problem, System) else model_of(problem).variables
    plan = plan_for(variables, require_count("moves", moves, most=MAX_MOVES), None)
    if not plan:
        raise InputError(f"{problem.name} has no Antennas to measure with. Declare some.")
    return {name: layouts[0].clone() for name, layouts in plan.items()}


def plan_for(variables: Mapping[str, Variable], moves: int, start: Positions | None) -> Positions:
    """Layouts [B or 1, moves, antennas, 2] for each array, within any reach of `start`."""
    plan = {}
    for seed, (name, variable) in enumerate(arrays_among(variables).items()):
        region, reach = variable.domain, variable.reach
        if reach is None:
            plan[name] = planned(region, len(variable.start), moves, seed)[None]
            continue
        distinct, which = anchors_of(name, variable, start).unique(dim=0, return_inverse=True)
        each = torch.stack([_planned_in_reach(region, x, reach, moves) for x in distinct])
        plan[name] = each if len(each) == 1 else each[which]
    return plan


def anchors_of(name: str, variable: Variable, start: Positions | None) -> Tensor:
    """From where an array's reach counts, [B or 1, antennas, 2], on the CPU."""
    return variable.start[None] if start is None else start[name].detach().cpu()


def arrays_among(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """Those that are Antennas without slots."""
    return {name: x for name, x in variables.items() if isinstance(x.domain, Region)}


@lru_cache(maxsize=1024)
@torch.inference_mode(False)
def planned(region: Region, antennas: int, moves: int, seed: int = 0) -> Tensor:
    """Feasible layouts [moves, antennas, 2]. Two ends of one link should differ in their `seed`."""
    count = max(_candidate_count(region), min(2 * moves * antennas, 2 * _MOST))
    if region.discrete:
        ports = torch.from_numpy(region.outline.ports)
        order = torch.randperm(len(ports), generator=torch.Generator().manual_seed(seed))
        candidates = ports[order[: 2 * _MOST]]
    else:
        candidates = region.clip(region.scattered(_OVERHANG * _even_draws(count, seed)))
    allowed = torch.ones(antennas, len(candidates), dtype=torch.bool)
    layouts = repaired(_greedy(candidates, allowed, moves, region.min_distance), region)
    if region.discrete or moves * antennas > _MOST_ADJUSTED:
        return layouts
    adjusted = repaired(_adjusted(layouts, candidates, region), region)
    return min(layouts, adjusted, key=lambda x: float(_cost(x, candidates, region)))


def _planned_in_reach(region: Region, anchors: Tensor, reach: float, moves: int) -> Tensor:
    """Layouts [moves, antennas, 2] in which each antenna is within `reach` of its anchor."""
    if reach == 0:
        return anchors.expand(moves, -1, -1)

    def near(layouts: int) -> Reach:
        return Reach(region, anchors.expand(layouts, -1, -1), reach)

    draws = _even_draws(_PER_ANTENNA_IN_REACH * len(anchors), 0).view(len(anchors), -1, 2)
    around = near(_PER_ANTENNA_IN_REACH).clip(anchors + reach * draws.transpose(0, 1))
    candidates = around.flatten(0, 1)
    allowed = distances(anchors, candidates) <= reach * (1 + 1e-12)
    return repaired(_greedy(candidates, allowed, moves, region.min_distance), near(moves))


def _candidate_count(region: Region) -> int:
    width, height = (extent / _SPACING + 1 for extent in region.extent)
    return int(min(max(width * height, _FEWEST), _MOST))


def _even_draws(count: int, seed: int) -> Tensor:
    """Points [count, 2] in [-1, 1). They are no lattice, on which directions would alias."""
    return 2 * torch.quasirandom.SobolEngine(2, True, seed).draw(count, dtype=torch.float64) - 1


def _greedy(candidates: Tensor, allowed: Tensor, moves: int, min_distance: float) -> Tensor:
    """Layouts of `candidates` [C, 2], from those that are `allowed` [antennas, C] to each antenna.

    Where no free candidate is left, an antenna takes one that is too close to another.
    """
    gaps = distances(candidates, candidates)
    covariance, chosen = _correlation(gaps).float(), []
    for _ in range(moves):
        is_free = torch.ones(len(candidates), dtype=torch.bool)
        for is_allowed in allowed:
            removed = covariance.norm(dim=1).square() / (covariance.diagonal() + _NOISE)
            options = is_allowed & is_free if (is_allowed & is_free).any() else is_allowed
            best = int(removed.where(options, -1).argmax())
            row = covariance[best] / (covariance[best, best] + _NOISE).sqrt()
            covariance.addr_(row, row, alpha=-1)
            is_free &= gaps[best].square() >= clearance(min_distance)
            chosen.append(best)
    return candidates[chosen].view(moves, -1, 2)


def _correlation(gaps: Tensor) -> Tensor:
    return torch.sinc(2 * gaps)


def _variance_left(layouts: Tensor, targets: Tensor) -> Tensor:
    """The mean posterior variance at `targets` [C, 2], after measuring at all `layouts`."""
    points = layouts.flatten(0, 1)
    among, towards = (_correlation(distances(points, x)) for x in (points, targets))
    weights = torch.linalg.solve(among + _NOISE * torch.eye(len(points)), towards)
    return 1 - (towards * weights).sum(0).mean()


@lru_cache(maxsize=16)
def _off_the_main_lobe(region: Region) -> Tensor:
    """Evenly spread differences [count, 2] of two directions that the region can tell apart."""
    differences = 2 * _even_draws(_DIFFERENCES, 0)
    differences[:, 1].abs_()  # the pattern is the same at du and -du
    is_possible = differences.norm(dim=1) <= 2
    is_resolved = (differences * differences.new_tensor(region.extent)).norm(dim=1) > _MAIN_LOBE
    return differences[is_possible & is_resolved]


def _sidelobes(layouts: Tensor, region: Region) -> Tensor:
    """The 3-norm of |mean_p exp(2 pi j du . p)|^2 over differences du outside the main lobe."""
    phases = 2 * math.pi * layouts.flatten(0, 1) @ _off_the_main_lobe(region).T
    pattern = phases.cos().mean(0).square() + phases.sin().mean(0).square()
    return (pattern.pow(3).sum() / _DIFFERENCES + _HARMLESS_SIDELOBE**3).pow(1 / 3)


def _cost(layouts: Tensor, targets: Tensor, region: Region) -> Tensor:
    """Lower for better plans. Antennas of one layout that stand too close add to it."""
    crowding = (region.min_distance - distances(layouts, layouts)).clamp_min(0).triu(1)
    return (
        _variance_left(layouts, targets).log()
        + _SIDELOBE_WEIGHT * _sidelobes(layouts, region).log()
        + _CROWDING_WEIGHT * crowding.square().sum()
    )


@torch.enable_grad()
def _adjusted(layouts: Tensor, targets: Tensor, region: Region) -> Tensor:
    """Nearer a minimum of `_cost` in the region's bounding box."""

    def value_and_slope(numbers: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        moving = torch.tensor(numbers).view_as(layouts).requires_grad_()
        value = _cost(moving, targets, region)
        return float(value.detach()), torch.autograd.grad(value, moving)[0].flatten().numpy()

    box = Bounds(*(x.expand_as(layouts).flatten().numpy() for x in region.bounds(layouts)))
    found = minimize(
        value_and_slope,
        layouts.flatten().numpy(),
        method="L-BFGS-B",
        jac=True,
        bounds=box,
        options={"maxiter": _STEPS},
    )
    return torch.from_numpy(found.x).view_as(layouts)
