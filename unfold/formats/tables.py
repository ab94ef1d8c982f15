"""Path tables: one row a path, as ray tracers list them."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from unfold.channels.model import Channels, angles_of
from unfold.errors import InputError, warn
from unfold.files import write_csv
from unfold.formats.columns import (
    IDS,
    OPTIONAL,
    find_columns,
    is_id,
    names_a_link,
    names_a_user,
)
from unfold.formats.conventions import Array, Format
from unfold.formats.delimited import PART, Labels, Table, read_table
from unfold.formats.labels import ranked
from unfold.formats.rays import (
    ANGLES,
    as_users,
    beyond_unit_disc,
    channels_of_rays,
    check_zero_padding,
)
from unfold.limits import MAX_ANTENNAS

_HEADER = ("power_db", "phase_deg", *(f"{name}_deg" for name in ANGLES))
_PATH_EXTRAS = {"delays": "delay_s", "distance_rx": "distance_rx", "distance_tx": "distance_tx"}
_ROUNDING_DEG = 0.01
_SHARED_VALUES = 1.2  # ids for each value, on average, since two links may be equally long


class Listing(NamedTuple):
    """Named columns with a row for each path, from any container, and how they are to be read."""

    table: Table
    format: Format
    shown: dict[str, str]  # what the file calls the quantities
    is_received: bool = False  # whether the powers are known to include the transmit power


def listing_of_text(text: str, format: Format) -> Listing:
    """From delimited text, with a header or a list of columns."""
    found = find_columns(text, format)
    numeric = {name: k for name, k in found.places.items() if not is_id(name)}
    numeric = dict(sorted(numeric.items(), key=lambda item: item[0] not in ("power", "real")))
    ids = {name: k for name, k in found.places.items() if is_id(name)} | found.suspects
    optional = {*OPTIONAL, *found.suspects} - found.stated - {"delay" * ("delay" in format.phases)}
    # NYUSIM blanks only the power of a path that is too weak.
    pads = (
        ["power"] if format.tool == "nyusim" else [name for name in numeric if name not in OPTIONAL]
    )
    table = read_table(
        found.sheet, numeric, ids, optional, in_blocks="channel" not in ids, pads=pads
    )
    table = with_joined_ids(table)
    look_at_suspects(table, found.suspects)
    shown = {name: found.named.get(name) or name for name in numeric}
    live = (
        table.numbers["power"] > -np.inf if "power" in numeric else ~np.isnan(table.numbers["real"])
    )
    for name in optional & numeric.keys():
        values = table.numbers[name] = np.where(live, table.numbers[name], 0)
        if not np.isfinite(values).all():
            line = table.lines[np.argmin(np.isfinite(values))]
            warn(f"{shown[name]} is not read, since line {line} has no number for it. Fill it in.")
            del table.numbers[name]
    return Listing(table, found.format, shown)


def with_joined_ids(table: Table) -> Table:
    """An id of several columns becomes one, such as 3/7, in the order of its parts."""
    labels = {name: x for name, x in table.labels.items() if PART not in name or not is_id(name)}
    for name in IDS:
        parts = [x for key, x in table.labels.items() if key.partition(PART)[0] == name]
        if len(parts) > 1:
            texts, places = zip(*(ranked(name, part) for part in parts), strict=True)
            distinct, rows = np.unique(np.column_stack(places), axis=0, return_inverse=True)
            joined = ["/".join(x[k] for x, k in zip(texts, row, strict=True)) for row in distinct]
            labels[name] = Labels(joined, rows.ravel())
    return table._replace(labels=labels)


def _without_padding(table: Table, format: Format) -> Table:
    """Rows whose power is NaN go. A link that has no other row gets one without power."""
    size = "power" if "power" in table.numbers else "real"
    unit, link = format.unit("power", "db"), table.labels["channel"]
    nothing = {"db": -np.inf, "loss_db": np.inf}.get(unit, 0.0) if size == "power" else 0.0
    is_padding, links = np.isnan(table.numbers[size]), link.rows
    if "user" in table.labels:
        links = links * len(table.labels["user"].texts) + table.labels["user"].rows
    firsts = np.unique(links, return_index=True)[1]
    kept = ~is_padding
    kept[firsts[~np.isin(links[firsts], links[kept])]] = True
    absent = np.setdiff1d(np.arange(len(link.texts)), link.rows)  # between two markers
    rows = np.concatenate([kept.nonzero()[0], np.zeros(len(absent), np.int64)])
    is_blank = np.concatenate([is_padding[kept], np.ones(len(absent), bool)])
    numbers = {
        name: np.where(is_blank, nothing if name == size else 0, x[rows])
        for name, x in table.numbers.items()
    }
    labels = {name: x._replace(rows=x.rows[rows]) for name, x in table.labels.items()}
    labels["channel"].rows[len(rows) - len(absent) :] = absent
    return Table(numbers, labels, table.lines[rows], table.place)


def channels_of_listing(listing: Listing) -> Channels:
    """Channels and users in the order of their ids. All lists of paths pass through here."""
    table, format, shown = listing.table, listing.format, listing.shown
    if "phase" not in table.numbers and "real" not in table.numbers and "file" in format.phases:
        raise InputError(
            "This file has no phases. Set channels.format.phases=random, or phases=delay with "
            "channels.format.carrier_hz."
        )
    table = _without_padding(table, format)
    _check_values(table, format, shown)
    names, link = ranked("channel", table.labels["channel"])
    if "user" in table.labels and format.users is not None:
        raise InputError("The table has a column of users. Drop channels.format.users.")
    channel, user, labels = as_users(link, names, format.users)
    if "user" in table.labels:
        labels["user"], user = _rank_users(table.labels["user"], channel, names)
    channels = channels_of_rays(table.numbers, channel, user, format, "deg")
    groups = _groups(table.labels["group"], channel) if "group" in table.labels else {}
    return replace(channels, labels=labels, extras={**channels.extras, **groups})


def _splits(labels: Labels, rows: Array) -> int:
    """Into how many more parts these ids cut the parts that `rows` number."""
    return len(np.unique(rows * len(labels.texts) + labels.rows)) - len(np.unique(rows))


def look_at_suspects(table: Table, suspects: Mapping[str, int]) -> None:
    """Take unread columns out of the labels, with a word if one seems to tell links apart.

    `suspects` gives each one's column, counted from 0.
    """
    unread = {name: table.labels.pop(name) for name in suspects}
    links = table.labels["channel"].rows
    for name, labels in unread.items():
        is_user = names_a_user(name) and "" not in labels.texts and _splits(labels, links)
        if is_user and "user" not in table.labels:
            table.labels["user"] = labels
    if "user" in table.labels:
        links = links * len(table.labels["user"].texts) + table.labels["user"].rows
    live = np.isfinite(table.numbers["power" if "power" in table.numbers else "real"])
    links, count = links[live], len(np.unique(links[live]))
    for name, labels in unread.items():
        labels = labels._replace(rows=labels.rows[live])
        parts = count + _splits(labels, links)
        is_few = len(np.unique(labels.rows)) <= len(links) / 2
        if parts > count and is_few and (names_a_link(name) or _is_like_an_id(labels.rows, links)):
            column = name if name.isidentifier() else suspects[name] + 1  # as it can be typed
            warn(
                f"Rows that differ in {name} are summed as paths of one link, which makes {count} "
                f"links of {parts}. If it is a part of the link's id, list it with the id's "
                f"column, as channels.format.columns={{channel:[{column},...]}}; if it names "
                f"users, set {{user:{column}}}. {{user:null}} hides this warning."
            )
            return


def _is_like_an_id(values: Array, links: Array) -> bool:
    """Whether a column that splits the links behaves as a property of links, and not of paths."""
    changes, restarts = np.diff(values) != 0, np.diff(links) != 0
    distinct, pairs = len(np.unique(values)), len(np.unique(links * (values.max() + 1) + values))
    is_sorted = changes.sum() == distinct - 1
    if not restarts.any():
        return bool(is_sorted)
    # The id's numbers begin again, and the column changes only between its blocks of rows.
    has_blocks = restarts.sum() + 1 <= len(links) / 2
    follows_blocks = restarts[changes].all() and (is_sorted or has_blocks)
    # In any order of the rows: nearly each value belongs to one id, as a link's distance does.
    return bool(follows_blocks or pairs <= _SHARED_VALUES * distinct)


def _groups(labels: Labels, channel: Array) -> dict[str, torch.Tensor]:
    if _splits(labels, channel) or "" in labels.texts:
        warn("group is not read, since it is not one id for each channel. Correct or rename it.")
        return {}
    groups = np.zeros(channel.max() + 1)
    groups[channel] = ranked("group", labels)[1]
    return {"group": torch.from_numpy(groups)}


def _check_values(table: Table, format: Format, shown: dict[str, str]) -> None:
    for name, values in table.numbers.items():
        valid, fix = np.isfinite(values), "Write a finite number."
        if name == "power" and "db" in (unit := format.unit(name, "db")):
            valid = (values if unit == "db" else -values) <= 300  # -inf is a path without power
            fix = "Give the path's power in dB."
            check_zero_padding(shown[name], values, (table.numbers[x] for x in ANGLES))
        elif "zenith" in name:
            degrees = values if format.unit(name, "deg") == "deg" else np.rad2deg(values)
            valid = np.abs(degrees - (0 if format.elevation else 90)) <= 90 + _ROUNDING_DEG
            fix = (
                "An elevation is -90 to 90 degrees. For a zenith, drop channels.format.elevation."
                if format.elevation
                else "A zenith is 0 to 180 degrees, or 90 - elevation. For elevations, set "
                "channels.format.elevation=true."
            )
            if format.tool in ("nyusim", "quadriga"):  # whatever the key elevation says
                fix = (
                    f"{format.tool} writes elevations, of -90 to 90 degrees. For zeniths, give "
                    "channels.format.columns and no tool."
                )
        if not valid.all():
            row = np.argmin(valid)
            raise InputError(
                f"{table.place} {table.lines[row]} has {values[row]:g} for {shown[name]}. {fix}"
            )


def _rank_users(
    labels: Labels, channel: NDArray[np.int64], channel_names: NDArray[np.str_]
) -> tuple[NDArray[np.str_], NDArray[np.int64]]:
    """The ids [B, users] of each channel's users, and each row's user, counted from 0."""
    names, place = ranked("user", labels)
    links, link = np.unique(channel * len(names) + place, return_inverse=True)
    counts = np.bincount(links // len(names))
    if (counts != counts[0]).any():
        odd = np.argmax(counts != counts[0])
        raise InputError(
            f"Channel {str(channel_names[odd])!r} has {counts[odd]} users, and channel "
            f"{str(channel_names[0])!r} has {counts[0]}. Check the ids, and give a user without a "
            "path one row with power_db -inf."
        )
    if counts[0] > MAX_ANTENNAS:
        raise InputError(f"{counts[0]} users exceed {MAX_ANTENNAS}. Split them into channels.")
    return names[links % len(names)].reshape(len(counts), -1), link - channel * counts[0]


def _ids_in_order(kind: str, channels: Channels, numbers: Array) -> Array:
    """The channels' labels, unless reading would sort or merge their rows; else `numbers`."""
    if kind not in channels.labels:
        return numbers
    labels = channels.labels[kind]
    index = {text: k for k, text in enumerate(dict.fromkeys(map(str, labels.flat)))}
    with suppress(InputError):
        if all(text and text == text.strip() for text in index):
            rows = np.array([index[str(text)] for text in labels.flat])
            places = ranked(kind, Labels(list(index), rows))[1].reshape(labels.shape)
            if (np.diff(places) > 0).all():
                return labels
    warn(
        f"A path table is read in the order of its ids, so the {kind}s are numbered anew to keep "
        "theirs. Use .npz or .mat to keep the ids too."
    )
    return numbers


