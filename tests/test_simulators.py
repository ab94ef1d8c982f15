"""Files as simulators and people write them. An asymmetric layout shows every sign."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from scipy.io import savemat

import unfold
from unfold import Format, InputError, load_channels, load_ports

FILES = Path(__file__).parent / "data/simulators"
ORDER = ["power", "phase", "aod_zenith", "aod_azimuth", "aoa_zenith", "aoa_azimuth"]
SIGNS = {"arrival": "physical", "phase_lag": False}
RADIANS = {"units": {"phase": "rad"}, **SIGNS}
RAYS = np.load(FILES / "stacked.npz")["rays"][0]  # [links, paths, ORDER], with phases in radians
RX, TX = np.array([[0.1, 0.3], [0.9, -0.2], [-0.4, 0.8]]), np.array([[0.2, 0.1], [-0.7, 0.5]])


def expected(rays=RAYS):
    gains = 10 ** (rays[..., 0] / 20) * np.exp(1j * rays[..., 1])
    gains /= np.linalg.norm(gains, axis=1, keepdims=True)

    def field(zenith, azimuth, points):
        zenith, azimuth = np.deg2rad([zenith, azimuth])
        return np.exp(
            2j * np.pi * np.stack([np.sin(zenith) * np.cos(azimuth), np.cos(zenith)], -1) @ points.T
        )

    return np.einsum(
        "bl,blm,bln->bmn",
        gains,
        field(rays[..., 4], rays[..., 5], RX),
        field(rays[..., 2], rays[..., 3], TX),
    )


def read(path, **format):
    channels = load_channels(path, normalize=True, format=Format(**format))
    return unfold.Capacity(3, 2).channel_matrix(channels, {"rx": RX, "tx": TX}).numpy()


@pytest.mark.parametrize(
    ("name", "format", "word"),
    [
        ("blocks.txt", {"columns": ORDER, **SIGNS}, None),
        ("blank_blocks.txt", {"columns": ORDER, **SIGNS}, "a link each"),
        ("qd.txt", {}, "lack the carrier"),
        ("qd.txt", {"tool": "qd", "carrier_hz": 1e9}, None),
        ("winprop.str", {}, None),
        ("in_struct.mat", {"elevation": True, **SIGNS}, None),
        ("in_struct.mat", {"elevation": True, "arrival": "physical"}, r"exp\(\+j phase"),
        ("one_matrix.mat", {"columns": ["channel", *ORDER], **RADIANS}, None),
        ("stacked.npz", {"columns": ORDER, **RADIANS}, None),
        ("nan_row.txt", {}, None),
    ],
)
@pytest.mark.filterwarnings("ignore:The delays have")
def test_the_same_links_in_each_container(name, format, word, recwarn):
    assert read(FILES / name, **format) == pytest.approx(expected(), abs=2e-3)
    said = [str(x.message) for x in recwarn if "delays have" not in str(x.message)]
    assert len(said) == bool(word)
    if word:
        with pytest.warns(UserWarning, match=word):
            read(FILES / name, **format)


def test_signs_are_applied_and_assumptions_are_said():
    lagging = RAYS * [1, -1, 1, 1, 1, 1]
    assert read(FILES / "phase_lag.csv", phase_lag=True) == pytest.approx(expected(lagging))
    with pytest.warns(UserWarning, match="assumed that arrival angles are paper"):
        read(FILES / "physical_arrival.mat", elevation=True)
    assert read(FILES / "physical_arrival.mat", elevation=True, **SIGNS) == pytest.approx(
        expected()
    )


def test_a_sign_that_contradicts_the_tool_is_applied_with_a_warning():
    with pytest.warns(UserWarning, match="phase_lag=false is applied"):
        got = read(FILES / "winprop.str", phase_lag=False)
    assert got == pytest.approx(expected(RAYS * [1, -1, 1, 1, 1, 1]), abs=2e-3)


def mean_metric(name, **format):
    channels = load_channels(FILES / name, normalize=True, format=Format(**format, **SIGNS))
    return float(unfold.solve(unfold.Capacity(), channels, "fpa").metric.mean())


def test_units_ids_and_padding():
    assert mean_metric("phase_6p3.csv") == pytest.approx(24.33, abs=0.005)
    assert mean_metric("phase_6p3.csv", columns={"phase": "Phase (rad)"}) == pytest.approx(
        24.33, abs=0.005
    )
    assert mean_metric(
        "two_ids.csv", columns={"channel": ["TimeSteps", "channel"]}
    ) == pytest.approx(16.42, abs=0.005)
    with pytest.warns(UserWarning, match="differ in timesteps"):
        load_channels(FILES / "two_ids.csv")
    with pytest.warns(UserWarning, match="differ in column 1"):
        read(FILES / "one_matrix.mat", columns=[None, *ORDER], **RADIANS)
    with pytest.raises(InputError, match="Line 2 has '#DIV/0!'"):
        load_channels(FILES / "error_cell.csv")
    decibels = Format(units={"gains": "db"}, arrival="paper", phase_lag=False)
    padded = load_channels(FILES / "db_padded_nan.mat", normalize=True, format=decibels)
    assert (padded.gains != 0).sum(1).tolist() == [5, 4, 3]
    assert unfold.solve(unfold.Capacity(), padded, "fpa").metric.mean() == pytest.approx(
        17.80, abs=0.005
    )
    with pytest.warns(UserWarning, match="Pad with NaN"):
        load_channels(FILES / "db_padded_zero.mat", format=decibels)


@pytest.mark.parametrize(
    ("name", "format"),
    [
        ("nan_row.txt", {"axes": "channels_last"}),
        ("nan_row.txt", {"units": {"delay": "ns"}}),
        ("s21_db.mat", {"units": {"gains": "db"}, "elevation": True}),
        ("physical_arrival.mat", {"users_from": 1}),
        ("winprop.str", {"tool": "winprop", "columns": ORDER}),
    ],
)
def test_a_key_without_an_effect_is_refused(name, format):
    with pytest.raises(InputError, match="no effect"):
        load_channels(FILES / name, format=Format(**format))


def test_units_reach_channels_per_port():
    with pytest.warns(UserWarning, match="no phases"):
        channels = load_channels(
            FILES / "s21_db.mat", normalize=True, format=Format(units={"gains": "db"})
        )
    solution = unfold.solve(unfold.MaxMin(1, 1, ports=channels.ports), channels, "exhaustive")
    assert solution.ports["tx"].flatten().tolist() == [3, 4]


def test_ports():
    line = np.array([[0.5 * k, 0] for k in range(6)])
    for name in ("ports_ok.csv", "ports_index.csv", "ports_line.csv"):
        assert unfold.Precoding(2, 3, ports=FILES / name).panel.points == pytest.approx(line)
    assert np.array(load_ports(FILES / "ports_mm.csv", 28e9)) == pytest.approx(line, abs=3e-4)
    for name, word in (("mm", "carrier"), ("pandas", "pandas"), ("error_cell", "Line 3")):
        with pytest.raises(InputError, match=word):
            load_ports(FILES / f"ports_{name}.csv")


def test_struct_arrays_and_cells_are_padded(tmp_path):
    users = np.zeros((1, 3), [(name, object) for name in "pfabcd"])
    cells = np.empty((3, 1), object)
    for k, count in enumerate((5, 1, 4)):
        users[0, k], cells[k, 0] = tuple(RAYS[k, :count].T), RAYS[k, :count]
    savemat(tmp_path / "a.mat", {"sim": {"ue": users, "f": 28e9}})
    savemat(tmp_path / "b.mat", {"rays": cells})
    short = RAYS.copy()
    short[1, 1:, 0] = short[2, 4:, 0] = -np.inf
    columns = {name: f"sim.ue.{field}" for name, field in zip(ORDER, "pfabcd", strict=True)}
    assert read(tmp_path / "a.mat", columns=columns, **RADIANS) == pytest.approx(expected(short))
    assert read(tmp_path / "b.mat", columns=ORDER, **RADIANS) == pytest.approx(expected(short))
    with pytest.raises(InputError, match=r"It has sim\.ue\.p \[3, 5\]"):
        load_channels(tmp_path / "a.mat")


def test_the_layouts_of_nyusim_quadriga_and_raymobtime(tmp_path):
    """Each as its tool's source writes it."""
    power, phase, zod, aod, zoa, aoa = np.moveaxis(RAYS, 2, 0)
    one, run = np.ones_like(power), np.arange(1, 4)[:, None] + 0 * power
    table = np.stack(
        [run, 50 * one, 170 * one, power, phase, 90 - aod, 90 - zod, 90 - aoa, 90 - zoa, one, one],
        2,
    ).reshape(-1, 11)
    weak = [3, 50, 200, np.nan, 1, 10, 5, 20, 3, np.nan, np.nan]
    header = (
        "Simulation Run Number\tT-R Separation Distance (m)\tTime Delay (ns)\tAzimuth AoD (degree)"
    )
    np.savetxt(tmp_path / "n.txt", [*table, weak], delimiter="\t", header=header, comments="")
    savemat(tmp_path / "n.mat", {"DirPDPInfo": table})
    variables = {}
    for k in range(3):
        own = {
            "Coeffs": (10 ** (power[k] / 20) * np.exp(1j * phase[k])).reshape(1, 1, 5),
            "Delays": 1e-7 * one[k, :, None],
        }
        own |= {
            "par_AoD_cb": aod[k],
            "par_EoD_cb": 90 - zod[k],
            "par_AoA_cb": aoa[k],
            "par_EoA_cb": 90 - zoa[k],
        }
        variables |= {f"channel_{k + 1:05}_{name}": x for name, x in own.items()}
    savemat(tmp_path / "q.mat", variables)
    episode = np.stack([power, 1e-7 * one, zod, aod, zoa, aoa, 0 * one, np.rad2deg(phase)], 2)
    with h5py.File(tmp_path / "r.hdf5", "w") as file:
        file["allEpisodeData"] = np.pad(episode, [(0, 0), (0, 2), (0, 0)], constant_values=np.nan)[
            None
        ]
    for name in ("n.txt", "n.mat", "r.hdf5"):
        assert read(tmp_path / name) == pytest.approx(expected()), name
        with pytest.warns(UserWarning, match="too high by that power"):
            received = load_channels(tmp_path / name, normalize=False).gains
        gains = load_channels(tmp_path / name, format=Format(tx_power_dbm=20)).gains
        torch.testing.assert_close(gains, received / 10, atol=0, rtol=1e-12)
    with pytest.warns(UserWarning, match="cluster of sub-paths"):
        assert read(tmp_path / "q.mat") == pytest.approx(expected())


