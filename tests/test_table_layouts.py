"""A row for each link, ids that repeat, units in a header, and a positioner's table."""

from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import unfold
from unfold import Format, InputError, load_channels, load_ports

NAMES = ["power", "phase", "aod_zenith", "aod_azimuth", "aoa_zenith", "aoa_azimuth"]
HEADER = ["power_db", *(f"{name}_deg" for name in NAMES[1:])]
SIGNS = {"arrival": "physical", "phase_lag": False}
LOW, HIGH = [-100, -180, 60, -180, 60, -180], [-80, 180, 120, 180, 120, 180]
RAYS = np.random.default_rng(0).uniform(LOW, HIGH, (12, 11, 6)).round(3)  # [links, paths, NAMES]
PATTERNS = {name: f"{name}_*" for name in NAMES}
HALF_WAVE_MM = 299_792_458 / 28e9 * 500

pytestmark = pytest.mark.filterwarnings("error")


def write(file, rows, delimiter=",", end=""):
    file.write_text("".join(delimiter.join(map(str, row)) + end + "\n" for row in rows))
    return file


def read(file, **keys):
    return load_channels(file, normalize=False, format=Format(**keys, **SIGNS))


def assert_paths(channels, counts, rays=RAYS):
    assert len(channels) == len(counts)
    for link, count in enumerate(counts):
        power, phase, zenith, azimuth = rays[link, :count, :4].T
        gains, directions = channels.gains[link].numpy(), channels.tx_directions[link].numpy()
        assert gains[:count] == pytest.approx(10 ** (power / 20) * np.exp(1j * np.radians(phase)))
        assert not gains[count:].any()
        across = np.sin(np.radians(zenith)) * np.cos(np.radians(azimuth))
        assert directions[:count, 0] == pytest.approx(across)


def wide_rows(counts, pad="", paths=11):
    return [
        [k, *RAYS[k, :count].ravel(), *[pad] * (6 * (paths - count) * (pad is not None))]
        for k, count in enumerate(counts)
    ]


def wide_header(paths=11):
    return ["channel", *(f"{name}_{k + 1}" for k in range(paths) for name in NAMES)]


@given(
    counts=st.lists(st.integers(0, 11), min_size=1, max_size=4).filter(any),
    pad=st.sampled_from(["", "NaN", None]),
    delimiter=st.sampled_from(",;\t"),
    has_header=st.booleans(),
)
def test_a_row_for_each_link(tmp_path_factory, counts, pad, delimiter, has_header):
    rows = [wide_header()] * has_header + wide_rows(counts, pad)
    file = write(tmp_path_factory.mktemp("wide") / "a.csv", rows, delimiter)
    numbers = {name: list(range(k + 2, 68, 6)) for k, name in enumerate(NAMES)} | {"channel": 1}
    with nullcontext() if all(counts) else pytest.warns(UserWarning, match="rows have no path"):
        assert_paths(read(file, columns=PATTERNS if has_header else numbers), counts)


