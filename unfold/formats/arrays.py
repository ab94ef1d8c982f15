"""Channels as named arrays: the paper's angles and Sigma."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from unfold.channels.model import ANGLE_NAMES, Channels, angles_of, as_tensor, has_power
from unfold.channels.plausibility import check_gains, check_orientation
from unfold.channels.ports import from_ports, port_values
from unfold.errors import InputError, require_choice, warn
from unfold.formats.archives import Arrays, matlab_name
from unfold.formats.conventions import Format
from unfold.formats.rays import beyond_unit_disc, check_zero_padding
from unfold.formats.stacks import contents_of, named

_REQUIRED = (*ANGLE_NAMES, "gains")
_PER_USER = ("task_bits", "local_hz")
_PER_PATH = ("path_user", "phase", "delays", "distance_rx", "distance_tx")
_FROM_TABLES = {"power": "gains", "delay": "delays", "user": "path_user"}
_OF_PATHS = ("elevation", "arrival", "users", "users_from", "rx_panel", "tx_panel")
_PORTS = ("port_channels", "port_positions")
# Optional variables, each written only where an exact round trip needs it.
_NORMS = {"rx": "direction_norm_rx", "tx": "direction_norm_tx"}
_NEAR_FIELD, _VECTOR = "spherical_waves", "_is_vector"
_LABELS = ("channel_label", "user_label")
_RESERVED = (
    *_REQUIRED,
    *_PORTS,
    *_NORMS.values(),
    *_LABELS,
    _NEAR_FIELD,
    "path_user",
    "num_channels",
)


def channels_of(arrays: Arrays, format: Format, from_matlab: bool) -> Channels:
    """Other variables come along if they fit, so that a saved workspace still opens."""
    format.require_applied("arrays of gains", ("tx_power_dbm", "nodes"), format.units or ())
    arrays, format = _renamed(_out_of_struct(arrays, format), format)
    labels = {kind: arrays.pop(f"{kind}_label", None) for kind in ("channel", "user")}
    count, is_near = arrays.pop("num_channels", None), np.any(arrays.pop(_NEAR_FIELD, False))
    marks = [
        name for name in arrays if name.endswith(_VECTOR) and name.removesuffix(_VECTOR) in arrays
    ]
    arrays = {name: values for name, values in arrays.items() if name not in marks}
    if "gains" not in arrays and all(name in arrays for name in _PORTS):
        channels = _of_ports(arrays, format)
    else:
        channels = _of_paths(_batched(arrays, count, format, from_matlab), format)
        channels = _with_norms(channels, format)
    extras = {k: x.flatten() if k + _VECTOR in marks else x for k, x in channels.extras.items()}
    channels = replace(channels, extras=extras, labels=_fitting_labels(channels, **labels))
    return channels.with_near_field() if is_near else channels


def _with_norms(channels: Channels, format: Format) -> Channels:
    """Direction cosines beyond the unit disc are stored as a point on its rim, times a norm."""
    changes: dict[str, Any] = {"extras": dict(channels.extras)}
    for side, name in _NORMS.items():
        if name not in channels.extras:
            continue
        if f"{side}_panel" in format.given_keys():
            raise InputError(
                f"Cosines beyond the unit disc are no directions in space, so they cannot be "
                f"turned. Drop channels.format.{side}_panel."
            )
        norms = channels.per_path(name, side)
        changes[f"{side}_directions"] = channels.directions(side) * norms[..., None]
        del changes["extras"][name]
    return replace(channels, **changes)


def _out_of_struct(arrays: Arrays, format: Format) -> Arrays:
    """If the arrays are the fields of one struct, and of no other, that struct's fields."""
    holders = [
        name.rpartition(".")[0]
        for name in arrays
        if name.rpartition(".")[2] in ("gains", _PORTS[0])
    ]
    columns: Any = format.columns or {}
    if len(holders) != 1 or not holders[0] or any("." in str(x) for x in dict(columns).values()):
        return arrays
    return {name.removeprefix(f"{holders[0]}."): x for name, x in arrays.items()}


def _renamed(arrays: Arrays, format: Format) -> tuple[Arrays, Format]:
    known, result = (*_REQUIRED, *_PER_PATH, *_PER_USER, *_PORTS, "group"), dict(arrays)
    given: Any = format.columns or {}
    columns = {
        require_choice("quantity", _FROM_TABLES.get(k, k), known): x for k, x in given.items()
    }
    for quantity in columns:
        result.pop(quantity, None)
    for quantity, name in columns.items():
        if name is not None:
            result[quantity] = named(arrays, str(name))
            if name not in columns:
                result.pop(str(name), None)
    plain = {name: x for name, x in result.items() if "." not in name or name in known}
    if any(name not in plain for name in _REQUIRED) and any(name not in plain for name in _PORTS):
        raise InputError(
            f"Lacks {', '.join(x for x in _REQUIRED if x not in plain)} among its numeric arrays. "
            f"It has {contents_of(arrays)}. Name them in channels.format.columns, or list the "
            "columns of one matrix."
        )
    return plain, format.with_defaults({"gains": "db"} if "power" in given else {})


