"""The course of the iterations: the rows of convergence.csv, and their figure."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from unfold.evaluation.comparison import Comparison
from unfold.evaluation.placements import Solved
from unfold.evaluation.plot import Plot, label_metric
from unfold.evaluation.rows import (
    Row,
    by_scheme,
    footnote,
    grouped,
    label_of,
    metric_of,
    percent_rounded_up,
)
from unfold.evaluation.style import COLUMN, PAGE, Looks, add_footnote, add_legend, dash
from unfold.evaluation.summary import counted, metric_columns
from unfold.solvers.solution import Solution, Status
from unfold.tensors import map_tensors

TRACED_CHANNELS = 500  # histories come from a second, untimed run on this many
_SMALLEST_RESIDUAL = 1e-6
_MARKS = 12  # on one curve
_PLATEAU = 1.2  # the axis is this much longer than the longest run
# A long run would squeeze one that is this many times shorter, so the axis is then logarithmic.
_LONG, _UNEQUAL = 40, 5
_FOOTNOTE = (
    "An iterate need not be feasible. Each curve ends at the returned result, and stays there."
)


def convergence_rows(comparison: Comparison, results: Mapping[str, Solved]) -> list[Row]:
    """A solver without iterations need not run again, and has its result as iteration 0.

    A scheme that does not see the true channel is left out: its course is of another metric.
    """
    rows = []
    for label, (model, solution, _) in results.items():
        solver, solver_name, case = comparison.schemes[label]
        if not case.sees_truth(solver):
            continue
        traced = map_tensors(lambda x: x[:TRACED_CHANNELS], solution)
        if solution.iterations.any():
            traced = case.solve(solver, TRACED_CHANNELS, history=True)
        for course, feasible in _course(traced):
            own = {"solver": solver_name} | course | metric_columns(model)
            rows.append(own | {"scheme": label} | feasible)
    return rows


def _course(solution: Solution) -> list[tuple[Row, Row]]:
    """For each iteration, the columns of all channels, and of those that end feasible."""
    history, kept = solution.history, counted(solution)
    metrics = [] if history is None else list(history.metric.T)
    residuals = [] if history is None else list(history.residual.T)
    # A repair, or the choice of an earlier iterate, may follow the last iteration.
    if not metrics or not torch.allclose(metrics[-1], solution.metric, atol=0, equal_nan=True):
        metrics.append(solution.metric)
        residuals.append(solution.residual)
    is_short = (solution.status == Status.ITERATION_LIMIT) | (
        solution.status == Status.NOT_CONVERGED
    )
    return [
        (
            {
                "iteration": iteration,
                "metric_mean": float(metric.nanmean()),
                "metric_median": float(metric.nanquantile(0.5)),
                "residual_mean": float(residual.mean()),
                "running_share": float((solution.iterations > iteration).double().mean()),
            },
            {
                "feasible_share": float(kept.double().mean()),
                "feasible_mean": float(metric[kept].nanmean()),
                "feasible_median": float(metric.where(kept, math.nan).nanquantile(0.5)),
                "stopped_short_share": float(is_short.double().mean()),
            },
        )
        for iteration, (metric, residual) in enumerate(zip(metrics, residuals, strict=True))
    ]


def with_feasible_shares(rows: list[Row], summaries: list[Row]) -> list[Row]:
    """Earlier releases wrote that share only in summary.csv or sweep.csv, whose rows these are."""
    shares = {(x.get("value"), label_of(x)): metric_of(x).share for x in summaries}
    return [
        row | {"feasible_share": shares.get((row.get("value"), label_of(row)), 1.0)}
        if math.isnan(row.get("feasible_share", math.nan))
        else row
        for row in rows
    ]


def has_iterations(rows: list[Row]) -> bool:
    """Whether there is a course to draw."""
    return any(row["iteration"] > 0 for row in rows)


def convergence_figure(rows: list[Row], plot: Plot, styles: Looks) -> Figure:
    """The metric per iteration, and the residual if there is any. A sweep has several curves."""
    has_residual = any(x["residual_mean"] > _SMALLEST_RESIDUAL for x in rows if x["iteration"])
    figure, handles = Figure((PAGE, 3.0) if has_residual else (COLUMN, 3.4)), {}
    grid = figure.subplots(1, 1 + has_residual, sharex=True, squeeze=False)[0]
    curves = _curves(rows, styles)
    lengths = [len(group) - 1 for group, _ in curves.values() if len(group) > 1]
    end = math.ceil(_PLATEAU * max(lengths))
    shortest = min([length for length in lengths if length > 1] or lengths)
    is_logarithmic = max(lengths) > max(_LONG, _UNEQUAL * shortest)
    for index, (label, (group, style)) in enumerate(curves.items()):
        course = [x.centre if x.is_drawn else math.nan for x in map(metric_of, group)]
        marked = _marked_iterations(end, index / len(curves), is_logarithmic)
        style = style | {"markersize": 3}
        padded = course + course[-1:] * (end + 1 - len(course))
        (handles[label],) = grid[0].plot(padded, markevery=marked, **style)
        if has_residual and len(group) > 1:
            residuals = [math.nan, *(row["residual_mean"] for row in group[1:])]
            grid[1].plot(residuals, markevery=[k for k in marked if k < len(group)], **style)
    if has_residual:
        _label_residual(grid[1])
    for axes in grid:
        axes.set_xlabel("outer iteration or layer")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if is_logarithmic:
        grid[0].set_xscale("symlog", linthresh=1, linscale=0.3)
        grid[0].xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    grid[0].set_xlim(0, end)
    label_metric(grid[0], plot, rows[0])
    add_legend(figure, handles, 5 if len(grouped(rows, "value")) == 1 else 3)
    add_footnote(figure, f"{_FOOTNOTE} {footnote(list(map(metric_of, rows)))}")
    return figure


def _marked_iterations(end: int, offset: float, is_logarithmic: bool) -> list[int]:
    """Evenly spread along the axis. Curves differ in the `offset`, from 0 to 1, to hide no mark."""
    shares = ((k + offset) / _MARKS for k in range(_MARKS))
    return sorted({round(end**x if is_logarithmic else end * x) for x in shares})


def _curves(rows: list[Row], styles: Looks) -> dict[str, tuple[list[Row], dict[str, Any]]]:
    """By their entries in the legend. In a sweep, a marker is a scheme's and a dash a value's."""
    curves, values = {}, list(grouped(rows, "value"))
    for label, of_scheme in by_scheme(rows).items():
        for value, group in grouped(of_scheme, "value").items():
            first, style = group[0], styles[label]
            if len(values) > 1:
                style = style | {"linestyle": dash(values.index(value))}
            name = label if value is None else f"{label}, {first['key'].split('.')[-1]}={value}"
            curves[name + _caveats(first)] = group, style
    return curves


def _caveats(row: Row) -> str:
    short, mark = row.get("stopped_short_share", 0), metric_of(row).mark
    caveats = [f"{mark} feasible"] * bool(mark)
    caveats += [f"{percent_rounded_up(short)} stopped short"] if short > 0 else []
    return f" ({', '.join(caveats)})" if caveats else ""


def _label_residual(axes: Axes) -> None:
    # The residual often ends at exactly 0, which a logarithmic axis cannot show.
    axes.set_yscale("symlog", linthresh=_SMALLEST_RESIDUAL, linscale=0.4)
    axes.set_ylim(-0.3 * _SMALLEST_RESIDUAL, max(1.0, axes.get_ylim()[1]))
    axes.set_ylabel("from a feasible layout (wavelengths)")
