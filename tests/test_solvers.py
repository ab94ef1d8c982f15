import subprocess
import sys
from dataclasses import replace

import numpy as np
import oracles
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

import unfold
from unfold import Capacity, Channels, Classical, InputError, Latency, Precoding, Status
from unfold.model import memory
from unfold.solvers.named import make_solver

PROBLEMS = [Capacity(4, 3, 1.5), Precoding(3, 5, 1.5), Latency(5, 3, 1.5)]
MOVERS = [("classical", "auto"), ("unfolded", "torch"), ("unfolded", "compiled")]
every_problem = pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)
every_mover = pytest.mark.parametrize(("solver", "backend"), MOVERS)
OTHERS = [
    ("unfolded_search", "compiled"),
    *((name, "auto") for name in ("fpa", "selection", "sca", "pso", "mdd")),
]
every_solver = pytest.mark.parametrize(("solver", "backend"), [*MOVERS, *OTHERS])

# These two are slow by default, and test_baselines.py checks how far they get.
BRIEF = {"sca": {"tolerance": 0.02, "step_tolerance": 0.01}, "pso": {"iterations": 20}}


def brief_solver(name, problem, backend, **options):
    return make_solver(name, problem, backend=backend, **options, **BRIEF.get(name, {}))


@every_problem
@pytest.mark.parametrize(("solver", "backend"), [*MOVERS, *OTHERS[:1], *OTHERS[3:]])
@pytest.mark.parametrize("kind", ["diagonal", "full", "own paths"])
def test_result_is_feasible_true_and_better_than_the_fixed_array(problem, solver, backend, kind):
    users = problem.num_users if kind == "own paths" else None
    channels = unfold.sample_channels(8, 7, seed=2, full_gains=kind == "full", users=users)
    solution = brief_solver(solver, problem, backend).solve(problem, channels)
    fixed = unfold.solve(problem, channels, "fpa")
    assert oracles.all_feasible(problem, solution)
    for each in (solution, fixed):
        assert each.feasible.all()
        assert (each.status == Status.DONE).all()
        expected = oracles.metrics(problem, channels, each.positions)
        assert each.metric.numpy() == pytest.approx(expected, rel=1e-8)
    assert problem.quality(solution.metric).mean() > problem.quality(fixed.metric).mean()


@every_mover
@given(
    kind=st.sampled_from([Capacity, Precoding, Latency]),
    sizes=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    side=st.sampled_from([0.86, 1.0, 1.2, 2.0, 8.0, (4.0, 0), (0, 4.3), (2.5, 0.3)]),
    distance=st.sampled_from([0.5, 0.5, 0.31, 1.1]),
    snr_db=st.floats(-30, 50),
    paths=st.integers(1, 25),
)
def test_every_layout_is_feasible(solver, backend, kind, sizes, side, distance, snr_db, paths):
    try:
        problem = kind(*sizes, side, distance, snr_db)
    except InputError:
        assume(False)
    chosen = unfold.load_solver(problem, backend=backend)
    if solver == "classical":
        chosen = Classical(max_iterations=3)  # stopping early leaves most to repair
    solution = chosen.solve(problem, unfold.sample_channels(3, paths, seed=paths))
    assert oracles.all_feasible(problem, solution)
    assert solution.metric.isfinite().all()


@every_mover
@pytest.mark.parametrize(
    "problem", [Capacity(9, 9, 1), Capacity(6, 6, 0.86), Capacity(16, 16, 1.5)]
)
def test_full_panels(problem, solver, backend, channels):
    assert oracles.all_feasible(
        problem, unfold.solve(problem, channels[:6], solver, backend=backend)
    )


@every_problem
@every_solver
def test_a_channel_does_not_depend_on_its_batch(problem, solver, backend, channels, monkeypatch):
    channels, solver = channels[:6], brief_solver(solver, problem, backend)
    together = solver.solve(problem, channels, history=True)
    alone = solver.solve(problem, channels[4])
    monkeypatch.setattr(memory, "_LARGEST_CHUNK", 4)
    chunked = solver.solve(problem, channels, history=True)
    tolerance = {"rtol": 0, "atol": 0 if backend == "compiled" and not problem.num_users else 1e-6}
    for side in problem.moving:
        torch.testing.assert_close(
            alone.positions[side][0], together.positions[side][4], **tolerance
        )
    torch.testing.assert_close(chunked.positions, together.positions, **tolerance)
    torch.testing.assert_close(chunked.history.metric, together.history.metric)
    assert torch.equal(chunked.iterations, together.iterations)


