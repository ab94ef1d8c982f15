"""What each link of a task is at given layouts, and where its antennas then stand.

A Problem has one link, between its sides. A System's code is run, and its calls of
`blocks.channel_matrix` show which points stand at the ends of each link.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.blocks.links import channel_matrix
from unfold.blocks.taps import tapping
from unfold.channels.chunk import Chunk, Positions, repeated
from unfold.channels.model import Channels
from unfold.errors import InputError
from unfold.geometry.layouts import half_wavelength_line
from unfold.model.model import Model
from unfold.model.parts import Source
from unfold.model.samples import values_near_start
from unfold.pilots.plan import arrays_among
from unfold.pilots.soundings import Measured

_PROBED = 2  # channels


class _Call(NamedTuple):
    """Of `channel_matrix`: the points, each with B first, and what it gave."""

    rx: Tensor | None
    tx: Tensor | None
    H: Tensor


def observed(model: Model, data: Source, layouts: Positions) -> dict[str, Measured]:
    """Each link without noise, with these arrays at `layouts` [B or 1, moves, antennas, 2]."""
    model = model.for_data(data)
    chunk, calls = model.reader.propagate(data), []
    start = repeated(model.start_layouts(), chunk)
    for move in range(max((x.shape[1] for x in layouts.values()), default=1)):
        there = {
            k: x[:, move].to(chunk.device).expand(len(data), -1, -1) for k, x in layouts.items()
        }
        calls.append(_calls(model, data, chunk, start | there))
    result = {}
    for name, link in data.links().items():
        rx, tx, H = zip(*(each[name] for each in calls), strict=True)
        result[name] = Measured.of(torch.stack(H, 1), _by_move(rx), _by_move(tx), link.num_users)
    return result


def _by_move(points: tuple[Any, ...]) -> Tensor | None:
    """[B or 1, moves, ...], with one row if all channels have the same."""
    if points[0] is None:
        return None
    stacked = torch.stack(points, 1)
    return stacked[:1] if (stacked == stacked[:1]).all() else stacked


def require_measurable(model: Model, data: Source) -> None:
    """That the ends of each link are fixed points, or arrays that pilots can be planned for."""
    if not data.links():
        raise InputError(
            f"Pilots measure Channels, and the data of {model.name} has none. Drop the csi keys."
        )
    if passive := getattr(model.task, "surface_ends", None):
        raise _refusal(model, passive[0].rpartition(".")[0], "a surface, which takes no pilots")
    some = data[:_PROBED]
    model = model.for_data(some)
    chunk, arrays = model.reader.propagate(some), arrays_among(model.variables)
    start = repeated(model.start_layouts(), chunk)
    usual = _calls(model, some, chunk, start)
    for variable, values in values_near_start(model, len(some), some.device).items():
        if variable in arrays:
            continue
        for name, call in _calls(model, some, chunk, start | {variable: values}).items():
            if not _has_same_ends(call, usual[name]):
                raise _refusal(model, name, f"points that follow {variable!r}, which is no array")


def _refusal(model: Model, link: str, end: str) -> InputError:
    return InputError(
        f"Pilots cannot measure the link {link!r} of {model.name}: it has at one end {end}. Use "
        "csi.angle_error_deg and csi.gain_error instead."
    )


def _calls(model: Model, data: Source, chunk: Chunk, positions: Positions) -> dict[str, _Call]:
    if model.sides:
        return {"channels": _built_in_link(model, data, chunk, positions)}
    names, calls = {id(x.gains): name for name, x in data.links().items()}, dict[str, _Call]()

    def note(block: Callable[..., Tensor], channels: Channels, *args: Any, **keys: Any) -> Tensor:
        H, name = block(channels, *args, **keys), names.get(id(channels.gains))
        if name is not None:
            call = _checked_call(model, name, H, *args, **keys)
            if not _has_same_ends(call, calls.setdefault(name, call)):
                raise _refusal(model, name, "other points in each call of channel_matrix")
        return H

    with tapping(channel_matrix, note):
        args = chunk.at(positions).args
        model.definition.objective(args, {})
        model.user_constraints(args, {})
    if unseen := [name for name in data.links() if name not in calls]:
        raise InputError(
            f"Pilots cannot measure the link {unseen[0]!r} of {model.name}, as its ends are "
            "unknown. Pass it to blocks.channel_matrix as it is, or make it a plain tensor."
        )
    return calls


def _checked_call(
    model: Model,
    name: str,
    H: Tensor,
    rx: Tensor | None = None,
    tx: Tensor | None = None,
    **gains: Any,
) -> _Call:
    if any(x is not None for x in gains.values()):
        raise _refusal(model, name, "elements with a gain of their own for each path")
    if any(x is not None and x.shape[-1] != 2 for x in (rx, tx)):
        raise _refusal(model, name, "points in space, and not on a panel")
    rx, tx = (
        None if x is None else x.to(H.real).expand(len(H), *x.shape[-max(2, x.ndim - 1) :])
        for x in (rx, tx)
    )
    return _Call(rx, tx, H)


def _has_same_ends(first: _Call, second: _Call) -> bool:
    return all(
        x is y or (x is not None and y is not None and torch.equal(x, y))
        for x, y in ((first.rx, second.rx), (first.tx, second.tx))
    )


def _built_in_link(model: Model, channels: Channels, chunk: Chunk, positions: Positions) -> _Call:
    """A side that does not move is a line, unless it is users with paths of their own."""
    problem, ends = model.task, dict[str, Any](positions)
    for side in {"rx", "tx"} - positions.keys() if channels.path_user is None else ():
        line = half_wavelength_line(problem.count(side)).to(chunk.device)
        if problem.num_users is not None:
            line = (line - line[0]) * (2 * problem.user_spacing)
        ends[side] = line.expand(len(channels), -1, -1)
    H, rx, tx = chunk.at(positions).args.matrices["H"], ends.get("rx"), ends.get("tx")
    if not model.assurances.is_sound:
        plain = channel_matrix(channels, rx, tx)
        if plain.shape != H.shape or (plain - H).abs().max() > 1e-9 * H.abs().max():
            raise _refusal(model, "channels", "antennas that its own propagate has changed")
    return _Call(rx, tx, H)
