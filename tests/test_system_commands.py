"""Both commands on systems."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

from unfold.evaluation.results import read_rows

ROOT = Path(__file__).parents[1]
MINE = f"--config-dir {ROOT / 'examples'} problem=surface_link"
FEW = "channels.count=4 solvers=[unfolded,upa]"


def test_a_system_of_ones_own_is_swept_and_saved_for_matlab(run, tmp_path):
    sweep = "sweep.key=problem.elements sweep.values=[4,24]"
    run(f"evaluate {MINE} {FEW} {sweep} mat=true figures=false out=o")
    few, many = (x for x in read_rows(tmp_path / "o/sweep.csv") if x["solver"] == "unfolded")
    assert many["metric_mean"] > few["metric_mean"] + 1
    saved = scipy.io.loadmat(tmp_path / "o/points/24/solutions/unfolded.mat")
    assert saved["bs"].shape == (4, 4, 2)
    np.testing.assert_allclose(abs(saved["phases"]), np.ones((4, 24)))


def test_a_variable_is_held_and_a_result_is_a_start(run, tmp_path):
    run(f"evaluate {MINE} {FEW} hold=[phases] out=held")
    held = np.load(tmp_path / "held/solutions/unfolded.npz")
    assert (held["phases"] == 1).all()
    assert (tmp_path / "held/layouts.png").is_file()
    start = "start=held/solutions/unfolded.npz solvers=[unfolded] figures=false"
    run(f"evaluate {MINE} {FEW} {start} out=free")
    assert (np.load(tmp_path / "free/solutions/unfolded.npz")["metric"] > held["metric"]).all()


@pytest.mark.parametrize(("name", "drawn"), [("hall.npz", True), ("hall.mat", False)])
def test_data_comes_from_a_file(run, tmp_path, name, drawn):
    users = np.array([[[-7.0, 1]], [[2, 0]], [[5, -3]]])
    np.savez("hall.npz", users=users)
    scipy.io.savemat("hall.mat", {"users": users})
    sizes = "problem.users=1 problem.waveguides=1 problem.antennas=1 problem.loss_db_per_m=0"
    line = f"evaluate problem=pinching {sizes} channels.file={name} solvers=[unfolded]"
    run(f"{line} figures={drawn} out=o")
    found = np.load(tmp_path / "o/solutions/unfolded.npz")["antennas_m"]
    np.testing.assert_allclose(found.reshape(3, 3)[:, 0], users[:, 0, 0], atol=0.3)
    assert (tmp_path / "o/scene.png").is_file() == drawn


def test_fine_tuning_reports_its_gain_and_gives_a_model(run, tmp_path, capsys):
    brief = "trainer.max_steps=2 data.channels=8 trainer.validation_channels=8"
    run(f"train {MINE} {brief} trainer.progress_bar=false out=tuned")
    assert "held-out" in capsys.readouterr().out
    tuned, general = (
        torch.load(x, weights_only=True)
        for x in ("tuned/model.ckpt", ROOT / "checkpoints/general.ckpt")
    )
    assert tuned["format_version"] == 4
    change = tuned["state_dict"]["refiner.base"] - general["state_dict"]["refiner.base"]
    assert 0 < change.abs().max() < 0.05
    run(f"evaluate {MINE} {FEW} checkpoint=tuned figures=false out=o")
    assert read_rows(tmp_path / "o/summary.csv")[0]["feasible_share"] == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "case",
    [
        "problem=capacity",
        "problem=sum_rate channels.format.users=4",
        "problem=ris problem.users=2 channels.format.users=5",
        "problem=cell_free problem.access_points=2 problem.users=5 channels.format.users=10"
        " group.size=2",
    ],
)
def test_both_commands_run_compiled_on_the_munich_links(run, tmp_path, case):
    common = f"{case} channels.file={ROOT / 'examples/data/munich.csv'} backend=compiled"
    brief = "trainer.max_steps=2 data.channels=8 data.varied_scenarios=0 trainer.progress_bar=false"
    run(f"train {common} {brief} trainer.validation_channels=4 out=site")
    run(f"evaluate {common} checkpoint=site solvers=[unfolded,upa] figures=false out=o")
    ours, fixed = read_rows(tmp_path / "o/summary.csv")
    assert ours["metric_mean"] > fixed["metric_mean"]


@pytest.mark.parametrize("key", ["channels.paths=3", "problem.reach=0.1", "hold=[nothing]"])
def test_a_key_that_does_not_apply_is_refused(run, key):
    with pytest.raises(SystemExit, match=r"paths|reach|nothing"):
        run(f"evaluate problem=ris {FEW} {key} out=o")
