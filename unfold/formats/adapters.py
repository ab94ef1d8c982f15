"""Channels from Sionna RT and DeepMIMO. Neither is imported: only their arrays are read."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from unfold.channels.model import Channels
from unfold.errors import InputError, require_flag, warn
from unfold.formats.conventions import Array, Format
from unfold.formats.rays import ANGLES, as_users, channels_of_rays
from unfold.limits import require_channel_size

_DEEPMIMO = ("power", "phase", "aod_el", "aod_az", "aoa_el", "aoa_az")

Orientation = str | ArrayLike


def from_sionna(
    paths: Any,
    *,
    rx_panel: Orientation = "yz",
    tx_panel: Orientation = "yz",
    users: int | None = None,
    normalize: bool = True,
) -> Channels:
    """Channels from the `Paths` of a Sionna RT scene with one antenna at each device.

    H(r, t) = sum_l a_l exp(2 pi j k_aoa . r) exp(2 pi j k_aod . t), with the baseband a_l of
    `paths.cir(normalize_delays=False)`. There is a link for each receiver and transmitter, with
    the transmitter running fastest. A link without a path is kept, and a warning names it.
    Delays are kept as the extra `delays`.

    Args:
        rx_panel, tx_panel: "yz" (Sionna's own arrays), "xz" or "xy"; or a device's orientation
            (alpha, beta, gamma) in radians, which turns the "yz" panel about z, y and x.
        users: make each run of this many links the users of one channel.
        normalize: scale each link to unit power, so that `snr_db` is its mean SNR.
    """
    try:
        gains, delays = paths.cir(normalize_delays=False, out_type="numpy")
        angles = [np.asarray(getattr(paths, n)) for n in ("theta_t", "phi_t", "theta_r", "phi_r")]
        valid = np.asarray(paths.valid, bool)
    except AttributeError:
        raise InputError("from_sionna needs the Paths that PathSolver returns.") from None
    if gains.shape[1] != 1 or gains.shape[3] != 1:
        raise InputError(
            "The scene's arrays have several antennas or polarisations. "
            'Trace with PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V").'
        )
    shape = gains.shape[0] * gains.shape[2], gains.shape[4]
    given = dict(zip(ANGLES, angles, strict=True)) | {"real": gains.real, "imag": gains.imag}
    given |= {} if delays is None else {"delay": np.asarray(delays)}
    links = {name: x.reshape(shape) for name, x in given.items()}
    live = valid.reshape(shape) & (gains.reshape(shape) != 0)
    format = Format(users=users, rx_panel=rx_panel, tx_panel=tx_panel)
    return _channels(links, live, format, "rad", normalize)


def from_deepmimo(
    dataset: Any,
    *,
    rx_panel: Orientation | None = None,
    tx_panel: Orientation | None = None,
    users: int | None = None,
    normalize: bool = True,
    phases: str | None = None,
    carrier_hz: float | None = None,
    seed: int = 0,
) -> Channels:
    """Channels from one base station's DeepMIMO v4 dataset, or a dictionary of its arrays.

    It reads `power` (dBW), `phase`, `aoa_az`, `aoa_el`, `aod_az` and `aod_el` (degrees; `el` is
    the zenith), each [links, paths] and padded with NaN. It keeps any `delay` (seconds).
    The other options are those of `from_sionna` and `Format`.

    Args:
        rx_panel, tx_panel: by default "yz", turned by the rotation in the dataset's `ch_params`.
        phases: by default "file". A scenario that was converted from Sionna lacks the carrier's
            phase exp(-2 pi j carrier_hz delay), and needs "file+delay".
        carrier_hz: by default the dataset's own.
    """
    tracer = _entry(dataset, "rt_params") or {}
    if phases is None and "sionna" in str(_entry(tracer, "raytracer_name")).lower():
        warn(
            "This scenario was converted from Sionna, so its phases probably lack the carrier's. "
            'Pass phases="file+delay", or phases="file" if they have it.'
        )
    carrier_hz = carrier_hz or (phases and _entry(tracer, "frequency")) or None
    options: dict[str, Any] = {"phases": phases or "file", "carrier_hz": carrier_hz, "seed": seed}
    rx, tx = ("yz" if panel is None else panel for panel in (rx_panel, tx_panel))
    format = Format(users=users, rx_panel=rx, tx_panel=tx, **options)
    given = [_entry(dataset, name) for name in _DEEPMIMO]
    given[1] = given[1] if "file" in format.phases else given[0]
    try:
        arrays = [np.atleast_2d(values).astype(float) for values in given if values is not None]
        named = dict(zip(("power", "phase", *ANGLES), arrays, strict=True))
    except (TypeError, ValueError):
        raise InputError(f"from_deepmimo needs the arrays {', '.join(_DEEPMIMO)}.") from None
    live = arrays[0] > -np.inf
    for name, values in zip(_DEEPMIMO, arrays, strict=True):
        if values.shape != live.shape or values.ndim != 2:
            raise InputError(
                f"{name} has shape {list(values.shape)}. Give all arrays as [links, paths], "
                "for one base station."
            )
        wrong = ~np.isfinite(values) | (
            name.endswith("el") & ((values < -0.01) | (values > 180.01))
        )
        if (wrong & live).any():
            link, path = np.argwhere(wrong & live)[0]
            raise InputError(
                f"{name}[{link}, {path}] is {values[link, path]:g}, though the path has power. "
                "Give finite degrees, with el as the zenith from 0 to 180."
            )
    for end, key, panel in (("aoa", "ue_antenna", rx_panel), ("aod", "bs_antenna", tx_panel)):
        rotation = _entry(_entry(_entry(dataset, "ch_params"), key), "rotation")
        if rotation is not None and np.any(rotation):
            if panel is None:
                named |= _turned(end, named, np.asarray(rotation, float), live)
            else:
                warn(f"The rotation of the dataset's {key} is replaced by the panel that you gave.")
    delays = np.atleast_2d(np.asarray(_entry(dataset, "delay"), float))
    if delays.shape == live.shape and np.isfinite(delays[live]).all():
        named["delay"] = delays
    return _channels(named, live, format, "deg", normalize)


def _turned(end: str, named: Mapping[str, Array], degrees: Array, live: Array) -> dict[str, Array]:
    """One end's angles as its turned array sees them. DeepMIMO lists the turns about x, y and z."""
    if degrees.shape not in ((3,), (1, 3), (len(live), 3)):
        raise InputError(
            f"The dataset's rotation is {list(degrees.shape)}, such as a range to draw from. Give "
            "it three angles, or three for each link."
        )
    zenith, azimuth = (
        np.deg2rad(np.where(live, named[f"{end}_{x}"], 0)) for x in ("zenith", "azimuth")
    )
    world = np.stack(
        [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)], -1
    )
    axes = Rotation.from_euler(
        "ZYX", np.atleast_2d(degrees)[:, ::-1].copy(), degrees=True
    ).as_matrix()
    x, y, z = np.moveaxis(world @ axes, -1, 0)
    angles = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    return dict(zip((f"{end}_zenith", f"{end}_azimuth"), np.rad2deg(angles), strict=True))


