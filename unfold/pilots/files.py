"""Recorded pilots, from NumPy's and MATLAB's files."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from unfold.errors import InputError, naming_file, require_choice
from unfold.formats.archives import read_archive
from unfold.formats.conventions import Format
from unfold.formats.nesting import Arrays
from unfold.pilots.recorded import Pilots

_UNITS = ("wavelengths", "m", "cm", "mm")


def load_pilots(
    path: str | PathLike[str], unit: str | None = None, carrier_hz: float | None = None
) -> Pilots:
    """From a .mat or .npz file with `values`, `noise`, and `rx_positions`, `tx_positions` or both.

    They are the arguments of `Pilots`. Positions are in wavelengths, unless `unit` is "m", "cm" or
    "mm", or their name ends in one of those, as in tx_positions_mm. That needs `carrier_hz`.
    A single antenna's positions may be [moves, 2], or [moves] along x.
    Axes of length 1 may be missing in `values`.
    """
    file = Path(str(path)).expanduser()
    if unit is not None:
        require_choice("unit", unit, _UNITS)
    with naming_file(file, "pilot"):
        if file.suffix.lower() not in (".npz", ".mat"):
            raise InputError("The kind of file is unknown. Use .npz or .mat.")
        arrays = read_archive(file)
        found = {side: _positions(arrays, side, unit, carrier_hz) for side in ("rx", "tx")}
        positions = {side: x for side, x in found.items() if x is not None}
        if not positions or not {"values", "noise"} <= arrays.keys():
            raise InputError(
                "It needs the arrays values, noise, and tx_positions or rx_positions, and has "
                f"{', '.join(list(arrays)[:8]) or 'none'}. Save numeric arrays of those names, "
                "outside any struct or cell."
            )
        values = _with_all_axes(arrays["values"], positions)
        return Pilots(positions, values, _noise(arrays["noise"], len(values)))


def _positions(arrays: Arrays, side: str, unit: str | None, carrier_hz: float | None) -> Any:
    """In wavelengths, or None if this side has none."""
    names = {f"{side}_positions": unit} | {f"{side}_positions_{x}": x for x in _UNITS}
    present = [name for name in names if name in arrays]
    if strays := [x for x in arrays if x.lower().startswith(f"{side}_pos") and x not in names]:
        raise InputError(f"{strays[0]} is no known name. Call it {side}_positions.")
    if not present:
        return None
    name, *others = present
    if others or unit not in (None, names[name]):
        raise InputError(f"{name} disagrees with {(others or [f'the unit {unit}'])[0]}. Drop one.")
    points = arrays[name]
    if points.size == max(points.shape, default=0) > 2:  # x alone
        points = np.column_stack([points.ravel(), np.zeros(points.size)])
    points = points[:, None] if points.ndim == 2 else points
    if names[name] in (None, "wavelengths") or points.dtype.kind not in "iuf":
        return points
    if carrier_hz is None:
        raise InputError(
            f"{name} is in {names[name]}, which needs the carrier. Set channels.format.carrier_hz, "
            "or pass it to load_pilots."
        )
    return Format(units={"distance": str(names[name])}, carrier_hz=carrier_hz).wavelengths(points)


def _with_all_axes(values: Any, positions: dict[str, Any]) -> Any:
    """[B, moves, num_rx, num_tx], if the positions tell which axes of length 1 were dropped."""
    if values.ndim > 3 or any(x.ndim not in (3, 4) for x in positions.values()):
        return values
    moves = next(iter(positions.values())).shape[-3]
    rx, tx = (positions[side].shape[-2] if side in positions else None for side in ("rx", "tx"))
    sizes, shapes = [n for n in values.shape if n != 1], set()
    for count in (1, *sizes[:1]):
        users = max(1, values.size // max(1, count * moves * (rx or 1) * (tx or 1)))
        shape = count, moves, rx or users, tx or users
        if [n for n in shape if n != 1] == sizes:
            shapes.add(shape)
    if len(shapes) > 1:
        first, second = sorted(map(list, shapes))
        raise InputError(
            f"values {list(values.shape)} could be {first} or {second}, as [channels, moves, "
            "num_rx, num_tx]. Save one channel a file, or all four axes in a .npz."
        )
    return values.reshape(shapes.pop()) if shapes else values


def _noise(noise: Any, count: int) -> Any:
    """MATLAB stores a list as a row or a column."""
    return np.ravel(noise) if noise.size == count else noise
