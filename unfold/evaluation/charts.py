"""The figures that are drawn from the rows of a CSV file alone."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import ArrayLike

from unfold.evaluation.style import COLUMN, PAGE, add_legend, drawable, label_metric, look
from unfold.evaluation.summary import REFERENCE, Row, grouped, shown_value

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
_SMALLEST_RESIDUAL = 1e-6
_FAR_BELOW = (
    "fpa",
    "upa",
    "selection",
    "site",
    "best_measured",
)  # their losses would hide how the others differ


def sweep_figure(rows: list[Row]) -> Figure:
    """The metric against the swept setting and, below it, the paired gain; with 95% bands."""
    paired = any(
        row["solver"] not in (REFERENCE, *_FAR_BELOW) and math.isfinite(row["gain_mean"])
        for row in rows
    )
    estimated = {
        x["value"]: x["nmse_db"] for x in rows if math.isfinite(x.get("nmse_db", math.nan))
    }
    panels = 1 + paired + bool(estimated)
    figure, handles = Figure((COLUMN, 1.7 + 1.5 * panels)), {}
    grid = figure.subplots(panels, sharex=True, squeeze=False)[:, 0]
    place = _place_values(grid[-1], list(grouped(rows, "value")))
    for solver, group in grouped(rows, "solver").items():
        group = sorted(group, key=lambda row: place[row["value"]])
        x = [place[row["value"]] for row in group]
        if all(math.isnan(row["metric_mean"]) for row in group):
            continue
        handles[solver] = _draw_band(grid[0], solver, x, [shown_value(row) for row in group])
        if paired and solver not in _FAR_BELOW:
            pairs = [(row["gain_mean"], row["gain_ci95"]) for row in group]
            _draw_band(grid[1], solver, x, [(g, g - width, g + width) for g, width in pairs])
    if estimated:  # all solvers that use an estimate have the same one
        points = sorted((place[value], x) for value, x in estimated.items())
        grid[-1].plot(*zip(*points, strict=True), ".-", color="0.2")
        grid[-1].set_ylabel("NMSE of the estimate (dB)")
    key = str(rows[0]["key"])
    grid[-1].set_xlabel(_AXIS_NAMES.get(key, key), parse_math=False)
    label_metric(grid[0], rows[0])
    if paired:
        grid[1].set_ylabel(f"mean gain over {REFERENCE}")
    add_legend(figure, handles)
    return figure


def _draw_band(axes: Axes, solver: str, x: list[float], values: ArrayLike) -> Line2D:
    centre, low, high = np.asarray(values).T
    axes.fill_between(x, low, high, color=look(solver)["color"], alpha=0.15, linewidth=0)
    return axes.plot(x, centre, **look(solver))[0]


def _place_values(axes: Axes, values: list[str]) -> dict[str, float]:
    """Numbers at their own places, and anything else one after the other."""
    try:
        place = {value: float(value) for value in values}
    except ValueError:
        axes.set_xticks(range(len(values)), list(map(drawable, values)), parse_math=False)
        return {value: index for index, value in enumerate(values)}
    if 0 < 30 * min(place.values()) < max(place.values()):
        axes.set_xscale("log")
    elif all(x.is_integer() for x in place.values()):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return place


def tradeoff_figure(rows: list[Row]) -> Figure:
    """The metric against the time per channel, with 95% bars."""
    figure, handles = Figure((COLUMN, 3.0)), {}
    axes = figure.subplots()
    for row in rows:
        (centre, low, high), x = shown_value(row), 1e3 * row["seconds_per_channel"]
        if math.isfinite(centre):
            style = look(row["solver"])
            style.update(linestyle="none", markersize=6)
            axes.vlines(x, low, high, color=style["color"], linewidth=0.6)
            (handles[row["solver"]],) = axes.plot(x, centre, **style)
    axes.set(xscale="log", xlabel="time per channel (ms)")
    label_metric(axes, rows[0])
    add_legend(figure, handles)
    return figure


def convergence_figure(rows: list[Row]) -> Figure:
    """The metric at the iterate r, and the residual, per iteration. A sweep has several curves."""
    figure, handles = Figure((PAGE, 2.8)), {}
    metric_axes, residual_axes = figure.subplots(1, 2, sharex=True)
    points = grouped(rows, "value")
    for index, (value, at_point) in enumerate(points.items()):
        for solver, group in grouped(at_point, "solver").items():
            course, style = [row[f"metric_{row['shown']}"] for row in group], look(solver)
            label = (
                solver if value is None else f"{solver}, {group[0]['key'].split('.')[-1]}={value}"
            )
            if len(points) > 1:
                style["linestyle"] = ("-", "--", ":", "-.")[index % 4]
            if len(course) == 1:
                handles[label] = metric_axes.axhline(course[0], **style)
                continue
            style |= {"markersize": 3, "markevery": math.ceil(len(course) / 15)}
            (handles[label],) = metric_axes.plot(course, **style)
            residuals = [row["residual_mean"] for row in group[1:]]
            residual_axes.plot(range(1, len(course)), residuals, **style)
    # The residual often ends at exactly 0, which a logarithmic axis cannot show.
    residual_axes.set_yscale("symlog", linthresh=_SMALLEST_RESIDUAL, linscale=0.4)
    residual_axes.set_ylim(-0.3 * _SMALLEST_RESIDUAL, max(1.0, residual_axes.get_ylim()[1]))
    residual_axes.set_ylabel("mean of max |r - z| (wavelengths)")
    for axes in (metric_axes, residual_axes):
        axes.set_xlabel("outer iteration or layer")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    label_metric(metric_axes, rows[0])
    add_legend(figure, handles, 5 if len(points) == 1 else 3)
    return figure


def regions_figure(rows: list[Row]) -> Figure:
    """Into how many parts the others cut an antenna's free region."""
    solvers = grouped(rows, "solver")
    figure = Figure((COLUMN, 0.6 + 1.7 * len(solvers)))
    grid, handles = figure.subplots(len(solvers), squeeze=False, sharex=True)[:, 0], {}
    kinds = {"channel_share": "channels (worst antenna)", "antenna_share": "antennas"}
    for axes, (solver, group) in zip(grid, solvers.items(), strict=True):
        for shift, shade, (column, label) in zip(
            (-0.2, 0.2), ("0.25", "0.8"), kinds.items(), strict=True
        ):
            x, shares = [row["regions"] + shift for row in group], [row[column] for row in group]
            handles[label] = axes.bar(x, shares, 0.4, color=shade, edgecolor="black", linewidth=0.5)
        axes.set_ylabel(f"share under {solver}", parse_math=False)
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    grid[-1].set(xlabel="disconnected feasible regions", xticks=list(grouped(rows, "regions")))
    add_legend(figure, handles)
    return figure
