"""Plans and estimators, on pilots that are made here with NumPy."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat
from scipy.spatial.distance import cdist, pdist

import unfold
from unfold import InputError, Pilots, estimate, load_pilots, plan_pilots
from unfold.files import shipped_folder

METHODS = ["unfolded", "nomp", "omp", "gp"]
DOWNLINK, LINK = unfold.Precoding(4, 6, side=3), unfold.Capacity(4, 4, side=3)


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def cosines(rng, *shape):
    zenith, azimuth = rng.uniform(0, np.pi, (2, *shape))
    return np.stack([np.sin(zenith) * np.cos(azimuth), np.cos(zenith)], -1)


def to_users(u, gains, points):
    """[B, moves, users, antennas] from u [B, users, L, 2] and points [moves, antennas, 2]."""
    waves = np.exp(2j * np.pi * np.einsum("bkld,mnd->bmknl", u, np.asarray(points)))
    return np.einsum("bmknl,bkl->bmkn", waves, gains)


def downlink_pilots(rng, count, moves, noise, paths=6, problem=DOWNLINK):
    u, gains = cosines(rng, count, 4, paths, 2)[..., 0, :], normal(rng, count, 4, paths)
    truth, plan = (u, gains / paths**0.5), plan_pilots(problem, moves)
    values = to_users(*truth, plan["tx"])
    return truth, Pilots(plan, values + noise**0.5 * normal(rng, *values.shape), noise)


def nmse_db(truth, channels):
    points = np.random.default_rng(0).uniform(-1.5, 1.5, (64, 2))
    true = to_users(*truth, points[None])[:, 0]
    found = unfold.blocks.channel_matrix(channels, tx=torch.from_numpy(points)).numpy()
    return 10 * np.log10((abs(found - true) ** 2).sum() / (abs(true) ** 2).sum())


@pytest.mark.parametrize(
    "region",
    [
        {"side": 3},
        {"side": [4, 0]},
        {"side": 1.3},
        {"side": 3, "shape": "disc"},
        {"side": 2, "shape": [[-1, -1], [1, -1], [-1, 1]]},
        {"side": 2, "ports": [5, 4]},
        {"side": 3, "reach": 0.3},
    ],
    ids=str,
)
def test_planned_layouts_are_feasible_in_any_region(region):
    problem = unfold.Precoding(2, 6, **region)
    layouts = plan_pilots(problem, 5)["tx"]
    assert layouts.shape == (5, 6, 2) and problem.panel.contains(layouts, 1e-9).all()
    assert min(pdist(x).min() for x in layouts) >= 0.5 - 1e-9
    assert len(layouts.flatten(0, 1).unique(dim=0)) > 12
    if "reach" in region:
        assert (layouts - problem.start_layouts()["tx"]).norm(dim=2).max() <= 0.3 + 1e-9


def test_the_plan_leaves_less_variance_than_a_grid_or_random_points(rng):
    targets = rng.uniform(-1.5, 1.5, (2000, 2))

    def left(points):
        among, towards = (np.sinc(2 * cdist(points, x)) for x in (points, targets))
        weights = np.linalg.solve(among + 0.1 * np.eye(len(points)), towards)
        return 1 - (towards * weights).sum(0).mean()

    axes = np.meshgrid(np.linspace(-1.5, 1.5, 6), np.linspace(-1.5, 1.5, 4))
    others = [np.stack(axes, -1).reshape(-1, 2), *rng.uniform(-1.5, 1.5, (50, 24, 2))]
    assert left(plan_pilots(DOWNLINK, 4)["tx"].flatten(0, 1)) < min(map(left, others)) - 0.03


@pytest.mark.parametrize("moves", [3, 4, 6])
def test_the_plan_has_no_grating_lobe(moves):
    points = plan_pilots(DOWNLINK, moves)["tx"].flatten(0, 1).numpy()
    differences = np.stack(np.meshgrid(*[np.linspace(-2, 2, 161)] * 2), -1).reshape(-1, 2)
    lengths = np.linalg.norm(differences, axis=1)
    off_the_beam = differences[(lengths > 0.3) & (lengths <= 2)]
    pattern = abs(np.exp(2j * np.pi * off_the_beam @ points.T).mean(1)) ** 2
    assert pattern.max() < 4 / len(points)  # random points reach about 7 / M, and a lattice 1


@pytest.mark.parametrize(("method", "excess"), [("nomp", 1.15), ("unfolded", 1.5)])
def test_one_path_is_found_at_the_cramer_rao_bound(method, excess, rng):
    plan, noise = plan_pilots(DOWNLINK, 4), 0.1
    u, gains = rng.uniform(-0.6, 0.6, (500, 1, 1, 2)), np.exp(2j * np.pi * rng.random((500, 1, 1)))
    values = to_users(u, gains, plan["tx"])
    found = estimate(Pilots(plan, values + noise**0.5 * normal(rng, *values.shape), noise), method)
    points = plan["tx"].flatten(0, 1).numpy()
    centred = points - points.mean(0)
    bound = np.trace(np.linalg.inv(8 * np.pi**2 / noise * centred.T @ centred))
    error = ((found.tx_directions[:, 0].numpy() - u[:, 0, 0]) ** 2).sum(1).mean()
    assert 0.85 * bound < error < excess * bound


@given(st.integers(0, 10**6), st.integers(1, 3))
@settings(max_examples=10)
def test_the_pursuit_recovers_a_link_exactly_without_noise(seed, paths):
    rng, plan = np.random.default_rng(seed), plan_pilots(LINK, 6)
    rx, tx = 0.95 * cosines(rng, 2, 1, paths)
    gains = (1 + rng.random((1, paths))) * np.exp(2j * np.pi * rng.random((1, paths)))
    arriving = np.exp(-2j * np.pi * plan["rx"].numpy() @ rx[0].T)
    values = (arriving * gains) @ np.exp(2j * np.pi * tx[0] @ plan["tx"].numpy().swapaxes(1, 2))
    found, order = estimate(Pilots(plan, values, 0), "nomp"), np.argsort(-abs(gains[0]))
    assert np.allclose(found.gains[:, :paths], gains[:, order], atol=1e-5)
    assert found.gains[:, paths:].abs().sum() < 1e-5
    assert np.allclose(found.rx_directions[:, :paths], rx[:, order], atol=1e-6)
    assert np.allclose(found.tx_directions[:, :paths], tx[:, order], atol=1e-6)


def test_gp_is_kriging_with_the_sinc_kernel(rng):
    _, pilots = downlink_pilots(rng, 1, 5, 0.1)
    points, targets = pilots.positions["tx"].flatten(0, 1), rng.uniform(-1.5, 1.5, (40, 2))
    y = pilots.values[0, :, 0].flatten().numpy()
    ridge = 0.1 / (np.mean(abs(y) ** 2) - 0.1) * np.eye(30)
    weights = np.linalg.solve(np.sinc(2 * cdist(points, points)) + ridge, y)
    expected = np.sinc(2 * cdist(targets, points)) @ weights
    found = unfold.blocks.channel_matrix(estimate(pilots, "gp"), tx=torch.from_numpy(targets))
    # About 100 plane waves stand in for the kernel, which is good to -25 dB.
    assert np.linalg.norm(found[0, 0].numpy() - expected) < 0.07 * np.linalg.norm(expected)


@pytest.mark.parametrize(("moves", "noise", "lead_db"), [(4, 1, 0.8), (4, 0.1, 0.4), (8, 1e-4, -1)])
def test_the_shipped_estimator_keeps_up_with_the_pursuit(moves, noise, lead_db, rng):
    truth, pilots = downlink_pilots(rng, 64, moves, noise)
    ours = estimate(pilots)
    assert nmse_db(truth, ours) < nmse_db(truth, estimate(pilots, "nomp")) - lead_db
    assert ours.gains.shape[1] <= 4 * 48


def test_weak_pilots_give_better_layouts_than_with_the_pursuit():
    truth = unfold.sample_channels(256, 7, seed=3, users=4)
    rates = {
        method: unfold.solve(
            DOWNLINK,
            truth,
            knowledge=unfold.Knowledge(
                csi=unfold.CSI("pilots", moves=4, pilot_snr_db=0, estimator=method)
            ),
        ).metric.mean()
        for method in ("unfolded", "nomp")
    }
    fixed, perfect = (unfold.solve(DOWNLINK, truth, x).metric.mean() for x in ("upa", "unfolded"))
    assert rates["unfolded"] - rates["nomp"] > 0.08 * (perfect - fixed)


@pytest.mark.parametrize("method", METHODS)
def test_an_estimate_follows_scale_origin_and_side_and_ignores_its_batch(method, rng):
    _, pilots = downlink_pilots(rng, 3, 5, 0.05)
    layouts, points = pilots.positions["tx"], torch.from_numpy(rng.uniform(-1, 1, (9, 2)))

    def field(given, side="tx", shift=0):
        return unfold.blocks.channel_matrix(estimate(given, method), **{side: points + shift})

    def is_same(found, expected):
        return (found - expected).norm() < 2e-3 * expected.norm()

    usual = field(pilots)
    assert is_same(1e7 * field(Pilots(pilots.positions, 1e-7 * pilots.values, 0.05e-14)), usual)
    assert is_same(field(Pilots(pilots.positions, pilots.values[1], 0.05)), usual[1:2])
    assert is_same(
        field(Pilots({"rx": -layouts}, pilots.values.mT, 0.05), "rx", -2 * points).mT, usual
    )
    shifts = torch.tensor([0.0, 5.0, -2.0]).view(3, 1, 1)
    moved = Pilots({"tx": layouts + shifts[..., None]}, pilots.values, np.full((3, 4), 0.05))
    assert is_same(field(moved, shift=shifts), usual)


@pytest.mark.parametrize("method", METHODS)
def test_lines_silent_users_and_two_ends_are_estimated(method, rng):
    line = unfold.Precoding(4, 3, side=[4, 0])
    (u, gains), pilots = downlink_pilots(rng, 2, 8, 1e-3, paths=2, problem=line)
    pilots.values[:, :, 0] = 0
    found = estimate(pilots, method)
    H = line.channel_matrix(found, {"tx": [[-1.1, 0], [0.2, 0], [1.7, 0]]}).numpy()
    true = to_users(u, gains, [[[-1.1, 0], [0.2, 0], [1.7, 0]]])[:, 0]
    assert abs(H[:, 0]).max() < 1e-12 and abs(H - true)[:, 1:].max() < 0.1
    small, channel = unfold.Capacity(3, 3, side=1), unfold.sample_channels(1, 2)
    plan = plan_pilots(small, 24)
    values = small.channel_matrix(channel[torch.zeros(24).long()], plan)
    both = estimate(Pilots(plan, values, 1e-4), method)
    start = small.start_layouts()
    true = small.channel_matrix(channel, start)
    assert (small.channel_matrix(both, start) - true).norm() < 0.2 * true.norm()


PLAN = {"tx": np.random.default_rng(0).uniform(-1.5, 1.5, (5, 6, 2))}
VALUES = normal(np.random.default_rng(1), 3, 5, 4, 6)


@pytest.mark.parametrize(
    ("positions", "values", "noise", "message"),
    [
        (PLAN, VALUES.swapaxes(2, 3), 0.1, "reorder the values"),
        (PLAN, VALUES[0, 0], 0.1, r"\[channels, moves"),
        (PLAN, abs(VALUES), 0.1, "with phase"),
        (PLAN, np.where(abs(VALUES) > 2, np.nan, VALUES), 0.1, "NaN"),
        (PLAN, 0 * VALUES, 0.1, "All values are 0"),
        (PLAN, VALUES, -10, "like dB"),
        (PLAN, VALUES, [1, 2], r"\[3\] or \[3, 4\]"),
        ({"bs": PLAN["tx"]}, VALUES, 0.1, '"rx" or "tx"'),
        (PLAN["tx"], VALUES, 0.1, "dictionary"),
        ({"tx": PLAN["tx"][:1, :3]}, VALUES[:, :1, :, :3], 0.1, "too few"),
    ],
)
def test_bad_pilots_are_refused(positions, values, noise, message):
    with pytest.raises(InputError, match=message):
        estimate(Pilots(positions, values, noise))


@pytest.mark.parametrize(
    ("scale", "moves", "noise", "message"),
    [(0.01, 5, 0.1, "metres"), (15, 5, 0.1, "millim"), (1, 1, 0.1, "only 6"), (1, 5, 9, "linear")],
)
def test_doubtful_pilots_get_a_warning(scale, moves, noise, message):
    with pytest.warns(UserWarning, match=message):
        estimate(Pilots({"tx": scale * PLAN["tx"][:moves]}, VALUES[:1, :moves], noise), "omp")


def test_checkpoints_of_solvers_and_estimators_are_told_apart():
    folder, pilots = shipped_folder("checkpoints"), Pilots(PLAN, VALUES, 0.1)
    with pytest.raises(InputError, match="no estimator"):
        estimate(pilots, checkpoint=folder / "capacity.ckpt")
    with pytest.raises(InputError, match="trained for channel estimator"):
        unfold.load_solver(LINK, folder / "estimator.ckpt")
    with pytest.raises(InputError, match="not nomp"):
        estimate(pilots, "nomp", "untrained")


def test_files_load_in_any_unit_and_without_axes_of_length_one(tmp_path):
    millimetres = PLAN["tx"] * 299_792_458e3 / 28e9
    savemat(
        tmp_path / "a.mat", {"tx_positions_mm": millimetres, "values": VALUES, "noise": [1.0] * 3}
    )
    np.savez(tmp_path / "b.npz", tx_positions=millimetres / 1e3, values=VALUES, noise=1.0)
    for found in (
        load_pilots(tmp_path / "a.mat", None, 28e9),
        load_pilots(tmp_path / "b.npz", "m", 28e9),
    ):
        assert np.allclose(found.positions["tx"], PLAN["tx"]) and np.allclose(found.values, VALUES)
    with pytest.raises(InputError, match="needs the carrier"):
        load_pilots(tmp_path / "a.mat")
    with pytest.raises(InputError, match="disagrees"):
        load_pilots(tmp_path / "a.mat", "m", 28e9)
    rig = {"rx_positions": PLAN["tx"].reshape(30, 2), "noise": 0.1}
    savemat(tmp_path / "c.mat", rig | {"values": VALUES[0].reshape(30, 4)})
    assert load_pilots(tmp_path / "c.mat").values.shape == (1, 30, 1, 4)
    savemat(tmp_path / "d.mat", rig | {"values": normal(np.random.default_rng(0), 30, 30)})
    with pytest.raises(InputError, match="could be"):
        load_pilots(tmp_path / "d.mat")
    savemat(tmp_path / "e.mat", rig | {"H": VALUES})
    with pytest.raises(InputError, match=r"needs the arrays values.*has.*H"):
        load_pilots(tmp_path / "e.mat")


def test_noise_that_is_stated_far_too_low_gets_a_warning():
    with pytest.warns(UserWarning, match="noisier than noise says"):
        estimate(Pilots({"tx": PLAN["tx"] / 3}, VALUES[:1], 0), "gp")
