import numpy as np
import pytest
import torch

import unfold
from unfold import Capacity, InputError, Latency, Precoding, load_channels

HEADER = "channel,power_db,phase_deg,aod_zenith_deg,aod_azimuth_deg,aoa_zenith_deg,aoa_azimuth_deg"
ROWS = ["7,-80.5,30,100.25,20,70,200", "2,-90,-45.5,60,-130,120,10", "7,-83,170,45,80,95.5,300"]
TABLE = "\n".join([HEADER, *ROWS]) + "\n"


def loaded(tmp_path, data, **options):
    path = tmp_path / "paths.csv"
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    return load_channels(path, **options)


def path_term(row, rx, tx):
    """What one row adds to H, for positions [n, 2]."""
    power_db, *angles = (float(cell) for cell in row.split(",")[1:7])
    phase, *angles = np.deg2rad(angles)
    aod, aoa = ([np.sin(z) * np.cos(a), np.cos(z)] for z, a in (angles[:2], angles[2:]))
    responses = np.exp(2j * np.pi * rx @ aoa), np.exp(2j * np.pi * tx @ aod)
    return 10 ** (power_db / 20) * np.exp(1j * phase) * np.outer(*responses)


def matrix(problem, channels, **positions):
    return problem.channel_matrix(channels, positions).numpy()


def test_path_table_follows_its_formula(tmp_path, rng):
    rx, tx = rng.normal(size=(3, 2)), rng.normal(size=(2, 2))
    expected = np.array([path_term(ROWS[1], rx, tx), sum(path_term(r, rx, tx) for r in ROWS[::2])])
    absolute = matrix(Capacity(3, 2), loaded(tmp_path, TABLE, normalize=False), rx=rx, tx=tx)
    assert absolute == pytest.approx(expected, rel=1e-9, abs=0)
    norms = np.sqrt([1e-9, 10**-8.05 + 10**-8.3])[:, None, None]
    assert matrix(Capacity(3, 2), loaded(tmp_path, TABLE), rx=rx, tx=tx) == pytest.approx(
        expected / norms
    )


def test_users_of_a_path_table_have_their_own_paths_origin_and_power(tmp_path, rng):
    rows = [f"0{row[1:]},{user}" for row, user in zip(ROWS, (9, 4, 9), strict=True)]
    channels = loaded(tmp_path, "\n".join([HEADER + ",user", *rows]))
    points, origin = rng.normal(size=(3, 2)), np.zeros((1, 2))
    links = [([rows[1]], 1e-9), (rows[::2], 10**-8.05 + 10**-8.3)]
    down, up = (
        [
            sum(path_term(row, *ends) for row in link).ravel() / np.sqrt(power)
            for link, power in links
        ]
        for ends in ((origin, points), (points, origin))
    )
    assert matrix(Precoding(2, 3), channels, tx=points)[0] == pytest.approx(np.array(down))
    assert matrix(Latency(3, 2), channels, rx=points)[0] == pytest.approx(np.array(up).T)


@pytest.mark.parametrize(
    "variant",
    [
        TABLE.encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        TABLE.encode("utf-16-le"),
        TABLE.replace("\n", "\r\n"),
        TABLE.replace("\n", "\r"),
        TABLE.replace(",", "\t"),
        TABLE.replace(",", ";").replace(".", ","),
        TABLE.replace(",", " , ").upper(),
        TABLE.replace("-", "\N{MINUS SIGN}"),
        TABLE.replace("\n", ",\n\n,,,\n"),
        "# " + TABLE,
        "Messung für Halle 3\n\n".encode("cp1252") + TABLE.encode(),
        "\n".join([HEADER, ROWS[0], "% note", HEADER, *ROWS[1:]]),
    ],
)
def test_tables_as_other_programs_save_them(tmp_path, variant):
    expected, channels = loaded(tmp_path, TABLE), loaded(tmp_path, variant)
    for name in ("gains", "rx_directions", "tx_directions"):
        assert torch.equal(getattr(channels, name), getattr(expected, name))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "file is empty"),
        (HEADER, "no rows"),
        (TABLE.replace("phase_deg", "phase"), "lacks phase_deg"),
        (TABLE.replace("-90", "n/a"), "Line 3 has 'n/a' for power_db"),
        (TABLE.replace("-90", ""), "Line 3 has '' for power_db"),
        (TABLE.replace("-45.5", "inf"), "Line 3 has inf for phase_deg"),
        (TABLE.replace("-45.5", "-45,5"), "Line 3 has 8 values"),
        (TABLE.replace(",60,", ",-30,"), "90 - elevation"),
        (TABLE.replace("\n2,", "\n,"), "Line 3 has no channel"),
        (TABLE.replace("\n2,", "\n#2,"), "commented out"),
        (TABLE.replace("\n7,", "\nue,").replace("\n2,", "\nUE,"), "only in case"),
        (f"{HEADER}\n0,-80,1.2,1.6,0.3,1.5,-2.9", "like radians"),
        (TABLE.encode("utf-16")[:-1], "cut off"),
        (TABLE.replace(",", ";").replace("-80.5", "-80,5"), "decimal mark"),
        (f"{HEADER},user\n{ROWS[0]},0\n{ROWS[1]},0\n{ROWS[2]},1", "Channel '7' has 2 users"),
    ],
)
def test_bad_tables_name_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, text)


@pytest.mark.parametrize(
    ("late", "early"),
    [("UE10", "UE2"), ("1e1", "2.0"), ("run 2, rx 1", "run 1, rx 3"), ("#10", "#9"), ("3", "-1")],
)
def test_labels_give_the_same_channels_as_numbers(tmp_path, late, early):
    text = TABLE.replace("\n7,", f'\n"{late}",').replace("\n2,", f'\n"{early}",')
    channels = loaded(tmp_path, text)
    assert torch.equal(channels.gains, loaded(tmp_path, TABLE).gains)
    assert channels.labels["channel"].tolist() == [early, late]
    assert channels[torch.tensor([False, True])].labels["channel"].tolist() == [late]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "cp437", "utf-16"])
def test_words_keep_their_order_of_appearance_and_stay_apart(tmp_path, encoding):
    text = TABLE.replace("\n7,", "\nTür,").replace("\n2,", "\nTör,")
    channels = loaded(tmp_path, text.encode(encoding))
    assert torch.equal(channels.gains, loaded(tmp_path, TABLE).gains.flip(0))


def test_ids_that_look_the_same_are_one_channel(tmp_path):
    text = TABLE.replace("\n7,", "\nTür 1,", 1).replace("\n7,", "\nTu\u0308r\xa01 ,")
    assert loaded(tmp_path, text).labels["channel"].tolist() == ["Tür 1", "2"]


def test_a_link_without_a_path_is_kept_and_found(tmp_path):
    channels = loaded(tmp_path, TABLE + "5,-inf,0,90,0,90,0\n")
    assert channels.empty_links().tolist() == [False, True, False]


def test_a_label_that_looks_like_a_formula_is_written_as_text(tmp_path):
    unfold.save_channels(tmp_path / "out.csv", loaded(tmp_path, TABLE.replace("\n7,", "\n=A1,")))
    assert "\n'=A1," in (tmp_path / "out.csv").read_text()
