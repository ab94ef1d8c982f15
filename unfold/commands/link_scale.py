"""Whether a system wants a table's links at unit power, or with the gains that the file has."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfold.channels.model import Channels
from unfold.errors import warn
from unfold.model.members import overrides
from unfold.model.records import Records
from unfold.model.system import System
from unfold.systems.common import has_unit_power

_DRAWN = 64  # channels, from which a system's usual gain is taken
# How far that gain may lie from the scaled links', in dB: they surely suit it, probably suit it,
# or surely do not.
_SURELY_SCALED, _PROBABLY_SCALED, _SURELY_REAL = 6.0, 15.0, 30.0


def can_draw(system: System) -> bool:
    """Whether it has a `sample` of its own."""
    return overrides(system, System, "sample")


def at_scale_of(
    system: System, path: Path, usual: Channels, unscaled: Callable[[], Channels]
) -> Channels:
    """A file's links: `usual`, as `load_channels` gives them, or `unscaled()`, with their gains.

    The second is for a system in real units: one whose `sample` draws gains that are over 15 dB
    from those of `from_links(links at unit power)`. A doubtful case gets a warning.
    """
    if not has_unit_power(usual):
        return usual
    drawn = system.sample(_DRAWN, torch.Generator().manual_seed(0)) if can_draw(system) else None
    gaps = [] if drawn is None else _gaps_db(drawn, system.from_links(usual))
    if gaps and max(gaps) <= _SURELY_SCALED:
        return usual
    real = unscaled()
    if has_unit_power(real):
        return usual
    advice = (
        "Set channels.normalize=false for the file's gains, or channels.normalize=true for unit "
        "power."
    )
    if not gaps or min(gaps) <= _PROBABLY_SCALED:
        warn(
            f"The links of {path.name} are scaled to unit power, but {system.name} may be in real "
            f"units. {advice}"
        )
        return usual
    file_gap_db = max(_gaps_db(drawn, system.from_links(real)), default=0)
    if min(gaps) <= _SURELY_REAL or file_gap_db > _SURELY_REAL:
        warn(
            f"The links of {path.name} keep their gains, as {system.name} seems to be in real "
            f"units. {advice}"
        )
    return real


def _gaps_db(first: Any, second: Any) -> list[float]:
    """The difference between the gains of two sets of data, for each entry that they share."""
    ours, theirs = _gains_db(first), _gains_db(second)
    return [abs(gain - theirs[name]) for name, gain in ours.items() if name in theirs]


def _gains_db(data: Any) -> dict[str, float]:
    """For each link or complex entry, the median power of its strongest user or number."""
    gains = {}
    for name, entry in Records.of(data).entries.items():
        if isinstance(entry, Tensor) and not entry.is_complex():
            continue
        powers = entry.link_powers() if isinstance(entry, Channels) else entry.abs().square()
        medians = powers.where(powers > 0, torch.nan).nanmedian(0).values.nan_to_num(0)
        if medians.any():
            gains[name] = 10 * math.log10(medians.max())
    return gains
