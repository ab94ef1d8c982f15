"""What a radio has measured, checked for the usual slips."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from unfold.channels.model import as_tensor
from unfold.errors import InputError, warn
from unfold.limits import MAX_ANTENNAS
from unfold.pilots.soundings import Measured
from unfold.problems.gram import squared_magnitude

_ANTENNA_AXES = {"rx": 2, "tx": 3}  # of the values
_LIKE_METRES, _LIKE_MILLIMETRES = 0.45, 40.0  # wavelengths that all positions span
_NOISE_TOO_HIGH = 2.0  # times the measured power, which includes the noise


@dataclass(frozen=True, eq=False)
class Pilots:
    """H, measured with noise at several layouts. Arrays from NumPy become tensors.

    Args:
        positions: for "rx", "tx" or both, (x, z) in wavelengths from the region's centre:
            [moves, antennas, 2] as from `plan_pilots`, or [B, moves, antennas, 2]. A side
            without positions is users, each with one fixed antenna and paths of its own.
        values: H at each layout plus noise, complex [B, moves, num_rx, num_tx], at any scale. For
            a single channel, B may be left out.
        noise: the noise's power in one value, linear and at that scale: one number, [B] or
            [B, users].
    """

    positions: Mapping[str, Any]
    values: Any
    noise: Any

    def __post_init__(self) -> None:
        values = _checked_values(self.values)
        if not isinstance(self.positions, Mapping) or not self.positions:
            raise InputError('positions must be a dictionary such as {"tx": layouts}.')
        if unknown := [key for key in self.positions if key not in _ANTENNA_AXES]:
            raise InputError(f'positions has the key {unknown[0]!r}. Name each end "rx" or "tx".')
        positions = {k: _checked_layouts(k, x, values) for k, x in self.positions.items()}
        vars(self).update(values=values, positions=positions)
        if (self.users or 1) > MAX_ANTENNAS:
            raise InputError(f"values has {self.users} users, and the limit is {MAX_ANTENNAS}.")
        vars(self)["noise"] = _checked_noise(self.noise, values, self.users or 1)
        self._check_plausible()

    def __len__(self) -> int:
        return len(self.values)

    @property
    def users(self) -> int | None:
        """The size of the side without positions, or None if both have them."""
        missing = [axis for side, axis in _ANTENNA_AXES.items() if side not in self.positions]
        return self.values.shape[missing[0]] if missing else None

    def measured(self) -> Measured:
        """A link for each channel, or for each of its users in turn."""
        rx, tx = (self.positions.get(side) for side in _ANTENNA_AXES)
        rx, tx = (x if x is None or x.ndim == 4 else x[None] for x in (rx, tx))
        noise = self.noise[:, None] if self.noise.ndim == 1 else self.noise
        noise = noise.expand(len(self), self.users or 1).flatten()
        return Measured.of(self.values, rx, tx, self.users)._replace(noise=noise)

    def _check_plausible(self) -> None:
        measured = self.measured()
        powers = squared_magnitude(measured.values).flatten(1).mean(1)
        if not powers.any():
            raise InputError("All values are 0. Give the measured entries of H.")
        if (measured.noise > _NOISE_TOO_HIGH * powers).double().mean() > 0.5:
            warn(
                f"noise is {float(measured.noise.median()):.3g}, but the values' power is only "
                f"{float(powers.median()):.3g}. Give the noise's linear power at their scale, "
                "and not dB or a standard deviation."
            )
        for side, layouts in self.positions.items():
            points = layouts.flatten(0, -2)
            span = float((points.amax(0) - points.amin(0)).max())
            if 0 < span < _LIKE_METRES or span > _LIKE_MILLIMETRES:
                warn(
                    f"The {side} positions span {span:.3g} wavelengths, like "
                    f"{'metres' if span < _LIKE_METRES else 'millimetres'}. If they are not in "
                    "wavelengths, divide them by the wavelength."
                )


def _numbers(name: str, given: Any) -> Tensor:
    try:
        return as_tensor(name, given).detach()
    except InputError as error:
        raise InputError(str(error).replace("Replace it.", "Leave that move out.")) from None


def _checked_values(given: Any) -> Tensor:
    values = _numbers("values", given)
    if values.ndim not in (3, 4) or values.numel() == 0:
        raise InputError(
            f"values has shape {list(values.shape)}. Give it [channels, moves, num_rx, num_tx], or "
            "[moves, num_rx, num_tx] for one channel."
        )
    if not values.is_complex():
        raise InputError("values is real, like magnitudes or dB. Give complex values, with phase.")
    return values if values.ndim == 4 else values[None]


def _checked_layouts(side: str, given: Any, values: Tensor) -> Tensor:
    layouts = _numbers(f"positions[{side!r}]", given)
    shape = values.shape[1], values.shape[_ANTENNA_AXES[side]], 2
    if layouts.is_complex() or layouts.shape not in (shape, (1, *shape), (len(values), *shape)):
        raise InputError(
            f"The {side} positions have shape {list(layouts.shape)}, and the values "
            f"{list(values.shape)} as [channels, moves, num_rx, num_tx]. Give real positions "
            f"{list(shape)}, or reorder the values' axes."
        )
    return layouts.to(values.device)


def _checked_noise(given: Any, values: Tensor, users: int) -> Tensor:
    noise, count = as_tensor("noise", given).detach().to(values.device), len(values)
    if noise.numel() == 1:
        noise = noise.reshape(())
    elif count == 1 and noise.numel() == users:
        noise = noise.reshape(1, users)
    if noise.is_complex() or noise.shape not in ((), (count,), (count, 1), (count, users)):
        raise InputError(
            f"noise has shape {list(noise.shape)}. Give one real power, or {[count]} or "
            f"{[count, users]} of them."
        )
    if (noise < 0).any():
        raise InputError("noise is negative, like dB. Give its linear power, 10^(dB / 10).")
    return noise
