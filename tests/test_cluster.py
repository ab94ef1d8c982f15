"""Training and sweeps in processes of their own."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from unfold.evaluation.results import read_rows

ROOT = Path(__file__).parents[1]
BRIEF = "data.channels=8 data.varied_scenarios=0"
BRIEF += " trainer.validation_channels=4 trainer.progress_bar=false"

# Each process records the channels that it trains on, and the weights that it ends with.
WATCHED_TRAINING = """
import os, torch
from unfold.commands.train import main
from unfold.training.module import ScheduleTraining

seen = []
ScheduleTraining.on_train_batch_start = lambda self, batch, _: seen.append(batch[0].channels.gains)
ScheduleTraining.on_train_end = lambda self: torch.save(
    [torch.cat(seen), self.solver.state_dict()], f"rank{self.global_rank}.pt"
)
main()
"""


def command(script, line):
    return [sys.executable, str(script), *line.split()]


def finish(folder, script, line, **variables):
    # Gloo would otherwise look up this machine's name.
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    options = {
        "capture_output": True,
        "text": True,
        "timeout": 300,
        "env": os.environ | loopback | variables,
    }
    result = subprocess.run(command(script, line), cwd=folder, check=False, **options)
    assert result.returncode == 0, result.stderr


def checkpoint(folder):
    return torch.load(folder / "model.ckpt", weights_only=True)


def test_two_processes_draw_different_channels_and_share_their_weights(tmp_path):
    (tmp_path / "watched.py").write_text(WATCHED_TRAINING)
    line = f"{BRIEF} trainer.max_steps=3 trainer.devices=2 out=o --config-dir ."
    finish(tmp_path, "watched.py", line, SLURM_NTASKS="1", SLURM_PROCID="0")
    (first, weights), (second, others) = (torch.load(tmp_path / f"rank{k}.pt") for k in (0, 1))
    assert len(set(torch.cat([first, second])[:, 0].tolist())) == 2 * 3 * 8
    torch.testing.assert_close(weights, others, rtol=0, atol=0)
    torch.testing.assert_close(weights, checkpoint(tmp_path / "o")["state_dict"], rtol=0, atol=0)
    assert weights["schedule.output_weight"].any()


def test_a_lone_run_ignores_the_other_tasks_of_its_allocation(tmp_path):
    line = f"{BRIEF} trainer.max_steps=2 out=o"
    finish(tmp_path, ROOT / "train.py", line, SLURM_NTASKS="4", SLURM_PROCID="1")
    assert checkpoint(tmp_path / "o")["step"] == 2
    assert list((tmp_path / "o/tensorboard").rglob("events.*"))


@pytest.mark.parametrize(("stop", "code"), [("kill", -9), ("terminate", 143)])
def test_a_killed_run_resumes_to_the_weights_of_an_unbroken_one(run, tmp_path, capsys, stop, code):
    line = f"{BRIEF} trainer.max_steps=30 trainer.validate_every=7"
    with subprocess.Popen(
        command(ROOT / "train.py", f"{line} out=killed"), cwd=tmp_path
    ) as process:
        while process.poll() is None and not (tmp_path / "killed/model.ckpt").exists():
            time.sleep(0.01)
        getattr(process, stop)()
    assert process.returncode == code
    assert checkpoint(tmp_path / "killed")["step"] < 30
    for out in ("killed", "whole"):
        run(f"train {line} out={out}")
    assert "Resuming killed" in capsys.readouterr().out
    resumed, whole = (checkpoint(tmp_path / out)["state_dict"] for out in ("killed", "whole"))
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_launcher_runs_each_job_into_its_own_folder(run, tmp_path, launcher):
    jobs = "problem.snr_db=0,20 solvers=[fpa] channels.count=4 figures=false"
    run(f"evaluate -m hydra/launcher={launcher} {jobs} out=o")
    weak, strong = (read_rows(tmp_path / "o" / job / "summary.csv")[0] for job in "01")
    assert weak["metric_mean"] + 10 < strong["metric_mean"]


@pytest.mark.skipif(sys.platform != "linux", reason="needs signals and process groups")
def test_two_processes_save_and_stop_when_both_are_terminated(tmp_path):
    line = f"{BRIEF} trainer.max_steps=100000 trainer.validate_every=7 trainer.devices=2 out=o"
    options = {"env": os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, "start_new_session": True}
    with subprocess.Popen(command(ROOT / "train.py", line), cwd=tmp_path, **options) as process:
        while process.poll() is None and not (tmp_path / "o/model.ckpt").exists():
            time.sleep(0.01)
        before = checkpoint(tmp_path / "o")["step"]
        time.sleep(0.3)
        os.killpg(process.pid, signal.SIGTERM)
        try:
            assert process.wait(60) == 143
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
    assert checkpoint(tmp_path / "o")["step"] > before
