"""One layout for all channels of a site, which needs no pilots and no motors."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfold.channels.chunk import repeated, take
from unfold.errors import NotApplicableError
from unfold.knowledge.batches import group_numbers
from unfold.knowledge.settings import Group, Knowledge
from unfold.model.parts import Source
from unfold.model.task import Hold, Task, held_values, posed
from unfold.solvers.baselines.fixed import FixedArray
from unfold.solvers.checkpoint import load_solver
from unfold.solvers.solution import Solution, Start


class Site(FixedArray):
    """The shipped `unfolded` designs it on true channels, as after a survey of the site.

    No channel gets a layout that was designed on itself: the first half of the channels takes that
    of the second, and the other way round.
    """

    bound_to_panel = True

    def solve(
        self,
        problem: Task,
        channels: Source,
        *,
        history: bool = False,
        start: Start | None = None,
        progress: Callable[[int], Any] | None = None,
        knowledge: Knowledge | None = None,
        hold: Hold | None = None,
    ) -> Solution:
        model, source, given, _ = posed(problem, channels, None, hold)
        known, names = knowledge or Knowledge(), model.moving_per("layout")
        if start is not None:
            raise NotApplicableError("It is one layout, so it takes no start and does not track.")
        if not names or set(model.positional()) - set(names):
            raise NotApplicableError('It needs positions with per="layout".')
        chunk = model.reader.propagate(source)
        values = model.declared(given or repeated(model.start_layouts(), chunk), chunk)
        held = {name: values[name] for name in held_values(hold, list(values))}
        designer = load_solver(problem, backend=self.backend)
        survey, is_second = (
            Knowledge(Group("all", known.group.aim), band=known.band),
            _in_second_half(source, known),
        )
        for takers in (is_second, ~is_second):
            rows = (~takers).nonzero()[:, 0]
            design = designer.solve(problem, source[rows], knowledge=survey, hold=take(held, rows))
            for name in set(names) - held.keys():
                has_band = known.band.subcarriers > 1 and model.variables[name].has_band_axis
                values[name][takers] = design.variables[name][(0, 0) if has_band else 0]
        needs_csi = known.csi.has_pilots or known.csi.beams == "estimate"
        csi = known.csi if needs_csi else known.csi.without_moves()
        return super().solve(
            problem,
            channels,
            history=history,
            progress=progress,
            knowledge=Knowledge(Group(1), csi, known.band),
            hold=held | {name: values[name] for name in names},
        )


def _in_second_half(channels: Source, knowledge: Knowledge) -> Tensor:
    """[B], with whole groups. Alternate channels would not do: on a route they are nearly alike."""
    if len(channels) < 2 or knowledge.group.size == "all":
        raise NotApplicableError("It is designed on other channels or groups, so it needs two.")
    groups = group_numbers(channels, knowledge)
    if groups is None or not groups.any():
        groups = torch.arange(len(channels), device=channels.device)
    return groups > groups.max() / 2
