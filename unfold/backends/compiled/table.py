"""Writes a model's variables into the plain arrays that `variables` describes."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch

from unfold.backends.compiled.sets import FORMS
from unfold.backends.compiled.variables import VARIABLE, Table
from unfold.backends.compiler.primitives import UnsupportedError
from unfold.channels.chunk import Chunk
from unfold.geometry.candidates import candidates_in
from unfold.geometry.region import clearance, corners_of
from unfold.model.findings import snapshot
from unfold.model.model import Model
from unfold.network.features import fixed_features
from unfold.network.setup import Setup, expansion_share
from unfold.network.visit import Ranking
from unfold.sets.catalogue import LANE_FORMS
from unfold.sets.slots import Slotted


class _Variable(NamedTuple):
    """All that `_table_of` reads of one variable."""

    domain: Any
    shape: tuple[int, ...]
    inputs: int  # the numbers that one scenario sees
    reach: float
    takes_steps: bool
    expansion: float


def kernel_table(model: Model, chunk: Chunk, setup: Setup) -> Table:
    """For the variables that move."""
    if model.reaches():  # each channel has other points to try
        return _whole_table(model, chunk, setup)
    regions = snapshot([chunk.domains[name] for name in model.jumping()])
    network = (
        setup.placing.ranking,
        setup.schedules.first.features,
        setup.schedules.reflexes is None,
    )
    key = "table", regions, network
    return model.findings.recall(key, lambda: _whole_table(model, chunk, setup))


def _whole_table(model: Model, chunk: Chunk, setup: Setup) -> Table:
    variables, reaches = [], model.reaches()
    for name, start in model.start_layouts().items():
        domain, inputs = model.domain_of(name), model.single.variables[name].start.numel()
        stepping = setup.takes_steps(domain), expansion_share(model, name)
        reach = reaches.get(name, math.inf)
        variables.append(_Variable(domain, start.shape, inputs, reach, *stepping))
    table = _table_of(tuple(variables))
    rows, tried = table.variables.copy(), [np.empty(0)]
    for name in model.jumping():
        row, domain = rows[model.moving.index(name)], chunk.domains[name]
        if setup.placing.ranking == Ranking.GRADIENT:
            points = candidates_in(domain)
        else:
            points = setup.sites(domain)
            row["lattices"], row["sites"] = points.shape[:2]
        row["first_tried"] = sum(map(len, tried))
        tried.append(points.numpy(force=True).ravel())
    features = np.array(fixed_features(model, setup.schedules.first.features), float)
    return table._replace(variables=rows, tried=np.hstack(tried)[None], features=features)


@lru_cache(maxsize=16)
def _table_of(variables: tuple[_Variable, ...]) -> Table:
    """Without features and tried points. Making it takes as long as solving one channel."""
    rows, numbers, inputs, elements = np.zeros(len(variables), VARIABLE), 0, 0, 0
    outlines, by_number = [np.empty((0, 2))], []
    for row, variable in zip(rows, variables, strict=True):
        domain, (count, width) = variable.domain, variable.shape
        if domain.kind not in LANE_FORMS:
            raise UnsupportedError(f"the set {domain.kind!r}, which has no lane form")
        group, size = domain.lane_constants()
        fields = {
            "form": FORMS.index(LANE_FORMS[domain.kind]),
            "jumps": domain.jumps,
            "is_decision": domain.is_decision,
            "first": numbers,
            "end": numbers + count * width,
            "count": count,
            "width": width,
            "run": group * width,
            "size": size,
            "first_element": elements,
            "first_input": inputs,
            "inputs": variable.inputs,
            "stride": 0 if variable.inputs == count * width else variable.inputs,
            "expansion": variable.expansion,
            "reach": variable.reach,
            "has_reach": math.isfinite(variable.reach),
            "slots": domain.slots,
            "step": math.inf,
        }
        if isinstance(domain, Slotted):
            fixes_first, fixes_last = domain.fixed_ends
            fields |= {"step": domain.step, "fixes_first": fixes_first, "fixes_last": fixes_last}
        if (region := domain.region) is not None:
            outline, listed = region.outline, sum(map(len, outlines))
            corners, ports = corners_of(outline), outline.ports
            fields |= {"is_array": True, "clearance": clearance(domain.min_distance)}
            fields |= {"radius": outline.radius, "is_polygon": len(outline.corners) > 0}
            fields |= {"first_corner": listed, "first_port": listed + len(corners)}
            fields |= {"ports": len(ports)}
            outlines += [corners, ports]
        for key, value in fields.items():
            row[key] = value
        zeros = torch.zeros(count, width, dtype=torch.float64, device="cpu")
        each = *domain.bounds(zeros), domain.units(zeros) * variable.takes_steps
        by_number.append([x.expand_as(zeros).flatten().numpy() for x in each])
        numbers, inputs = numbers + count * width, inputs + variable.inputs
        elements += count * domain.jumps
    low, high, units = np.hstack(by_number)
    return Table(
        variables=rows,
        features=np.empty((0, 0)),
        outlines=np.vstack(outlines).astype(float),
        tried=np.empty((1, 0)),
        low=low,
        high=high,
        units=units.astype(np.float32),
        per_unit=np.divide(1, units, out=np.zeros_like(units), where=units > 0).astype(np.float32),
    )
