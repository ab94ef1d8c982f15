"""No table or figure averages a broken solution unmarked, and curves can be told apart."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.text import Text

import unfold
from unfold.evaluation import charts, evaluate, first_channel, redraw
from unfold.evaluation.convergence import convergence_figure
from unfold.evaluation.plot import Plot
from unfold.evaluation.results import read_rows, write_rows
from unfold.evaluation.style import dash, looks
from unfold.evaluation.tables import format_table, latex_table
from unfold.solvers.named import SOLVER_NAMES

NEEDS = np.arange(1, 11) / 10


@dataclass
class Floor(unfold.System):
    """The least power that meets a need is the need itself, if the budget allows it."""

    budget: float = 2.0
    margin: float = 0.0
    higher_is_better = False

    def variables(self):
        return {"p": unfold.Box(1, 0, self.budget)}

    def objective(self, x, data):
        return x["p"][:, 0]

    def constraints(self, x, data):
        return data["need"][:, None] + self.margin - x["p"]

    def draw_scene(self, axes, x, data):
        axes.plot(data["need"], x["p"][:, 0], "o", label="user")


SCHEMES = {
    "Ample": {"solver": "upa"},
    "Tight": {"solver": "upa", "problem": {"budget": 0.95, "margin": 0.2}},
    "Starved": {"solver": "upa", "problem": {"budget": 0.15}},
}
STYLES = looks([*SCHEMES, "classical", "pso"])


@pytest.fixture
def figures(monkeypatch):
    """By name, in place of the files, which take long to write."""
    drawn = {}

    def keep(path, draw, *data):
        drawn[path.name] = draw(*data)

    for module in (redraw, first_channel):
        monkeypatch.setattr(module, "write_figure", keep)
    return drawn


@pytest.fixture(scope="module")
def rows():
    return evaluate(Floor(), {"need": NEEDS}, schemes=SCHEMES, reference="Ample")


def texts(figure):
    return " ".join(" ".join(x.get_text() for x in figure.findobj(Text)).split())


def as_sweep(rows, values="12"):
    return [row | {"key": "k", "value": value} for value in values for row in rows]


def test_statistics_and_gains_are_of_the_feasible_channels(rows):
    _, tight, starved = rows
    assert (tight["feasible_share"], tight["paired_share"]) == (0.7, 0.7)
    assert tight["feasible_mean"] == pytest.approx(NEEDS[:7].mean() + 0.2, abs=1e-4)
    assert tight["gain_mean"] == pytest.approx(-0.2, abs=1e-4)
    assert starved["metric_mean"] < 0.15 + 1e-9  # of all channels, as it has always been
    table = format_table(Floor().posed({"need": NEEDS}).model, rows)
    assert table.count("(70%)") == 3 and "of the feasible channels alone" in table
    assert r"Tight & $0.60 \pm 0.20$ (70\%)" in latex_table(as_sweep(rows), Plot())


def test_a_scheme_that_mostly_fails_is_not_drawn_as_the_winner(rows):
    for figure in (
        charts.sweep_figure(as_sweep(rows), Plot(), STYLES),
        charts.tradeoff_figure(rows, Plot(), STYLES),
    ):
        ample, tight, starved = (np.ravel(x.get_ydata())[0] for x in figure.axes[0].lines)
        assert (ample, tight) == pytest.approx((0.55, 0.6), abs=1e-4) and math.isnan(starved)
        assert {x.get_text() for x in figure.axes[0].texts} == {"70%"}
        assert "Starved (10% feasible)" in texts(figure) and "left out" in texts(figure)
    outages = charts.outage_figure(as_sweep(rows), Plot(), STYLES).axes[0].lines
    assert [x.get_ydata()[0] for x in outages] == pytest.approx([0, 0.3, 0.9])


def test_an_earlier_releases_mean_says_that_it_includes_the_infeasible(rows, tmp_path):
    later = ("scheme", "reference", "paired_", "feasible_m", "feasible_c")
    old = [
        {k: x for k, x in row.items() if not k.startswith(later)} | {"solver": name, "config": ""}
        for row, name in zip(rows, ("classical", "pso"), strict=False)
    ]
    write_rows(tmp_path / "sweep.csv", as_sweep(old, "1") + as_sweep(rows, "2"))
    mixed = read_rows(tmp_path / "sweep.csv")
    figure = charts.sweep_figure(mixed, Plot(), STYLES)
    assert figure.axes[0].lines[1].get_ydata()[0] == pytest.approx(rows[1]["metric_mean"])
    assert "70%*" in texts(figure) and "includes the infeasible" in texts(figure)
    assert r"(70\%{*})" in latex_table(mixed, Plot())


def test_an_earlier_releases_course_gets_its_share_from_the_summary(figures, rows, tmp_path):
    write_rows(tmp_path / "summary.csv", [rows[1] | {"scheme": ""}])
    old = {"solver": "upa", "metric_name": "W", "shown": "mean", "residual_mean": 0}
    course = [old | {"iteration": k, "metric_mean": 2 - k, "metric_median": 0} for k in range(2)]
    write_rows(tmp_path / "convergence.csv", course)
    redraw.redraw(tmp_path)
    assert "upa (70%* feasible)" in texts(figures["convergence"])
    assert list(figures["convergence"].axes[0].lines[0].get_ydata()) == [2, 1, 1]


def test_the_cdf_counts_an_infeasible_channel_as_the_worst(figures, tmp_path):
    data = {"need": NEEDS[::-1].copy()}
    evaluate(Floor(), data, out=tmp_path, schemes=SCHEMES, plot={"ylabel": "$P$", "yscale": "log"})
    (axes,) = figures["cdf"].axes
    assert axes.lines[1].get_xdata()[1:] == pytest.approx(NEEDS[:7] + 0.2, abs=1e-4)
    assert axes.lines[1].get_ydata() == pytest.approx(np.arange(8) / 10)
    assert (axes.get_xlabel(), axes.get_xscale()) == ("$P$", "log")
    assert not axes.xaxis.label.get_parse_math()
    assert "convergence" not in figures  # no solver here has iterations
    ample, tight, _ = figures["scene"].axes
    assert ample.lines[0].get_xydata()[0] == pytest.approx([1, 1], abs=1e-4)
    assert tight.get_title().endswith("infeasible") and "user" in texts(figures["scene"])


def test_where_higher_is_better_the_cdf_starts_at_the_outage(tmp_path):
    class Most(Floor):
        higher_is_better = True

    schemes = {"Tight": SCHEMES["Tight"]}
    evaluate(Most(), {"need": NEEDS}, out=tmp_path, schemes=schemes, figures=False)
    shares = [row["share"] for row in read_rows(tmp_path / "cdf.csv")]
    assert shares == pytest.approx(np.arange(3, 11) / 10)


def test_a_slip_in_a_scene_costs_no_result(figures, tmp_path, monkeypatch):
    monkeypatch.setattr(Floor, "draw_scene", lambda self, axes, x, data: data["users"])
    with pytest.warns(UserWarning, match="draw_scene failed with KeyError"):
        evaluate(Floor(), {"need": NEEDS}, {"upa": unfold.PlanarArray()}, tmp_path, overwrite=True)
    assert (tmp_path / "summary.csv").is_file() and "scene" not in figures


def test_each_course_ends_level_at_the_reported_result(figures, tmp_path):
    solvers = {"pso": unfold.PSO(iterations=3), "classical": unfold.Classical(max_iterations=2)}
    channels = unfold.sample_channels(4)
    rows = evaluate(unfold.Capacity(side=1.0), channels, solvers, tmp_path)
    for row, line in zip(rows, figures["convergence"].axes[0].lines, strict=True):
        assert line.get_ydata()[-2:] == pytest.approx(row["metric_mean"])
    assert "classical (100% stopped short)" in texts(figures["convergence"])
    swarm = [x for x in read_rows(tmp_path / "convergence.csv") if x["solver"] == "pso"]
    assert len(figures["convergence"].axes) == 2
    assert len(convergence_figure(swarm, Plot(), STYLES).axes) == 1  # it has no residual to show


def test_a_scheme_looks_the_same_where_another_is_missing(figures, tmp_path):
    schemes = {"Errors": {"csi": {"gain_error": 0.1}}, "Exact": {}}
    evaluate(unfold.Capacity(2, 2), unfold.sample_channels(2), out=tmp_path, schemes=schemes)
    (course,), (other, same) = (figures[x].axes[0].lines for x in ("convergence", "cdf"))
    assert course.get_marker() == same.get_marker() != other.get_marker()


def test_labels_and_scales_are_kept_for_redrawing(run, figures, rows, tmp_path):
    write_rows(tmp_path / "o/sweep.csv", [row | {"config": ""} for row in as_sweep(rows)])
    run("evaluate redraw=o plot.xscale=log", "plot.xlabel=Power (W), at most")
    run("evaluate redraw=o plot.yscale=log")
    top, bottom = figures["sweep"].axes
    assert (top.get_yscale(), bottom.get_xscale()) == ("log", "log")
    assert figures["outage"].axes[0].get_xlabel() == bottom.get_xlabel() == "Power (W), at most"
    with pytest.warns(UserWarning, match="stays linear"):
        figure = charts.sweep_figure(as_sweep(rows, "01"), Plot(xscale="log"), STYLES)
    assert figure.axes[0].get_xscale() == "linear"


@given(st.lists(st.sampled_from(SOLVER_NAMES) | st.text(), unique=True, max_size=40))
def test_no_two_curves_share_a_marker(labels):
    markers = [look["marker"] for look in looks([*labels, *SOLVER_NAMES[::-1]][:40]).values()]
    assert len(set(markers)) == len(markers)
    assert len({dash(index) for index in range(len(labels))}) == len(labels)


def test_a_scene_gets_the_middle_subcarrier(figures, tmp_path):
    seen = []

    class Drawn(unfold.systems.Multicast):
        def draw_scene(self, axes, x, data):
            seen.append(x["W"])

    system, band = Drawn(antennas=2, groups=1), unfold.Band(3, 20e6)
    data = system.sample(2, torch.Generator().manual_seed(0))
    solvers, known = {"upa": unfold.PlanarArray()}, unfold.Knowledge(band=band)
    evaluate(system, data, solvers, tmp_path, knowledge=known)
    np.testing.assert_array_equal(seen[0], np.load(tmp_path / "solutions/upa.npz")["W"][:1, 1])