def test_a_wide_table_pairs_columns_by_number_and_keeps_units_and_users(tmp_path, run, capsys):
    rays = RAYS[:4, :2] * [1, np.pi / 180, 1, 1, 1, 1]
    header = [
        "channel",
        "user",
        *(f"{x} {k}" + " (rad)" * (x == "phase") for k in (2, 10) for x in NAMES),
    ]
    rows = np.array([header, *([k // 2, k % 2, *x.ravel()] for k, x in enumerate(rays))], object)
    file = write(tmp_path / "a.csv", rows[:, [0, 1, 2, 9, *range(4, 9), 3, *range(10, 14)]])
    channels = read(file, columns=PATTERNS | {"phase": "phase * (rad)"})
    assert channels.path_user.tolist() == [[0, 0, 1, 1]] * 2
    assert_paths(channels, [4, 4], RAYS[:4, :2].reshape(2, 4, 6))
    savemat(tmp_path / "a.mat", {"links": np.array(wide_rows([2, 0, 1], np.nan, 2))})
    numbers = {name: [k + 2, k + 8] for k, name in enumerate(NAMES)}
    with pytest.warns(UserWarning, match="1 of 3 rows have no path, the first being row 2"):
        assert_paths(read(tmp_path / "a.mat", columns=numbers), [2, 0, 1])
    write(file, [wide_header(), *wide_rows([3, 11])])
    run(
        "evaluate inspect=true out=o channels.file=a.csv channels.format.arrival=physical",
        "channels.format.phase_lag=false",
        f"channels.format.columns={{{','.join(f'{k}:{x}' for k, x in PATTERNS.items())}}}",
    )
    assert "scaled to 1" in capsys.readouterr().out


def test_zeros_that_pad_a_row_are_no_path(tmp_path):
    rows = wide_rows([2, 1], 0, 2)
    numbers = {name: [k + 2, k + 8] for k, name in enumerate(NAMES)}
    savemat(tmp_path / "a.mat", {"links": np.array(rows)})
    for file in (write(tmp_path / "a.csv", rows), tmp_path / "a.mat"):
        with pytest.warns(UserWarning, match="2 has only zeros for path 2"):
            assert_paths(read(file, columns=numbers), [2, 1])
    file = write(tmp_path / "a.csv", [[0, 0, 0, 90, 0, 90, 0, -6, 0, 80, 0, 80, 0]])
    assert read(file, columns=numbers).gains[0].tolist() == pytest.approx([1, 10**-0.3])
    write(file, [[0, 4, 0, 90, 0, 90, 0, *[0] * 6]])
    assert read(file, columns=numbers, units={"power": "linear"}).gains.tolist() == [[2]]


def test_zeros_among_strong_paths_are_warned_of_in_other_layouts(tmp_path):
    rays = np.array([[-3, 10, 80, 20, 95, 30], [0] * 6], float)
    with pytest.warns(UserWarning, match="angles are all 0.*Pad with NaN"):
        read(write(tmp_path / "a.csv", rays), columns=NAMES)
    names = ("gains", "phase", "theta_tx", "phi_tx", "theta_rx", "phi_rx")
    np.savez(tmp_path / "a.npz", **dict(zip(names, rays.T[:, None], strict=True)))
    with pytest.warns(UserWarning, match="angles are all 0.*Pad with NaN"):
        read(tmp_path / "a.npz", units={"gains": "db"}, angle_unit="deg")


@pytest.mark.parametrize(
    ("row", "column", "cell", "word"),
    [
        (2, 7, "", "Line 3 has no power of path 2"),
        (2, 8, "", "Line 3 has nan for phase"),
        (1, 7, "#N/A", "Line 2 has '#N/A' for power_2"),
        (2, 0, "0.0", "Line 3 repeats"),
        (0, 8, "other", "lacks phase_2"),
    ],
)
def test_a_damaged_wide_table_is_refused(tmp_path, row, column, cell, word):
    rows = [wide_header(2), *wide_rows([2, 2], paths=2)]
    rows[row][column] = cell
    with pytest.raises(InputError, match=word):
        read(write(tmp_path / "a.csv", rows), columns=PATTERNS)


@pytest.mark.parametrize("name", ["T-R Separation (m)", "Path Loss", "d"])
@pytest.mark.parametrize("order", ["as joined", "by id", "shuffled"])
def test_a_repeated_id_is_warned_of_if_another_column_tells_links_apart(tmp_path, name, order):
    rows = [[k % 3, 50.5 + 7 * k, *path] for k in range(12) for path in RAYS[k]]
    rows = sorted(rows, key=lambda row: row[0]) if order == "by id" else rows
    rows = np.random.default_rng(0).permutation(rows) if order == "shuffled" else rows
    file = write(tmp_path / "a.csv", [["channel", name, *HEADER], *rows])
    savemat(tmp_path / "a.mat", {"rows": np.array(rows)})
    for each, columns in ((file, None), (tmp_path / "a.mat", ["channel", None, *NAMES])):
        with pytest.warns(UserWarning, match="makes 3 links of 12"):
            read(each, columns=columns)
    assert len(read(file, columns={"channel": [1, 2]})) == 12
    assert len(read(file, columns={"user": None})) == 3


def test_a_named_user_column_does_not_hide_a_repeated_id(tmp_path):
    rows = [[k // 2 % 3, k % 2, 50.5 + k, *path] for k in range(12) for path in RAYS[k]]
    with pytest.warns(UserWarning, match="makes 6 links of 12"):
        read(
            write(tmp_path / "a.csv", [["channel", "who", "d", *HEADER], *rows]),
            columns={"user": "who"},
        )


@pytest.mark.parametrize("by_path", [False, True])
def test_columns_that_describe_paths_or_whole_links_are_not_warned_of(tmp_path, by_path):
    places = sorted(np.ndindex(12, 11), key=lambda x: x[::-1] if by_path else x)
    rows = [[k, 50.5 + k, p % 3, 12 * k + p // 4, 0.37 * k * p, *RAYS[k, p]] for k, p in places]
    header = ["channel", "separation", "walls", "cluster", "doppler", *HEADER]
    assert len(read(write(tmp_path / "a.csv", [header, *rows]))) == 12


@pytest.mark.parametrize(
    ("after_header", "after_rows"), [("", ","), (",", ""), (",,", ","), ("\n", "")]
)
def test_delimiters_at_the_end_keep_the_headers_units(tmp_path, after_header, after_rows):
    file = tmp_path / "a.csv"
    rows = [
        [0, *path, 0.1 * (k + 1)] for k, path in enumerate(RAYS[0] * [-1, np.pi / 180, 1, 1, 1, 1])
    ]
    header = "id,Loss (dB),Phase (rad),a,b,c,d,Time (us)" + after_header + "\n"
    file.write_text(header + write(file, rows, end=after_rows).read_text())
    channels = read(file, columns=["channel", *NAMES, "delay"])
    assert_paths(channels, [11])
    assert channels.extras["delays"][0, 0] == pytest.approx(1e-7)
    file.write_text(f"u (mm),v (mm){after_header}\n0,0{after_rows}\n{HALF_WAVE_MM},0{after_rows}\n")
    for columns in (None, ["x", "z"]):
        assert load_ports(file, 28e9, columns=columns)[1] == pytest.approx([0.5, 0])


@pytest.mark.parametrize(
    ("name", "value"),
    [("power_dbm", -50), ("Power (dBW)", -80), ("power_mw", 1e-5), ("power_w", 1e-8)],
)
def test_the_transmit_power_is_subtracted_in_the_headers_unit(tmp_path, name, value):
    file = write(tmp_path / "a.csv", [["channel", name, *HEADER[1:]], [0, value, *RAYS[0, 0, 1:]]])
    for columns in (None, ["channel", *NAMES]):
        gains = load_channels(file, format=Format(columns, tx_power_dbm=30, **SIGNS)).gains
        assert gains.abs().item() == pytest.approx(1e-4)
    with pytest.warns(UserWarning, match="lists received powers"):
        load_channels(file, normalize=False)
    assert load_channels(file).gains.abs().item() == pytest.approx(1)


def test_the_new_keys_are_refused_where_they_cannot_apply(tmp_path):
    file = write(
        tmp_path / "a.csv", [["channel", "pathloss_db", *HEADER[1:]], [0, 80, *RAYS[0, 0, 1:]]]
    )
    unfold.save_channels(tmp_path / "a.npz", unfold.sample_channels(2))
    for each, normalize, keys, word in (
        (file, None, {"tx_power_dbm": 0}, "path loss"),
        (file, True, {"tx_power_dbm": 0}, "no effect"),
        (file, None, {"nodes": {"tx": 0}}, "no effect"),
        (tmp_path / "a.npz", None, {"tx_power_dbm": 0}, "no effect"),
    ):
        with pytest.raises(InputError, match=word):
            load_channels(each, normalize=normalize, format=Format(**keys))


@pytest.mark.parametrize(
    "header",
    [
        "u,v,d\nmm,mm,-",
        "u (mm),v (mm),d\n-,-,-",
        "u,v,d\r[mm],[mm],",
        "u\uff08mm\uff09,v\uff08mm\uff09,d",
    ],
)
def test_units_in_a_row_of_their_own_or_in_wide_brackets(tmp_path, header):
    (file := tmp_path / "a.csv").write_text(f"{header}\n0,0,60\n0,{HALF_WAVE_MM},60\n", "utf-8")
    assert load_ports(file, 28e9, columns=["x", "z"])[1] == pytest.approx([0, 0.5])


def test_a_positioners_table(tmp_path, run):
    grid = np.array([[0.5 * i, 0.5 * k] for i in range(4) for k in range(3)])
    rows = [[60, *(2 * HALF_WAVE_MM * point[::-1]), 0, 0, 0] for point in grid]
    file = write(tmp_path / "sweep.csv", rows)
    savemat(tmp_path / "sweep.mat", {"ports": np.array(rows)})
    for each in (file, tmp_path / "sweep.mat"):
        assert np.array(load_ports(each, 28e9, "mm", [None, "z", "x"])) == pytest.approx(grid)
    with pytest.warns(UserWarning, match="12 ports of sweep.csv lie at only 3 places"):
        load_ports(file, 28e9, "mm", ["x", "z"])
    run(
        "evaluate problem=precoding solvers=[greedy] channels.count=1 figures=false out=o",
        "problem.num_rx=2",
        "problem.num_tx=2",
        "problem.min_distance=0.4",
        "channels.format.carrier_hz=28e9",
        "problem.ports={file:sweep.csv,unit:mm,columns:[null,z,x]}",
    )
    found = np.load(next((tmp_path / "o").rglob("greedy.npz")))
    assert found["tx_positions"][0] == pytest.approx(grid[found["tx_ports"][0]])
    for keys, word in (
        ({}, "has 6 values.*columns:"),
        ({"columns": ["y", "z", "x"], "unit": "mm"}, "needs the carrier"),
        ({"columns": ["x", "y", "z"]}, "y varies"),
        ({"columns": ["x", "x"]}, "twice"),
        ({"columns": "xz"}, "must list"),
        ({"unit": "inch"}, "Unknown unit"),
    ):
        with pytest.raises(InputError, match=word):
            load_ports(file, **keys)


def test_ports_on_a_line_and_a_unit_that_contradicts_the_header(tmp_path):
    file = tmp_path / "a.csv"
    for text in ("0,60,0\n0.5,60,0\n", "0;60\n0,5;60\n", "0 60\n0.5 60\n", "0\n0.5\n"):
        file.write_text(text)
        assert load_ports(file, columns=["x"]) == [[0, 0], [0.5, 0]]
    for text, word in (("0\n0,5\n", "decimal mark"), ("0,1,2\n0.0,1.0,6\n0.5,1.0,6\n", "pandas")):
        file.write_text(text)
        with pytest.raises(InputError, match=word):
            load_ports(file, columns=["x"])
    file.write_text(f"x_cm\n0\n{HALF_WAVE_MM}\n")
    with pytest.warns(UserWarning, match="read as mm"):
        ports = {"tx": {"file": file, "unit": "mm", "carrier_hz": 28e9}}
        problem = unfold.Precoding(1, 1, ports=ports)
    assert problem.panel.points[1] == pytest.approx([0.5, 0])


@pytest.mark.parametrize("header", ["x_mm,z", "x,z (mm)", "x_mm,y", "u (mm),v"])
def test_a_unit_that_one_axis_names_holds_for_both(tmp_path, header):
    file = write(tmp_path / "a.csv", [[header], [0, 0], [HALF_WAVE_MM, 2 * HALF_WAVE_MM]])
    with pytest.warns(UserWarning, match="names no known unit, and is read as mm"):
        assert load_ports(file, 28e9)[1] == pytest.approx([0.5, 1])


@pytest.mark.parametrize("columns", [None, ["x", "z"]])
@pytest.mark.parametrize(
    "header",
    [
        "x_um,z_um",
        "x (in),z (in)",
        "x_mm,z_um",
        "x,z/\xb5m",
        "xmm,zmm",
        "u [ft],v [ft]",
        "x_metres,z",
    ],
)
def test_ports_in_an_unknown_unit_are_refused(tmp_path, header, columns):
    (file := tmp_path / "a.csv").write_text(f"{header}\n0,0\n5.5,7.5\n", "utf-8")
    with pytest.raises(InputError, match=r"unit of .* is unknown"):
        load_ports(file, 28e9, columns=columns)


@pytest.mark.parametrize(
    ("header", "port", "word"),
    [
        ("x_coord,z_coord", [0.5, 1.5], None),
        ("z (wl),x (wl)", [1.5, 0.5], "read as wavelengths"),
        ("x_steps,z_steps", [0.5, 1.5], "read as wavelengths"),
        ("x,z_coord", [0.5, 0], "z_coord is not read"),
    ],
)
def test_other_names_of_the_axes(tmp_path, header, port, word):
    file = write(tmp_path / "a.csv", [[header], [0, 0], [0.5, 1.5]])
    with pytest.warns(UserWarning, match=word) if word else nullcontext():
        assert load_ports(file)[1] == port


def test_the_distances_of_both_ends_need_one_known_unit(tmp_path):
    def distances(rx, tx):
        rows = [["channel", *HEADER, rx, tx], [0, *RAYS[0, 0], HALF_WAVE_MM, HALF_WAVE_MM]]
        columns = {"distance_rx": rx, "distance_tx": tx}
        return read(write(tmp_path / "a.csv", rows), columns=columns, carrier_hz=28e9).extras

    with pytest.warns(UserWarning, match="both are read in it"):
        assert distances("a_mm", "b")["distance_tx"].item() == pytest.approx(0.5)
    for names, word in ((("a_m", "b_mm"), "different units"), (("a (km)", "b"), "is unknown")):
        with pytest.raises(InputError, match=word):
            distances(*names)


@pytest.mark.parametrize("load", [load_channels, load_ports])
def test_an_empty_file_is_called_so(tmp_path, load):
    with pytest.raises(InputError, match="file is empty"):
        load(write(tmp_path / "a.csv", [[]]))
