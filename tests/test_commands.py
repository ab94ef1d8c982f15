import csv
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import oracles
import pytest
import torch
from scipy.io import loadmat

import unfold
from unfold.evaluation import evaluate
from unfold.statistics import mean_and_interval, median_and_interval

ROOT = Path(__file__).parents[1]


def summary(folder):
    with (folder / "summary.csv").open(newline="") as file:
        return {row["solver"]: row for row in csv.DictReader(file)}


@pytest.mark.parametrize(
    "problem", [unfold.Capacity(4, 3), unfold.Precoding(4, 3), unfold.Latency(4, 3)]
)
def test_evaluate_writes_the_documented_files(run, tmp_path, capsys, problem):
    sizes = "problem.num_rx=4 problem.num_tx=3 channels.count=10"
    run(f"evaluate problem={problem.name} {sizes} out=o")
    rows, channels = summary(tmp_path / "o"), unfold.sample_channels(10)
    assert list(rows) == ["classical", "unfolded", "fpa"]
    qualities = {}
    for name, row in rows.items():
        with np.load(tmp_path / "o/solutions" / f"{name}.npz") as saved:
            positions = {s: torch.tensor(saved[f"{s}_positions"]) for s in problem.moving}
            assert {"Q", "W", "cpu_share"} & set(saved)
            metric = saved["metric"]
        assert metric == pytest.approx(oracles.metrics(problem, channels, positions), rel=1e-8)
        qualities[name] = -np.log(metric) if problem.name == "latency" else metric
        assert float(row["metric_mean"]) == pytest.approx(metric.mean())
        assert float(row["metric_median"]) == pytest.approx(np.median(metric))
        gains = qualities[name] - qualities["classical"]
        assert float(row["gain_mean"]) == pytest.approx(gains.mean())
        assert float(row["gain_ci95"]) == pytest.approx(2.26216 * gains.std(ddof=1) / 10**0.5, 1e-5)
        assert float(row["feasible_share"]) == 1
        assert float(row["seconds_per_channel"]) > 0
    for name in (
        "convergence.png",
        "convergence.csv",
        "layouts.pdf",
        "schedule.png",
        "tradeoff.pdf",
        "evaluate.yaml",
    ):
        assert (tmp_path / "o" / name).stat().st_size > 100
    assert "gain over classical" in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ["o"]


def test_a_sweep_keeps_each_result(run, tmp_path):
    run("evaluate -m problem.side=2,6 solvers=[unfolded] channels.count=50 figures=false out=o")
    small, large = (float(summary(tmp_path / "o" / k)["unfolded"]["metric_mean"]) for k in "01")
    assert small < large


def test_a_problem_of_ones_own_runs_from_outside_the_checkout(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "mine")
    shared = ["--config-dir", "mine", "problem=max_min_sinr"]
    brief = ["trainer.max_steps=2", "trainer.validation_channels=4", "data.channels=4"]
    brief += ["data.varied_scenarios=1", "data.side=[4,8]"]
    for script, arguments in (
        ("train.py", [*brief, "out=run"]),
        (
            "evaluate.py",
            ["checkpoint=run/model.ckpt", "channels.count=1", "figures=false", "out=o"],
        ),
    ):
        command = [sys.executable, ROOT / script, *shared, *arguments]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert result.returncode == 0, result.stderr
    means = {name: float(row["metric_mean"]) for name, row in summary(tmp_path / "o").items()}
    assert means["unfolded"] > means["fpa"]


