"""The figures that are drawn from the rows of a CSV file alone."""

import math
import textwrap
from itertools import repeat
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from unfold.errors import warn
from unfold.evaluation.marks import Mark, write_marks
from unfold.evaluation.plot import Plot, can_be_logarithmic, label_metric, tick_plainly
from unfold.evaluation.rows import (
    LEAST_DRAWN_SHARE,
    USUAL_REFERENCE,
    Row,
    Shown,
    by_scheme,
    footnote,
    gain_of,
    grouped,
    metric_of,
    percent,
    reference_of,
)
from unfold.evaluation.style import COLUMN, Looks, add_footnote, add_legend, drawable

_AXIS_NAMES = {
    "problem.side": "panel side (wavelengths)",
    "problem.snr_db": "SNR (dB)",
    "problem.min_distance": "minimum distance (wavelengths)",
    "channels.paths": "paths",
    "problem.reach": "reach (wavelengths)",
    "csi.angle_error_deg": "angle error (degrees)",
    "csi.moves": "moves",
    "csi.pilot_snr_db": "SNR of the pilots (dB)",
    "csi.phase_error_deg": "phase error between moves (degrees)",
    "csi.position_error": "position error (wavelengths)",
    "band.bandwidth_hz": "bandwidth (Hz)",
    "antennas": "movable antennas",
}
# Beside classical, their losses would hide how the others differ.
_FAR_BELOW = "fpa", "upa", "selection", "site", "best_measured", "random"


def sweep_figure(rows: list[Row], plot: Plot, styles: Looks) -> Figure:
    """The metric against the swept setting and, below it, the paired gain; with 95% bands."""
    schemes, reference = by_scheme(rows), reference_of(rows[0])
    hidden = _FAR_BELOW if reference == USUAL_REFERENCE else ()
    gaining = [
        label
        for label, group in schemes.items()
        if label not in hidden and any(gain_of(row, rows).is_drawn for row in group)
    ]
    has_gains = any(label != reference for label in gaining)
    errors = _estimates_errors(schemes)
    panels = 1 + has_gains + bool(errors)
    figure, handles, drawn = Figure((COLUMN, 1.7 + 1.5 * panels)), {}, []
    grid = figure.subplots(panels, sharex=True, squeeze=False)[:, 0]
    place = _sweep_axis(grid[-1], rows, plot)
    metric_marks, gain_marks = list[Mark](), list[Mark]()
    for label in schemes:
        style = styles[label]
        group = sorted(schemes[label], key=lambda row: place[row["value"]])
        x, metrics = [place[row["value"]] for row in group], list(map(metric_of, group))
        if all(math.isnan(row["metric_mean"]) for row in group):  # its solver does not apply
            continue
        handles[_entry(label, metrics)] = _draw_band(grid[0], x, metrics, style)
        metric_marks += map(Mark, x, metrics, repeat(style["color"]))
        drawn += metrics
        if has_gains and label in gaining:
            gains = [gain_of(row, rows) for row in group]
            _draw_band(grid[1], x, gains, style)
            if label != reference:  # its zeros lack the same channels as its metric does
                gain_marks += map(Mark, x, gains, repeat(style["color"]))
            drawn += gains
        if label in errors:
            own = style if len(errors) > 1 else {"color": "0.2", "marker": "."}
            grid[-1].plot(x, [row.get("nmse_db", math.nan) for row in group], **own)
            grid[-1].set_ylabel("NMSE of the estimate (dB)")
    label_metric(grid[0], plot, rows[0])
    write_marks(grid[0], metric_marks)
    if has_gains:
        write_marks(grid[1], gain_marks)
        name = textwrap.fill(f"mean gain over {reference}", 30)
        grid[1].set_ylabel(f"{name}\n(above 0 is better)", parse_math=False)
    add_legend(figure, handles)
    add_footnote(figure, footnote(drawn))
    return figure


def _estimates_errors(schemes: dict[str, list[Row]]) -> list[str]:
    """The labels of the schemes with pilots. Of those that share an estimate, only the first."""
    labels: dict[tuple[float, ...], str] = {}
    for label, group in schemes.items():
        errors = [row.get("nmse_db", math.nan) for row in group]
        if finite := tuple(round(x, 6) for x in errors if math.isfinite(x)):
            labels.setdefault(finite, label)
    return list(labels.values())


def _entry(label: str, values: list[Shown]) -> str:
    """For the legend, which must say why a scheme has no point at all."""
    shares = [each.share for each in values if not math.isnan(each.share)]
    if not shares or max(shares) >= LEAST_DRAWN_SHARE:
        return label
    at_most = "at most " * (min(shares) < max(shares))
    return f"{label} ({at_most}{percent(max(shares))} feasible)"


def _draw_band(axes: Axes, x: list[float], values: list[Shown], style: dict[str, Any]) -> Line2D:
    points = [(v.centre, v.low, v.high) if v.is_drawn else (math.nan,) * 3 for v in values]
    centre, low, high = np.array(points).T
    axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
    return axes.plot(x, centre, **style)[0]