@every_problem
@every_solver
@pytest.mark.parametrize("live_paths", [0, 1])
def test_zero_and_rank_one_channels_stay_finite(problem, solver, backend, live_paths, channels):
    gains = channels.gains[:4] * (torch.arange(10) < live_paths)
    solution = unfold.solve(problem, replace(channels[:4], gains=gains), solver, backend=backend)
    values = [solution.metric, solution.objective, *solution.resources.values()]
    assert all(value.isfinite().all() for value in values)
    assert solution.feasible.all()
    if problem.name == "capacity":
        expected = (1 + problem.power * 12 * gains[:, 0].abs() ** 2).log2()
        torch.testing.assert_close(solution.metric, expected)


@every_mover
def test_two_paths_reach_the_closed_form(solver, backend):
    # Orthogonal responses on both sides give singular values 2 |gain|, the most there is.
    angles = np.array([np.pi / 2, np.pi / 2]), np.array([1.0, 2.12])
    channel = Channels.from_angles(*angles, *angles, [1, 1j])
    solution = unfold.solve(Capacity(2, 2, 3, snr_db=20), channel, solver, backend=backend)
    assert solution.metric.item() == pytest.approx(2 * np.log2(1 + 50 * 4), rel=3e-3)


@every_problem
@every_mover
def test_only_the_product_of_gain_and_power_counts(problem, solver, backend, channels):
    faint = replace(channels, gains=channels.gains * 2.0**-20, extras=problem.extras(channels))
    loud = replace(problem, snr_db=problem.snr_db + 400 * np.log10(2))
    first, second = (
        unfold.solve(*pair, solver, backend=backend)
        for pair in ((problem, channels), (loud, faint))
    )
    assert ((first.metric - second.metric) / first.metric).abs().median() < 1e-5


def test_classical_reports_its_raw_residual_and_its_limit(channels):
    problem = Capacity(12, 12)
    cut_short = Classical(max_iterations=2).solve(problem, channels, history=True)
    assert (cut_short.status == Status.ITERATION_LIMIT).any()
    assert cut_short.history.metric.shape == (24, 3)
    assert torch.equal(cut_short.residual, cut_short.history.residual[:, -1])
    assert cut_short.residual.max() > 0.01
    assert oracles.all_feasible(problem, cut_short)


def test_classical_ascends_to_a_stationary_point_where_nothing_is_in_the_way(channels):
    problem = Capacity(2, 2, side=40)
    solver = Classical(rho=1, rho_growth=1, tolerance=1e-11, max_iterations=400)
    solution = solver.solve(problem, channels[:4], history=True)
    assert solution.history.metric.diff().min() > -1e-9
    placement = problem.prepare(channels[:4]).at(solution.positions)
    by_H = problem.partials(placement.link, solution.resources).H
    assert max(placement.pull_back(by_H, side).abs().max() for side in ("rx", "tx")) < 1e-2


def test_fixed_array_is_a_centred_line_judged_by_its_spacing(channels):
    solution = unfold.solve(Capacity(4, 2, side=1), channels, "fpa")
    assert solution.rx_positions[0].tolist() == [[-0.75, 0], [-0.25, 0], [0.25, 0], [0.75, 0]]
    assert solution.feasible.all()
    assert not unfold.solve(Capacity(min_distance=0.6), channels, "fpa").feasible.any()


def test_solving_leaves_the_heavy_libraries_and_the_random_state_alone():
    program = """
import sys, torch, unfold
state = torch.get_rng_state()
unfold.solve(unfold.Capacity(), unfold.sample_channels(2))
assert torch.equal(state, torch.get_rng_state())
assert not {"lightning", "hydra", "matplotlib"} & sys.modules.keys()
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@every_problem
@pytest.mark.parametrize(
    "solver", ["classical", "unfolded", "unfolded_search", "sca", "mdd", "pso", "selection", "fpa"]
)
def test_pytorch_follows_the_device_of_the_channels(problem, solver, channels):
    """With "meta" as the default device, a tensor made without naming one breaks the solve."""
    chosen = brief_solver(solver, problem, "torch", effort=0.05)
    expected = chosen.solve(problem, channels[:2])
    with torch.device("meta"):
        assert torch.equal(chosen.solve(problem, channels[:2]).metric, expected.metric)


def test_arguments_in_the_wrong_order_are_named(channels):
    with pytest.raises(InputError, match="problem must be"):
        unfold.solve(channels, Capacity())
    with pytest.raises(InputError, match="Did you mean 'unfolded'"):
        unfold.solve(Capacity(), channels, "unfold")
