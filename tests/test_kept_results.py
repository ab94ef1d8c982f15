"""No result is stale, and none is lost to a failure."""

import csv
import os
import shutil
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch

import unfold
from unfold import replacement
from unfold.evaluation.comparison import Comparison
from unfold.formats.checkpoints import read_checkpoint

SOURCE = """
from dataclasses import dataclass
import torch
import unfold
from unfold import blocks

NOISE = 1.0  # a comment

def gain(H):
    return blocks.power_of(H).sum((1, 2))

@dataclass(slots=True)
class Mine(unfold.System):
    snr_db: float = 1.0
    higher_is_better = True

    def variables(self):
        return {"bs": unfold.Antennas(2, unfold.Panel(2, 2, 0.5)), "p": unfold.Box(1, 0, 1)}

    def sample(self, count, generator):
        return blocks.draw_channels(count, 3, generator, users=2)

    def objective(self, x, data):
        power = (self.snr_db * x["p"][:, 0]).clamp_max(50)
        return -power * gain(blocks.channel_matrix(data, tx=x["bs"])) / NOISE

    def constraints(self, x, data):
        return 1e-12 * (x["p"] - 2)

    def metric(self, x, data):
        return (-self.objective(x, data) - 0.7).log()  # NaN at some points

    def quality(self, metric):
        return 1 * metric

@dataclass
class Link(unfold.Problem):
    def update_resources(self, link, previous):
        return {"p": torch.ones(len(link.H)) * 3}

    def objective(self, link, resources):
        return -resources["p"] * self.power * gain(link.H) / NOISE

    def constraints(self, link, resources):
        return gain(link.H)[:, None] - 1e4
"""
SWEEP = "sweep.key=problem.snr_db"
PLAIN = "evaluate solvers=[upa,fpa] progress_bar=false channels.count=20 out=o"


