"""The systems in watts and metres, against their equations written out in NumPy."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import unfold
from unfold.systems import SYSTEMS, Multicast, Swipt

COUNT = 5


def drawn(system, count=COUNT):
    return system.sample(count, torch.Generator().manual_seed(5))


def any_design(rng, antennas, streams):
    W = rng.normal(size=(COUNT, antennas, streams, 2)) @ [0.1, 0.1j]
    return {"bs": torch.tensor(rng.uniform(-1, 1, (COUNT, antennas, 2))), "W": torch.tensor(W)}


def watts(x, data, row, receiver):
    """What one receiver gets of each stream, summed path by path."""
    positions, h = x["bs"][row].numpy(), 0
    for path in np.flatnonzero(data.path_user[row].numpy() == receiver):
        phases = 2 * np.pi * positions @ data.tx_directions[row, path].numpy()
        h = h + complex(data.gains[row, path]) * np.exp(1j * phases)
    return abs(h @ x["W"][row].numpy()) ** 2


def sinrs(x, data, own_streams, noise_w):
    result = np.empty((COUNT, len(own_streams)))
    for row, user in np.ndindex(result.shape):
        powers, own = watts(x, data, row, user), own_streams[user]
        result[row, user] = powers[own] / (np.delete(powers, own).sum() + noise_w)
    return result


@pytest.mark.parametrize(
    ("groups", "size", "own_streams"),
    [(2, 3, [0, 0, 0, 1, 1, 1]), (1, 2, [0, 0]), (3, 1, [0, 1, 2])],
)
def test_multicast_has_the_least_sinr(rng, groups, size, own_streams):
    system = Multicast(antennas=4, groups=groups, group_size=size, noise_dbm=-70.0)
    x, data = any_design(rng, 4, groups), drawn(system)
    expected = sinrs(x, data, own_streams, 1e-10)
    np.testing.assert_allclose(system.objective(x, data), -expected.min(1))
    np.testing.assert_allclose(system.metric(x, data), 10 * np.log10(expected.min(1)))
    np.testing.assert_allclose(system.resources(x, data)["sinr_db"], 10 * np.log10(expected))


@pytest.mark.parametrize("harvesters", [0, 3])
def test_swipt_has_the_power_and_both_floors(rng, harvesters):
    floors = {"sinr_db": 20.0, "harvest_w": 1e-7, "efficiency": 0.3}
    system = Swipt(antennas=4, users=2, harvesters=harvesters, **floors)
    x, data = any_design(rng, 4, 2), drawn(system)
    power = (abs(x["W"].numpy()) ** 2).sum((1, 2))
    np.testing.assert_allclose(system.objective(x, data), power)
    np.testing.assert_allclose(system.metric(x, data), 10 * np.log10(power / 1e-3))
    expected = sinrs(x, data, [0, 1], 1e-11)
    harvested = np.array(
        [[0.3 * watts(x, data, b, 2 + e).sum() for e in range(harvesters)] for b in range(COUNT)]
    )
    constraints, resources = system.constraints(x, data), system.resources(x, data)
    np.testing.assert_allclose(constraints, np.hstack([100 - expected, 1e-7 - harvested]))
    np.testing.assert_allclose(resources["sinr_db"], 10 * np.log10(expected))
    np.testing.assert_allclose(resources.get("harvested_w", np.empty((COUNT, 0))), harvested)


@pytest.mark.parametrize("kind", [Multicast, Swipt])
def test_the_budget_bounds_the_squared_norm(kind):
    assert kind(budget_w=4.0).variables()["W"].radius == 2


def test_drawn_links_follow_the_path_loss_law():
    rings = {"near_m": 100, "far_m": 100, "harvester_near_m": 1, "harvester_far_m": 10}
    system = Swipt(users=1, harvesters=1, gain_at_1m_db=-30, path_loss_exponent=1, **rings)
    # Uniform in area from a to b metres, the mean of 1 / d is 2 / (a + b).
    expected = 1e-3 * np.array([1 / 100, 2 / 11])
    np.testing.assert_allclose(drawn(system, 4000).link_powers().mean(0), expected, rtol=0.04)


@pytest.mark.parametrize("name", ["multicast", "swipt", "noma", "drone", "ris", "pinching"])
def test_the_config_has_the_defaults(name):
    config = yaml.safe_load((Path(__file__).parents[1] / f"conf/problem/{name}.yaml").read_text())
    kind = SYSTEMS[name]
    assert config == {"_target_": f"unfold.systems.{kind.__name__}", **asdict(kind())}


@pytest.mark.parametrize(
    ("kind", "field", "value"),
    [
        (Multicast, "groups", 0),
        (Multicast, "group_size", 1.5),
        (Multicast, "budget_w", 0.0),
        (Multicast, "noise_dbm", float("nan")),
        (Multicast, "near_m", 0.0),
        (Multicast, "far_m", 10.0),
        (Multicast, "path_loss_exponent", -2.0),
        (Swipt, "users", 0),
        (Swipt, "harvesters", -1),
        (Swipt, "harvesters", True),
        (Swipt, "sinr_db", "high"),
        (Swipt, "harvest_w", 0.0),
        (Swipt, "efficiency", 0.0),
        (Swipt, "efficiency", 50.0),
        (Swipt, "harvester_near_m", 0.0),
        (Swipt, "harvester_far_m", 1.0),
    ],
)
def test_a_bad_field_is_refused_by_name(kind, field, value):
    with pytest.raises(unfold.InputError, match=f"^{field} "):
        kind(**{field: value})


@pytest.mark.parametrize("users", [None, 3])
def test_channels_with_other_receivers_are_refused(users):
    with pytest.raises(unfold.InputError, match="has 5 receivers"):
        unfold.solve(Swipt(), unfold.sample_channels(2, users=users))
