import itertools
from dataclasses import replace

import numpy as np
import oracles
import pytest
import shapely
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import j0

import unfold
from unfold import CSI, Band, Capacity, Group, InputError, Knowledge, Precoding
from unfold.evaluation import evaluate
from unfold.problems import SHIPPED
from unfold.solvers.named import make_solver

L_SHAPE = [[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]]
GRID = np.stack(np.meshgrid(*[np.linspace(-1, 1, 201)] * 2), -1).reshape(-1, 2)
PORTS = np.random.default_rng(0).uniform(-1, 1, (80, 2))
# The problem's keys, and whether points [n, 2] are inside, by other means than the package's.
REGIONS = {
    "square": ({}, lambda p: abs(p).max(1) <= 1 + 1e-9),
    "disc": ({"shape": "disc"}, lambda p: np.hypot(*p.T) <= 1 + 1e-9),
    "polygon": (
        {"shape": L_SHAPE},
        lambda p: shapely.dwithin(shapely.Polygon(L_SHAPE), shapely.points(p), 1e-9),
    ),
    "ports": ({"ports": PORTS}, lambda p: (p[:, None] == PORTS).all(2).any(1)),
}


def assert_feasible(points, inside):
    assert inside(points).all()
    assert oracles.is_feasible(points, np.inf, np.inf)


@pytest.mark.parametrize("name", REGIONS)
@given(seed=st.integers(0, 10**6), count=st.integers(0, 6))
def test_no_point_of_a_fine_grid_is_nearer_than_the_projection(name, seed, count):
    (keys, inside), rng = REGIONS[name], np.random.default_rng(seed)
    region, target, others = (
        Precoding(**keys).panel,
        rng.normal(size=2),
        rng.uniform(-1, 1, (count, 2)),
    )
    point, exists = region.nearest_free(torch.tensor(target)[None], torch.tensor(others)[None])
    points = PORTS if name == "ports" else GRID[::3][inside(GRID[::3])]
    points = points[(np.linalg.norm(points[:, None] - others, axis=2) >= 0.5).all(1)]
    assert exists
    assert inside(point.numpy()).all()
    assert (np.linalg.norm(point.numpy() - others, axis=1) >= 0.5 - 1e-9).all()
    assert (
        np.linalg.norm(point - torch.tensor(target))
        <= np.linalg.norm(points - target, axis=1).min() + 1e-9
    )


@pytest.mark.parametrize(("name", "count"), [("disc", 19), ("polygon", 21), ("ports", 12)])
def test_tight_regions_stay_feasible(name, count, rng, channels):
    keys, inside = REGIONS[name]
    problem = Precoding(2, count, **keys)
    projected = unfold.project(torch.tensor(rng.normal(size=(4, count, 2))), problem.panel)
    for points in torch.cat([projected, unfold.solve(problem, channels[:4]).tx_positions]):
        assert_feasible(points.numpy(), inside)


def crossings():
    rng = np.random.default_rng(14)
    solvers = ["unfolded", "unfolded_search", "classical", "pso", "torch"]
    models = ["plain", "near", "wideband", "groups", "statistical", "pattern"]
    for problem, region in itertools.product(SHIPPED, REGIONS):
        yield (
            problem,
            region,
            bool(rng.random() < 0.3),
            str(rng.choice(models)),
            str(rng.choice(solvers)),
        )


