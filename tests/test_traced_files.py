"""Q-D, DeepMIMO v3 and NYUSIM, on a scene whose H follows from distances alone."""

import json

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import unfold
from unfold import Format, InputError, load_channels

CARRIER, LIGHT = 60e9, 299_792_458.0
WAVELENGTH = LIGHT / CARRIER
BASE = np.array([1.0, -2.0, 30.0])
USERS = np.array([[40.0, 31.0, 1.5], [-25.0, 52.0, 2.0], [18.0, -47.0, 1.0]])
MIRROR = np.array([1, 1, -1])  # the ground reflects with a factor of -1
RX, TX = np.array([[0.1, 0.3], [0.9, -0.2], [-0.4, 0.8]]), np.array([[0.2, 0.1], [-0.7, 0.5]])

pytestmark = pytest.mark.filterwarnings("error", "ignore:The delays have")


def true_matrix(tx, rx, paths=2):
    """Spherical waves between antennas on panels in the x-z plane."""
    senders, receivers = (at + WAVELENGTH * np.insert(x, 1, 0, 1) for at, x in ((tx, TX), (rx, RX)))
    H = np.zeros((len(RX), len(TX)), complex)
    for sign, sources in [(1, senders), (-1, senders * MIRROR)][:paths]:
        cycles = np.linalg.norm(receivers[:, None] - sources, axis=2) / WAVELENGTH
        H += sign * np.exp(-2j * np.pi * cycles) / (4 * np.pi * cycles)
    return H


def traced(tx, rx, paths=2):
    """The direct path and the ground's, with angles in degrees that point away from each end."""
    leaving = np.array([rx - tx, rx * MIRROR - tx])[:paths]
    arriving = np.array([tx - rx, tx * MIRROR - rx])[:paths]
    lengths = np.linalg.norm(leaving, axis=1)
    rays = {"delay": lengths / LIGHT, "gain": 20 * np.log10(WAVELENGTH / (4 * np.pi * lengths))}
    rays |= {"bounces": np.pi * np.arange(paths), "lag": 2 * np.pi * lengths / WAVELENGTH}
    for end, (x, y, z) in (("aod", leaving.T), ("aoa", arriving.T)):
        rays[f"{end}El"] = np.degrees(np.arccos(z / lengths))
        rays[f"{end}Az"] = np.degrees(np.arctan2(y, x)) % 360
    return rays


def assert_matrices(channels, truths):
    got = unfold.Capacity(3, 2).channel_matrix(channels, {"rx": RX, "tx": TX}).numpy()
    assert got == pytest.approx(np.array(truths), abs=2e-3 * np.abs(truths).max())


def qd_line(tx, rx, steps, enable_phase=False, array=0):
    """As writeQdJsonOutput.m. The release that has enablePhaseOutput also renamed the keys."""
    for rays in steps:
        rays["phase"] = (rays["bounces"] + enable_phase * rays["lag"]) % (2 * np.pi)
    new = [
        "tx",
        "rx",
        "paaTx",
        "paaRx",
        "delay",
        "gain",
        "phase",
        "aodEl",
        "aodAz",
        "aoaEl",
        "aoaAz",
    ]
    old = [
        "TX",
        "RX",
        "PAA_TX",
        "PAA_RX",
        "Delay",
        "Gain",
        "Phase",
        "AODEL",
        "AODAZ",
        "AOAEL",
        "AOAAZ",
    ]
    values = [tx, rx, 0, array, *([rays[key].tolist() for rays in steps] for key in new[4:])]
    return json.dumps(dict(zip(new if enable_phase else old, values, strict=True))) + "\n"


