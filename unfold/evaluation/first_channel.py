"""The figures that need the solutions themselves, and so cannot be drawn again from a table."""

from collections.abc import Mapping
from pathlib import Path

import torch

from unfold.errors import warn
from unfold.evaluation.comparison import Comparison
from unfold.evaluation.convergence import TRACED_CHANNELS
from unfold.evaluation.directions import ambiguity_figure, beams_figure
from unfold.evaluation.fields import field_figure, has_field
from unfold.evaluation.placements import Solved, drawn_names, has_positions, layouts_figure
from unfold.evaluation.portraits import schedule_figure
from unfold.evaluation.scenes import own_figure, scene_drawer
from unfold.evaluation.style import write_figure
from unfold.files import WriteError
from unfold.problems.isac import ISAC
from unfold.problems.sensing import Sensing


def write_pictures(folder: Path, comparison: Comparison, results: Mapping[str, Solved]) -> None:
    """Each shows those of the `results` that have what it is about."""
    channels = comparison.shared.channels
    placed = {label: x for label, x in results.items() if drawn_names(x.model)}
    # Beside layouts, a scheme that has only decisions would be a riddle.
    if placed := {label: x for label, x in placed.items() if has_positions(x.model)} or placed:
        write_figure(folder / "layouts", layouts_figure, placed)
    _write_field(folder, comparison, results)
    _write_scene(folder, comparison, results)
    beams = {label: x for label, x in results.items() if _has_beams(x)}
    if beams and channels.ports is None:
        write_figure(folder / "beams", beams_figure, channels, beams)
    sensing = {label: x for label, x in results.items() if isinstance(x.model.task, Sensing | ISAC)}
    if sensing:
        write_figure(folder / "ambiguity", ambiguity_figure, sensing)
    for scheme in comparison.schemes.values():
        if (network := scheme.network()) is not None and scheme.case.model.moving:
            # The scheme's own channels carry the values that it holds.
            data = scheme.case.model, scheme.case.channels[:TRACED_CHANNELS], network
            write_figure(folder / "schedule", schedule_figure, *data)
            break


def _has_beams(result: Solved) -> bool:
    """Whether it is a narrowband downlink."""
    model, beams = result.model, result.solution.resources.get("W", torch.empty(0))
    return [*model.sides] == ["tx"] and beams.shape[1:-1] == (model.count("tx"),)


def _write_field(folder: Path, comparison: Comparison, results: Mapping[str, Solved]) -> None:
    """Of the first case that has pilots, with an unfolded solver's layout if there is one."""
    cases = {label: comparison.schemes[label].case for label in results}
    if (case := next(filter(has_field, cases.values()), None)) is not None:
        labels = [label for label in results if cases[label] is case]
        ours = (label for label in labels if comparison.schemes[label].network())
        shown = next(ours, labels[0])
        write_figure(folder / "field", field_figure, case, shown, results[shown].solution)


def _write_scene(folder: Path, comparison: Comparison, results: Mapping[str, Solved]) -> None:
    drawers = {label: scene_drawer(x.model.task) for label, x in results.items()}
    if (draw := next(filter(None, drawers.values()), None)) is None:
        return
    alike = {label: x for label, x in results.items() if drawers[label] is draw}
    data = comparison.shared.channels[:1].to("cpu").as_given()
    try:
        write_figure(folder / "scene", draw, data, alike)
    except Exception as error:  # a slip in a user's drawing must not cost the results
        if draw is not own_figure or isinstance(error, WriteError):
            raise
        warn(f"There is no scene.png, since draw_scene failed with {error!r}. Correct it.")
