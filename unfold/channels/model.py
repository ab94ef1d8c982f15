"""A batch of multipath channels, independent of where the antennas are."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from unfold.channels.plausibility import check_angle, check_distances, check_gains, check_zenith
from unfold.errors import InputError, warn
from unfold.limits import MAX_ANTENNAS, require_channel_size

ANGLE_NAMES = ("theta_rx", "phi_rx", "theta_tx", "phi_tx")
_PATH_NAMES = (*ANGLE_NAMES, "gains")
PATH_EXTRAS = ("delays", "distance_rx", "distance_tx")  # each has a value for each path
SQUINT = "beam squint"  # the extra [B] that `Channels.stretched` adds


@dataclass(frozen=True, eq=False)
class Channels:
    """B channels of the field-response model, H = F^H Sigma G.

    F[l, m] = exp(2 pi j u_rx[l] . r_m) and G[l, n] = exp(2 pi j u_tx[l] . t_n), for positions in
    wavelengths. Build one with `from_angles`, `sample_channels` or `load_channels`.

    Attributes:
        rx_directions: u_rx = (sin theta cos phi, cos theta), float64 [B, Lr, 2].
        tx_directions: u_tx, float64 [B, Lt, 2].
        gains: Sigma, complex128 [B, L] if it is diagonal, else [B, Lr, Lt].
        path_user: if users have paths of their own, the user of each, int64 [B, L].
        extras: other data per channel, each [B, ...], such as `task_bits`.
        labels: the ids that the source gave, as text: "channel" [B] and "user" [B, users].
            The extras `delays` (seconds), `distance_rx` and `distance_tx` (wavelengths), each
            [B, L], and `group` [B] have a meaning of their own.
        depths: for "rx" and "tx", how far each path's source lies in front of the panel: the third
            component [B, L] of its unit direction. Without it, all paths come from the front.
        near_field: whether paths are spherical waves; see `with_near_field`.
        ports: the only points [P, 2] at which the channels are known; see `from_ports`.
        elements: each side and `Element` that `with_elements` has applied, in turn.
    """

    rx_directions: Tensor
    tx_directions: Tensor
    gains: Tensor
    path_user: Tensor | None = None
    extras: Mapping[str, Tensor] = field(default_factory=dict)
    labels: Mapping[str, NDArray[np.str_]] = field(default_factory=dict)
    depths: Mapping[str, Tensor] = field(default_factory=dict)
    near_field: bool = False
    ports: NDArray[np.float64] | None = None
    elements: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def from_angles(
        cls,
        theta_rx: ArrayLike | Tensor,
        phi_rx: ArrayLike | Tensor,
        theta_tx: ArrayLike | Tensor,
        phi_tx: ArrayLike | Tensor,
        gains: ArrayLike | Tensor,
        *,
        path_user: ArrayLike | Tensor | None = None,
        extras: Mapping[str, ArrayLike | Tensor] | None = None,
    ) -> "Channels":
        """Channels from NumPy arrays or tensors, on the device of `gains`.

        Zenith (theta) and azimuth (phi) are in radians, [B, Lr] and [B, Lt]. `gains` is [B, L] or
        [B, Lr, Lt] and is used as given. For a single channel, leave out B everywhere. Gradients
        reach gains and angles that require them. Values that look like a slip get a warning.
        """
        channels = cls.unchecked(theta_rx, phi_rx, theta_tx, phi_tx, gains, path_user, extras)
        for side, angles in (("rx", (theta_rx, phi_rx)), ("tx", (theta_tx, phi_tx))):
            live = has_power(channels.gains.numpy(force=True), side).ravel()
            zenith, azimuth = (as_tensor(side, x).numpy(force=True).ravel()[live] for x in angles)
            check_angle(f"theta_{side}", zenith, "rad")
            check_angle(f"phi_{side}", azimuth, "rad")
            check_zenith(f"theta_{side}", zenith, azimuth)
        check_gains(channels.gains.numpy(force=True))
        return channels

    @classmethod
    def from_directions(
        cls,
        rx_directions: ArrayLike | Tensor | None,
        tx_directions: ArrayLike | Tensor,
        gains: ArrayLike | Tensor,
        *,
        path_user: ArrayLike | Tensor | None = None,
        extras: Mapping[str, ArrayLike | Tensor] | None = None,
    ) -> "Channels":
        """Channels from the direction cosines u along the panel's x and z, each [B, L, 2].

        They enter H as given, also where a code draws the two apart and |u| exceeds 1. Positions
        count from the region's centre. Users with one antenna need no `rx_directions`. The other
        arguments are those of `from_angles`.
        """
        tx = as_tensor("tx_directions", tx_directions, torch.float64)
        rx = (
            0 * tx if rx_directions is None else as_tensor("rx_directions", rx_directions, tx.dtype)
        )
        for name, given in (("tx_directions", tx), ("rx_directions", rx)):
            if given.ndim != 3 or given.shape[2] != 2:
                raise InputError(f"{name} has shape {list(given.shape)}. Give it as [B, L, 2].")
            if (given.abs() > 1 + 1e-9).any():
                raise InputError(f"{name} exceeds 1, so it holds no cosines. Use from_angles.")
        rx_blank, tx_blank = rx[..., 0].detach(), tx[..., 0].detach()
        shaped = cls.unchecked(rx_blank, rx_blank, tx_blank, tx_blank, gains, path_user, extras)
        check_gains(shaped.gains.numpy(force=True))
        rx, tx = rx.to(shaped.device), tx.to(shaped.device)
        return replace(shaped, rx_directions=rx, tx_directions=tx, depths={})

    @classmethod
    def unchecked(
        cls,
        theta_rx: Any,
        phi_rx: Any,
        theta_tx: Any,
        phi_tx: Any,
        gains: Any,
        path_user: Any = None,
        extras: Mapping[str, Any] | None = None,
    ) -> "Channels":
        """`from_angles` for values whose units are known to be right."""
        sigma = as_tensor("gains", gains, torch.complex128)
        given = zip(ANGLE_NAMES, (theta_rx, phi_rx, theta_tx, phi_tx), strict=True)
        angles = {name: as_tensor(name, value, torch.float64) for name, value in given}
        single = angles["theta_rx"].ndim == 1

        def batched(tensor: Tensor) -> Tensor:
            return (tensor[None] if single else tensor).to(sigma.device)

        angles = {name: batched(value) for name, value in angles.items()}
        sigma = batched(sigma)
        _check_shapes(angles, sigma)
        require_channel_size(len(sigma), max(sigma.shape[1:]), sigma[0].numel())
        users = None
        if path_user is not None:
            users = _checked_users(batched(as_tensor("path_user", path_user)), sigma)
        data = {name: batched(as_tensor(name, value)) for name, value in (extras or {}).items()}
        for name, value in data.items():
            if value.shape[:1] != sigma.shape[:1]:
                raise InputError(f"{name} needs one row for each of the {len(sigma)} channels.")
        ends = {s: (angles[f"theta_{s}"], angles[f"phi_{s}"]) for s in ("rx", "tx")}
        depths = {side: zenith.sin() * azimuth.sin() for side, (zenith, azimuth) in ends.items()}
        return cls(direction(*ends["rx"]), direction(*ends["tx"]), sigma, users, data, {}, depths)

    def with_near_field(self) -> "Channels":
        """With spherical waves: u.p in a response's phase becomes d - sqrt(d^2 - 2 d u.p + p.p).

        d, in wavelengths from the panel's origin to a path's source, is the extra `distance_rx`
        or `distance_tx`, [B, L]. A side without one, and a path with d = 0, keeps plane waves.
        """
        sides = [side for side in ("rx", "tx") if f"distance_{side}" in self.extras]
        if not sides:
            raise InputError(
                "The near field needs distance_rx or distance_tx, in wavelengths. Add them to the "
                "file, or draw them with channels.distance=[near,far]."
            )
        for side in sides:
            check_distances(
                f"distance_{side}", self.per_path(f"distance_{side}", side).numpy(force=True)
            )
        return replace(self, near_field=True)

    def per_path(self, name: str, side: str = "tx") -> Tensor:
        """The extra of this name, if it has a real value for each of this side's paths."""
        values, shape = self.extras[name], self.directions(side).shape[:2]
        if values.shape != shape or values.is_complex():
            raise InputError(f"{name} has shape {list(values.shape)}. Give it real {list(shape)}.")
        return values

    def directions(self, side: str) -> Tensor:
        """`rx_directions` or `tx_directions`."""
        return self.rx_directions if side == "rx" else self.tx_directions

    def depth(self, side: str) -> Tensor:
        """The component [B, L] of each path's direction along the panel's normal."""
        size = (1 - self._cosines(side).square().sum(2)).clamp_min(0).sqrt()
        given = self.depths.get(side)
        return size if given is None or given.shape != size.shape else size.copysign(given)

    def sources(self, side: str) -> Tensor:
        """Unit vectors [B, L, 3] towards the paths' sources, along the panel's x, normal and z."""
        cosines = self._cosines(side)
        x, z = (-cosines if side == "rx" else cosines).unbind(2)
        return torch.stack([x, self.depth(side), z], 2)

    def _cosines(self, side: str) -> Tensor:
        return (
            self.directions(side) / self.squint if SQUINT in self.extras else self.directions(side)
        )

    @property
    def squint(self) -> Tensor | float:
        """By what lengths in wavelengths have grown on this subcarrier: [B, 1, 1], or 1.

        `rx_directions` and `tx_directions` include this factor, and `sources` do not.
        """
        return self.extras[SQUINT][:, None, None] if SQUINT in self.extras else 1.0

    def stretched(self, factors: Tensor) -> "Channels":
        """At a frequency that is `factors` [B] times the carrier's, with the gains unchanged."""
        return replace(
            self,
            rx_directions=self.rx_directions * factors[:, None, None],
            tx_directions=self.tx_directions * factors[:, None, None],
            extras={**self.extras, SQUINT: factors * self.extras.get(SQUINT, 1)},
        )

    @cached_property
    def num_users(self) -> int | None:
        """How many users have paths of their own; None for a single link."""
        return None if self.path_user is None else int(self.path_user.max()) + 1

    def links(self) -> dict[str, "Channels"]:
        """Itself, as the only link of its data."""
        return {"channels": self}

    def with_links(self, change: Callable[["Channels"], "Channels"]) -> "Channels":
        """`change(self)`, as for data with several links."""
        return change(self)

    def with_groups(self, groups: Tensor) -> "Channels":
        """With these numbers [B] as the extra `group`."""
        return replace(self, extras={**self.extras, "group": groups})

    def link_powers(self) -> Tensor:
        """The summed power of each link's paths: [B, 1], or [B, users] if they have their own."""
        powers = self.gains.abs().square().flatten(1)
        if self.path_user is None:
            return powers.sum(1, keepdim=True)
        zeros = powers.new_zeros(len(self), int(self.path_user.max()) + 1)
        return zeros.scatter_add(1, self.path_user, powers)

    def normalized(self) -> "Channels":
        """With unit power in each link that has any."""
        powers = self.link_powers()
        powers = powers if self.path_user is None else powers.gather(1, self.path_user)
        scale = powers.where(powers > 0, 1).sqrt()
        return replace(self, gains=self.gains / (scale if self.gains.ndim == 2 else scale[:, None]))

    def __len__(self) -> int:
        return len(self.gains)

    def __getitem__(self, index: int | slice | Tensor) -> "Channels":
        """Some of the channels, still as a batch."""
        rows: Any = [index] if isinstance(index, int | np.integer) else index
        picks = rows.numpy(force=True) if self.labels and isinstance(rows, Tensor) else rows
        labels = {name: values[picks] for name, values in self.labels.items()}
        return self._map(lambda tensor: tensor[rows], labels)

    @property
    def device(self) -> torch.device:
        """Where the tensors are, and so where solvers work."""
        return self.gains.device

    def to(self, device: torch.device | str) -> "Channels":
        """The same channels on another device."""
        return self._map(lambda tensor: tensor.to(device), self.labels)

    def empty_links(self) -> Tensor:
        """Which links have no path: bool [B], or [B, users] if users have paths of their own."""
        live = self.gains != 0
        if self.path_user is None:
            return ~live.flatten(1).any(1)
        paths = self.path_user.new_zeros(len(self), int(self.path_user.max()) + 1)
        return paths.scatter_add(1, self.path_user, live.long()) == 0

    def tensors(self) -> list[Tensor]:
        """Everything that a result can depend on."""
        users = [] if self.path_user is None else [self.path_user]
        return [self.rx_directions, self.tx_directions, self.gains, *users, *self.extras.values()]

    def _map(self, function: Any, labels: Mapping[str, NDArray[np.str_]]) -> "Channels":
        return Channels(
            function(self.rx_directions),
            function(self.tx_directions),
            function(self.gains),
            None if self.path_user is None else function(self.path_user),
            {name: function(value) for name, value in self.extras.items()},
            labels,
            {side: function(value) for side, value in self.depths.items()},
            self.near_field,
            self.ports,
            self.elements,
        )