def _of_ports(arrays: Arrays, format: Format) -> Channels:
    unused = ("angle_unit",) * ("phase" not in arrays) + _OF_PATHS
    format.require_applied(
        "channels per port", unused, ("gains", "distance", *{"phase"} & arrays.keys())
    )
    if "delay" in format.phases:
        raise InputError("Channels per port have no delays. Drop channels.format.phases.")
    if format.axes == "channels_last":
        size = arrays[_PORTS[0]].shape[-1:]
        arrays = {
            k: np.moveaxis(x, -1, 0) if x.shape[-1:] == size and k != _PORTS[1] else x
            for k, x in arrays.items()
        }
    values, points = (arrays.pop(name) for name in _PORTS)
    extras = {k: as_tensor(k, x) for k, x in arrays.items() if _is_per_channel(x, values)}
    values = as_tensor(_PORTS[0], values, torch.complex128).numpy()
    if (
        format.unit("gains", "amplitude") != "amplitude"
        and "phase" not in extras
        and format.phases == "file"
    ):
        warn(
            "These channels have no phases, so only one antenna's port can be chosen from them. "
            "Add the array phase."
        )
        gains = format.amplitudes("gains", _real_gains(values, format), "db").astype(complex)
    else:
        gains = _gains(values, extras, format, is_checked=values.real.max() < 0)
    return replace(from_ports(gains, format.wavelengths(points)), extras=extras)


def _without_nan(arrays: Arrays, format: Format) -> tuple[Arrays, Any]:
    """With 0 for all numbers of the paths whose gain is NaN; and which those are."""
    gains = arrays["gains"]
    if gains.dtype.kind not in "fc":
        return arrays, np.zeros(gains.shape, bool)
    is_padding, result = np.isnan(gains), dict(arrays)
    if "db" in format.unit("gains", ""):
        check_zero_padding("gains", gains.real, (arrays[x] for x in ANGLE_NAMES))
        is_padding |= gains == (-np.inf if format.unit("gains", "") == "db" else np.inf)
    for name in (*_REQUIRED, *_PER_PATH):
        is_full = gains.ndim == 3 and name not in ("gains", "phase")
        mask = is_padding.all(2 if name.endswith("rx") else 1) if is_full else is_padding
        if name in arrays and arrays[name].shape == mask.shape and mask.any():
            result[name] = np.where(mask, 0, arrays[name])
    return result, is_padding


def _batched(arrays: Arrays, count: Any, format: Format, from_matlab: bool) -> Arrays:
    """With the channels along the first axis."""

    if format.axes is None and _is_single(arrays, count):
        return {name: _as_batch(values) for name, values in arrays.items()}
    shapes = [arrays[name].shape for name in _REQUIRED]
    first, last = ({shape[k:][:1] for shape in shapes} for k in (0, -1))
    if count is not None and count.size == 1 and format.axes is None:
        first, last = (
            {x for x in each if x == (count.item(),)} if len(each) == 1 else each
            for each in (first, last)
        )
    if format.axes == "channels_last" or (format.axes is None and len(first) != 1 == len(last)):
        size = shapes[0][-1:]
        arrays = {
            k: np.moveaxis(x, -1, 0) if x.shape[-1:] == size else x for k, x in arrays.items()
        }
    elif format.axes is None and count is None and len(set(shapes)) == 1 and len(shapes[0]) == 2:
        gains = np.nan_to_num(arrays["gains"], posinf=0, neginf=0)  # NaN and infinity may pad
        check_orientation(as_tensor("gains", gains).numpy(), from_matlab)
    gains, theta_rx, theta_tx = (arrays[name] for name in ("gains", "theta_rx", "theta_tx"))
    if gains.ndim == 2 and theta_rx.shape != theta_tx.shape:  # an axis of length 1 was dropped
        if theta_tx.shape[1:] == (1,) and gains.shape == theta_rx.shape:
            arrays["gains"] = gains[:, :, None]
        elif theta_rx.shape[1:] == (1,) and gains.shape == theta_tx.shape:
            arrays["gains"] = gains[:, None]
    return arrays


