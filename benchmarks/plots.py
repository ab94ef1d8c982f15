"""The pictures of docs/results.md."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from unfold.evaluation.style import COLUMN, write_figure
from unfold.statistics import mean_and_interval

Curves = Mapping[str, Sequence[Any]]  # for each label and each x, the channels' qualities


def plot_gains(
    path: Path, x_label: str, xs: Sequence[Any], curves: Curves, planar: Sequence[Any]
) -> None:
    """The curves' mean gains over the `planar` array's qualities, with 95% intervals."""

    def draw() -> Figure:
        figure = Figure((COLUMN, 2.6))
        axes = figure.subplots()
        for (label, tops), style in zip(curves.items(), cycle(("o-", "s--", "^:", "v-."))):
            gains = [mean_and_interval(a - b) for a, b in zip(tops, planar, strict=True)]
            means, intervals = zip(*gains, strict=True)
            axes.errorbar([str(x) for x in xs], means, intervals, fmt=style, label=label, capsize=2)
        axes.axhline(0, color="black", linewidth=0.6)
        axes.set(xlabel=x_label, ylabel="gain over upa (bit/s/Hz)")
        if len(curves) > 1:
            axes.legend()
        return figure

    write_figure(path, draw)


def shown(path: Path, description: str) -> str:
    """The Markdown that shows that picture, once it is in docs/figures."""
    return f"![{description}](figures/{path.name}.png)"