@pytest.mark.parametrize(("key", "region", "has_reach", "model", "name"), list(crossings()))
def test_problems_regions_channels_and_solvers_combine(key, region, has_reach, model, name):
    keys, inside = REGIONS[region]
    sizes = (3, 2) if SHIPPED[key].moving == ("rx",) else (2, 3)
    keys = (
        keys
        | ({"max_crb_db": -25} if key == "isac" else {})
        | ({"reach": 0.3} if has_reach else {})
    )
    problem = SHIPPED[key](*sizes, 2, **keys)
    channels = unfold.sample_channels(4, 6, delay_spread_s=1e-7, distance=(5, 20))
    channels = channels.with_near_field() if model == "near" else channels
    if model == "pattern":
        channels = unfold.with_elements(channels, tx=unfold.Element("tr38901", 20))
    known = {
        "wideband": Knowledge(band=Band(2, 2e7)),
        "groups": Knowledge(Group(2)),
        "statistical": Knowledge(csi=CSI("statistical", samples=4)),
    }.get(model)
    brief = {"classical": {"max_iterations": 3}, "pso": {"particles": 4, "iterations": 3}}.get(
        name, {}
    )
    solver = make_solver(name.replace("torch", "unfolded"), problem, effort=0.2, **brief)
    if name == "torch":
        solver.backend = "torch"
    solution = solver.solve(problem, channels, knowledge=known)
    assert solution.feasible.all()
    assert solution.metric.isfinite().all()
    for side, start in problem.start_layouts().items():
        for points in solution.positions[side]:
            assert_feasible(points.numpy(), inside)
            assert not has_reach or (points - start).norm(dim=1).max() <= 0.3 + 1e-9
        if region == "ports":
            assert np.array_equal(PORTS[solution.ports[side]], solution.positions[side])


def test_port_baselines_against_enumeration(channels):
    problem, channels = Precoding(1, 3, (3, 0), ports=[13, 1]), channels[:5]
    x = np.linspace(-1.5, 1.5, 13)
    points = torch.tensor(np.column_stack([x, 0 * x])).expand(5, -1, -1)
    subsets = [each for each in itertools.combinations(range(13), 3) if min(np.diff(each)) >= 2]
    gains = (
        abs(
            np.vstack(
                [oracles.channel_matrix(problem, channels, {"tx": points}, k) for k in range(5)]
            )
        )
        ** 2
    )
    best = np.log2(1 + problem.power * gains[:, subsets].sum(2).max(1))
    for name in ("exhaustive", "recursion", "gibbs", "unfolded_search"):
        assert unfold.solve(problem, channels, name).metric.numpy() == pytest.approx(best)
    greedy = unfold.solve(problem, channels, "greedy")
    assert greedy.feasible.all()
    assert (greedy.metric.numpy() <= best + 1e-9).all()


def test_ten_thousand_ports_come_close_to_the_whole_panel(channels):
    dense, free = (unfold.solve(Precoding(4, 6, 3, ports=x), channels) for x in ([100, 100], None))
    assert dense.feasible.all()
    assert dense.metric.mean() > free.metric.mean() - 0.3


@pytest.mark.parametrize("points", [np.column_stack([np.arange(12) / 4, np.zeros(12)]), PORTS[:15]])
def test_channels_per_port_are_used_as_given(points, rng, run, tmp_path):
    values = rng.normal(size=(3, 2, len(points), 2)).view(complex)[..., 0]
    unfold.save_channels(tmp_path / "a.mat", unfold.from_ports(values, points))
    run(
        "evaluate problem=precoding problem.num_tx=3 channels.file=a.mat",
        "solvers=[unfolded,fpa]",
        "out=o",
    )
    with np.load(tmp_path / "o/solutions/unfolded.npz") as saved:
        expected = [
            oracles.sum_rate(H[:, k], 10**1.5)
            for H, k in zip(values, saved["tx_ports"], strict=True)
        ]
        assert saved["metric"] == pytest.approx(expected)
    assert "not applicable" in (tmp_path / "o/summary.csv").read_text()


def test_bessel_fading_has_its_correlation():
    x = np.array([0, 0.2, 0.38, 1.0, 2.9])
    channels = unfold.sample_bessel(40000, 3, users=1)
    H = Precoding(1, 5).channel_matrix(channels, {"tx": np.column_stack([0.6 * x, 0.8 * x])})[:, 0]
    assert (H * H[:, :1].conj()).mean(0).numpy() == pytest.approx(j0(2 * np.pi * x), abs=0.02)


