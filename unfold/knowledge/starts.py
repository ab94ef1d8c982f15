"""A start's beams, phases and other variables that each channel or subcarrier has of its own.

They travel with the data, so that they reach the right scenario however the channels are grouped,
drawn, spread over the band or thinned.
"""

import torch
from torch import Tensor

from unfold.channels.chunk import DERIVED, Chunk, Positions
from unfold.errors import InputError, warn
from unfold.knowledge.settings import Band
from unfold.model.model import HELD, Model
from unfold.model.parts import Source
from unfold.model.records import BY_SUBCARRIER, Records
from unfold.sets.declaration import START_TOLERANCE

START = f"{DERIVED}start/"  # followed by a variable's name, this names its start in the data


def require_subcarriers(data: Source, start: Positions | None, band: Band) -> None:
    """That a start or a held value with an axis of subcarriers has those of `band`."""
    derived = data.derived if isinstance(data, Records) else {}
    held = {k.removeprefix(HELD).removesuffix(BY_SUBCARRIER): x for k, x in derived.items()}
    for name, values in (held | (start or {})).items():
        if values.ndim == 4 and values.shape[1] != band.subcarriers:
            raise InputError(
                f"The {'held value' if name in held else 'start'} of {name!r} is for "
                f"{values.shape[1]} subcarriers, and band.subcarriers is {band.subcarriers}. "
                "Set that, or give only the arrays, as solution.positions has them."
            )


def require_common_start(model: Model, start: Positions | None, groups: Tensor) -> None:
    """A group has one layout, and so one start: that of its first member. `groups` is [B]."""
    if not start:
        return
    places = torch.arange(len(groups), device=groups.device)
    firsts = places.scatter_reduce(0, groups, places, "amin", include_self=False)[groups]
    for name in model.moving_per("layout"):
        if torch.allclose(start[name], start[name][firsts], rtol=0, atol=START_TOLERANCE):
            continue
        cause = f"The channels of a group share {name!r}, but were given different values for it"
        if name in model.reaches():
            raise InputError(f"{cause}, to hold or to count a reach from. Give each group one.")
        warn(f"{cause} as a start. That of each group's first channel is used.")


def carrying_start(model: Model, data: Source, start: Positions | None) -> Source:
    """`data` with the start of each variable that is found for each true channel."""
    for name, values in (start or {}).items():
        if model.variables[name].per != "layout":
            data = data.with_values(START + name, values)
    return data


def carried_start(model: Model, chunk: Chunk) -> Positions:
    """What `carrying_start` has added, [B, elements, width].

    In a pool, the scenarios' copies are joined along the elements. A variable that they share takes
    the first one's value.
    """
    carried = {k: chunk.extras[START + k] for k in model.moving if START + k in chunk.extras}
    if not chunk.is_pooled:
        return carried
    return {k: x[:, 0] if model.is_shared(k) else x.flatten(1, 2) for k, x in carried.items()}
