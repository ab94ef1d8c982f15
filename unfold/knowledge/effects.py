"""Whether each setting of the knowledge can change a result.

One that cannot would give a flat curve, which reads as a system that no error can harm.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from unfold.channels.chunk import Positions
from unfold.channels.model import PATH_EXTRAS, Channels
from unfold.channels.randomness import ChannelRandom
from unfold.errors import InputError, warn
from unfold.knowledge.beliefs import with_errors
from unfold.knowledge.settings import CSI, Knowledge
from unfold.model.model import Model
from unfold.model.parts import Source
from unfold.model.samples import values_near_start
from unfold.model.slips import require_sound

_PROBED = 8  # channels


def require_shared_variable(model: Model, knowledge: Knowledge, is_grouped: bool) -> None:
    """Errors and groups decide only the variables with per="layout", so some of those must move."""
    reaches = model.reaches()
    if any(reaches.get(name) != 0 for name in model.moving_per("layout")):
        return
    csi = knowledge.csi
    decides_beams = csi.beams == "estimate" or (csi.beams == "pilots" and csi.knows_paths)
    keys = ["csi"] * (not csi.is_perfect and not decides_beams) + ["group"] * is_grouped
    if not keys:
        return
    settings = " and ".join(keys)
    cause = f'The {settings} settings change nothing: they decide only what has per="layout", and'
    others = "The other variables are optimised for each true channel."
    if any(variable.per == "layout" for variable in model.variables.values()):
        warn(f"{cause} all of those stay where they are. {others}")
    elif "csi" not in keys and knowledge.group.size is None:  # the data names the groups
        warn(f"{cause} {model.name} has none. {others}")
    else:
        raise InputError(f"{cause} {model.name} has none. Drop {settings}, or declare one.")


@torch.no_grad()
def require_effect(model: Model, truth: Source, belief: Source, knowledge: Knowledge) -> None:
    """That each setting reaches what solvers choose by. They all act on the paths of Channels."""
    csi, band, some = knowledge.csi, knowledge.band, truth[:_PROBED]
    if (csi.is_perfect and band.subcarriers == 1) or (some.links() and some.empty_links().all()):
        return

    def depends_on(*changes: Callable[[Channels], Channels]) -> bool:
        return any(not _are_same(usual, model, some.with_links(each)) for each in changes)

    try:
        usual, has_effect = _scores(model, some), {}
        if csi.angle_error_deg:
            has_effect["csi.angle_error_deg"] = depends_on(_other_angles)
        if csi.gain_error:
            has_effect["csi.gain_error"] = depends_on(_other_gains)
        if csi.beams == "pilots":
            has_effect["csi.beams"] = depends_on(_other_gains, _other_angles)
        if csi.kind != "instantaneous":
            has_effect["csi.kind"] = depends_on(_other_gains, _other_angles)
        if csi.estimate is not None:
            differs = not _are_same(usual, model, belief[:_PROBED])
            has_effect["csi.file"] = differs or depends_on(_other_gains, _other_angles)
        if band.subcarriers > 1:
            has_effect["band.subcarriers"] = depends_on(_other_gains, _other_angles)
        if band.subcarriers > 1 and band.carrier_hz is not None:
            has_effect["band.carrier_hz"] = depends_on(_squinted)
    except torch.linalg.LinAlgError:
        return
    idle = [key for key, found in has_effect.items() if not found]
    if not idle:
        return
    cause = (
        f"{' and '.join(idle)} can change nothing: {model.name} does not depend on what that "
        "does to the paths of Channels."
    )
    # Shipped code is trusted: sensing really does not depend on the paths, so it only warns.
    if len(idle) == len(has_effect) and not (model.assurances.is_sound and some.links()):
        raise InputError(f"{cause} Use link.H or blocks.channel_matrix, or drop it.")
    warn(cause)


@torch.no_grad()
def require_fitting_estimate(
    model: Model, truth: Source, belief: Source, csi: CSI, start: Positions | None
) -> None:
    """That the user's code runs on an estimate, whose paths need not match the true ones.

    An estimate borrows the extras that it lacks. That is wrong for one with a value for each path.
    """
    if csi.estimate is None and not csi.has_pilots:
        return
    some, own = belief[:_PROBED], {*PATH_EXTRAS, *(csi.estimate.extras if csi.estimate else ())}
    fix = (
        "pilots cannot tell it" if csi.has_pilots else "add it to the estimate, in that one's order"
    )
    for link in truth.links().values():
        paths = {link.directions(side).shape[1:2] for side in ("rx", "tx")}
        for name in sorted(link.extras.keys() - own):
            if link.extras[name].shape[1:2] in paths and _is_read(model, some, name):
                warn(
                    f"The estimate lacks the extra {name!r}, so the solver sees the true "
                    f"channel's. If it has a value for each path, {fix}."
                )
    require_sound(model.for_data(belief), belief, start)


def _is_read(model: Model, data: Source, extra: str) -> bool:
    if model.assurances.is_sound:  # none reads an extra of the paths but those in PATH_EXTRAS
        return False

    def without(link: Channels) -> Channels:
        return replace(link, extras={k: x for k, x in link.extras.items() if k != extra})

    try:
        return not _are_same(_scores(model, data), model, data.with_links(without))
    except (KeyError, IndexError, RuntimeError):
        return True


def _scores(model: Model, data: Source) -> Tensor:
    model = model.for_data(data)
    link = model.prepare(data).at(values_near_start(model, len(data), data.device)).args
    found = model.scores(link, model.resources.update(link, None))
    return torch.column_stack(tuple(found)).nan_to_num(0)


def _are_same(scores: Tensor, model: Model, data: Source) -> bool:
    return torch.equal(scores, _scores(model, data))


def _other_angles(link: Channels) -> Channels:
    return with_errors(link, CSI(angle_error_deg=20), ChannelRandom(link.gains), 1)


def _other_gains(link: Channels) -> Channels:
    return with_errors(link, CSI(gain_error=0.5), ChannelRandom(link.gains), 1)


def _squinted(link: Channels) -> Channels:
    # By a power of 2, so that directions which squint leaves alone keep every digit.
    return link.stretched(link.rx_directions.new_full((len(link),), 2.0))
