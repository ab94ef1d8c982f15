import itertools
from dataclasses import replace

import numpy as np
import oracles
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.optimize import minimize

import unfold
from unfold import Capacity, InputError, Latency, Panel, Precoding
from unfold.geometry.boxes import antenna_boxes
from unfold.geometry.half_planes import nearest_in_polygon
from unfold.geometry.layouts import circle_centres, half_wavelength_line
from unfold.geometry.pockets import count_regions
from unfold.problems.subset_bounds import MAJORANT, capacity_bounds

# Antennas, paths, SNR, side, then the means of sca and fpa, read from the plots of Ma, Zhu and
# Zhang, DOI 10.1109/TWC.2023.3307696.
PUBLISHED = [
    (4, 5, 25, 3, 29.28, 22.65),
    (4, 6, 15, 3, 17.83, 13.69),
    (4, 5, 5, 4, 8.49, 6.39),
    (6, 5, 5, 4, 11.16, 9.03),
    (4, 5, -15, 3, 1.123, 0.470),
]


@pytest.mark.parametrize("row", PUBLISHED)
def test_fixed_array_matches_the_published_rows(row):
    antennas, paths, snr_db, side, _, published = row
    problem, channels = (
        Capacity(antennas, antennas, side, 0.5, snr_db),
        unfold.sample_channels(20000, paths),
    )
    assert unfold.solve(problem, channels, "fpa").metric.mean() == pytest.approx(
        published, rel=0.02
    )


@pytest.mark.parametrize(("row", "selection"), [(PUBLISHED[0], 24.14), (PUBLISHED[1], 14.64)])
def test_sca_and_selection_with_one_spare_antenna_match_two_published_rows(row, selection):
    antennas, paths, snr_db, side, sca, fpa = row
    problem, channels = (
        Capacity(antennas, antennas, side, 0.5, snr_db),
        unfold.sample_channels(400, paths),
    )
    fixed = unfold.solve(problem, channels, "fpa").metric
    for solver, published in ((unfold.SCA(), sca), (unfold.Selection(spare=1), selection)):
        # Regressing on the fixed array removes most of the luck of so few channels.
        line = np.polyfit(fixed, solver.solve(problem, channels).metric, 1)
        assert np.polyval(line, fpa) == pytest.approx(published, rel=0.02)


