"""The baselines of pinching antennas, against closed forms in NumPy."""

import itertools

import numpy as np
import oracles
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import unfold
from unfold.systems import Pinching

WAVELENGTH = 299_792_458 / 28e9


def drawn(system, count=3):
    return system.sample(count, torch.Generator().manual_seed(5))


def through_air(users, antennas_m):
    """[users, *antennas], at 28 GHz."""
    on_floor = np.c_[users, np.zeros(len(users))]
    distance = np.linalg.norm(on_floor[:, None, None] - antennas_m, axis=3)
    return WAVELENGTH / (4 * np.pi * distance) * np.exp(-2j * np.pi * distance / WAVELENGTH)


def through_guides(users, antennas_m):
    """H [users, waveguides] of the default waveguides."""
    guided = antennas_m[:, :, 0] + 10
    fed = 10 ** (-0.004 * guided) * np.exp(-2j * np.pi * 1.4 * guided / WAVELENGTH)
    return (through_air(users, antennas_m) * fed).sum(2) / antennas_m.shape[1] ** 0.5


@pytest.mark.parametrize("uplink", [False, True])
def test_a_conventional_array_gives_one_user_the_gain_of_all_its_antennas(uplink):
    system = Pinching(users=1, layout="conventional", uplink=uplink)
    data = drawn(system)
    solution = unfold.solve(system, data)
    line = np.c_[[0] * 8, (np.arange(8) - 3.5) * WAVELENGTH / 2, [3] * 8].reshape(2, 4, 3)
    gains = (abs(through_air(data["users"][:, 0].numpy(), line)) ** 2).sum((1, 2))
    np.testing.assert_allclose(solution.resources["antennas_m"], [line] * 3, atol=1e-12)
    np.testing.assert_allclose(solution.metric, np.log2(1 + 1e9 * gains), rtol=1e-6)


@pytest.mark.parametrize("uplink", [False, True])
def test_antennas_above_one_user_reach_the_bound_of_ding_schober_and_poor(uplink):
    """Each waveguide adds N times the gain of an antenna at its nearest point."""
    system = Pinching(users=1, loss_db_per_m=0.0, layout="above_users", uplink=uplink)
    data = drawn(system)
    squares = (data["users"][:, :, 1].numpy() - [-2, 2]) ** 2 + 3**2
    bound = np.log2(1 + 1e9 * (4 * (WAVELENGTH / (4 * np.pi)) ** 2 / squares).sum(1))
    np.testing.assert_allclose(unfold.solve(system, data).metric, bound, atol=1e-4)


@pytest.mark.parametrize("layout", ["conventional", "above_users"])
def test_the_rate_is_that_of_the_reported_antennas_and_beams_and_beats_zero_forcing(layout):
    system = Pinching(waveguides=3, antennas=2, layout=layout)
    data = drawn(system)
    solution = unfold.solve(system, data, backend="compiled")
    reported = (solution.resources[name].numpy() for name in ("antennas_m", "W"))
    for users, rate, antennas_m, W in zip(
        data["users"].numpy(), solution.metric, *reported, strict=True
    ):
        if layout == "conventional":
            H = through_air(users, antennas_m).reshape(2, 6)
        else:
            H = through_guides(users, antennas_m)
        assert np.linalg.norm(W) ** 2 == pytest.approx(1e9)
        assert rate == pytest.approx(np.log2(1 + oracles.sinrs(H @ W)).sum())
        assert rate > np.log2(1 + 0.5e9 / np.linalg.inv(H @ H.conj().T).diagonal().real).sum()


def test_each_waveguide_serves_the_user_that_is_best_for_the_sum():
    system = Pinching(users=3, layout="above_users")
    data = drawn(system)
    held = [
        unfold.solve(system, data, hold={"serves": torch.eye(3)[list(users)]}).metric
        for users in itertools.permutations(range(3), 2)
    ]
    best = unfold.solve(system, data, "unfolded_search").metric
    assert (best > torch.stack(held).amax(0) - 1e-3).all()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    antennas=st.integers(1, 12),
    index=st.floats(1.05, 4),
    spacing=st.floats(0.1, 3),
    length=st.floats(10, 400),
    height=st.floats(0.5, 300),
    along=st.one_of(st.floats(-0.8, 0.8), st.sampled_from([-0.5, 0.5])),
)
def test_antennas_above_a_user_are_in_phase_apart_and_on_the_waveguide(
    antennas, index, spacing, length, height, along
):
    """Also for a user at the hall's end, or beyond it. Lengths are in wavelengths."""
    assume((index - 1) * length > antennas * ((index + 1) * spacing + 1))
    sizes = {"length_m": length * WAVELENGTH, "height_m": height * WAVELENGTH}
    sizes |= {"waveguides": 1, "users": 1, "antennas": antennas}
    system = Pinching(**sizes, index=index, min_distance=spacing, layout="above_users")
    data = {"users": torch.tensor([[[along * system.length_m, 0]]], dtype=torch.float64)}
    places = system.points({"serves": torch.ones(1, 1, 1)}, data)[0, 0, :, 0].numpy()
    turns = index * places + np.hypot(places - along * length, height)
    np.testing.assert_allclose(np.exp(2j * np.pi * (turns - turns[0])), 1, atol=1e-6)
    assert (np.diff(np.sort(places)) >= spacing - 1e-9).all()
    assert (abs(places) <= length / 2 + 1e-9).all()
    assert places[0] == pytest.approx(np.clip(along, -0.5, 0.5) * length, abs=1e-9)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"layout": "above"}, "above_users"),
        ({"layout": "conventional", "sites": 8}, "sites=null"),
        ({"layout": "above_users", "sites": 8}, "sites=null"),
        ({"layout": "conventional", "width_m": 0.02}, "wider than the hall"),
        ({"layout": "above_users", "length_m": 0.02}, "may not fit"),
        ({"layout": "above_users", "index": 1.0}, "exceed 1"),
        ({"layout": "above_users", "min_distance": 0.0}, "min_distance"),
    ],
)
def test_a_layout_that_makes_no_sense_is_refused(fields, message):
    with pytest.raises(unfold.InputError, match=message):
        Pinching(**fields)
