from dataclasses import replace

import numpy as np
import oracles
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

import unfold
from unfold import Capacity, InputError, Latency, Precoding
from unfold.network.ranking_choice import PLACEMENT_MODELS
from unfold.network.row_placer import rank_one_gains

PROBLEMS = [Capacity(4, 3, 1.5), Precoding(3, 5, 1.5), Latency(5, 3, 1.5)]
every_problem = pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)


@pytest.mark.parametrize("backend", ["torch", "compiled"])
@given(
    kind=st.sampled_from([Capacity, Precoding, Latency]),
    sizes=st.tuples(st.integers(1, 9), st.integers(1, 6)),
    side=st.sampled_from([0.86, 1.0, 2.0, 8.0, (4.0, 0), (2.5, 0.3)]),
    snr_db=st.floats(-20, 40),
    paths=st.integers(1, 15),
)
def test_feasible_and_never_worse_than_unfolded(backend, kind, sizes, side, snr_db, paths):
    try:
        problem = kind(*sizes, side, snr_db=snr_db)
    except InputError:
        assume(False)
    channels, layers = (
        unfold.sample_channels(3, paths),
        unfold.load_solver(problem, backend=backend),
    )
    local = layers.solve(problem, channels)
    found = unfold.UnfoldedSearch(layers, effort=0.05).solve(problem, channels)
    assert oracles.all_feasible(problem, found)
    assert (found.objective <= local.objective).all()
    assert (problem.quality(found.metric) >= problem.quality(local.metric)).all()


@every_problem
def test_effort_buys_quality_and_the_seed_fixes_the_result(problem):
    channels = unfold.sample_channels(150)

    def quality(**options):
        return problem.quality(unfold.solve(problem, channels, "unfolded_search", **options).metric)

    low, usual, high = (quality(effort=effort) for effort in (0.1, 1, 4))
    assert low.mean() < usual.mean() < high.mean()
    assert torch.equal(usual, quality())
    assert not torch.equal(usual, quality(seed=1))


def grid_rows(problem, channels, index, count):
    """Points of a fine grid, and the channel [points, others] of an antenna at each."""
    points = torch.cartesian_prod(*[torch.linspace(-1, 1, count).double()] * 2)
    layouts = {s: torch.zeros(len(channels), 1, 2).double() for s in problem.moving}
    layouts[problem.moving[0]] = points.expand(len(channels), -1, -1)
    H = oracles.channel_matrix(problem, channels, layouts, index)
    return points.numpy(), H if problem.moving[0] == "rx" else H.T


def test_one_antenna_a_side_reaches_the_fine_grid_optimum(channels):
    problem, best = Capacity(1, 1), []
    points = torch.cartesian_prod(*[torch.linspace(-1, 1, 41).double()] * 2).expand(24, -1, -1)
    for index in range(24):
        H = oracles.channel_matrix(problem, channels, {"rx": points, "tx": points}, index)
        best.append(np.log2(1 + problem.power * abs(H).max() ** 2))
    found = unfold.solve(problem, channels, "unfolded_search").metric
    assert found.mean() == pytest.approx(np.mean(best), rel=0.005)


@pytest.mark.parametrize("problem", [Precoding(1, 2), Precoding(2, 2), Latency(2, 2)])
def test_two_antennas_reach_the_fine_grid_optimum(problem, channels):
    channels, best = channels[:12], []
    for index in range(12):
        points, rows = grid_rows(problem, channels, index, 41)
        i, j = np.nonzero(np.triu(np.linalg.norm(points[:, None] - points, axis=2) >= 0.5 - 1e-9))
        extras = {name: values[index].numpy() for name, values in problem.extras(channels).items()}
        best.append(oracles.best_of_pairs(problem, rows[i], rows[j], extras))
    found = unfold.solve(problem, channels, "unfolded_search").metric
    assert found.mean() == pytest.approx(np.mean(best), rel=0.005)


@pytest.mark.parametrize("model", ["capacity", "mse", "first_user"])
def test_rank_one_gains_equal_a_full_inverse(model, rng):
    H, rows = (torch.tensor(rng.normal(size=(1, n, 3, 2)).view(complex)[..., 0]) for n in (4, 6))

    def measure(matrix):
        inverse = np.linalg.inv(matrix.conj().T @ matrix + 0.3 * np.eye(3))
        return {
            "capacity": np.linalg.det(inverse),
            "mse": np.trace(inverse),
            "first_user": inverse[0, 0],
        }[model].real

    kept = np.array([measure(np.vstack([H[0], row[None]])) for row in rows[0]]) / measure(
        H[0].numpy()
    )
    one = torch.ones(1, dtype=torch.float64)
    gains = rank_one_gains(rows, H.mH @ H, 0.3 * one, 0 * one, PLACEMENT_MODELS[model])[0]
    assert gains[0].numpy() == pytest.approx(-np.log(kept) if model == "capacity" else 1 - kept)


@every_problem
@pytest.mark.parametrize(
    ("solver", "backend"),
    [
        ("classical", "auto"),
        ("unfolded", "torch"),
        ("unfolded", "auto"),
        ("unfolded_search", "auto"),
    ],
)
def test_a_warm_start_is_never_lost_and_tracks_a_drifting_channel(
    problem, solver, backend, channels, rng
):
    channels = replace(channels, extras=problem.extras(channels))
    start = unfold.solve(problem, channels, "unfolded_search", effort=3)
    drifted = replace(
        channels, gains=channels.gains * torch.tensor(np.exp(0.4j * rng.normal(size=(24, 10))))
    )
    gains = []
    for now in (channels, drifted):
        held = problem.quality(torch.tensor(oracles.metrics(problem, now, start.positions)))
        solution = unfold.solve(problem, now, solver, backend=backend, start=start)
        assert oracles.all_feasible(problem, solution)
        gains.append(problem.quality(solution.metric) - held)
    assert torch.cat(gains).min() > -1e-9
    assert gains[1].mean() > 1e-5


def test_a_bad_start_is_repaired_or_named(channels):
    problem = Precoding(3, 5)
    heap = {"tx": np.full((5, 2), 3.0)}
    assert oracles.all_feasible(problem, unfold.solve(problem, channels, start=heap))
    for start, solver, message in [
        ({"rx": np.zeros((5, 2))}, "unfolded", "sides that move"),
        ({"tx": np.zeros((4, 2))}, "classical", r"shape \[4, 2\]"),
        ({"tx": np.full((5, 2), np.nan)}, "unfolded", "NaN"),
        (heap, "pso", "takes no start"),
    ]:
        with pytest.raises(InputError, match=message):
            unfold.solve(problem, channels, solver, start=start)
