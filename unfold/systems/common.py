"""What the shipped systems share: checked fields, path loss, and users from a file."""

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from unfold.blocks import draw_channels, draw_uniform
from unfold.channels.model import Channels
from unfold.channels.plausibility import check_snr
from unfold.errors import InputError, require_count, require_flag, require_number
from unfold.limits import MAX_PATHS
from unfold.model.findings import UNKNOWN, Findings, snapshot
from unfold.model.members import is_shipped
from unfold.model.records import Records
from unfold.model.system import System
from unfold.model.task import Hold, Posing

_DRAWN_USERS = Findings()  # of each link, by the fields of a shipped system


@dataclass(kw_only=True)
class CheckedSystem(System):
    """A field is a count, a flag or a number as its type says. Only one in dB may be negative.

    One of the type `int | None` or `float | None` may also be None.
    """

    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            if value is None and each.type in (int | None, float | None):
                continue
            if each.type is bool:
                require_flag(each.name, value)
            elif each.type in (int, int | None):
                require_count(each.name, value, most=MAX_PATHS)
            elif each.type in (float, float | None):
                require_number(each.name, value, *((-300, 300) if "_db" in each.name else (0,)))


@dataclass(kw_only=True)
class Multipath(CheckedSystem):
    """A system whose links are Channels.

    Args:
        snr_db: the transmit power over the noise, for a link of gain 1.
        paths: of each drawn link.
        near_far: drawn users are uniform in area on a ring, whose outer radius is this many times
            its inner one. Their gain falls with the distance to the `path_loss_exponent`, and is 1
            at the median distance.
        delay_spread_s: the mean of the drawn delays, which subcarriers need.
    """

    snr_db: float = 10.0
    paths: int = 6
    near_far: float = 2.0
    path_loss_exponent: float = 2.8
    delay_spread_s: float = 100e-9

    @property
    def power(self) -> float:
        """The linear SNR."""
        return float(10 ** (self.snr_db / 10))

    def link(
        self, count: int, generator: torch.Generator, users: int | None = None, gain_db: float = 0.0
    ) -> Channels:
        """One drawn link, or one to each of `users` with its path loss."""
        loss_db: Any = 0.0
        if users is not None:
            outer = require_number("near_far", self.near_far, 1) ** 2
            squares = draw_uniform(generator, 1, outer, count, users) / ((1 + outer) / 2)
            loss_db = 5 * self.path_loss_exponent * squares.log10()
        options = {"users": users, "delay_spread_s": self.delay_spread_s}
        return draw_channels(count, self.paths, generator, gain_db=gain_db - loss_db, **options)

    def posed(self, data: Any, start: Any = None, hold: Hold | None = None) -> Posing:
        """Also checks that the links have the users that the system draws, and a sane SNR."""
        posing = super().posed(data, start, hold)
        given, kept = posing.source.links(), _DRAWN_USERS if is_shipped(self) else UNKNOWN
        drawn = kept.recall(snapshot(self), self._drawn_users)
        for name, users in drawn.items():
            if name not in given:
                raise InputError(
                    f"{self.name} needs Channels for {', '.join(drawn)}, as its sample() gives "
                    "them."
                )
            if given[name].num_users != users:
                raise InputError(
                    f"{name!r} has {given[name].num_users or 'no'} users with paths of their own, "
                    f"and {self.name} has {users or 'none'}. Change its users, or "
                    "channels.format.users."
                )
        check_snr(float(next(iter(given.values())).link_powers().median()), self.snr_db)
        return posing

    def _drawn_users(self) -> dict[str, int | None]:
        links = Records.of(self.sample(1, torch.Generator())).links()
        return {name: link.num_users for name, link in links.items()}


def watts_of(dbm: float) -> float:
    """A power in dBm, in watts."""
    return float(10 ** (dbm / 10 - 3))


def has_unit_power(channels: Channels) -> bool:
    """Whether each link that has any power was scaled to 1."""
    powers = channels.link_powers()
    return bool((((powers - 1).abs() < 1e-9) | (powers == 0)).all())


def users_of(channels: Channels, first: int, count: int) -> Channels:
    """`count` users from `first` on, numbered from 0. The other users' paths lose their gain."""
    owner: Any = channels.path_user
    is_own: Tensor = (owner >= first) & (owner < first + count)
    kept = is_own.any(0).nonzero()[:, 0]
    link = replace(
        channels,
        gains=channels.gains * is_own,
        path_user=(owner - first).clamp(0, count - 1),
        labels={},
    )

    def cut(values: Tensor) -> Tensor:
        return values[:, kept] if values.shape[:2] == owner.shape else values

    return replace(
        link,
        **{
            name: cut(getattr(link, name))
            for name in ("rx_directions", "tx_directions", "gains", "path_user")
        },  # type: ignore[arg-type]
        extras={name: cut(x) for name, x in link.extras.items()},
        depths={name: cut(x) for name, x in link.depths.items()},
    )
