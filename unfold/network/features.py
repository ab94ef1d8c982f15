"""What the schedules know of a variable: named numbers that are free of scale, about [-1, 1].

A checkpoint lists the names that it was trained on. So a new set or a new feature changes nothing
for a stored model. The shifts and factors here only bring usual sizes into that range.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from unfold.channels.statistics import path_statistics
from unfold.model.model import Model
from unfold.network.coefficients import FEATURE_CENTRES, FEATURE_LIMIT, FEATURE_SCALES

# Of each channel of a built-in link, and else 0. Every list of features begins with these.
OF_THE_CHANNEL = ("snr", "path entropy", "angular spread")
OF_THE_ARRAY = "size", "imbalance", "log crowding", "crowding", "aperture", "oblongness", "spacing"
OF_THE_MODEL = ("constrained", "elements that jump", "elements for each of those")
SET_FLAG = "is "  # followed by a `Domain.kind` or a `Variable.role`, a feature that is 2 for those


def are_known(names: Sequence[str]) -> bool:
    """Whether this release can work out these features."""
    first, rest = tuple(names[: len(OF_THE_CHANNEL)]), names[len(OF_THE_CHANNEL) :]
    known = OF_THE_ARRAY + OF_THE_MODEL
    return first == OF_THE_CHANNEL and all(x in known or x.startswith(SET_FLAG) for x in rest)


def fixed_features(model: Model, names: Sequence[str]) -> list[list[float]]:
    """For each variable, those after OF_THE_CHANNEL. One that does not apply to it is 0."""
    jumping = max(1, model.jumping_elements())
    whole = {
        "constrained": 2.0 * model.constrained,
        "elements that jump": math.log(jumping / 6),
        "elements for each of those": math.log(sum(map(model.count, model.moving)) / jumping) - 1,
    }
    tables = (_of_variable(model, name) | whole for name in model.moving)
    return [[table.get(x, 0.0) for x in names[len(OF_THE_CHANNEL) :]] for table in tables]


def _of_variable(model: Model, name: str) -> dict[str, float]:
    domain = model.domain_of(name)
    count = model.count(name) // domain.slots
    known = {SET_FLAG + domain.kind: 2.0, SET_FLAG + model.variables[name].role: 2.0}
    if domain.region is None:
        return known | {"size": 0.5 * math.log(count / 6)}
    if name in model.sides:
        known["imbalance"] = 1.5 * math.log(model.sides[name].others / count)
    (width, height), distance = domain.region.extent, domain.min_distance
    crowding = count / ((width / distance + 1) * (height / distance + 1))
    longest = max(width, height, distance)
    return known | {
        "size": 1.5 * math.log(count / 6),
        "log crowding": 0.8 * math.log(crowding) + 1,
        "crowding": 3 * crowding - 1,
        "aperture": 1.5 * math.log(longest / 3),
        "oblongness": 1 - min(width, height) / longest,
        "spacing": math.log(distance / 0.5),
    }


def features_of(model: Model, chunk: Any, names: Sequence[str]) -> Tensor:
    """[B, variables, names]."""
    fixed = torch.tensor(fixed_features(model, names), dtype=torch.float64, device=chunk.device)
    measured = dict.fromkeys(model.moving, fixed.new_zeros(len(chunk), len(OF_THE_CHANNEL)))
    for name, side in model.sides.items():
        power, entropy, spread, _ = path_statistics(chunk, name)
        values = torch.stack([(power * side.power).log(), entropy, spread.log()], 1)
        centres, scales = fixed.new_tensor([FEATURE_CENTRES, FEATURE_SCALES])
        measured[name] = (values - centres) * scales
    both = [torch.stack(list(measured.values()), 1), fixed.expand(len(chunk), -1, -1)]
    return torch.cat(both, 2).clamp(-FEATURE_LIMIT, FEATURE_LIMIT)
