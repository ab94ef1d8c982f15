"""Figures over directions: the paths, a beam's pattern, and an array's ambiguity function."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from unfold.channels.description import path_angles
from unfold.channels.model import Channels
from unfold.evaluation.placements import Solved
from unfold.evaluation.style import PAGE, Looks, add_legend
from unfold.solvers.solution import Solution

_FLOOR_DB, _MOST_PATHS = -50.0, 5000
Arrays = Mapping[str, tuple[Any, Any]]  # for each solver, positions [n, 2] and weights [n]


def paths_figure(channels: Channels) -> Figure:
    """Where the paths lie as each panel sees them, with their power relative to their link's."""
    figure = Figure((PAGE, 2.9))
    grid = figure.subplots(1, 2, sharey=True)
    some = channels[:: max(1, channels.gains.shape[1] * len(channels) // _MOST_PATHS)].normalized()
    for axes, side, title in zip(grid, ("tx", "rx"), ("departure", "arrival"), strict=True):
        zenith, azimuth, power = path_angles(some, side)
        order, style = power.argsort(), {"s": 6, "vmin": -30, "vmax": 0, "linewidths": 0}
        dots = axes.scatter(azimuth[order], zenith[order], c=_decibels(power[order]), **style)
        axes.axvspan(-180, 0, color="0.93", zorder=0)
        axes.set(title=f"{title}; the grey half is behind the panel", xlabel="azimuth (degrees)")
        axes.set(
            xlim=(-180, 180), ylim=(180, 0), xticks=range(-180, 181, 90), yticks=range(0, 181, 45)
        )
    grid[0].set_ylabel("zenith (degrees)")
    figure.colorbar(dots, ax=grid, label="share of the link's power (dB)")
    return figure


def beams_figure(channels: Channels, results: Mapping[str, Solved]) -> Figure:
    """The far-field gain of the first channel's first beam, with the paths' directions marked."""
    arrays, (solutions, styles) = {}, _labelled(results)
    for name, solution in solutions.items():
        beam = solution.resources["W"][0, :, 0].numpy(force=True)
        points = solution.positions["tx"][0].numpy(force=True)
        arrays[name] = points, beam / (np.linalg.norm(beam) + 1e-300)
    first = channels[0]
    live = first.gains[0] != 0 if first.gains.ndim == 2 else first.gains[0].any(0)
    marks = first.tx_directions[0, live].numpy(force=True)
    if _are_lines(arrays) or not np.abs(marks[:, 1]).max(initial=0) > 1e-9:
        degrees = np.linspace(0, 180, 3601)
        figure = _cuts(arrays, styles, degrees, np.cos(np.deg2rad(degrees)), "gain (dB)")
        for mark in np.rad2deg(np.arccos(marks[:, 0].clip(-1, 1))):
            figure.axes[0].axvline(mark, color="0.4", linewidth=0.6, linestyle=":")
        figure.axes[0].set(xlabel="angle from the x axis (degrees)", xticks=range(0, 181, 30))
        return figure
    figure = _maps(arrays, 1, "gain (dB)", "direction cosine")
    for axes in figure.axes[: len(arrays)]:
        axes.plot(*marks.T, "x", color="red", markersize=3)
    return figure


def ambiguity_figure(results: Mapping[str, Solved]) -> Figure:
    """|mean_m exp(2 pi j d . p_m)|^2: how alike two directions look whose cosines differ by d."""
    solutions, styles = _labelled(results)
    layouts = {
        n: next(iter(x.positions.values()))[0].numpy(force=True) for n, x in solutions.items()
    }
    arrays = {name: (x, np.full(len(x), 1 / len(x))) for name, x in layouts.items()}
    if not _are_lines(arrays):
        return _maps(arrays, 2, "ambiguity (dB)", "offset in cosine")
    offsets = np.linspace(0, 2, 3001)
    figure = _cuts(arrays, styles, offsets, offsets, "ambiguity (dB)")
    figure.axes[0].set(xlabel="offset in the direction cosine", ylim=(-30, 1))
    return figure


def _labelled(results: Mapping[str, Solved]) -> tuple[dict[str, Solution], Looks]:
    """By the labels that the picture has."""
    named = {label + each.caveat: each for label, each in results.items()}
    return {k: x.solution for k, x in named.items()}, {k: x.look for k, x in named.items()}


def _are_lines(arrays: Arrays) -> bool:
    return all(np.ptp(points[:, 1]) == 0 for points, _ in arrays.values())


def _decibels(power: Any) -> Any:
    return 10 * np.log10(np.maximum(power, 10 ** (_FLOOR_DB / 10)))


def _cuts(arrays: Arrays, styles: Looks, x: Any, cosines: Any, label: str) -> Figure:
    figure, handles = Figure((PAGE, 2.8)), {}
    axes = figure.subplots()
    for index, (name, (points, weights)) in enumerate(arrays.items()):
        field = np.exp(2j * np.pi * np.outer(cosines, points[:, 0])) @ weights
        spacing = len(x) // 12
        marked = index * spacing // len(arrays), spacing  # staggered, so that none hides another
        style: Any = styles[name] | {"markevery": marked, "markersize": 3, "linewidth": 0.8}
        (handles[name],) = axes.plot(x, _decibels(np.abs(field) ** 2), **style)
    axes.set(ylabel=label, xlim=(x[0], x[-1]))
    add_legend(figure, handles, 5)
    return figure


def _maps(arrays: Arrays, limit: float, label: str, axis_label: str) -> Figure:
    figure, cosines = Figure((2.1 * len(arrays) + 1, 2.4)), np.linspace(-limit, limit, 301)
    grid = figure.subplots(1, len(arrays), squeeze=False, sharey=True)[0]
    top = _decibels(max(np.abs(weights).sum() ** 2 for _, weights in arrays.values()))
    for axes, (name, (points, weights)) in zip(grid, arrays.items(), strict=True):
        along_x, along_z = (np.exp(2j * np.pi * np.outer(cosines, each)) for each in points.T)
        gain = _decibels(np.abs((along_z * weights) @ along_x.T) ** 2)
        gain[np.hypot(cosines, cosines[:, None]) > limit] = np.nan
        image = axes.imshow(
            gain, origin="lower", extent=(-limit, limit) * 2, vmin=top - 25, vmax=top
        )
        axes.set_title(name, parse_math=False)
        axes.set_xlabel(f"{axis_label}, x")
        axes.grid(False)
    grid[0].set_ylabel(f"{axis_label}, z")
    figure.colorbar(image, ax=grid, label=label)
    return figure
