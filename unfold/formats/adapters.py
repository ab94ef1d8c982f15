"""Channels from Sionna RT and DeepMIMO. Neither is imported: only their arrays are read."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.transform import Rotation

from unfold.channels.model import Channels
from unfold.errors import InputError, require_choice, require_count, require_flag
from unfold.formats.rays import Rays, channels_of_rays
from unfold.limits import MAX_ANTENNAS, require_channel_size

# The two world axes, of x, y and z, along which a panel's own x and z lie.
_PLANES = {"xz": (0, 2), "yz": (1, 2), "xy": (0, 1)}
_DEEPMIMO = ("power", "phase", "aoa_el", "aoa_az", "aod_el", "aod_az")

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

    Args:
        rx_panel, tx_panel: "yz" (Sionna's own arrays), "xz" or "xy"; or a device's orientation
            (alpha, beta, gamma) in radians, which turns the "yz" panel about z, y and x.
        users: make each run of this many links the users of one channel.
        normalize: scale each link to unit power, so that `snr_db` is its mean SNR.
    """
    try:
        gains = np.asarray(paths.cir(normalize_delays=False, out_type="numpy")[0])
        angles = [np.asarray(getattr(paths, n)) for n in ("theta_r", "phi_r", "theta_t", "phi_t")]
        valid = np.asarray(paths.valid, bool)
    except AttributeError:
        raise InputError("from_sionna needs the Paths that PathSolver returns.") from None
    if gains.shape[1] != 1 or gains.shape[3] != 1:
        raise InputError(
            "The scene's arrays have several antennas or polarisations. "
            'Trace with PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V").'
        )
    shape = gains.shape[0] * gains.shape[2], gains.shape[4]
    links = [np.where(valid.reshape(shape), x.reshape(shape), 0) for x in (gains[..., 0], *angles)]
    return _channels(links, rx_panel, tx_panel, users, normalize)


def from_deepmimo(
    dataset: Any,
    *,
    rx_panel: Orientation = "yz",
    tx_panel: Orientation = "yz",
    users: int | None = None,
    normalize: bool = True,
) -> Channels:
    """Channels from one base station's DeepMIMO v4 dataset, or a dictionary of its arrays.

    It reads `power` (dBW), `phase`, `aoa_az`, `aoa_el`, `aod_az` and `aod_el` (degrees; `el` is
    the zenith), each [links, paths] and padded with NaN. The options are those of `from_sionna`.
    """
    try:
        given = [
            dataset[n] if isinstance(dataset, Mapping) else getattr(dataset, n) for n in _DEEPMIMO
        ]
        arrays = [np.atleast_2d(np.asarray(values, float)) for values in given]
    except (KeyError, AttributeError, TypeError, ValueError):
        raise InputError(f"from_deepmimo needs the arrays {', '.join(_DEEPMIMO)}.") from None
    live = arrays[0] > -np.inf
    for name, values in zip(_DEEPMIMO, arrays, strict=True):
        if values.shape != live.shape or values.ndim != 2:
            raise InputError(
                f"{name} has shape {list(values.shape)}. Give all arrays as [links, paths], "
                "for one base station."
            )
        wrong = ~np.isfinite(values) | (name.endswith("el") & ((values < 0) | (values > 180.001)))
        if (wrong & live).any():
            link, path = np.argwhere(wrong & live)[0]
            raise InputError(
                f"{name}[{link}, {path}] is {values[link, path]:g}, though the path has power. "
                "Give finite degrees, with el as the zenith from 0 to 180."
            )
    power_db, *degrees = (np.where(live, values, 0) for values in arrays)
    phase, *angles = np.deg2rad(degrees)
    gains = live * 10 ** (power_db / 20) * np.exp(1j * phase)
    return _channels([gains, *angles], rx_panel, tx_panel, users, normalize)


def _channels(
    links: Sequence[NDArray[Any]],
    rx_panel: Orientation,
    tx_panel: Orientation,
    users: int | None,
    normalize: bool,
) -> Channels:
    """From the gains, then zenith and azimuth of arrival and of departure, each [links, paths]."""
    size = 1 if users is None else require_count("users", users, most=MAX_ANTENNAS)
    count = len(links[0])
    if count == 0 or count % size:
        raise InputError(f"{count} links do not make channels of {size}. Change the selection.")
    require_channel_size(count // size, 1, links[0].shape[1] * size + 1)
    # A spare path of zero gain stands in where a link has none.
    gains, *angles = (np.pad(values, ((0, 0), (0, 1))) for values in links)
    empty = ~gains.any(1)
    kept = np.column_stack([gains[:, :-1] != 0, empty])
    link, angles = np.nonzero(kept)[0], [values[kept].astype(float) for values in angles]
    rays = Rays(
        link // size,
        None if users is None else link % size,
        gains[kept].astype(complex),
        _unit_vectors(*angles[:2]) @ _axes("rx_panel", rx_panel),
        _unit_vectors(*angles[2:]) @ _axes("tx_panel", tx_panel),
    )
    channels = channels_of_rays(rays, require_flag("normalize", normalize))
    if empty.any():
        warnings.warn(
            f"{empty.sum()} of {count} links have no path, the first being link {empty.argmax()}. "
            "They are kept with zero gain; see channels.empty_links().",
            stacklevel=3,
        )
    labels: dict[str, NDArray[np.str_]] = {"channel": np.arange(count // size).astype(str)}
    if users is not None:
        labels["user"] = np.arange(count).reshape(-1, size).astype(str)
    return replace(channels, labels=labels)


def _unit_vectors(zenith: NDArray[np.float64], azimuth: NDArray[np.float64]) -> NDArray[np.float64]:
    across = np.sin(zenith)
    return np.stack([across * np.cos(azimuth), across * np.sin(azimuth), np.cos(zenith)], -1)


def _axes(name: str, orientation: Orientation) -> NDArray[np.float64]:
    """The panel's x and z in world coordinates, as the columns of [3, 2]."""
    if isinstance(orientation, str):
        return np.eye(3)[:, _PLANES[require_choice(name, orientation, _PLANES)]]
    try:
        turns = np.asarray(orientation, float).reshape(3)
    except (TypeError, ValueError):
        turns = np.full(3, np.nan)
    if not (np.abs(turns) <= 2 * np.pi + 1e-6).all():
        raise InputError(f"{name} must be 'xz', 'yz', 'xy' or three angles in radians.")
    return np.asarray(Rotation.from_euler("ZYX", turns).as_matrix()[:, 1:])