def test_tracking_starts_each_layout_from_the_last():
    problem, channels = (
        Precoding(3, 4, 3, reach=0.2),
        unfold.in_motion(unfold.sample_channels(6), 5, 0.02),
    )
    tracker = unfold.Tracking(unfold.load_solver(problem), 5)
    solution = tracker.solve(problem, channels)
    steps = solution.tx_positions.view(6, 5, 4, 2).diff(dim=1).norm(dim=3)
    assert 0.1 < steps.max() <= 0.2 + 1e-9
    torch.testing.assert_close(solution.moved.view(6, 5)[:, 1:], steps.mean(2))
    assert solution.metric[4::5].mean() > solution.metric[::5].mean()
    (row,) = evaluate(problem, channels, {"unfolded": tracker}, progress_bar=False)
    assert (row["feasible_share"], row["groups"]) == (1, 6)


@pytest.mark.parametrize("fixed", ["rx", "tx"])
def test_a_fixed_side_is_the_line(fixed, channels):
    solution = unfold.solve(Capacity(3, 3, fixed=fixed), channels, backend="compiled")
    line = torch.tensor([[-0.5, 0], [0, 0], [0.5, 0]]).double().expand(24, -1, -1)
    expected = oracles.metrics(Capacity(3, 3), channels, solution.positions | {fixed: line})
    assert fixed not in solution.positions
    assert solution.metric.numpy() == pytest.approx(expected)


def test_a_tables_near_field_is_the_distance_to_its_sources(tmp_path, rng):
    header = (
        "channel,power_db,phase_deg,aod_zenith_deg,aod_azimuth_deg,aoa_zenith_deg,aoa_azimuth_deg"
    )
    (tmp_path / "a.csv").write_text(f"{header},distance_tx,distance_rx\n0,0,0,60,40,100,130,7,4")
    channel, points = (
        unfold.load_channels(tmp_path / "a.csv").with_near_field(),
        rng.normal(size=(3, 2)),
    )

    def response(zenith, azimuth, distance):
        z, a = np.deg2rad([zenith, azimuth])
        source = distance * np.array([np.sin(z) * np.cos(a), np.cos(z), np.sin(z) * np.sin(a)])
        return np.exp(
            2j
            * np.pi
            * (distance - np.linalg.norm(np.pad(points, ((0, 0), (0, 1))) - source, axis=1))
        )

    H = Capacity(3, 3).channel_matrix(channel, {"rx": points, "tx": points})[0].numpy()
    assert pytest.approx(np.outer(response(100, 130, 4), response(60, 40, 7))) == H


@pytest.mark.parametrize("exponent", [0, 1, 4])
def test_a_cosine_element_radiates_unit_power_and_none_behind(exponent, rng):
    sphere = torch.nn.functional.normalize(torch.tensor(rng.normal(size=(200_000, 3))))
    gain = unfold.Element("cosine", exponent=exponent).amplitude(sphere) ** 2
    assert gain.mean() == pytest.approx(1, rel=0.02)
    assert not gain[sphere[:, 1] < 0].any()


def test_the_ends_may_differ_and_bad_regions_are_named(channels):
    problem = Capacity(3, 3, {"rx": 1, "tx": 4}, shape={"rx": "disc"})
    solution = unfold.solve(problem, channels)
    assert solution.rx_positions.norm(dim=2).max() <= 0.5 + 1e-9 < 1 < solution.tx_positions.max()
    for keys, message in [
        ({"shape": [[0, 0], [2, 2], [2, 0], [0, 2]]}, "crosses itself"),
        ({"shape": "disc", "side": 0.6}, "no room"),
        ({"ports": [2, 2]}, "no room"),
    ]:
        with pytest.raises(InputError, match=message):
            replace(Precoding(), **keys)
    with pytest.raises(InputError, match="rectangle"):
        unfold.solve(problem, channels, "mdd")