@pytest.mark.parametrize("enable_phase", [False, True])
def test_qd_json_with_time_steps_of_two_one_and_no_paths(tmp_path, enable_phase):
    moves = list(zip(USERS, (2, 1, 0), strict=True))
    there, back = [traced(BASE, x, n) for x, n in moves], [traced(x, BASE, n) for x, n in moves]
    file = tmp_path / "qdOutput.json"
    file.write_text(qd_line(0, 1, there, enable_phase) + qd_line(1, 0, back, enable_phase))
    down, up = (
        [true_matrix(BASE, x, n) for x, n in moves],
        [true_matrix(x, BASE, n) for x, n in moves],
    )
    with pytest.warns(UserWarning, match="both directions"):
        assert_matrices(
            load_channels(file, normalize=False, format=Format(carrier_hz=CARRIER)), down + up
        )
    file.write_text(json.dumps([json.loads(x) for x in file.read_text().splitlines()], indent=2))
    chosen = load_channels(
        file, normalize=False, format=Format(carrier_hz=CARRIER, nodes={"tx": 1})
    )
    assert_matrices(chosen, up)
    assert chosen.labels["channel"][2] == "tx1.0/rx0.0/step2"
    with pytest.warns(UserWarning, match="enablePhaseOutput"):
        load_channels(file, format=Format(nodes={"tx": 1}))


def test_keys_against_qds_correction_are_applied_with_a_warning(tmp_path):
    rays = traced(BASE, USERS[0])
    (file := tmp_path / "a.json").write_text(qd_line(0, 1, [rays], enable_phase=True))

    def phasors(**keys):
        gains = load_channels(file, format=Format(carrier_hz=CARRIER, **keys)).gains
        return gains.sgn()[0].numpy()

    right = np.exp(1j * (rays["bounces"] - rays["lag"]))
    assert phasors(phase_lag=True) == pytest.approx(right)
    with pytest.warns(UserWarning, match="phase_lag=false is applied.*needs true"):
        assert phasors(phase_lag=False) == pytest.approx(right.conj())
    with pytest.warns(UserWarning, match="have the carrier's already"):
        assert phasors(phases="file+delay") == pytest.approx([1, -1])
    file.write_text(qd_line(0, 1, [rays]))
    for keys in ({"phases": "file"}, {"phases": "file+delay"}, {"phase_lag": False}):
        assert phasors(**keys) == pytest.approx(right)
    with pytest.warns(UserWarning, match="arrival=paper is applied.*needs physical"):
        phasors(arrival="paper")


def test_nyusim_has_elevations_also_where_a_saved_config_says_false(tmp_path):
    row = [1, 50, 170, -80, 1, 0, 30, 0, 30, 110, 5]
    savemat(file := tmp_path / "a.mat", {"DirPDPInfo": np.array([row], float)})
    channels = load_channels(file, format=Format(elevation=False))
    assert channels.sources("tx")[0, 0, 2] == pytest.approx(0.5)
    savemat(file, {"DirPDPInfo": np.array([[*row[:6], 120, *row[7:]]], float)})
    with pytest.raises(InputError, match="nyusim writes elevations"):
        load_channels(file, format=Format(elevation=False))


def test_qds_users_share_a_transmitter_and_a_time_step(tmp_path, run, capsys):
    steps = [traced(BASE, x) for x in USERS[:2]]
    lines = [qd_line(0, rx, steps, array=k) for rx in (10, 2, 1) for k in (0, 1)]
    (file := tmp_path / "qdOutput.json").write_text("".join(lines))
    nodes = {"rx": [2, 10], "rx_array": 1}
    channels = load_channels(file, format=Format(carrier_hz=CARRIER, users=2, nodes=nodes))
    assert channels.labels["user"].tolist() == [
        [f"tx0.0/step{step}/rx{rx}.1" for rx in (2, 10)] for step in (0, 1)
    ]
    run(
        "evaluate inspect=true out=o channels.file=qdOutput.json channels.format.carrier_hz=60e9",
        "channels.format.nodes={rx:[2,10]}",
    )
    assert "file+delay" in capsys.readouterr().out
    for keys, word in (
        ({"users": 4}, "sends to 6 receivers"),
        ({"users": 2}, "Node 10 receives with 2 arrays"),
        ({"users": 3, "nodes": {"tx": 0}}, "Node 10 receives with 2 arrays"),
        ({"nodes": {"rx": 3}}, r"from \[1, 2, 10\]"),
        ({"nodes": {"node": 3}}, "Unknown key of nodes"),
        ({"tx_power_dbm": 10}, "no effect"),
    ):
        with pytest.raises(InputError, match=word):
            load_channels(file, format=Format(carrier_hz=CARRIER, **keys))


