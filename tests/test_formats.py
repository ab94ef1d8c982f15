"""Files as researchers have them: slips are named, and the fix that is offered gives the value."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import loadmat

import unfold
from unfold import Capacity, Channels, Format, InputError, Precoding, load_channels
from unfold.formats.points import load_ports

SLIPS = Path(__file__).parent / "data/slips"
TABLE = np.loadtxt(SLIPS / "clean.csv", delimiter=",", skiprows=1)
ORDER = ["channel", "power", "phase", "aod_zenith", "aod_azimuth", "aoa_zenith", "aoa_azimuth"]
ARRAYS = {k: x for k, x in loadmat(SLIPS / "clean.mat").items() if k[0] != "_"}


def mean_metric(path, problem=None, normalize=None, **format):
    channels = load_channels(path, normalize=normalize, format=Format(**format))
    return unfold.solve(problem or Capacity(), channels, "fpa").metric.mean().item()


@pytest.mark.filterwarnings("error", "ignore:.* is read as .* says")
@pytest.mark.parametrize(
    ("name", "hint", "fix", "right"),
    [
        ("clean.csv", None, {}, 17.629),
        ("spaces.txt", None, {}, 17.629),
        ("clean.mat", None, {}, 19.479),
        ("paths_by_trials_counted.mat", None, {}, 19.479),
        ("user_id.csv", None, {"problem": Precoding(2, 4)}, 9.322),
        ("phase_radians.csv", "phase:rad", {"units": {"phase": "rad"}}, 17.629),
        (
            "aoa_radians.csv",
            "aoa_zenith:rad",
            {"units": {"aoa_zenith": "rad", "aoa_azimuth": "rad"}},
            17.629,
        ),
        ("power_watts.csv", "power:linear", {"units": {"power": "linear"}}, 17.629),
        ("planar_elevation_zero.csv", "elevation=true", {"elevation": True}, 20.713),
        ("elevation.mat", "elevation=true", {"elevation": True}, 19.479),
        ("paths_by_trials.mat", "channels_last", {"axes": "channels_last"}, 19.479),
    ],
)
def test_a_slip_is_named_and_its_fix_gives_the_right_value(name, hint, fix, right):
    if hint is not None:
        with warnings.catch_warnings(record=True, action="always") as caught:
            load_channels(SLIPS / name)
        assert any(hint in str(each.message) for each in caught)
    signs = {"arrival": "paper" if ".mat" in name else "physical", "phase_lag": False}
    assert mean_metric(SLIPS / name, **fix, **signs) == pytest.approx(right, abs=1e-3)


def test_other_slips_are_named():
    with pytest.raises(InputError, match="like decibels"):
        load_channels(SLIPS / "gains_db.mat")
    with pytest.raises(InputError, match="phases=random"):
        load_channels(SLIPS / "no_phase.csv")
    with pytest.warns(UserWarning, match="effective SNR is -105 dB"):
        mean_metric(SLIPS / "pathloss.mat")
    assert mean_metric(SLIPS / "pathloss.mat", normalize=True) > 15
    with pytest.warns(UserWarning, match="counted from 1"):
        guessed = load_channels(SLIPS / "one_based_padded.mat")
    stated = load_channels(SLIPS / "one_based_padded.mat", format=Format(users_from=1))
    assert torch.equal(guessed.path_user, stated.path_user)
    assert stated.path_user.max() == 1
    start = {s: loadmat(SLIPS / "start_metres.mat")[f"{s}_positions"] for s in ("rx", "tx")}
    with pytest.warns(UserWarning, match="in metres"):
        unfold.solve(Capacity(), load_channels(SLIPS / "clean.mat"), start=start)
    with pytest.raises(InputError, match="like degrees"):
        Channels.from_angles(**ARRAYS | {"phi_tx": np.rad2deg(ARRAYS["phi_tx"])})
    names = ("power", "phase", "aod_el", "aod_az", "aoa_el", "aoa_az")
    with pytest.raises(InputError, match="like radians"):
        unfold.from_deepmimo(
            dict(zip(names, [TABLE[:, 1], *np.deg2rad(TABLE[:, 2:].T)], strict=True))
        )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("delimiter", [" ", "   ", "\t", ",", ";"])
def test_a_table_is_read_as_it_is_described(tmp_path, delimiter):
    table, path = TABLE.copy(), tmp_path / "a.txt"
    table[:, 1], table[:, 3::2] = -table[:, 1], 90 - table[:, 3::2]
    table[:, 2:] = np.deg2rad(table[:, 2:])
    table = np.column_stack([table[:, ::-1], table[:, 0] * 0])
    described = {"units": {"power": "loss_db"}, "angle_unit": "rad", "elevation": True}
    described |= {"arrival": "physical", "phase_lag": False}
    header = delimiter.join(["AoA", "EoA", "AoD", "EoD", "Phi", "Loss", "Drop", "Order"])
    named = dict(zip(ORDER[::-1], header.split(delimiter), strict=False))
    for first_line, columns in (("", ORDER[::-1]), (header, ORDER[::-1]), (header, named)):
        np.savetxt(path, table, delimiter=delimiter, header=first_line)
        assert mean_metric(path, columns=columns, **described) == pytest.approx(17.629, abs=1e-3)


def test_arrays_are_read_as_they_are_described(tmp_path):
    angles = {name: np.rad2deg(ARRAYS[name]) for name in ("theta_tx", "phi_tx")}
    angles |= {
        "theta_rx": 180 - np.rad2deg(ARRAYS["theta_rx"]),
        "phi_rx": np.rad2deg(ARRAYS["phi_rx"]) + 180,
    }
    parts = {"G": 20 * np.log10(abs(ARRAYS["gains"])), "ph": np.angle(ARRAYS["gains"], deg=True)}
    np.savez(tmp_path / "a.npz", **angles, **parts)
    format = Format({"gains": "G", "phase": "ph"}, {"gains": "db"}, "deg", arrival="physical")
    found, clean = (
        load_channels(tmp_path / "a.npz", format=format),
        load_channels(SLIPS / "clean.mat"),
    )
    torch.testing.assert_close(found.tensors()[:3], clean.tensors())


def test_an_unread_id_warns_and_rounding_at_the_pole_does_not(tmp_path):
    text = (SLIPS / "user_id.csv").read_text()
    (tmp_path / "a.csv").write_text(
        text.replace("user_id", "receiver").replace("38.05", "180.00001")
    )
    with pytest.warns(UserWarning, match="user:receiver"):
        load_channels(tmp_path / "a.csv")
    assert (
        load_channels(tmp_path / "a.csv", format=Format({"user": "receiver"})).path_user.max() == 1
    )


@pytest.mark.parametrize(
    "text",
    ["0,1\n2.5,3\n", "x,y\n0,1\n2.5,3\n", "Z;port;X\n1;1;0\n3;2;2,5\n", "x y z\n0 7 1\n2.5 7 3"],
)
def test_a_table_of_ports_is_read_by_its_names(tmp_path, text):
    (tmp_path / "ports.csv").write_text(text)
    assert load_ports(tmp_path / "ports.csv") == [[0, 1], [2.5, 3]]


@pytest.mark.parametrize("text", ["x,z\nn/a,1\n2,3\n", ",1\n2,3\n", "x,y,z\n0,0,1\n0,1,1", "1,0,0"])
def test_no_port_is_dropped_or_bent_in_silence(tmp_path, text):
    (tmp_path / "ports.csv").write_text(text)
    with pytest.raises(InputError, match=r"Line|y varies"):
        load_ports(tmp_path / "ports.csv")


P2M = """# Receiver Set: street
   2