def _sweep_axis(axes: Axes, rows: list[Row], plot: Plot) -> dict[str, float]:
    """Where each value lies: numbers at their own places, and anything else in a row."""
    key, values = str(rows[0]["key"]), list(grouped(rows, "value"))
    label = _AXIS_NAMES.get(key, key) if plot.xlabel is None else plot.xlabel
    axes.set_xlabel(str(label), parse_math=False)
    try:
        place = {value: float(value) for value in values}
    except ValueError:
        axes.set_xticks(range(len(values)), list(map(drawable, values)), parse_math=False)
        if plot.xscale == "log":
            warn("plot.xscale=log has no effect, since the swept values are not numbers.")
        return {value: index for index, value in enumerate(values)}
    low, high = min(place.values()), max(place.values())
    # The axis spans all values, also those at which no scheme has a point.
    axes.update_datalim([(low, 0), (high, 0)], updatey=False)
    is_wide = plot.xscale is None and 0 < 30 * low < high
    if is_wide or (plot.xscale == "log" and can_be_logarithmic(low, "xscale")):
        axes.set_xscale("log")
        tick_plainly(axes.xaxis, low, high)
    elif all(x.is_integer() for x in place.values()):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return place


def outage_figure(rows: list[Row], plot: Plot, styles: Looks) -> Figure:
    """The share of channels without a feasible solution, against the swept setting."""
    figure, handles, schemes = Figure((COLUMN, 3.0)), {}, by_scheme(rows)
    axes = figure.subplots()
    place = _sweep_axis(axes, rows, plot)
    for label in schemes:
        style = styles[label]
        points = sorted((place[row["value"]], 1 - metric_of(row).share) for row in schemes[label])
        if not all(math.isnan(outage) for _, outage in points):
            (handles[label],) = axes.plot(*zip(*points, strict=True), **style)
    top = max(0.1, axes.dataLim.y1) if handles else 1
    axes.set(ylabel="outage (share of infeasible channels)", ylim=(-0.04 * top, 1.04 * top))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    add_legend(figure, handles)
    return figure


def tradeoff_figure(rows: list[Row], plot: Plot, styles: Looks) -> Figure:
    """The metric against the time per channel, with 95% bars."""
    figure, handles, schemes = Figure((COLUMN, 3.0)), {}, by_scheme(rows)
    axes, marks = figure.subplots(), []
    for label in schemes:
        style = styles[label]
        for row in schemes[label]:
            value, x = metric_of(row), 1e3 * row["seconds_per_channel"]
            if math.isnan(x):  # its solver does not apply
                continue
            point = value.centre if value.is_drawn else math.nan
            dot: Any = style | {"linestyle": "none", "markersize": 6}
            (handles[_entry(label, [value])],) = axes.plot(x, point, **dot)
            if value.is_drawn:
                axes.vlines(x, value.low, value.high, color=style["color"], linewidth=0.6)
                marks.append(Mark(x, value, style["color"]))
    axes.set_xlabel("time per channel (ms)")
    if axes.collections:
        axes.set_xscale("log")
        tick_plainly(axes.xaxis, *axes.dataLim.intervalx)
    label_metric(axes, plot, rows[0])
    write_marks(axes, marks)
    add_legend(figure, handles)
    add_footnote(figure, footnote(list(map(metric_of, rows))))
    return figure


def cdf_figure(rows: list[Row], plot: Plot, styles: Looks) -> Figure:
    """The distribution of the metric over the channels."""
    figure, handles, schemes = Figure((COLUMN, 3.0)), {}, by_scheme(rows)
    axes = figure.subplots()
    for label in schemes:
        style = styles[label]
        group, share = schemes[label], schemes[label][0]["feasible_share"]
        x, y = ([row[column] for row in group] for column in ("metric", "share"))
        entry = f"{label} ({percent(share)} feasible)" if share < 1 else label
        spacing = math.ceil(len(x) / 8)
        (handles[entry],) = axes.step(x, y, where="post", markevery=spacing, **style)
    axes.set(ylabel="cumulative share of channels", ylim=(0, 1))
    label_metric(axes, plot, rows[0], is_across=True)
    add_legend(figure, handles)
    if any(row["feasible_share"] < 1 for row in rows):
        add_footnote(figure, "An infeasible channel counts as worse than any feasible one.")
    return figure


def regions_figure(rows: list[Row], plot: Plot, styles: Looks) -> Figure:
    """Into how many parts the others cut an antenna's free region."""
    schemes = by_scheme(rows)
    figure = Figure((COLUMN, 0.6 + 1.7 * len(schemes)))
    grid, handles = figure.subplots(len(schemes), squeeze=False, sharex=True)[:, 0], {}
    kinds = {"channel_share": "channels (worst antenna)", "antenna_share": "antennas"}
    for axes, (scheme, group) in zip(grid, schemes.items(), strict=True):
        for shift, shade, (column, label) in zip(
            (-0.2, 0.2), ("0.25", "0.8"), kinds.items(), strict=True
        ):
            x, shares = [row["regions"] + shift for row in group], [row[column] for row in group]
            handles[label] = axes.bar(x, shares, 0.4, color=shade, edgecolor="black", linewidth=0.5)
        axes.set_ylabel(f"share under {scheme}", parse_math=False)
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    grid[-1].set(xlabel="disconnected feasible regions", xticks=list(grouped(rows, "regions")))
    add_legend(figure, handles)
    return figure
