"""The estimators by name, and the Channels that their paths make."""

from collections.abc import Callable
from functools import partial
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from unfold.channels.model import Channels
from unfold.errors import InputError, require_choice, warn
from unfold.limits import require_channel_size
from unfold.model.memory import keep_freed_memory
from unfold.pilots.checkpoint import load_estimator
from unfold.pilots.interpolation import interpolation
from unfold.pilots.pursuit import pursuit
from unfold.pilots.recorded import Pilots
from unfold.pilots.soundings import Measured, Paths, Soundings, normalised
from unfold.problems.gram import squared_magnitude

Estimator = Callable[[Soundings], Paths]
_BASELINES: dict[str, Estimator] = {
    "nomp": partial(pursuit, is_newtonised=True),
    "omp": partial(pursuit, is_newtonised=False),
    "gp": interpolation,
}
_VALUES_AT_ONCE = 2**15  # of all links together, which bounds the memory
_VALUES_WITH_OWN_GRIDS = 2**12  # where each link has positions of its own
_INFLATED = 20.0
_MANY_PATHS = 64
_FEWEST_AT_ONCE = 16  # links


def estimate(
    pilots: Pilots, method: str = "unfolded", checkpoint: str | PathLike[str] | None = None
) -> Channels:
    """The paths behind `pilots`, as Channels that any solver takes, at the scale of the values.

    `method` is "unfolded", the trained network; "nomp" or "omp", orthogonal matching pursuit with
    and without Newton steps; or "gp", Gaussian-process interpolation. All but "gp" give a link at
    most 40 paths. `checkpoint` is a model from train.py, in place of the shipped one.
    """
    if not isinstance(pilots, Pilots):
        raise InputError("pilots must be unfold.Pilots(positions, values, noise), or load_pilots.")
    measured = pilots.measured()
    with torch.no_grad():
        paths = paths_of(measured, estimator_for(method, checkpoint))
    is_inflated = squared_magnitude(paths.gains).sum(1) > _INFLATED * measured.signal_powers()
    if is_inflated.double().mean() > 0.5:
        warn(
            "The estimated paths are far stronger than the values, and cancel each other. The "
            "values are probably noisier than noise says. Raise it."
        )
    return as_channels(paths, pilots.users)


def require_method(name: str, method: Any, checkpoint: Any) -> None:
    """That the setting `name` is an estimator, and one that takes the `checkpoint`."""
    require_choice(name, method, ("unfolded", *_BASELINES))
    if checkpoint is not None and method != "unfolded":
        raise InputError(f"A checkpoint is for the unfolded estimator, not {method}. Drop it.")


def estimator_for(method: str, checkpoint: str | PathLike[str] | None = None) -> Estimator:
    """The estimator of this name."""
    require_method("method", method, checkpoint)
    return _BASELINES.get(method) or load_estimator(checkpoint)


def paths_of(measured: Measured, estimator: Estimator) -> Paths:
    """With directions [n, L, 4]. A link with fewer than L paths is filled up with gains of 0."""
    _require_enough(measured)
    keep_freed_memory()
    if isinstance(estimator, torch.nn.Module):
        estimator.to(measured.values.device)
    parts, places = [], []
    for group in normalised(measured):
        is_common = len(group.soundings.points) == 1
        most = _VALUES_AT_ONCE if is_common else _VALUES_WITH_OWN_GRIDS
        size = max(_FEWEST_AT_ONCE, most // group.soundings.size)
        pieces = torch.arange(len(group.rows), device=group.rows.device).split(size)
        parts.append(
            group.restored(Paths.joined([estimator(group.soundings.select(x)) for x in pieces]))
        )
        places.append(group.rows)
    directions, gains = Paths.joined(parts)
    order, is_used = torch.cat(places).argsort(), (gains != 0).any(0)
    is_used[0] = True
    return Paths(directions[order][:, is_used], gains[order][:, is_used])


def _require_enough(measured: Measured) -> None:
    """A path has 2 real unknowns, and one for each axis. Finding it takes a value for each."""
    values, axes = measured.values[0].numel(), int((measured.widths() > 0).sum(1).max())
    if axes and values < 2 + axes:
        raise InputError(f"A link has {values} measured values, too few to find a path. Add moves.")
    if axes and values < 3 * (2 + axes):
        warn(
            f"A link has only {values} measured values, enough for about {values // (2 + axes)} "
            "paths. Add moves, unless the channel is that simple."
        )


def as_channels(paths: Paths, users: int | None) -> Channels:
    """Each run of `users` links is a channel, or each link if that is None."""
    directions, gains = paths
    count, each = len(gains) // (users or 1), gains.shape[1]
    if users is None and each > _MANY_PATHS and (directions == directions[0]).all():
        return _as_matrix(paths)
    require_channel_size(count, each * (users or 1), each * (users or 1))
    rows = torch.arange(len(gains), device=gains.device)[:, None]
    order = squared_magnitude(gains).argsort(dim=1, descending=True, stable=True)
    rx, tx = (x.reshape(count, -1, 2) for x in directions[rows, order].split(2, 2))
    owners: Tensor | None = None
    if users is not None:
        owners = torch.arange(users, device=gains.device).repeat_interleave(each).repeat(count, 1)
    return Channels(rx, tx, gains[rows, order].reshape(count, -1), owners)


def _as_matrix(paths: Paths) -> Channels:
    """Many paths that pair a few directions at each end are cheaper as a full matrix of gains."""
    ends = [x.unique(dim=0, return_inverse=True) for x in paths.directions[0].split(2, 1)]
    (rx, rows), (tx, columns), count = *ends, len(paths.gains)
    gains = paths.gains.new_zeros(count, len(rx) * len(tx))
    gains = gains.index_add(1, rows * len(tx) + columns, paths.gains).view(count, len(rx), -1)
    return Channels(rx.repeat(count, 1, 1), tx.repeat(count, 1, 1), gains)