def write_path_table(path: Path, channels: Channels) -> None:
    """Paths of zero gain are left out, except that a link without a path keeps one row."""
    extras, gains, own = dict(channels.extras), channels.gains, channels.path_user
    groups = extras.pop("group", None)
    if gains.ndim == 3 or channels.ports is not None or extras.keys() - _PATH_EXTRAS.keys():
        raise InputError("A path table holds neither a full Sigma nor extras. Use .npz or .mat.")
    if any((beyond_unit_disc(channels, side) & (gains != 0)).any() for side in ("rx", "tx")):
        raise InputError(
            "A path table holds angles, and these direction cosines lie beyond the unit disc. Use "
            ".npz or .mat."
        )
    if channels.near_field:
        warn(
            "A path table does not say that its waves are spherical. Read it with "
            "channels.near_field=true or with_near_field(), or use .npz or .mat."
        )
    ends = [channels.sources(side) for side in ("tx", "rx")]
    angles = [angle for each in ends for angle in angles_of(each[..., ::2], each[..., 1])]
    columns = [20 * gains.abs().log10(), *(x.rad2deg() for x in (gains.angle(), *angles))]
    columns += [channels.per_path(name) * (-1 if name == "distance_rx" else 1) for name in extras]
    header = [
        *_HEADER,
        *map(_PATH_EXTRAS.__getitem__, extras),
        *([] if groups is None else ["group"]),
    ]
    values, live = torch.stack(columns, 2).numpy(force=True), (gains != 0).numpy(force=True)
    users = np.zeros(gains.shape, int) if own is None else own.numpy(force=True)
    numbers = np.tile(np.arange(users.max() + 1), (len(gains), 1))
    names = _ids_in_order("channel", channels, np.arange(len(gains)))
    user_names = _ids_in_order("user", channels, numbers)
    rows = []
    for index, name in enumerate(names):
        for user, user_name in enumerate(user_names[index]):
            ids = [str(name)] if own is None else [str(name), str(user_name)]
            paths = values[index, live[index] & (users[index] == user)].tolist()
            paths = paths or [[-math.inf, 0, 90, 0, 90, 0, *[0] * len(extras)]]
            rows += [
                [*ids, *each, *([] if groups is None else [groups[index].item()])] for each in paths
            ]
    write_csv(path, ["channel", *([] if own is None else ["user"]), *header], rows)