@pytest.mark.parametrize(
    "power", ["40.000 dBm OutputPower", "10.000 W OutputPower", "10 dBW EIRP", "37.85 dBm ERP"]
)
def test_a_real_winprop_path_has_the_free_space_gain_and_points_at_its_source(tmp_path, power):
    """The line of sight from (3.5, 7, 1.25) to (6, 9.5, 1) at 40 dBm, with ids before its phase."""
    header = f"POWER {power}\nFREQUENCY 2000.000\nPOINT_PATH_ID 1\nPHASE YES \nANGLES YES \n"
    rays = 'POINT 6 9.5 1 "0"\nPATH 11.8227 133.779 0 0 "0" 0 4.0554 0.7854 1.6414 3.9270 1.5002 0'
    rays += '\nPOINT 1 1 1 "1"\n'
    (tmp_path / "a.str").write_text(header + rays)
    channels, offset = (
        load_channels(tmp_path / "a.str", normalize=False),
        np.array([2.5, 2.5, -0.25]),
    )
    wavelengths = np.linalg.norm(offset) / 0.149896229
    free_space = np.exp(-2j * np.pi * wavelengths) / (4 * np.pi * wavelengths)
    assert complex(channels.gains[0, 0]) == pytest.approx(free_space, rel=0.01)
    assert channels.sources("rx")[0, 0].numpy() == pytest.approx(
        -offset / np.linalg.norm(offset), abs=1e-3
    )
    assert channels.empty_links().tolist() == [False, True]
    with pytest.warns(UserWarning, match="taken as 20 dBm.*not as winprop's 40"):
        channels = load_channels(tmp_path / "a.str", format=Format(tx_power_dbm=20))
    assert complex(channels.gains[0, 0]) == pytest.approx(10 * free_space, rel=0.01)


