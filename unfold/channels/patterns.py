"""Which way a panel faces, and how its elements weigh the paths."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.channels.model import Channels
from unfold.errors import InputError, require_choice, require_number, warn


@dataclass(frozen=True)
class Element:
    """The antennas of one end. All have the same pattern, and face along the panel's normal.

    Args:
        pattern: the power gain. "isotropic" is 1, also behind the panel. "cosine" is
            2 (exponent + 1) cos^exponent of the angle from the normal, and 0 behind. "tr38901" is
            Table 7.3-1 of 3GPP TR 38.901: 8 dBi, 65 degrees wide, with a floor 30 dB down.
        bearing_deg: turns the normal about z, towards the panel's +x.
        downtilt_deg: then tilts it towards -z.
    """

    pattern: str = "isotropic"
    bearing_deg: float = 0.0
    downtilt_deg: float = 0.0
    exponent: float = 1.0

    def __post_init__(self) -> None:
        require_choice("pattern", self.pattern, ("isotropic", "cosine", "tr38901"))
        require_number("bearing_deg", self.bearing_deg, -360, 360)
        require_number("downtilt_deg", self.downtilt_deg, -180, 180)
        require_number("exponent", self.exponent, 0, 1000)

    def turned(self, sources: Tensor) -> Tensor:
        """Directions [..., 3] along the turned panel's x, normal and z."""
        b, t = math.radians(self.bearing_deg), math.radians(self.downtilt_deg)
        x, y, z = sources.unbind(-1)
        x, y = x * math.cos(b) - y * math.sin(b), x * math.sin(b) + y * math.cos(b)
        return torch.stack(
            [x, y * math.cos(t) - z * math.sin(t), y * math.sin(t) + z * math.cos(t)], -1
        )

    def amplitude(self, sources: Tensor) -> Tensor:
        """The root of the power gain [...], for directions [..., 3] in the panel's own axes."""
        x, ahead, z = sources.unbind(-1)
        if self.pattern == "cosine":
            lobe = ahead.clamp_min(1e-300) ** (self.exponent / 2) * (ahead > 0)
            return math.sqrt(2 * (self.exponent + 1)) * lobe
        if self.pattern == "tr38901":
            off = torch.stack([torch.atan2(x, ahead), torch.atan2(z, torch.hypot(x, ahead))])
            return 10 ** ((8 - (12 * (off.rad2deg() / 65).square().sum(0)).clamp_max(30)) / 20)
        return torch.ones_like(x)


def has_pattern(channels: Channels, side: str) -> bool:
    """Whether `with_elements` has weighed the gains by a pattern at this side."""
    return any(end == side and each.pattern != "isotropic" for end, each in channels.elements)


def with_elements(
    channels: Channels, rx: Element | None = None, tx: Element | None = None
) -> Channels:
    """The channels as these panels see them: directions turned, gains weighed by the pattern."""
    for side, element in (("rx", rx), ("tx", tx)):
        if element is None or element == Element():
            continue
        if channels.ports is not None:
            raise InputError(
                "Channels given per port have no directions. Drop the pattern and facing."
            )
        if element.pattern != "isotropic" and has_pattern(channels, side):
            warn(
                f"These channels already have a pattern at {side}, so two element gains are "
                "multiplied. Apply the pattern to the channels without one."
            )
        sources = element.turned(channels.sources(side))
        weights = element.amplitude(sources)
        if channels.gains.ndim == 3:
            weights = weights[:, :, None] if side == "rx" else weights[:, None]
        directions = sources[..., ::2] * channels.squint
        channels = replace(
            channels,
            rx_directions=-directions if side == "rx" else channels.rx_directions,
            tx_directions=directions if side == "tx" else channels.tx_directions,
            gains=channels.gains * weights,
            depths={**channels.depths, side: sources[..., 1]},
            elements=(*channels.elements, (side, element)),
        )
    return channels
