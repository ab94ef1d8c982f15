"""A model's variables as the plain arrays of `kernels.network.variables`."""

import math
from typing import Any

import numpy as np
import torch

from unfold import coefficients as c
from unfold.channels.propagation import Positions, Propagation
from unfold.geometry.candidates import candidates_in
from unfold.geometry.domain import Kind
from unfold.geometry.region import clearance, corners_of
from unfold.kernels.network.variables import VARIABLE, Table
from unfold.solvers.network.runs import Tactics, expansion_share
from unfold.solvers.network.schedule import problem_features

_SIZES = {Kind.BALL: "radius", Kind.SIMPLEX: "total", Kind.CONE: "half_angle"}


def kernel_table(
    problem: Any, propagation: Propagation, tactics: Tactics, starts: Positions
) -> Table:
    """In the order of `starts`."""
    rows, numbers, elements = np.zeros(len(starts), VARIABLE), 0, 0
    points, candidates, by_number = [np.empty((0, 2))], [np.empty(0)], []
    for row, (name, start) in zip(rows, starts.items(), strict=True):
        domain, tether = problem.region_of(name), propagation.regions[name].tether
        fields = {
            "kind": domain.kind,
            "first": numbers,
            "count": start.shape[0],
            "width": start.shape[1],
            "first_element": elements,
            "group": getattr(domain, "group", 1),
            "size": getattr(domain, _SIZES.get(domain.kind, "min_distance")),
            "expansion": expansion_share(domain, propagation.has_link),
            "reach": math.inf if tether is None else tether[1],
            "first_candidate": sum(map(len, candidates)),
        }
        low, high = getattr(domain, "low", start), getattr(domain, "high", start)
        if domain.kind == Kind.ANTENNAS:
            outline, (low, high) = domain.outline, domain.box(start)
            corners, ports, listed = corners_of(outline), outline.ports, sum(map(len, points))
            fields |= {"clearance": clearance(domain.min_distance), "radius": outline.radius}
            fields |= {"is_polygon": len(outline.corners) > 0, "first_corner": listed}
            fields |= {"first_port": listed + len(corners), "ports": len(ports)}
            points += [corners, ports]
        if domain.jumps and tactics.model == c.BY_GRADIENT:
            candidates.append(candidates_in(propagation.regions[name]).numpy().ravel())
        for key, value in fields.items():
            row[key] = value
        each = torch.broadcast_tensors(low, high, tactics.units(domain, start), start)[:3]
        by_number.append(torch.stack(each).flatten(1).numpy())
        numbers, elements = numbers + start.numel(), elements + len(start) * domain.jumps
    low, high, units = np.hstack(by_number)
    return Table(
        variables=rows,
        features=np.array(
            [problem_features(problem, x, propagation.has_link) for x in starts], float
        ),
        points=np.vstack(points).astype(float),
        candidates=np.hstack(candidates),
        low=low,
        high=high,
        units=units.astype(np.float32),
        per_unit=np.divide(1, units, out=np.zeros_like(units), where=units > 0).astype(np.float32),
        elements=elements,
    )
