import csv
import json
import shutil
from pathlib import Path

import pytest

import unfold
from unfold.evaluation.comparison import Comparison
from unfold.evaluation.results import read_rows, write_rows
from unfold.systems import SYSTEMS

EXPERIMENTS = sorted((Path(__file__).parents[1] / "conf/experiment").glob("*.yaml"))
SIDES = "evaluate solvers=[unfolded,mdd,fpa] channels.count=8 sweep.key=problem.side"


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("settings", "problem", "paths"),
    [
        ("sweep.key=problem.side sweep.values=[1.5,[3,1]]", unfold.Capacity(side=(3, 1)), 10),
        ("sweep.key=antennas sweep.values=[2,3]", unfold.Capacity(3, 3), 10),
        ("problem=precoding sweep.key=antennas sweep.values=[2,3]", unfold.Precoding(6, 3), 10),
        ("sweep.key=problem.snr_db sweep.values=[5,-5]", unfold.Capacity(snr_db=-5), 10),
        ("sweep.key=channels.paths sweep.values=[3,5]", unfold.Capacity(), 5),
    ],
)
def test_a_point_is_the_plain_run_at_that_value(run, tmp_path, settings, problem, paths):
    drawn = "channels.count=8 channels.seed=4"
    run(f"evaluate solvers=[unfolded,fpa] {drawn} figures=false {settings} out=o")
    rows, channels = rows_of(tmp_path / "o/sweep.csv"), unfold.sample_channels(8, paths, seed=4)
    assert [row["solver"] for row in rows] == ["unfolded", "fpa"] * 2
    for row in rows[2:]:
        expected = unfold.solve(problem, channels, row["solver"]).metric.mean()
        assert float(row["metric_mean"]) == pytest.approx(expected)
        assert (row["seed"], json.loads(row["config"])["channels"]["count"]) == ("4", 8)
        assert "torch 2" in row["versions"]
        assert "threads" in row["machine"]


def test_an_interrupted_sweep_keeps_its_points_and_solves_only_the_rest(run, tmp_path, monkeypatch):
    solved, timed = [], Comparison.run

    def watched(self, name, progress_bar):
        solved.append((self.shared.task.side, name))
        if solved == [(2, "unfolded"), (2, "mdd"), (2, "fpa"), (3, "unfolded")]:
            raise KeyboardInterrupt
        return timed(self, name, progress_bar)

    monkeypatch.setattr(Comparison, "run", watched)
    line = f"{SIDES} sweep.values=[2,3,4] sweep.convergence=true figures=false out=o"
    with pytest.raises(KeyboardInterrupt):
        run(line)
    first = rows_of(tmp_path / "o/sweep.csv")
    with pytest.raises(SystemExit, match=r"channels.seed=0, not 1"):
        run(f"{line} channels.seed=1")
    run(line)
    assert rows_of(tmp_path / "o/sweep.csv")[:3] == first
    assert solved[4:] == [(3, "unfolded"), (3, "mdd"), (3, "fpa"), (4, "unfolded"), (4, "mdd")]
    assert {row["value"] for row in rows_of(tmp_path / "o/convergence.csv")} == {"2", "3", "4"}


def test_a_changed_channel_file_is_not_mixed_into_a_sweep(run, tmp_path):
    line = f"{SIDES} channels.file=a.npz sweep.values=[2] figures=false out=o"
    unfold.save_channels(tmp_path / "a.npz", unfold.sample_channels(3))
    run(line)
    unfold.save_channels(tmp_path / "a.npz", unfold.sample_channels(3, seed=1), overwrite=True)
    with pytest.raises(SystemExit, match=r"inputs\.channels"):
        run(line)
    run(f"{line} overwrite=true")
    assert len(rows_of(tmp_path / "o/sweep.csv")) == 3


def test_figures_and_table_are_redrawn_from_the_csv_alone(run, tmp_path, monkeypatch):
    run(f"{SIDES} sweep.values=[0.9,2] out=o")
    assert "n/a" in (tmp_path / "o/sweep.tex").read_text()
    assert b"/Type3" not in (tmp_path / "o/sweep.pdf").read_bytes()
    rows = read_rows(tmp_path / "o/sweep.csv")
    rows[0] |= {"solver": r"=50%_of $\x{$", "metric_mean": 12.3456, "metric_ci95": 0.25}
    write_rows(tmp_path / "copy/sweep.csv", rows)
    monkeypatch.setattr(Comparison, "__init__", None)
    run("evaluate redraw=copy")
    assert (tmp_path / "copy/sweep.png").read_bytes() != (tmp_path / "o/sweep.png").read_bytes()
    expected = r"=50\%\_of \$\textbackslash{}x\{\$ & $12.35 \pm 0.25$ & -- \\"
    assert expected in (tmp_path / "copy/sweep.tex").read_text()
    assert rows_of(tmp_path / "copy/sweep.csv")[0]["solver"].startswith("'=")


@pytest.mark.parametrize("experiment", [x.stem for x in EXPERIMENTS if x.stem not in SYSTEMS])
def test_each_experiment_runs(run, tmp_path, experiment):
    brief = "channels.count=2 pso.iterations=2 classical.max_iterations=3"
    brief += " selection.budget=0 selection.restarts=0 sca.max_iterations=1"
    problem, kind = experiment.split("_")
    drawn = experiment in ("latency_convergence", "latency_regions", "latency_side")
    values = {"side": "sweep.values=[1]", "antennas": "sweep.values=[4]"}.get(kind, "")
    run(f"evaluate experiment={experiment} {brief} {values} figures={drawn} out=o")
    table = {"regions": "regions", "tradeoff": "summary", "convergence": "convergence"}.get(
        kind, "sweep"
    )
    assert rows_of(tmp_path / "o" / f"{table}.csv")
    assert problem.title() in (tmp_path / "o/evaluate.yaml").read_text()


def test_a_fixed_array_is_solved_again_if_the_objective_reads_the_side(run, tmp_path):
    line = "evaluate problem=sensing solvers=[fpa] channels.count=1 figures=false out=o"
    run(f"{line} sweep.key=problem.side sweep.values=[[4,0],4]")
    along, across = (float(row["metric_mean"]) for row in rows_of(tmp_path / "o/sweep.csv"))
    assert along < 0 < across


@pytest.mark.filterwarnings("error:Glyph", "ignore:Figures show codes")
def test_any_letters_give_a_table_in_ascii_and_a_figure_without_boxes(run, tmp_path):
    run(f"{SIDES} sweep.values=[2] figures=false out=o")
    rows = read_rows(tmp_path / "o/sweep.csv")
    write_rows(tmp_path / "o/sweep.csv", [rows[0] | {"solver": "Müller λ 信"}])
    run("evaluate redraw=o")
    assert r"M\"{u}ller $\lambda$ {[}U+4FE1]" in (tmp_path / "o/sweep.tex").read_text("ascii")


def test_a_sweep_of_the_first_release_is_extended(run, tmp_path):
    shutil.copy(Path(__file__).parent / "data/format-1-sweep.csv", tmp_path / "sweep.csv")
    line = "evaluate solvers=[classical,fpa] channels.count=4 sweep.key=problem.side figures=false"
    run(f"{line} sweep.values=[2,3] out=.")
    assert [row["value"] for row in rows_of(tmp_path / "sweep.csv")] == ["2", "2", "3", "3"]
