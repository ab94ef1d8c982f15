"""Subproblem P1-b: the nearest points that keep the minimum distance."""

from copy import copy

import torch
from torch import Tensor

from unfold.errors import InputError, require_positive
from unfold.geometry.box_projection import nearest_in_box
from unfold.geometry.domain import Domain
from unfold.geometry.layouts import start_layout
from unfold.geometry.region import Region, clearance


def project(layouts: Tensor, panel: Region) -> Tensor:
    """Feasible layouts near `layouts` [..., antennas, 2], in wavelengths, in any region.

    Descends on sum_m |z_m - r_m|^2 over feasible z, placing one antenna at a time at its exact
    nearest free point. A feasible layout comes back unchanged. Autograd gives the projection's
    true piecewise Jacobian. The work is done in float64 and the result has the input's type, so
    it is feasible to 1e-9 for float64 input and to rounding otherwise.
    """
    _require_points("layouts", layouts, "[..., antennas, 2]", least_dims=2)
    targets = layouts.reshape(-1, *layouts.shape[-2:]).double()
    if not isinstance(panel, Region):
        raise InputError("panel must be a Panel, Disc, Polygon, Ports or Reach.")
    start = feasible_layouts(targets, panel)
    return project_from(start, targets, panel).reshape(layouts.shape).to(layouts.dtype)


def feasible_layouts(like: Tensor, region: Region) -> Tensor:
    """Some feasible layouts of the shape [B, n, 2] of `like`."""
    if region.tether is None:
        return start_layout(like.shape[1], region).to(like).expand_as(like)
    anchors = region.tether[0]
    if anchors.shape != like.shape or not region.is_feasible(anchors).all():
        raise InputError(f"A reach needs feasible anchors of shape {list(like.shape)}.")
    return anchors


def project_point(
    targets: Tensor, others: Tensor, min_distance: float = 0.5, panel: Region | None = None
) -> Tensor:
    """Exactly argmin |z - target| subject to |z - other_k| >= min_distance, and z on `panel`.

    `targets` is [B, 2] and `others` [B, k, 2], in wavelengths. Returns [B, 2], which is NaN where
    the others leave no room on the panel. Of the panel, only its shape is used.
    """
    _require_points("targets", targets, "[B, 2]", least_dims=2)
    _require_points("others", others, "[B, k, 2]", least_dims=3)
    if targets.ndim != 2 or others.ndim != 3 or len(targets) != len(others):
        shapes = f"{list(targets.shape)} and {list(others.shape)}"
        raise InputError(f"targets and others must be [B, 2] and [B, k, 2], not {shapes}.")
    distance = require_positive("min_distance", min_distance)
    if panel is not None:
        panel = copy(panel)
        object.__setattr__(panel, "min_distance", distance)
    points, found = _nearest_free(targets.double(), others.double(), distance, panel)
    return torch.where(found[:, None], points, torch.nan).to(targets.dtype)


def _require_points(name: str, points: Tensor, shape: str, least_dims: int) -> None:
    if not isinstance(points, Tensor) or not points.is_floating_point():
        raise InputError(f"{name} must be a floating-point tensor. Use torch.tensor(x).double().")
    if points.ndim < least_dims or points.shape[-1] != 2:
        raise InputError(f"{name} must have shape {shape}, not {list(points.shape)}.")
    if not points.isfinite().all():
        raise InputError(f"{name} holds NaN or infinity. Pass finite positions.")


def project_from(previous: Tensor, targets: Tensor, panel: Domain) -> Tensor:
    """Feasible layouts [B, n, 2], no farther from `targets` than the feasible `previous`.

    The first sweep starts at the targets, so an antenna can take a place that another has just
    left. Where it runs out of room or loses to `previous`, a sweep from `previous` replaces it.
    """
    if not isinstance(panel, Region):
        return panel.projected(previous, targets)
    layouts, placed = sweep(panel.clip(targets), targets, panel.min_distance, panel)
    closer = _squared_distance(layouts, targets) <= _squared_distance(previous, targets)
    retry = (~(placed & closer)).nonzero()[:, 0]
    if len(retry) == 0:
        return layouts
    safe, _ = sweep(previous[retry], targets[retry], panel.min_distance, panel.select(retry))
    return layouts.index_copy(0, retry, safe)


def _squared_distance(first: Tensor, second: Tensor) -> Tensor:
    return (first - second).square().sum((1, 2))


def sweep(
    layouts: Tensor, targets: Tensor, min_distance: float, panel: Region | None
) -> tuple[Tensor, Tensor]:
    """Move each antenna of `layouts` [B, n, 2] in turn to the free point nearest its target.

    An antenna without a free point stays where it is, so a feasible layout stays feasible.
    Returns the layouts and whether every antenna was placed, [B].
    """
    points = list(layouts.unbind(1))
    wanted = targets if panel is None else panel.clip(targets)
    placed = torch.ones(len(layouts), dtype=torch.bool, device=layouts.device)
    if len(points) == 1:
        return wanted, placed
    for m, current in enumerate(points):
        others = torch.stack(points[:m] + points[m + 1 :], 1)
        x, z = (others - wanted[:, m, None]).unbind(-1)
        blocked = ((x * x + z * z).amin(1) < clearance(min_distance)).nonzero()[:, 0]
        points[m] = wanted[:, m]
        if len(blocked):
            own = panel and panel.antenna(m).select(blocked)
            free, found = _nearest_free(targets[blocked, m], others[blocked], min_distance, own)
            chosen = torch.where(found[:, None], free, current[blocked])
            points[m] = points[m].index_copy(0, blocked, chosen)
            placed[blocked[~found]] = False
    return torch.stack(points, 1), placed


def _nearest_free(
    targets: Tensor, others: Tensor, min_distance: float, region: Region | None
) -> tuple[Tensor, Tensor]:
    if region is None:
        return nearest_in_box(targets, others, min_distance, None)
    return region.nearest_free(targets, others)