def test_deepmimos_rotation_turns_the_panels():
    """The turned angles are those that DeepMIMO 4 computes."""

    def dataset(zenith, azimuth):
        one = np.ones((1, 1))
        return {
            "power": -80 * one,
            "phase": one,
            "aoa_el": 70 * one,
            "aoa_az": 9 * one,
            "aod_el": zenith * one,
            "aod_az": azimuth * one,
        }

    turned = unfold.from_deepmimo(
        dataset(105, 20) | {"ch_params": {"bs_antenna": {"rotation": [10, 25, -60]}}}
    )
    torch.testing.assert_close(
        turned.tx_directions,
        unfold.from_deepmimo(dataset(109.0492, 73.9461)).tx_directions,
        atol=1e-5,
        rtol=0,
    )


def test_inspect_lists_the_conventions(run, capsys):
    run(
        "evaluate inspect=true out=o channels.format.tx_panel=yz",
        f"channels.file={FILES / 'winprop.str'}",
    )
    printed = " ".join(capsys.readouterr().out.split())
    assert "exp(-j phase)" in printed
    assert "tx panel boresight [1., 0., 0.]" in printed


def test_a_spreadsheets_additions_are_no_ports(tmp_path):
    (file := tmp_path / "ports.csv").write_text("port,x,\n1,0.0,\n2,0.5,\n")
    assert load_ports(file) == [[0, 0], [0.5, 0]]
    for row, word in (("Total,0.5", "Line 4"), ("3,inf", "infinite")):
        file.write_text(f"port,x\n1,0.0\n2,0.5\n{row}\n")
        with pytest.raises(InputError, match=word):
            load_ports(file)
