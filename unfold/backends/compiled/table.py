"""A model's variables as the plain arrays of `kernels.network.variables`."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch

from unfold.backends.compiled.sets import FORMS
from unfold.backends.compiled.variables import VARIABLE, Table
from unfold.backends.compiler.primitives import UnsupportedError
from unfold.channels.chunk import Chunk, Positions
from unfold.geometry.candidates import candidates_in
from unfold.geometry.region import Region, clearance, corners_of
from unfold.network import coefficients as c
from unfold.network.runs import Tactics, expansion_share
from unfold.network.schedule import problem_features
from unfold.sets.catalogue import LANE_FORMS


class _Variable(NamedTuple):
    """All that a table holds of one variable."""

    domain: Any
    shape: tuple[int, ...]
    reach: float
    takes_steps: bool
    expansion: float


def kernel_table(model: Any, chunk: Chunk, tactics: Tactics, starts: Positions) -> Table:
    """In the order of `starts`."""
    regions, variables = chunk.regions, []
    for name, start in starts.items():
        reach = (regions[name].tether or (None, math.inf))[1]
        domain, takes_steps = model.region_of(name), tactics.takes_steps(regions[name])
        variables.append(
            _Variable(domain, start.shape, reach, takes_steps, expansion_share(model, name))
        )
    table = _table_of(tuple(variables))._replace(
        features=np.array(problem_features(model, regions), float)
    )
    if tactics.ranking != c.BY_GRADIENT:
        return table
    candidates = [
        candidates_in(regions[name]).numpy().ravel() if regions[name].jumps else np.empty(0)
        for name in starts
    ]
    rows = table.variables.copy()
    rows["first_candidate"] = np.cumsum([0, *map(len, candidates[:-1])])
    return table._replace(variables=rows, candidates=np.hstack(candidates))


@lru_cache(maxsize=16)
def _table_of(variables: tuple[_Variable, ...]) -> Table:
    """Without features and candidates. Making it takes as long as solving one channel."""
    rows, numbers, elements = np.zeros(len(variables), VARIABLE), 0, 0
    points, by_number = [np.empty((0, 2))], []
    for row, (domain, shape, reach, takes_steps, expansion) in zip(rows, variables, strict=True):
        if domain.kind not in LANE_FORMS:
            raise UnsupportedError(f"the set {domain.kind!r}, which has no lane form")
        group, size = domain.lane_constants()
        fields = {
            "form": FORMS.index(LANE_FORMS[domain.kind]),
            "jumps": domain.jumps,
            "is_array": isinstance(domain, Region),
            "end": numbers + math.prod(shape),
            "first": numbers,
            "count": shape[0],
            "width": shape[1],
            "first_element": elements,
            "run": group * shape[1],
            "size": size,
            "expansion": expansion,
            "reach": reach,
        }
        zeros = torch.zeros(shape, dtype=torch.float64, device="cpu")
        low, high = domain.bounds(zeros)
        if isinstance(domain, Region):
            outline = domain.outline
            corners, ports, listed = corners_of(outline), outline.ports, sum(map(len, points))
            fields |= {"clearance": clearance(domain.min_distance), "radius": outline.radius}
            fields |= {"is_polygon": len(outline.corners) > 0, "first_corner": listed}
            fields |= {"first_port": listed + len(corners), "ports": len(ports)}
            points += [corners, ports]
        for key, value in fields.items():
            row[key] = value
        each = torch.broadcast_tensors(low, high, domain.units(zeros) * takes_steps, zeros)[:3]
        by_number.append(torch.stack(each).flatten(1).numpy())
        numbers, elements = numbers + zeros.numel(), elements + shape[0] * domain.jumps
    low, high, units = np.hstack(by_number)
    return Table(
        variables=rows,
        features=np.empty((0, 0)),
        points=np.vstack(points).astype(float),
        candidates=np.empty(0),
        low=low,
        high=high,
        units=units.astype(np.float32),
        per_unit=np.divide(1, units, out=np.zeros_like(units), where=units > 0).astype(np.float32),
        elements=elements,
    )