def _of_paths(arrays: Arrays, format: Format) -> Channels:
    unused = [
        "users",
        *["users_from"] * ("path_user" not in arrays),
        *["seed"] * (format.phases != "random"),
    ]
    format.require_applied(
        "the paper's arrays", unused, [name.replace("delays", "delay") for name in arrays]
    )
    arrays, is_padding = _without_nan(arrays, format)
    required: dict[str, Any] = {name: arrays.pop(name) for name in _REQUIRED}
    users = arrays.pop("path_user", None)
    others = {
        name: values
        for name, values in arrays.items()
        if name in _PER_USER or _is_per_channel(values, required["theta_rx"])
    }
    given = Channels.unchecked(**required, extras=others)  # checks shapes and numbers
    extras, sign = dict(given.extras), -1 if format.arrival == "physical" else 1
    if "delays" in extras:
        extras["delays"] = torch.from_numpy(format.seconds(extras["delays"].numpy()))
    for name, factor in (("distance_rx", sign), ("distance_tx", 1)):
        if name in extras:
            extras[name] = torch.from_numpy(factor * format.wavelengths(extras[name].numpy()))
    gains = _gains(given.gains.numpy(), extras, format, ~is_padding.reshape(given.gains.shape))
    ends = {}
    for side in ("rx", "tx"):
        names, shape = (f"theta_{side}", f"phi_{side}"), given.directions(side).shape[:2]
        angles = [required[name].astype(float).reshape(shape) for name in names]
        ends[side] = torch.from_numpy(
            format.directions(side, names, angles, has_power(gains, side), "rad")
        )
    required["gains"] = gains.reshape(required["gains"].shape)
    if users is not None and format.users_from is not None:
        users = np.where(
            required["gains"] != 0,
            users - format.users_from,
            np.maximum(users - format.users_from, 0),
        )
    owners = (
        Channels.unchecked(**required, path_user=users).path_user if users is not None else None
    )
    return Channels(
        sign * ends["rx"][..., ::2],
        ends["tx"][..., ::2].contiguous(),
        torch.from_numpy(gains),
        owners,
        extras,
        depths={side: x[..., 1] for side, x in ends.items()},
    )


def _real_gains(gains: Any, format: Format) -> Any:
    if gains.imag.any():
        raise InputError(
            f"gains are complex, so they are not in {format.unit('gains', '')}. Drop that unit."
        )
    return gains.real


def _gains(
    gains: Any,
    extras: Mapping[str, torch.Tensor],
    format: Format,
    live: Any = True,
    is_checked: bool = True,
) -> Any:
    """A variable `phase` counts only for real gains that the format says something about."""
    unit = format.unit("gains", "amplitude")
    phase, delays = (extras[x].numpy() if x in extras else None for x in ("phase", "delays"))
    has_phase = phase is not None and phase.shape == gains.shape and not gains.imag.any()
    has_phase = has_phase and (
        unit != "amplitude" or "phase" in {*(format.columns or {}), *(format.units or {})}
    )
    if unit != "amplitude":
        real = _real_gains(gains, format)
        if format.phases == "file" and not has_phase:
            raise InputError(
                "These gains have no phase. Name its variable, as channels.format.columns="
                "{phase:name}, or set channels.format.phases=random."
            )
        gains = format.amplitudes("gains", real, unit) * live
    elif is_checked and not has_phase and (format.phases == "file" or gains.real.max() < 0):
        check_gains(gains)
    return format.with_phases(gains, phase if has_phase else None, delays, "rad")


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


def arrays_of(channels: Channels, for_matlab: bool = False) -> Arrays:
    """What `channels_of` turns back into these channels."""
    _check_extras(channels, for_matlab)
    tensors = dict(channels.extras)
    if channels.ports is not None:
        tensors |= zip(
            _PORTS, (port_values(channels), torch.from_numpy(channels.ports)), strict=True
        )
    else:
        angles = [
            x for s in ("rx", "tx") for x in angles_of(channels.directions(s), channels.depth(s))
        ]
        tensors |= zip(_REQUIRED, (*angles, channels.gains), strict=True)
        tensors |= {} if channels.path_user is None else {"path_user": channels.path_user}
        for side, name in _NORMS.items():
            if beyond_unit_disc(channels, side).any():
                tensors[name] = channels.directions(side).norm(dim=2).clamp_min(1)
    arrays = {name: values.numpy(force=True) for name, values in tensors.items()}
    arrays["num_channels"] = np.array(len(channels))
    reads_as_column = for_matlab or len(channels) == 1
    flags = [k + _VECTOR for k, x in channels.extras.items() if reads_as_column and x.ndim == 1]
    flags += [_NEAR_FIELD] if channels.near_field else []
    arrays |= dict.fromkeys(flags, np.array(1))
    return arrays | {f"{kind}_label": values for kind, values in channels.labels.items()}


def _check_extras(channels: Channels, for_matlab: bool) -> None:
    for name, values in channels.extras.items():
        if name in _RESERVED:
            raise InputError(f"A channel file has its own use for {name!r}. Rename that extra.")
        if for_matlab and (stored := matlab_name(name)) != name:
            warn(f"The extra {name!r} is saved as {stored!r}, which MATLAB allows.")
        elif "." in name or not values.isfinite().all():
            warn(
                f"The extra {name!r} will not be read back. Avoid dots in its name, and NaN in it."
            )