def test_qds_arrays_are_users_if_listed_and_all_users_need_all_steps(tmp_path):
    steps = [traced(BASE, x) for x in USERS[:2]]
    (file := tmp_path / "a.json").write_text(qd_line(0, 1, steps) + qd_line(0, 1, steps, array=1))
    format = Format(carrier_hz=CARRIER, users=2, nodes={"rx_array": [0, 1]})
    users = load_channels(file, format=format).labels["user"]
    assert users[1].tolist() == ["tx0.0/step1/rx1.0", "tx0.0/step1/rx1.1"]
    file.write_text(qd_line(0, 1, steps[:1]) + qd_line(0, 2, steps + steps[:1]))
    with pytest.raises(InputError, match="number of time steps"):
        load_channels(file, format=Format(carrier_hz=CARRIER, users=2))


@pytest.mark.parametrize("nodes", [{"rx_array": 0}, {"tx": [0, 1]}])
def test_nodes_that_leave_both_directions_are_warned_of(tmp_path, nodes):
    steps = [traced(BASE, USERS[0])]
    (file := tmp_path / "a.json").write_text(qd_line(0, 1, steps) + qd_line(1, 0, steps))
    with pytest.warns(UserWarning, match="both directions"):
        assert len(load_channels(file, format=Format(carrier_hz=CARRIER, nodes=nodes))) == 2


@pytest.mark.parametrize(
    ("damage", "word"),
    [
        (lambda line: line + line[:-30], "Line 2 is not JSON"),
        (lambda line: line + "\n" + line, "Line 3 repeats"),
        (lambda line: line.replace('"Gain": [[', '"Gain": [[-90, '), "a number for each"),
        (lambda line: line.replace('"Phase": [[0.0', '"Phase": [[NaN'), "a number for each"),
        (lambda line: line.replace('"AOAAZ"', '"Position"'), "lacks aoaaz"),
        (lambda line: line.replace('"TX"', '"target": 0, "TX"'), "sensing targets"),
    ],
)
def test_other_json_is_refused(tmp_path, damage, word):
    (file := tmp_path / "a.json").write_text(damage(qd_line(0, 1, [traced(BASE, USERS[0])])))
    with pytest.raises(InputError, match=word):
        load_channels(file, format=Format(carrier_hz=CARRIER))


def deepmimo_matrix(user, paths, rows=8):
    """In the order of raytracing_v3.py, at a transmit power of 20 dBm."""
    rays = traced(BASE, user, paths)
    phase = np.degrees(np.angle(np.exp(1j * (rays["bounces"] - rays["lag"]))))
    angles = [rays[key] for key in ("aoaAz", "aoaEl", "aodAz", "aodEl")]
    return np.vstack(
        [phase, rays["delay"], rays["gain"] + 20, *angles, np.zeros((rows - 7, paths))]
    )


def save_deepmimo(file, matrices, name="channels"):
    cells = np.empty((1, len(matrices)), object)
    cells[0] = [{"p": x.astype(np.single)} for x in matrices]
    savemat(file, {name: cells, "rx_locs": np.ones((len(matrices), 5)), "tx_loc": BASE})


@pytest.mark.parametrize("rows", [8, 10])
@pytest.mark.parametrize("counts", [(2, 0, 1), (0, 2, 2), (1, 1, 1), (0, 1), (2,), (1,)])
def test_deepmimo_cells_of_any_lengths(tmp_path, counts, rows):
    links, file = list(zip(USERS, counts, strict=False)), tmp_path / "BS1_UE_0-3.mat"
    save_deepmimo(
        file,
        [deepmimo_matrix(x, n, rows) if n or rows == 8 else np.empty((0, 0)) for x, n in links],
    )
    savemat(tmp_path / "params.mat", {"transmit_power": 20, "carrier_freq": CARRIER})
    assert_matrices(load_channels(file, normalize=False), [true_matrix(BASE, *x) for x in links])


