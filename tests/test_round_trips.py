"""What is saved comes back with the same H."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import unfold
from unfold import Channels, Format, InputError, blocks, load_channels, save_channels
from unfold.formats.records import holds_entries, load_entries, save_data
from unfold.model.records import Records

KINDS = ["npz", "mat", "csv"]
POINTS = torch.tensor([[0.3, -1.1], [1.7, 0.4], [-0.9, 0.8]], dtype=torch.float64)


def again(channels, path):
    save_channels(path, channels)
    return load_channels(path, normalize=False)


def matrix(channels):
    rx = None if channels.path_user is not None else POINTS.expand(len(channels), -1, -1)
    return blocks.channel_matrix(channels, tx=-POINTS.expand(len(channels), -1, -1), rx=rx)


def cosines(rng, count=5, paths=4, **options):
    rx, tx = rng.uniform(0.6, 1, (2, count, paths, 2)) * rng.choice([-1, 1], (2, count, paths, 2))
    rx[0, 0] = tx[0, 0] = 0.9
    gains = rng.normal(size=(count, paths)) + 1j * rng.normal(size=(count, paths))
    return Channels.from_directions(rx, tx, gains, **options)


@pytest.mark.parametrize("kind", ["npz", "mat"])
@pytest.mark.parametrize(("count", "paths"), [(5, 4), (1, 4), (5, 1), (1, 1)])
def test_cosines_beyond_the_unit_disc_come_back(rng, tmp_path, kind, count, paths):
    channels = cosines(rng, count, paths)
    back = again(channels, tmp_path / f"a.{kind}")
    for side in ("rx", "tx"):
        np.testing.assert_allclose(back.directions(side), channels.directions(side), atol=1e-14)
    np.testing.assert_allclose(matrix(back), matrix(channels), atol=1e-12)
    assert not back.extras
    with pytest.raises(InputError, match="cannot be turned"):
        load_channels(tmp_path / f"a.{kind}", format=Format(tx_panel="yz"))


def test_a_table_refuses_cosines_that_are_no_angles(rng, tmp_path):
    with pytest.raises(InputError, match="beyond the unit disc"):
        save_channels(tmp_path / "a.csv", cosines(rng))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("users", [None, 1, 3])
@pytest.mark.parametrize(("count", "paths"), [(4, 4), (1, 3), (3, 1), (1, 1)])
def test_drawn_channels_come_back(tmp_path, kind, users, count, paths):
    channels = unfold.sample_channels(count, paths, seed=2, users=users, delay_spread_s=1e-7)
    back = again(channels, tmp_path / f"a.{kind}")
    np.testing.assert_allclose(matrix(back), matrix(channels), atol=1e-12)
    np.testing.assert_allclose(back.extras["delays"], channels.extras["delays"], rtol=1e-12)


@pytest.mark.parametrize("kind", ["npz", "mat"])
def test_spherical_waves_stay_spherical(tmp_path, kind):
    plane = unfold.sample_channels(3, 4, distance=(3, 6))
    near = plane.with_near_field()
    assert (matrix(near) - matrix(plane)).abs().max() > 0.1
    np.testing.assert_allclose(
        matrix(again(near, tmp_path / f"a.{kind}")), matrix(near), atol=1e-12
    )
    assert not again(plane, tmp_path / f"b.{kind}").near_field
    with pytest.warns(UserWarning, match="spherical"):
        save_channels(tmp_path / "a.csv", near)


@pytest.mark.parametrize(
    "labels",
    [
        {"channel": ["7", "2", "5"]},
        {"channel": ["1", "1.0", "2"]},
        {"channel": ["a", "#b", "c"]},
        {"user": [["UE9", "UE1"]] * 3},
        {"user": [["a", "b"], ["b", "a"], ["a", "b"]]},
    ],
)
def test_a_table_keeps_the_order_of_channels_and_users(tmp_path, labels):
    channels = unfold.sample_channels(3, 4, users=2)
    channels = replace(channels, labels={kind: np.array(x) for kind, x in labels.items()})
    with pytest.warns(UserWarning, match="numbered anew"):
        back = again(channels, tmp_path / "a.csv")
    np.testing.assert_allclose(matrix(back), matrix(channels), atol=1e-12)


@pytest.mark.parametrize("kind", ["npz", "mat"])
@pytest.mark.parametrize("count", [1, 3])
def test_extras_keep_their_shapes(rng, tmp_path, kind, count):
    shapes = {"weight": (), "column": (1,), "pair": (2,), "block": (2, 1)}
    extras = {name: rng.random((count, *shape)) for name, shape in shapes.items()}
    back = again(cosines(rng, count, extras=extras), tmp_path / f"a.{kind}")
    assert {k: x.tolist() for k, x in back.extras.items()} == {
        k: x.tolist() for k, x in extras.items()
    }


def test_an_extra_that_would_not_come_back_is_named(rng, tmp_path):
    with pytest.raises(InputError, match="'path_user'"):
        save_channels(tmp_path / "a.npz", cosines(rng, extras={"path_user": np.ones((5, 4))}))
    for kind in ("npz", "mat"):
        with pytest.warns(UserWarning, match=r"'ue\.speed'"):
            save_channels(tmp_path / f"a.{kind}", cosines(rng, extras={"ue.speed": np.ones(5)}))


def test_a_systems_links_come_back_each_with_its_own_arrays(rng, tmp_path):
    data = {"link": cosines(rng), "link_back": cosines(rng), "link_loss": torch.ones(5)}
    save_data(tmp_path / "a.npz", Records.of(data))
    back = load_entries(tmp_path / "a.npz", data, Format())
    for name in ("link", "link_back"):
        np.testing.assert_allclose(matrix(back[name]), matrix(data[name]), atol=1e-12)
        assert not back[name].extras
    with pytest.raises(InputError, match="link_gains"):
        save_data(tmp_path / "b.npz", Records.of(data | {"link_gains": torch.ones(5, 4)}))
    ports = {"link": unfold.from_ports(rng.normal(size=(5, 3)) + 1j, [0, 0.5, 1])}
    save_data(tmp_path / "c.npz", Records.of(ports))
    assert holds_entries(tmp_path / "c.npz", ports)
