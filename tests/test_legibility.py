"""What a figure or a LaTeX table says can be read."""

from itertools import combinations

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from unfold.evaluation import charts
from unfold.evaluation.plot import Plot
from unfold.evaluation.style import looks
from unfold.evaluation.tables import latex_table

ROW = {"solver": "upa", "key": "problem.side", "shown": "mean", "metric_name": "W", "note": ""}
ROW |= {"gain_mean": 0.0, "gain_ci95": 0.0, "paired_share": 0.0, "feasible_ci95": 0.01}


def row(scheme, mean, share, **more):
    means = {"metric_mean": mean, "feasible_mean": mean}
    return ROW | means | {"scheme": scheme, "feasible_share": share} | more


def first_panel(draw, rows, plot):
    figure = draw(rows, plot, looks(each["scheme"] for each in rows))
    FigureCanvasAgg(figure).draw()
    return figure.axes[0]


def overlap(texts):
    return any(a.overlaps(b) for a, b in combinations([x.get_window_extent() for x in texts], 2))


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_the_shares_of_equal_points_do_not_cover_each_other(scale):
    points = [("1", 1.0), ("2", 50.0)]
    rows = [row(f"S{k}", y, 0.5 + k / 10, value=x) for k in range(4) for x, y in points]
    axes = first_panel(charts.sweep_figure, rows, Plot(yscale=scale))
    assert sorted(x.get_text() for x in axes.texts) == sorted(["50%", "60%", "70%", "80%"] * 2)
    assert not overlap(axes.texts)


@pytest.mark.parametrize("slowest", [0.04, 0.2, 0.62, 1.4, 5])
def test_a_logarithmic_axis_has_some_ticks_and_they_stand_apart(slowest):
    rows = [row(str(x), 1.0, 0.9, seconds_per_channel=x) for x in (0.015, slowest)]
    axes = first_panel(charts.tradeoff_figure, rows, Plot())
    low, high = axes.get_xlim()
    ticks = [x for x in axes.get_xticklabels(which="both") if low <= x.get_position()[0] <= high]
    ticks = [x for x in ticks if x.get_text()]
    assert len(ticks) >= 2
    assert not overlap(ticks)


def test_subscripts_and_superscripts_reach_latex():
    table = latex_table([row("A", 1.0, 0.9, value="1")], Plot(ylabel="P\u209c\u2074"))
    assert r"P\textsubscript{t}\textsuperscript{4}" in table