def test_config_defaults_are_the_python_defaults():
    from dataclasses import asdict

    from omegaconf import OmegaConf

    from unfold.commands.problem import build_problem
    from unfold.problems import SHIPPED
    from unfold.solvers.named import UNTRAINED
    from unfold.training import DataSettings, TrainerSettings

    def config(name):
        return OmegaConf.load(ROOT / "conf" / f"{name}.yaml")

    for name, kind in SHIPPED.items():
        built = build_problem(OmegaConf.to_container(config(f"problem/{name}")))
        assert OmegaConf.create(asdict(built)) == OmegaConf.create(asdict(kind()))
    study = config("study")
    assert study.channels.format == asdict(unfold.Format())
    assert study.channels.rx == study.channels.tx == asdict(unfold.Element())
    known = asdict(unfold.Knowledge())
    known["csi"]["file"] = known["csi"].pop("estimate")
    assert {key: study[key] for key in known} == known
    assert config("train").trainer == asdict(TrainerSettings())
    assert config("train").data == OmegaConf.create(asdict(DataSettings()))
    assert all(getattr(unfold.Unfolded(), k) == v for k, v in config("train").model.items())
    shared = "seed", "backend"
    for name in UNTRAINED.keys() - {"fpa", "upa", "random", "recursion", "best_measured", "site"}:
        defaults = asdict(UNTRAINED[name]()) | ({"rho": None} if name == "classical" else {})
        assert config("evaluate")[name] == {k: x for k, x in defaults.items() if k not in shared}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("evaluate problem.sied=2", "Did you mean 'problem.side'"),
        ("evaluate side=2", "Did you mean 'problem.side'"),
        ("evaluate +channels.cuont=2", "Did you mean 'channels.count'"),
        ("evaluate +problem.sied=2", "Did you mean 'side'"),
        ("evaluate problem.alpha=2", "has no problem.alpha"),
        ("evaluate problem=capcity", "Did you mean 'capacity'"),
        ("evaluate solvers=[clasical]", "Did you mean 'classical'"),
        ("evaluate solvers=[]", "no solver"),
        ("evaluate solvers=classical,fpa", "Write a list"),
        ("evaluate solvers=[fpa", "Cannot read"),
        ("evaluate problem.side=0.5", "side=0.833"),
        ("evaluate problem.num_rx=many", "whole number"),
        ("evaluate problem=latency problem.num_tx=7", "cannot separate"),
        ("evaluate backend=gpu", "Unknown backend"),
        ("evaluate channels.count=0", "count must be"),
        ("evaluate channels.own_paths=true", "has no users"),
        ("evaluate channels=3", "channels"),
        ("evaluate ~channels.count", "channels.count is missing"),
        ("evaluate channels.file=absent.npz", "no channel file"),
        ("evaluate checkpoint=absent.ckpt", "no checkpoint"),
        ("evaluate classical.rho=-1", "rho must be"),
        ("evaluate figures=maybe", "true or false"),
        ("evaluate problem._target_=absent.Problem", "Cannot import absent"),
        ("evaluate problem._target_=os.getcwd", "no subclass"),
        ("evaluate experiment=capacity_sides", "Did you mean 'capacity_side'"),
        ("evaluate sweep.key=side sweep.values=[2]", "Did you mean 'problem.side'"),
        ("evaluate sweep.key=problem.side", "needs both keys"),
        ("evaluate sweep.key=problem.side sweep.values=[2,2.0]", "twice"),
        ("evaluate sweep.key=problem.side sweep.values=[2,0.1]", "no room"),
        ("evaluate solvers=[unfolded_search] effort=0", "effort must be"),
        ("evaluate solvers=[pso] pso.particles=1", "particles must be"),
        ("evaluate start=absent.npz", "no start file"),
        ("evaluate redraw=.", "no summary.csv"),
        ("evaluate channels.count=100000000", "exceed"),
        ("evaluate device=mps", "Unknown device"),
        ("train -m seed=1 trainer.devices=2 hydra.sweep.dir=../sweep", "DDP would restart"),
        ("train trainer.max_step=3", "Did you mean 'trainer.max_steps'"),
        ("train trainer.max_steps=-3", "trainer.max_steps must be"),
        ("train model.layers=0", "layers must be"),
        ("train seed=-1", "seed must be"),
        ("train data.side=3", "range"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(run, tmp_path, line, message):
    with pytest.raises(SystemExit) as stopped:
        run(line)
    assert message in stopped.value.code
    assert "\n" not in stopped.value.code
    assert not list(tmp_path.iterdir())


def test_a_file_in_the_place_of_out_is_kept(run, tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(SystemExit, match="Choose another out"):
        run("evaluate solvers=[fpa] out=notes")
    assert (tmp_path / "notes").read_text() == "mine"


def test_results_are_replaced_only_on_request_and_then_whole(run, tmp_path):
    line = "evaluate channels.count=3 figures=false out=o"
    run(f"{line} solvers=[fpa,mdd]")
    (tmp_path / "o/notes.txt").write_text("mine")
    with pytest.raises(SystemExit, match="overwrite=true"):
        run(f"{line} solvers=[fpa]")
    with pytest.raises(SystemExit, match="effort"):
        run(f"{line} solvers=[unfolded_search] effort=-1 overwrite=true")
    assert list(summary(tmp_path / "o")) == ["fpa", "mdd"]
    run(f"{line} solvers=[fpa] overwrite=true")
    assert [path.name for path in (tmp_path / "o/solutions").iterdir()] == ["fpa.npz"]
    assert (tmp_path / "o/notes.txt").exists()


def test_matlab_gets_the_same_results_and_they_can_start_a_run(run, tmp_path, capsys):
    table = ROOT / "examples/data/munich.csv"
    line = f"evaluate channels.file={table} problem.num_rx=3 problem.num_tx=2 figures=false"
    run(f"{line} solvers=[unfolded_search] mat=true out=a")
    assert "Links without a path: 1" in capsys.readouterr().out
    matlab = loadmat(tmp_path / "a/solutions/unfolded_search.mat")
    with np.load(tmp_path / "a/solutions/unfolded_search.npz") as saved:
        for name in ("rx_positions", "Q"):
            assert np.array_equal(matlab[name], saved[name])
        assert np.array_equal(matlab["metric"], saved["metric"][:, None])
        assert saved["channel_label"][saved["empty_links"]].tolist() == ["45"]
    run(f"{line} start=a/solutions/unfolded_search.mat out=b")
    with np.load(tmp_path / "b/solutions/classical.npz") as saved:
        assert (saved["metric"] >= matlab["metric"][:, 0] - 1e-9).all()
    assert summary(tmp_path / "b")["fpa"]["note"] == "takes no start"


def test_a_user_count_that_differs_names_the_file_and_the_fix(run, tmp_path):
    unfold.save_channels(tmp_path / "site.csv", unfold.sample_channels(2, users=3))
    with pytest.raises(SystemExit, match=r"site.csv: The channels have 3 users.*Set num_rx=3"):
        run("evaluate problem=precoding channels.file=site.csv")


def test_a_solver_that_cannot_apply_is_noted_and_the_run_goes_on(run, tmp_path, capsys):
    run("evaluate problem.side=0.9 solvers=[mdd,flexible,fpa] channels.count=2 out=o")
    rows = summary(tmp_path / "o")
    assert [row["metric_mean"] == "" for row in rows.values()] == [True, True, False]
    assert "no 6 boxes" in rows["mdd"]["note"]
    assert "flexible: not applicable" in capsys.readouterr().out


def test_a_users_words_stay_text(tmp_path, channels):
    class Priced(unfold.Capacity):
        metric_name = r"cost in $\nonsense{$"

    evaluate(Priced(), channels, {"_mine": unfold.FixedArray()}, tmp_path, progress_bar=False)
    assert (tmp_path / "layouts.png").exists()
    for name in ("../up", "=1+1"):
        with pytest.raises(unfold.InputError, match="cannot name a file"):
            evaluate(Priced(), channels, {name: unfold.FixedArray()}, tmp_path)


def test_the_medians_interval_is_that_of_the_sign_test_tables():
    assert median_and_interval(torch.arange(1.0, 101)) == (50.5, 40, 61)
    assert median_and_interval(torch.arange(1.0, 7)) == (3.5, 1, 6)


def test_interval_covers_the_mean_95_times_in_100(rng):
    intervals = [mean_and_interval(sample) for sample in torch.tensor(rng.normal(size=(3000, 5)))]
    assert np.mean([abs(mean) < width for mean, width in intervals]) == pytest.approx(
        0.95, abs=0.012
    )
