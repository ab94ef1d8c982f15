"""The figures that the benchmarks write into the current folder."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from unfold.evaluation.style import write_figure
from unfold.statistics import mean_and_interval

Curves = Mapping[str, Sequence[Any]]  # for each label and each x, the channels' qualities


def plot_gains(
    name: str, x_label: str, xs: Sequence[Any], curves: Curves, references: Curves
) -> None:
    """A plot for each reference: the curves' mean gains over it, with 95% intervals."""

    def draw() -> Figure:
        figure = Figure((3.4 * len(references) + 0.4, 2.7))
        grid = figure.subplots(1, len(references), squeeze=False, sharey=True)[0]
        for axes, (reference, bottoms) in zip(grid, references.items(), strict=True):
            for (label, tops), style in zip(curves.items(), cycle(("o-", "s--", "^:", "v-."))):
                gains = [mean_and_interval(a - b) for a, b in zip(tops, bottoms, strict=True)]
                means, intervals = zip(*gains, strict=True)
                ticks = [str(x) for x in xs]
                axes.errorbar(ticks, means, intervals, fmt=style, label=label, capsize=2)
            axes.axhline(0, color="black", linewidth=0.6)
            axes.set(xlabel=x_label, ylabel=f"gain over {reference} (bit/s/Hz)")
        if len(curves) > 1:
            grid[0].legend()
        return figure

    write_figure(Path(name), draw)
    print(f"Wrote {name}.png\n")