def test_deepmimo_with_as_many_paths_as_quantities_and_no_parameters(tmp_path):
    file, truths = tmp_path / "BS1_BS.mat", [4 * true_matrix(BASE, x) for x in USERS]
    save_deepmimo(file, [np.tile(deepmimo_matrix(x, 2), 4) for x in USERS], "channels_VV")
    rows = [
        "phase",
        "delay",
        "power",
        "aoa_azimuth",
        "aoa_zenith",
        "aod_azimuth",
        "aod_zenith",
        None,
    ]
    with pytest.warns(UserWarning, match="only VV"):
        assert_matrices(load_channels(file, format=Format(columns=rows, tx_power_dbm=20)), truths)
    save_deepmimo(file, [deepmimo_matrix(x, 2) for x in USERS])
    with pytest.warns(UserWarning, match="does not state the transmit power"):
        load_channels(file, normalize=False)
    save_deepmimo(file, [deepmimo_matrix(x, 0) for x in USERS])
    with pytest.raises(InputError, match="No receiver has a path"):
        load_channels(file)


def test_deepmimo_saved_as_version_7_3(tmp_path):
    links = list(zip(USERS, (2, 0, 1), strict=True))
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file["rx_locs"] = np.ones((5, 3))
        cells = file.create_dataset("channels", (3, 1), h5py.ref_dtype)
        cells.attrs["MATLAB_class"] = np.bytes_("cell")
        for k, (user, paths) in enumerate(links):
            struct = file.create_group(f"#refs#/{k}")
            struct["p"] = deepmimo_matrix(user, paths).T if paths else [8, 0]
            struct["p"].attrs["MATLAB_empty"] = int(not paths)
            cells[k, 0] = struct.ref
    channels = load_channels(tmp_path / "a.mat", format=Format(tx_power_dbm=20))
    assert_matrices(channels, [true_matrix(BASE, *x) for x in links])


def test_nyusims_azimuth_counts_from_y_and_its_runs_may_repeat(tmp_path):
    """MainCode_sc_v3.m gets the global angles as 90 degrees minus its own, all four."""
    rows = [
        [run, 50, 170, -80, 1 + run, aod, 0, aoa, 30, 110, 5]
        for run, aod, aoa in ((1, 0, 180), (2, 90, 270), (1, 30, 90))
    ]
    savemat(tmp_path / "a.mat", {"DirPDPInfo": np.array(rows, float)})
    np.savetxt(tmp_path / "a.txt", rows, delimiter="\t")
    cosine = 3**0.5 / 2
    for name in ("a.mat", "a.txt"):
        with pytest.warns(UserWarning, match="2 run numbers repeat.*3 blocks"):
            channels = load_channels(tmp_path / name, format=Format(tool="nyusim"))
        leaving, arriving = (channels.sources(side)[:, 0].numpy() for side in ("tx", "rx"))
        assert leaving == pytest.approx(np.array([[0, 1, 0], [1, 0, 0], [0.5, cosine, 0]]))
        assert arriving[0] == pytest.approx([0, -cosine, 0.5])


def test_nyusims_header_may_follow_a_title_and_a_damaged_distance_is_refused(tmp_path):
    header = "Street canyon\n\nSIMULATION RUN NUMBER\tT-R SEPARATION\tAZIMUTH AOD\n"
    rows = [f"1\t50.5\t170\t-80\t{k}\t90\t30\t0\t30\t110\t5\n" for k in (1, 2)]
    (file := tmp_path / "a.txt").write_text(header + "".join(rows))
    assert load_channels(file).gains.angle()[0].tolist() == pytest.approx([1, 2])
    file.write_text(header + rows[0] + rows[1].replace("50.5", "n/a"))
    with pytest.raises(InputError, match="Line 5 has '1/n/a'"):
        load_channels(file)