1 2
-79.2 0.101E-06 0.1E-08
1 0 -80.0 {} 0.10000E-06 100.0 30.0 80.0 210.0
Tx-Rx
0 0 10
20 10 2
2 1 -86.0 {} 0.12525E-06 95.0 -60.0 85.0 120.0
Tx-R-Rx
0 0 10
5 9 6
20 10 2
2 0
"""


@pytest.mark.filterwarnings("ignore:.*lists received powers")
def test_insite_paths_with_and_without_phases(tmp_path, run, capsys):
    path = tmp_path / "site.paths.t001_01.r002.p2m"
    path.write_text(P2M.format(90.0, -45.0))
    with pytest.warns(UserWarning, match="lists received powers"):
        channels, sizes = load_channels(path, normalize=False), 10 ** (np.array([-80, -86]) / 20)
    assert channels.gains[0].numpy() == pytest.approx(
        sizes * np.exp([0.5j * np.pi, -0.25j * np.pi])
    )
    assert channels.empty_links().tolist() == [False, True]
    assert channels.extras["delays"][0].tolist() == [1e-7, 1.2525e-7]
    assert channels.sources("rx")[0, 1, 1] == pytest.approx(np.sin(np.deg2rad(95)) * -(0.75**0.5))
    assert channels.tx_directions[0, 0, 1] == pytest.approx(np.cos(np.deg2rad(80)))
    path.write_text(P2M.format("", ""))
    with pytest.raises(InputError, match="no phases"):
        load_channels(path)
    delayed = load_channels(path, normalize=False, format=Format(phases="delay", carrier_hz=1e9))
    assert delayed.gains[0].numpy() == pytest.approx(sizes * [1, -1j])
    line = f"channels.file={path.name} channels.format.phases=random"
    run(f"evaluate {line} inspect=true out=a")
    assert re.search(
        r"links without a path +1\n.*effective SNR \(dB\) +15 to 15", capsys.readouterr().out, re.S
    )
    run(f"train {line} trainer.max_steps=1 data.channels=4 data.varied_scenarios=0 out=b")
    assert (tmp_path / "a/paths.png").exists()
    path.write_text(P2M.format(0, 0)[:-20])
    with pytest.raises(InputError, match="ends where"):
        load_channels(path)


@pytest.mark.parametrize(
    "name",
    [
        "paths (1)",
        "Büro_信道",
        r"C:\Users\me",
        "snr=10",
        "2026_12_21",
        "1e3",
        "a,b",
        "it's",
        "true",
    ],
)
def test_paths_mean_what_was_typed(name, run, tmp_path, monkeypatch):
    (tmp_path / f"{name}.csv").write_bytes((SLIPS / "clean.csv").read_bytes())
    monkeypatch.setenv("HOME", str(tmp_path))
    brief = "evaluate solvers=[fpa] figures=false"
    run(brief, f"channels.file=~/{name}.csv", f"out={name}")
    assert (tmp_path / name / "summary.csv").is_file()
    run(brief, f'channels.file="{name}.csv"', 'out="quoted out"')
    assert (tmp_path / "quoted out/summary.csv").is_file()


def test_labels_beyond_ascii_are_written_as_utf16_which_octave_reads_whole(tmp_path):
    users = np.array([["Büro", "信道", "a"], ["", "\N{SATELLITE ANTENNA}", "b"]])
    labels = {"channel": np.array(["é", "x"]), "user": users}
    unfold.save_channels(
        tmp_path / "a.mat", replace(unfold.sample_channels(2, users=3), labels=labels)
    )
    assert "Büro".encode("utf-16")[2:] in (tmp_path / "a.mat").read_bytes()
    for kind, read in load_channels(tmp_path / "a.mat").labels.items():
        assert read.tolist() == labels[kind].tolist()
