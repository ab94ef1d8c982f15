"""Channels as named arrays: the paper's angles and Sigma."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from unfold.channels.model import ANGLE_NAMES, Channels, angles_of
from unfold.errors import InputError
from unfold.formats.archives import Arrays

_REQUIRED = (*ANGLE_NAMES, "gains")
_PER_USER = ("task_bits", "local_hz")


def channels_of(arrays: Arrays) -> Channels:
    """Other variables come along if they fit, so that a saved workspace still opens."""
    missing = [name for name in _REQUIRED if name not in arrays]
    if missing:
        raise InputError(
            f"Lacks {', '.join(missing)}. It needs the numeric arrays {', '.join(_REQUIRED)}, "
            "outside any struct or cell."
        )
    arrays = dict(arrays)
    labels = {kind: arrays.pop(f"{kind}_label", None) for kind in ("channel", "user")}
    if _is_single(arrays, arrays.pop("num_channels", None)):
        arrays = {name: _as_batch(values) for name, values in arrays.items()}
    required = {name: arrays.pop(name) for name in _REQUIRED}
    gains, theta_rx, theta_tx = (required[name] for name in ("gains", "theta_rx", "theta_tx"))
    if gains.ndim == 2 and theta_rx.shape != theta_tx.shape:  # an axis of length 1 was dropped
        if theta_tx.shape[1:] == (1,) and gains.shape == theta_rx.shape:
            required["gains"] = gains[:, :, None]
        elif theta_rx.shape[1:] == (1,) and gains.shape == theta_tx.shape:
            required["gains"] = gains[:, None]
    path_user = arrays.pop("path_user", None)
    extras = {
        name: values
        for name, values in arrays.items()
        if name in _PER_USER or _is_per_channel(values, theta_rx)
    }
    channels = Channels.from_angles(**required, path_user=path_user, extras=extras)
    for name in ANGLE_NAMES:
        largest = np.abs(required[name].astype(complex)).max()
        if largest > 4 * math.pi:
            raise InputError(f"{name} reaches {largest:.4g}, like degrees. Convert it to radians.")
    if channels.path_user is not None and channels.path_user.min() > 0:
        raise InputError("path_user has no user 0. Users are counted from 0, so subtract 1.")
    return replace(channels, labels=_fitting_labels(channels, **labels))


def _fitting_labels(channels: Channels, channel: Any, user: Any) -> Arrays:
    labels = {}
    if channel is not None and channel.size == len(channels):
        labels["channel"] = channel.ravel()
    if user is not None and user.size == channels.empty_links().numel():
        labels["user"] = user.reshape(len(channels), -1)
    # MATLAB's whole numbers are floating-point.
    return {k: np.char.mod("%.15g" if x.dtype.kind == "f" else "%s", x) for k, x in labels.items()}


def _is_vector(values: Any) -> bool:
    return values.ndim <= 2 and values.size == max(values.shape, default=1)


def _is_single(arrays: Arrays, count: Any) -> bool:
    """Vectors are one channel, unless `count` says that columns are many channels of one path."""
    angles, gains = [arrays[name] for name in ANGLE_NAMES], arrays["gains"]
    if (gains.ndim > 2 and len(gains) > 1) or not all(map(_is_vector, angles)):
        return False
    columns = all(values.shape == (gains.size, 1) for values in (*angles, gains))
    if columns and gains.size > 1 and count is not None:
        return not np.array_equal(count.ravel(), [gains.size])
    return True


def _as_batch(values: Any) -> Any:
    if _is_vector(values):
        return values.reshape(1, -1)
    return values[None] if values.ndim == 2 else values


def _is_per_channel(values: Any, theta: Any) -> bool:
    numeric = values.dtype.kind in "biufc" and np.isfinite(values).all()
    return bool(numeric and values.shape[:1] == theta.shape[:1])


def arrays_of(channels: Channels) -> Arrays:
    """What `channels_of` turns back into these channels."""
    angles = (*angles_of(channels.rx_directions), *angles_of(channels.tx_directions))
    tensors = {**channels.extras, **dict(zip(_REQUIRED, (*angles, channels.gains), strict=True))}
    if channels.path_user is not None:
        tensors["path_user"] = channels.path_user
    arrays = {name: values.numpy(force=True) for name, values in tensors.items()}
    arrays["num_channels"] = np.array(len(channels))
    return arrays | {f"{kind}_label": values for kind, values in channels.labels.items()}