@pytest.mark.parametrize(
    "problem",
    [Capacity(3, 3), Capacity(2, 4, snr_db=-10), Capacity(3, 1), Precoding(2, 4), Latency(3, 2)],
)
def test_selection_is_the_optimum_of_brute_force(problem, channels):
    channels = channels[:3]
    lines = [half_wavelength_line(2 * problem.count(side)) for side in problem.moving]
    halves = [itertools.combinations(line, len(line) // 2) for line in lines]
    qualities = []
    for choice in itertools.product(*halves):
        layouts = {
            s: torch.stack(x).expand(3, -1, -1) for s, x in zip(problem.moving, choice, strict=True)
        }
        qualities.append(problem.quality(torch.tensor(oracles.metrics(problem, channels, layouts))))
    exact, swapped = (unfold.Selection(budget=b).solve(problem, channels) for b in (10**6, 0))
    torch.testing.assert_close(problem.quality(exact.metric), torch.stack(qualities).amax(0))
    assert (problem.quality(swapped.metric) >= torch.stack(qualities).quantile(0.9, 0)).all()


def test_selection_says_when_it_is_not_exhaustive():
    assert unfold.Selection().note(Capacity(6, 6)) == ""
    assert "swap search" in unfold.Selection().note(Capacity(7, 6))


def test_the_majorant_of_the_dual_function_holds():
    x = np.geomspace(1e-6, 1e12, 200_000)
    assert (np.log(abs(1 + MAJORANT * x)) >= np.where(x > 1, np.log(x) - 1 + 1 / x, 0)).all()


@given(level=st.floats(1e-3, 1e3), power=st.floats(1e-2, 1e3), seed=st.integers(0, 99))
def test_subset_bounds_are_the_determinants_and_lie_above_the_capacity(level, power, seed):
    H = np.random.default_rng(seed).normal(size=(4, 6, 2)).view(complex)[..., 0]
    bounds = capacity_bounds(torch.tensor(H)[None], (3, 4), torch.tensor([level]).double(), power)
    subsets = itertools.product(
        itertools.combinations(range(4), 3), itertools.combinations(range(6), 4)
    )
    for bound, subset in zip(bounds.flatten().tolist(), subsets, strict=True):
        part = H[np.ix_(*subset)]
        log_det = np.linalg.slogdet(np.eye(4) + MAJORANT * level * part.conj().T @ part)[1]
        assert bound == pytest.approx((log_det + power / level) / np.log(2), rel=1e-5)
        assert bound >= oracles.capacity(part, power)


def test_the_convex_step_agrees_with_a_general_solver(rng):
    panel = Panel(2, 1.5)
    layouts = unfold.project(torch.tensor(rng.uniform(-1, 1, (60, 7, 2))), panel)
    moves = torch.tensor(rng.normal(size=(60, 2)) / 2)
    found = nearest_in_polygon(layouts[:, 0], moves, layouts[:, 1:], panel).numpy()
    for (point, *others), move, ours in zip(layouts.numpy(), moves.numpy(), found, strict=True):
        away = point - np.array(others)

        def slack(r, away=away, others=others):
            return (away * (r - others)).sum(1) - 0.5 * np.linalg.norm(away, axis=1)

        theirs = minimize(
            lambda r, target=point + move: np.square(r - target).sum(),
            point,
            bounds=[(-1, 1), (-0.75, 0.75)],
            constraints={"type": "ineq", "fun": slack},
            tol=1e-12,
        )
        assert ours == pytest.approx(theirs.x, abs=1e-5)


def test_sca_starts_at_the_packed_circles_and_never_falls_back(channels):
    assert circle_centres(4, Panel(3, 3)).abs().numpy() == pytest.approx(0.75)
    assert circle_centres(3, Panel(6, 0))[:, 0].tolist() == pytest.approx([-2, 0, 2])
    history = unfold.solve(Capacity(4, 3), channels, "sca", history=True).history
    assert history.metric.diff().min() > -1e-9


@given(count=st.integers(1, 16), width=st.floats(0, 5), height=st.floats(0, 5))
def test_boxes_lie_on_the_panel_and_apart(count, width, height):
    try:
        low, high = antenna_boxes(count, Panel(width, height)).numpy()
    except InputError:
        assert (width // 0.5 + 1) * (height // 0.5 + 1) < count
        return
    assert (abs(np.array([low, high])) <= np.array([width, height]) / 2 + 1e-9).all()
    for i, j in itertools.combinations(range(count), 2):
        assert np.maximum(low[i] - high[j], low[j] - high[i]).max() >= 0.5 - 1e-9


@pytest.mark.parametrize(
    "solver", [unfold.SCA(max_iterations=2), unfold.PSO(6, 5), unfold.MDD(), unfold.Flexible()]
)
@given(
    antennas=st.integers(1, 9),
    side=st.sampled_from([0.86, 1.0, 1.2, 2.0, 8.0, (4.0, 0), (0, 4.3), (2.5, 0.3)]),
    distance=st.sampled_from([0.5, 0.31, 1.1]),
    paths=st.integers(1, 12),
)
def test_every_layout_is_feasible(solver, antennas, side, distance, paths):
    try:
        problem = Precoding(3, antennas, side, distance)
        solution = solver.solve(problem, unfold.sample_channels(2, paths))
    except InputError:
        assume(False)
    assert oracles.all_feasible(problem, solution)
    assert solution.metric.isfinite().all()


def test_flexible_picks_by_correlation_and_gains_from_leaving_the_grid(channels):
    problem = Precoding(3, 5)
    on_grid, refined = (unfold.Flexible(steps).solve(problem, channels) for steps in (0, 12))
    grid = torch.cartesian_prod(*[torch.linspace(-1, 1, 5).double()] * 2)
    for index in range(len(channels)):
        H = oracles.channel_matrix(problem, channels, {"tx": grid.expand(24, -1, -1)}, index)
        chosen = []
        for _ in range(5):
            part = H[:, chosen]
            W = part.conj().T @ np.linalg.inv(part @ part.conj().T + 3 / problem.power * np.eye(3))
            correlation = abs(H.conj().T @ (np.eye(3) - part @ W)).sum(1)
            correlation[chosen] = -1
            chosen.append(int(correlation.argmax()))
        assert torch.equal(on_grid.tx_positions[index], grid[chosen])
    assert refined.objective.mean() < 0.97 * on_grid.objective.mean()


def test_pso_follows_its_seed(channels):
    solver, problem = unfold.PSO(8, 10), Capacity(3, 3)
    first, again, other = (
        replace(solver, seed=k).solve(problem, channels).metric for k in (1, 1, 2)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_regions_agree_with_a_flood_fill():
    line = torch.tensor([[[-1.8, 0], [-0.6, 0], [0.6, 0]]]).double()
    assert count_regions(line, Panel(4, 0)).tolist() == [[3, 2, 2]]
    wall = [[0.0, -0.8], [0, 0], [0, 0.8], [0.9, 0]]
    x, z = np.meshgrid(*[np.linspace(-1, 1, 801)] * 2)
    filled = [
        ndimage.label(
            np.all([np.hypot(x - a, z - b) >= 0.5 for a, b in wall if [a, b] != own], 0),
            np.ones((3, 3)),
        )[1]
        for own in wall
    ]
    assert count_regions(torch.tensor([wall]).double(), Panel(2, 2))[0].tolist() == filled
    assert max(filled) > 1
