"""The ends of a system's links, as channels.tx, channels.rx and a file's panels turn them."""

import warnings
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from unfold.channels.model import Channels
from unfold.channels.patterns import Element, with_elements
from unfold.commands.launch import Settings
from unfold.errors import InputError, require_choice, require_flag, warn
from unfold.formats.conventions import Format
from unfold.model.records import Records
from unfold.model.system import System

_SIDES = ("rx", "tx")


def as_seen(channels: Channels, source: Settings, on_surface: Collection[str] = ()) -> Channels:
    """With the elements and near field of the keys `source`. Sides `on_surface` get no element."""
    rx, tx = (None if side in on_surface else Element(**source[side]) for side in _SIDES)
    channels = with_elements(channels, rx, tx)
    is_near = require_flag("channels.near_field", source["near_field"])
    return channels.with_near_field() if is_near else channels


def links_as_seen(system: System, data: Records, source: Settings) -> Records:
    """Each link `as_seen`, while the system's surface stays as it is."""
    links, on_surface = data.links(), surface_sides(system, data)
    given = [side for side in _SIDES if Element(**source[side]) != Element()]
    if not links and (source["near_field"] or source["normalize"] or given):
        raise InputError(
            "Patterns, near_field and normalize act on Channels, and this data has none. Drop them."
        )
    for side in given:
        if all(side in sides for sides in on_surface.values()):
            raise InputError(
                f"channels.{side} has no effect, as each {side} end of {system.name} is on its "
                "surface. Drop it."
            )
        if len(links) > 1 and system.surface_ends is None:
            warn(
                f"channels.{side} acts on the {side} end of each of {', '.join(links)}. Name the "
                f"ends that lie on a surface in {type(system).__name__}.surface_ends, or set that "
                "to ()."
            )
    seen = {name: as_seen(link, source, on_surface[name]) for name, link in links.items()}
    return replace(data, entries=data.entries | seen)


def surface_sides(system: System, data: Records) -> dict[str, list[str]]:
    """For each link, those of "rx" and "tx" that lie on the system's surface."""
    ends = [f"{name}.{side}" for name in data.links() for side in _SIDES]
    named = system.surface_ends
    if not isinstance(named, tuple | list | None):
        raise InputError('surface_ends must be a tuple, such as ("feed.rx", "users.tx").')
    on_surface = {require_choice("end in surface_ends", end, ends) for end in named or ()}
    return {name: [x for x in _SIDES if f"{name}.{x}" in on_surface] for name in data.links()}


def with_one_surface(system: System, read: Callable[[Format], Records], format: Format) -> Records:
    """`read(format)`, with all ends on the system's surface in the same axes.

    Where the format puts both panels in one plane, the surface lies in it too. Otherwise those
    planes are the base station's and the users', and the surface lies in the file's x-z plane.
    """
    data = read(format)
    if not system.surface_ends or np.allclose(format.panel_axes("rx"), format.panel_axes("tx")):
        return data
    warn(
        f"channels.format.tx_panel and rx_panel differ, so the surface of {system.name} lies in "
        "the file's xz plane. For another, set both to it, and turn the base station and the "
        "users with channels.tx and channels.rx."
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the first reading has given them
        unturned = read(replace(format, rx_panel="xz", tx_panel="xz")).links()
    links = data.links()
    for name, sides in surface_sides(system, data).items():
        for side in sides:
            links[name] = _with_end(links[name], side, unturned[name])
    return replace(data, entries=data.entries | links)


def _with_end(link: Channels, side: str, other: Channels) -> Channels:
    """With the directions that `other` has at this side."""
    rx, tx = ((other if each == side else link).directions(each) for each in _SIDES)
    depths = {**link.depths, side: other.depth(side)}
    return replace(link, rx_directions=rx, tx_directions=tx, depths=depths)