@pytest.fixture
def sweep(run, tmp_path, monkeypatch):
    """Sweeps a class of SOURCE, after an edit."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def sweep(kind, values, edit=("", ""), keys=""):
        assert edit[0] in SOURCE
        (tmp_path / "edited.py").write_text(SOURCE.replace(*edit))
        (tmp_path / "problem").mkdir(exist_ok=True)
        (tmp_path / "problem/mine.yaml").write_text(f"_target_: edited.{kind}\nsnr_db: 1.0\n")
        sys.modules.pop("edited", None)
        line = "evaluate problem=mine solvers=[upa] channels.count=4 figures=false out=o"
        run(f"{line} {SWEEP} sweep.values={values} {keys} --config-dir .")
        with (tmp_path / "o/sweep.csv").open(newline="") as file:
            return {row["value"]: row["metric_mean"] for row in csv.DictReader(file)}

    yield sweep
    sys.modules.pop("edited", None)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("kind", "edit", "named"),
    [
        ("Mine", ("NOISE = 1.0", "NOISE = 1.001"), "objective"),
        ("Mine", ("power_of(H)", "power_of(H.real + 0j)"), "objective"),
        ("Mine", ("clamp_max(50)", "clamp_max(9.999)"), "objective"),  # only near the optimum
        ("Mine", ('x["p"] - 2', 'x["p"] - 3'), "constraints"),
        ("Mine", (".log()", ".log2()"), "metric"),
        ("Mine", ("1 * metric", "2 * metric"), "quality"),
        ("Mine", ("Box(1, 0, 1)", "Box(1, 0.1, 0.9)"), "set of p"),
        ("Mine", ("2, 0.5)", "2, 0.4)"), "set of bs"),
        ("Mine", ("Antennas(2", "Antennas(3"), "set of bs"),
        ("Mine", ("Box(1, 0, 1)", "Box(1, 0, 1, start=[0.2])"), "start of p"),
        ("Mine", ("is_better = True", "is_better = False"), "higher_is_better"),
        ("Mine", ("count, 3,", "count, 4,"), "inputs.channels"),
        ("Link", ("NOISE = 1.0", "NOISE = 1.001"), "objective"),
        ("Link", ("* 3}", "* 4}"), "objective"),
        ("Link", ("- 1e4", "- 2e4"), "constraints"),
    ],
)
def test_a_sweep_does_not_resume_after_its_code_has_changed(sweep, kind, edit, named):
    sweep(kind, "[10]")
    for values in ("[10,20]", "[20]"):
        with pytest.raises(SystemExit, match=named):
            sweep(kind, values, edit)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["Mine", "Link"])
def test_overwrite_starts_a_sweep_anew_after_its_code_has_changed(sweep, kind):
    sweep(kind, "[10]")
    assert list(sweep(kind, "[20]", ("NOISE = 1.0", "NOISE = 2.0"), "overwrite=true")) == ["20"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["Mine", "Link"])
@pytest.mark.parametrize("edit", [("a comment", "other words"), ("= 1.0  #", "= 1 + 1e-14  #")])
def test_a_comment_or_a_last_digit_does_not_stop_a_sweep(sweep, kind, edit):
    first = sweep(kind, "[2.5]")
    assert list(sweep(kind, "[20]", edit).items())[:1] == list(first.items())


def test_a_sweep_without_probes_resumes_with_a_warning(sweep, tmp_path):
    sweep("Link", "[10]")
    shutil.rmtree(tmp_path / "o/points")
    with pytest.warns(UserWarning, match="Cannot check"):
        assert list(sweep("Link", "[10,20]")) == ["10", "20"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_class_with_slots_gets_each_points_own_result(sweep, tmp_path):
    sweep("Mine", "[10,20]")
    low, high = (np.load(tmp_path / f"o/points/{x}/solutions/upa.npz") for x in (10, 20))
    np.testing.assert_allclose(high["objective"], 2 * low["objective"], rtol=1e-3)


def contents(folder):
    """Of the files that a user sees."""
    files = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {x: (folder / x).read_bytes() for x in files if not x.parts[0].startswith(".")}


def test_a_finished_sweep_is_left_as_it_is(run, tmp_path, capsys):
    line = f"{PLAIN} {SWEEP} sweep.values=[0] figures=false"
    run(line)
    before = contents(tmp_path / "o")
    run(line)
    assert "already solved" in capsys.readouterr().out
    assert contents(tmp_path / "o") == before


@contextmanager
def files_of_at_most(size):
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


@pytest.mark.usefixtures("capsys")  # which keeps the output out of files
@pytest.mark.parametrize("keys", ["mat=true", f"{SWEEP} sweep.values=[0,5]"])
@pytest.mark.parametrize("size", [500, 25_000], ids=["data", "figures"])
def test_a_full_disk_leaves_the_old_results_whole(run, tmp_path, keys, size):
    line = f"{PLAIN} problem.num_rx=2 problem.num_tx=2 {keys} overwrite=true"
    run(f"{line} figures=false")
    before = contents(tmp_path / "o")
    ending = "npz" if size == 500 else "png"
    with files_of_at_most(size), pytest.raises(SystemExit, match=f"Cannot write .*{ending}"):
        run(f"{line} channels.seed=1")
    assert contents(tmp_path / "o") == before


def test_a_failure_at_any_move_is_undone(run, tmp_path, monkeypatch):
    run(f"{PLAIN} figures=false")
    before, move = contents(tmp_path / "o"), shutil.move
    for failing in range(2 * len(before) + 1):
        counter = iter(range(100))

        def flaky(source, target, counter=counter, failing=failing):
            if next(counter) == failing:
                raise KeyboardInterrupt
            move(source, target)

        monkeypatch.setattr(replacement.shutil, "move", flaky)
        with pytest.raises(KeyboardInterrupt):
            run(f"{PLAIN} figures=false channels.seed=1 overwrite=true")
        assert contents(tmp_path / "o") == before
        assert not list((tmp_path / "o").glob(".*"))


def test_an_overwriting_sweep_resumes_while_the_old_one_stays(run, tmp_path, monkeypatch):
    line, solved, timed = f"{PLAIN} {SWEEP} figures=false solvers=[upa]", [], Comparison.run
    run(f"{line} sweep.values=[0,3]")
    before = contents(tmp_path / "o")

    def watched(self, name, progress_bar):
        solved.append(self.shared.task.snr_db)
        if solved == [0, 5]:
            raise KeyboardInterrupt
        return timed(self, name, progress_bar)

    monkeypatch.setattr(Comparison, "run", watched)
    line += " sweep.values=[0,5] channels.seed=1 overwrite=true"
    with pytest.raises(KeyboardInterrupt):
        run(line)
    assert contents(tmp_path / "o") == before
    run(line)
    assert solved == [0, 5, 5]
    assert {x.name for x in (tmp_path / "o").iterdir()} == {"points", "sweep.csv", "evaluate.yaml"}
    assert {x.name for x in (tmp_path / "o/points").iterdir()} == {"0", "5"}


TRAIN = "train data.channels=8 data.varied_scenarios=0 trainer.validation_channels=4"
TRAIN += " trainer.progress_bar=false trainer.max_steps=4 trainer.validate_every=2 backend=torch"
TRAIN += " problem.num_rx=2 problem.num_tx=2 data.refiner_channels=0 model.layers=1 overwrite=true"


def run_files(folder):
    return {x: data for x, data in contents(folder).items() if x.parts[0] != "tensorboard"}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_training_replaces_another_only_when_it_is_complete(run, tmp_path, monkeypatch, capsys):
    from unfold.training.module import ScheduleTraining

    run(f"{TRAIN} channels.count=20 out=o")
    before, step = run_files(tmp_path / "o"), ScheduleTraining.training_step
    assert set(map(str, before)) == {"model.ckpt", "held_out.npz", "train.yaml"}
    with files_of_at_most(12_000), pytest.raises(SystemExit, match="Free some space"):
        run(f"{TRAIN} channels.count=20 seed=1 out=o")
    assert run_files(tmp_path / "o") == before
    with monkeypatch.context() as patch:
        patch.setattr(
            ScheduleTraining, "training_step", lambda x, *y: step(x, *y) if x.step < 3 else 1 / 0
        )
        with pytest.raises(ZeroDivisionError):
            run(f"{TRAIN} seed=1 out=o")
    assert run_files(tmp_path / "o") == before
    run(f"{TRAIN} seed=1 out=o")
    assert "Resuming o after step 2" in capsys.readouterr().out
    assert {x.name for x in (tmp_path / "o").iterdir()} == {
        "model.ckpt",
        "train.yaml",
        "tensorboard",
    }
    assert "seed: 1" in (tmp_path / "o/train.yaml").read_text()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.skipif(os.name == "nt", reason="needs signals")
@pytest.mark.parametrize("hook", ["on_before_backward", "on_validation_end"])
def test_a_termination_at_the_very_end_is_not_swallowed(run, tmp_path, monkeypatch, hook):
    from unfold.training.module import ScheduleTraining

    def terminate(module, *_):
        if module.step == {"on_before_backward": 2, "on_validation_end": 3}[hook]:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(ScheduleTraining, hook, terminate)
    with pytest.raises(SystemExit, match="143"):
        run(f"{TRAIN} trainer.max_steps=3 out=o")
    saved = read_checkpoint(tmp_path / "o/model.ckpt")
    assert (saved["step"], "optimizer" in saved) == (3, False)
    assert (tmp_path / "o/train.yaml").is_file()


def test_a_damaged_checkpoint_is_refused_or_gives_the_same_weights(tmp_path, rng):
    source = Path(__file__).parents[1] / "checkpoints/capacity.ckpt"
    whole, refused = source.read_bytes(), 0
    expected = unfold.load_solver(unfold.Capacity(), source).state_dict()
    for place in rng.integers(len(whole), size=200):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        (tmp_path / "model.ckpt").write_bytes(damaged)
        try:
            loaded = unfold.load_solver(unfold.Capacity(), tmp_path).state_dict()
        except unfold.InputError:
            refused += 1
        else:
            torch.testing.assert_close(loaded, expected, rtol=0, atol=0)
    assert refused > 100


def test_training_does_not_resume_from_damaged_weights(run, tmp_path):
    whole = bytearray((Path(__file__).parent / "data/format-1-unfinished.ckpt").read_bytes())
    weights = read_checkpoint(Path(__file__).parent / "data/format-1-unfinished.ckpt")["state_dict"]
    whole[whole.index(weights["schedule.base"].numpy().tobytes())] ^= 1
    (tmp_path / "model.ckpt").write_bytes(whole)
    with pytest.raises(SystemExit, match="damaged, so its run cannot resume"):
        run(f"{TRAIN} overwrite=false out=.")