def _entry(source: Any, name: str) -> Any:
    try:
        return source[name] if isinstance(source, Mapping) else getattr(source, name)
    except (KeyError, AttributeError, TypeError):
        return None


def _channels(
    links: Mapping[str, Array], live: Array, format: Format, angle_unit: str, normalize: bool
) -> Channels:
    """From each quantity as [links, paths], of which the `live` ones count."""
    count, empty = len(live), ~live.any(1)
    if count == 0:
        raise InputError("There is no link. Change the selection.")
    require_channel_size(count, 1, live.shape[1] + 1)
    kept, rays = np.column_stack([live, empty]), {}
    for name, values in links.items():  # a spare path of zero gain stands in where a link has none
        spare = np.full(count, -np.inf if name == "power" else 0)
        rays[name] = np.column_stack([values, spare])[kept].astype(float)
    channel, user, labels = as_users(
        np.nonzero(kept)[0], np.arange(count).astype(str), format.users
    )
    channels = replace(channels_of_rays(rays, channel, user, format, angle_unit), labels=labels)
    if empty.any():
        warn(
            f"{empty.sum()} of {count} links have no path, the first being link {empty.argmax()}. "
            "They are kept with zero gain; see channels.empty_links()."
        )
    return channels.normalized() if require_flag("normalize", normalize) else channels
