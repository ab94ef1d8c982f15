"""The fields that turn `ris` and `noma` into their usual baselines."""

import numpy as np
import oracles
import pytest
import torch

import unfold
from unfold.systems import Noma, Ris

NOISE_W = 1e-11


def drawn(system, count=3):
    return system.sample(count, torch.Generator().manual_seed(5))


def matrices(link, layouts):
    """H [channels, users, antennas]."""
    return np.array(
        [
            oracles.users_matrix(link, k, link.gains[k].numpy(), layout)
            for k, layout in enumerate(layouts.numpy())
        ]
    )


def test_without_a_surface_one_user_has_the_rate_of_its_direct_link():
    system = Ris(antennas=2, users=1, direct_only=True)
    data = drawn(Ris(antennas=2, users=1))
    solution = unfold.solve(system, data)
    gains = (abs(matrices(data["direct"], solution.variables["bs"])) ** 2).sum((1, 2))
    assert set(solution.variables) == {"bs", "X"}
    np.testing.assert_allclose(solution.metric, np.log2(1 + 10 * gains))


def test_sdma_cancels_nothing():
    system = Noma(antennas=2, users=2, budget_w=10.0, access="sdma")
    data = drawn(system)
    solution = unfold.solve(system, data)
    W = solution.variables["W"].numpy()
    received = matrices(data, solution.variables["bs"]) @ W / NOISE_W**0.5
    rates = np.log2(1 + np.array([oracles.sinrs(each) for each in received]))
    assert (rates > 1 - 1e-5).all()
    np.testing.assert_allclose(solution.resources["rates"], rates)
    np.testing.assert_allclose(solution.resources["powers_w"], (abs(W) ** 2).sum(1))
    np.testing.assert_allclose(solution.metric, rates.sum(1))


def test_oma_finds_the_best_shares_of_time_and_power():
    """The weak user gets just its floor, which fixes its power for each share of the time."""
    system = Noma(antennas=2, users=2, budget_w=10.0, access="oma")
    data = drawn(system)
    solution = unfold.solve(system, data)
    snrs = (abs(matrices(data, solution.variables["bs"])) ** 2).sum(2) / NOISE_W
    weak, strong = np.sort(snrs).T[:, :, None]
    share = np.linspace(0.01, 0.99, 10_000)
    rest_w = (10 - share * (2 ** (1 / share) - 1) / weak).clip(0)
    best = 1 + ((1 - share) * np.log2(1 + strong * rest_w / (1 - share))).max(1)
    assert solution.feasible.all()
    np.testing.assert_allclose(solution.metric, best, rtol=1e-3)


def test_an_unknown_access_is_refused():
    with pytest.raises(unfold.InputError, match="access 'tdma'"):
        Noma(access="tdma")