def has_power(gains: NDArray[Any], side: str) -> NDArray[np.bool_]:
    """Which of this side's paths [B, L] carry any."""
    return gains != 0 if gains.ndim == 2 else np.asarray(gains.any(2 if side == "rx" else 1))


def direction(zenith: Tensor, azimuth: Tensor) -> Tensor:
    """The x and z components [..., 2] of the unit vector at these angles, in radians."""
    return torch.stack([zenith.sin() * azimuth.cos(), zenith.cos()], -1)


def angles_of(directions: Tensor, depth: Tensor) -> tuple[Tensor, Tensor]:
    """The zenith and azimuth of the directions with these x and z [..., 2] and this y."""
    x, z = directions.unbind(-1)
    return torch.atan2(torch.hypot(x, depth), z), torch.atan2(depth, x)


def as_tensor(name: str, value: ArrayLike | Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """`value` as a finite float64 or complex128 tensor."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
            value = torch.from_numpy(array.astype(complex if np.iscomplexobj(array) else float))
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a rectangular array of numbers.") from None
    if value.is_complex() and dtype == torch.float64:
        raise InputError(f"{name} is complex. Pass real angles in radians.")
    if not value.isfinite().all():
        at = (~value.isfinite()).nonzero()[0].tolist()
        fix = (
            "Give unused paths angle 0 and the linear gain 0."
            if name in _PATH_NAMES
            else "Replace it."
        )
        raise InputError(f"{name} holds NaN or infinity at {at}, counted from 0. {fix}")
    return value.to(dtype or (torch.complex128 if value.is_complex() else torch.float64))


def _check_shapes(angles: dict[str, Tensor], gains: Tensor) -> None:
    theta_rx, phi_rx, theta_tx, phi_tx = (tuple(angles[name].shape) for name in ANGLE_NAMES)
    paired = theta_rx == phi_rx and theta_tx == phi_tx and len(theta_rx) == len(theta_tx) == 2
    if paired and theta_rx[0] == theta_tx[0] and gains.numel() > 0:
        diagonal = theta_rx == theta_tx == gains.shape
        if diagonal or gains.shape == (*theta_rx, theta_tx[1]):
            return
    found = ", ".join(f"{k} {list(v.shape)}" for k, v in {**angles, "gains": gains}.items())
    raise InputError(
        f"The shapes do not make channels: {found}. Use [B, Lr] for the rx angles, [B, Lt] for "
        "the tx angles and [B, L] or [B, Lr, Lt] for gains, none of them empty."
    )


def _checked_users(users: Tensor, gains: Tensor) -> Tensor:
    if gains.ndim != 2 or users.shape != gains.shape:
        raise InputError("path_user needs diagonal gains, and their shape [B, L].")
    if users.is_complex() or (users != users.round().clamp(0, MAX_ANTENNAS - 1)).any():
        raise InputError(f"path_user must number the users 0, 1, 2, at most to {MAX_ANTENNAS - 1}.")
    users = users.long()
    # Counted from 1, or from 1 with 0 as the padding of paths without gain.
    live = users[gains != 0]
    if len(live) and live.min() == 1 and (users.min() == 1 or _zero_only_pads(users)):
        warn("path_user has no path of user 0, so users are taken as counted from 1.")
        return (users - 1).clamp_min(0)
    return users


def _zero_only_pads(users: Tensor) -> bool:
    """Padding follows the real paths. A user without a path would be listed in every channel."""
    zero = users == 0
    return bool((zero[:, :-1] <= zero[:, 1:]).all())
