"""Path gains from received powers: gain in dB = received dBm - transmitted dBm."""

import re
from dataclasses import replace

from unfold.channels.model import Channels
from unfold.errors import InputError
from unfold.formats.tables import Listing

_ABSOLUTE_UNIT = re.compile(r"(?<=[_/(\[])(dbm|mw|dbw|w|watts?)(?![a-z])")
_DBM_OF_WATT = 30


def _absolute_unit(listing: Listing) -> str | None:
    """As in power_dbm or Power (W)."""
    found = _ABSOLUTE_UNIT.search(listing.shown.get("power", "").lower())
    return found[1] if found else None


def includes_tx_power(listing: Listing) -> bool:
    """Whether the powers are received ones, and the transmit power is unknown."""
    is_received = listing.is_received or _absolute_unit(listing) is not None
    return is_received and listing.format.tx_power_dbm is None


def without_tx_power(channels: Channels, listing: Listing) -> Channels:
    """The listed powers are in dBm or mW, unless their name says dBW or W."""
    tx_power = listing.format.tx_power_dbm
    if tx_power is None:
        return channels
    if listing.format.unit("power", "db") == "loss_db":
        raise InputError(
            "A path loss has no transmit power in it. Drop channels.format.tx_power_dbm."
        )
    if _absolute_unit(listing) not in (None, "dbm", "mw"):
        tx_power -= _DBM_OF_WATT
    return replace(channels, gains=channels.gains * 10 ** (-tx_power / 20))
