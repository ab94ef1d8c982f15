"""The shipped systems, against closed forms and published values."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import unfold
from unfold import blocks
from unfold.systems import SYSTEMS, CellFree, Pinching, Ris, Rotatable, UplinkPower


def drawn(system, count=8):
    return system.sample(count, torch.Generator().manual_seed(5))


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.filterwarnings("error")
def test_each_compiles_and_beats_the_fixed_array(name):
    system = SYSTEMS[name](**({"slots": 4} if name == "drone" else {}))  # which compiles sooner
    data = drawn(system)
    ours, fixed = unfold.solve(system, data, backend="compiled"), unfold.solve(system, data, "upa")
    assert ours.feasible.all()
    assert system.quality(ours.metric).mean() > system.quality(fixed.metric).mean()
    torch.testing.assert_close(ours.objective, system.objective(ours.variables, data))


@pytest.mark.parametrize(("snr_db", "rate"), [(100, 6.4495), (110, 9.7464), (120, 13.0658)])
def test_one_pinching_antenna_has_the_published_mean_rate(snr_db, rate):
    """Ding, Schober and Poor, arXiv 2412.02376, who take 3e8 m/s for the speed of light."""
    hall = {
        "length_m": 40,
        "width_m": 40,
        "loss_db_per_m": 0,
        "carrier_ghz": 28 * 299_792_458 / 3e8,
    }
    system = Pinching(**hall, waveguides=1, antennas=1, users=1, snr_db=snr_db)
    nodes, weights = np.polynomial.legendre.leggauss(48)
    along = np.random.default_rng(0).uniform(-19, 19, 48)
    users = torch.tensor(np.stack([along, 20 * nodes], 1))[:, None]
    solution = unfold.solve(system, {"users": users}, "unfolded_search")
    assert solution.metric.numpy() @ weights / 2 == pytest.approx(rate, abs=1e-3)
    np.testing.assert_allclose(solution.resources["antennas_m"][:, 0, 0, 0], along, atol=0.3)


def one_path(rng, count, **options):
    angles = rng.uniform(0.2, np.pi - 0.2, (4, count, 1))
    return unfold.Channels.from_angles(*angles, np.ones((count, 1), complex), **options)


def test_a_user_behind_a_surface_gets_the_square_of_its_elements(rng):
    system, own = Ris(antennas=3, users=1, elements=8), {"path_user": np.zeros((8, 1), int)}
    direct = one_path(rng, 8, **own)
    data = {"feed": one_path(rng, 8), "reflected": one_path(rng, 8, **own)}
    solution = unfold.solve(system, data | {"direct": replace(direct, gains=0 * direct.gains)})
    np.testing.assert_allclose(solution.metric, math.log2(1 + system.power * 3 * 8**2), atol=0.02)


def test_rotatable_antennas_turn_to_a_lone_user_as_far_as_they_can(rng):
    system = Rotatable(antennas=2, users=1, turn_deg=20.0, movable=False)
    link = one_path(rng, 8, path_user=np.zeros((8, 1), int))
    left = (link.sources("tx")[:, 0, 1].acos() - math.radians(20)).clamp_min(0)
    expected = blocks.rate(system.power * 2 * 2 * 5 * left.cos() ** 4)
    torch.testing.assert_close(
        unfold.solve(system, link, "unfolded_search").metric, expected, rtol=0, atol=0.01
    )


def test_users_with_one_path_gain_nothing_by_moving():
    system = UplinkPower(users=3, paths=1)
    moved, fixed = (unfold.solve(system, drawn(system), x).metric for x in ("unfolded", "upa"))
    torch.testing.assert_close(moved, fixed)


@pytest.mark.parametrize("joint", [True, False])
def test_the_reported_precoder_keeps_each_power_and_gives_the_rate(joint):
    system = CellFree(joint=joint)
    data = drawn(system)
    solution = unfold.solve(system, data)
    rows = []
    for name, link in data.items():
        phases = link.tx_directions.numpy() @ solution.variables[name].mT.numpy()
        paths = link.gains.numpy()[..., None] * np.exp(2j * np.pi * phases)
        rows.append(paths.reshape(8, system.users, system.paths, -1).sum(2))
    W = solution.resources["W"].numpy()
    received = abs(np.concatenate(rows, 2) @ W) ** 2
    wanted = np.einsum("bkk->bk", received)
    rates = np.log2(1 + wanted / (received.sum(2) - wanted + 1))
    np.testing.assert_allclose(solution.metric, rates.sum(1))
    assert (abs(W.reshape(8, 3, -1)) ** 2).sum(2).max() <= system.power * (1 + 1e-9)
    assert joint or not W[:, :2, 1:3].any()


def test_a_setting_without_effect_is_refused():
    with pytest.raises(unfold.InputError, match="snr_db"):
        UplinkPower(snr_db=0.0)
