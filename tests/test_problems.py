import itertools
import math
from dataclasses import replace

import numpy as np
import oracles
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import unfold
from unfold import Capacity, InputError, Latency, Precoding
from unfold.model.problem import model_of
from unfold.model.scoring import score
from unfold.problems.capacity import water_fill
from unfold.problems.offloading import best_offloading, search_offloading

PROBLEMS = [Capacity(3, 5, snr_db=5), Precoding(3, 5), Latency(5, 3)]
KINDS = [{}, {"full_gains": True}, {"users": 3}]
SETTINGS = [(p, kind) for p in PROBLEMS for kind in KINDS if p.num_users or "users" not in kind]


def placed(problem, count=4, **kind):
    channels = unfold.sample_channels(count, 6, seed=1, **kind)
    rng = np.random.default_rng(2)
    shapes = {side: (count, problem.count(side), 2) for side in problem.moving}
    positions = {side: torch.tensor(rng.uniform(-1, 1, shape)) for side, shape in shapes.items()}
    return channels, problem.prepare(channels), positions


def finite_differences(function, positions, side):
    gradient = torch.zeros_like(positions[side])
    for antenna, axis in np.ndindex(gradient.shape[1:]):
        shift = torch.zeros_like(gradient)
        shift[:, antenna, axis] = 1e-6
        above, below = (function(positions | {side: positions[side] + s}) for s in (shift, -shift))
        gradient[:, antenna, axis] = (above - below) / 2e-6
    return gradient


def unit(gradient):
    return gradient / gradient.norm(dim=(1, 2), keepdim=True)


@pytest.mark.parametrize(("problem", "kind"), SETTINGS)
def test_metric_follows_its_definition(problem, kind):
    channels, propagation, positions = placed(problem, **kind)
    expected = oracles.metrics(problem, channels, positions)
    assert score(model_of(problem), propagation, positions).metric.numpy() == pytest.approx(
        expected, 1e-9
    )


@pytest.mark.parametrize(("problem", "kind"), SETTINGS)
def test_gradients_match_finite_differences_with_resources_reoptimised(problem, kind):
    _, propagation, positions = placed(problem, **kind)
    placement = propagation.at(positions)
    for side in problem.moving:
        expected = finite_differences(
            lambda moved: score(model_of(problem), propagation, moved).objective, positions, side
        )
        for form in (model_of(problem), model_of(problem).subproblem(side)):
            resources = form.resources.update(placement.link, None)
            plain = replace(form, definition=form.definition._replace(partials=None))  # autograd
            for partials in (form.partials, plain.partials):
                by_H = partials(placement.link, resources).H
                torch.testing.assert_close(
                    placement.pull_back(by_H, side), expected, rtol=1e-5, atol=1e-7
                )


def test_capacity_gradient_is_the_papers_g_r():
    problem = PROBLEMS[0]
    channels, propagation, positions = placed(problem, count=1)
    placement = propagation.at(positions)
    resources = problem.update_resources(placement.link, None)
    ours = placement.pull_back(problem.shortcuts.partials(placement.link, resources).H, "rx")[
        0
    ].numpy()

    directions, Q = channels.rx_directions[0].numpy(), resources["Q"][0].numpy()
    F = np.exp(2j * np.pi * directions @ positions["rx"][0].numpy().T)
    G = np.exp(2j * np.pi * channels.tx_directions[0].numpy() @ positions["tx"][0].numpy().T)
    powers, modes = np.linalg.eigh(Q)
    shaped = np.diag(channels.gains[0].numpy()) @ G @ modes * np.sqrt(powers.clip(0))
    W = F.conj().T @ shaped
    for m in range(problem.num_rx):
        rest = np.eye(problem.num_tx) + np.delete(W, m, 0).conj().T @ np.delete(W, m, 0)
        B = shaped @ np.linalg.inv(rest) @ shaped.conj().T
        ratio = (np.linalg.det(rest) / np.linalg.det(np.eye(3) + W @ W.conj().T)).real
        printed = (
            -4
            * np.pi
            / np.log(2)
            * ratio
            * (directions.T @ (1j * (B @ F[:, m]) * F[:, m].conj())).real
        )
        # As printed, (g_r) is the gradient of the capacity, not of the objective, its negative.
        assert ours[m] == pytest.approx(-printed, rel=1e-9)


def equal_power_objective(problem, link):
    gram = link.H.mH @ link.H * problem.power / problem.num_tx
    return -torch.logdet(torch.eye(problem.num_tx) + gram).real


@pytest.mark.parametrize(("problem", "smoothing"), [*zip(PROBLEMS, (1, 1, 1e-9), strict=True)])
def test_unblended_stand_in_is_a_true_gradient(problem, smoothing):
    _, propagation, positions = placed(problem)
    placement, zero = propagation.at(positions), torch.zeros(4, dtype=torch.float64)
    partials = problem.shortcuts.stand_in(placement.link, zero + smoothing, zero)

    def objective(moved):
        if problem.name == "capacity":
            return equal_power_objective(problem, propagation.at(moved).link)
        return score(model_of(problem), propagation, moved).objective

    for side in problem.moving:
        expected = unit(finite_differences(objective, positions, side))
        torch.testing.assert_close(
            unit(placement.pull_back(partials.H, side)), expected, rtol=0, atol=2e-3
        )


@given(
    st.lists(st.one_of(st.just(0.0), st.floats(1e-12, 1e6)), min_size=1, max_size=16),
    st.floats(1e-4, 1e4),
)
def test_water_filling_meets_its_optimality_conditions(gains, power):
    gains = np.array(gains)
    powers = water_fill(torch.tensor(gains)[None], power)[0].numpy()
    assert powers.min() >= 0
    assert powers.sum() == pytest.approx(power, rel=1e-9)
    marginal = gains / (1 + powers * gains)
    assert marginal[powers > 0] == pytest.approx(marginal.max(), rel=1e-9)


@pytest.mark.parametrize("backend", ["torch", "compiled"])
@pytest.mark.parametrize(
    "problem", [Capacity(3, 5, snr_db=0), Capacity(7, 2), Capacity(snr_db=-15)]
)
def test_returned_covariance_is_optimal(problem, backend, channels):
    solution = unfold.solve(problem, channels, backend=backend)
    for index, Q in enumerate(solution.resources["Q"].numpy()):
        H = oracles.channel_matrix(problem, channels, solution.positions, index)
        slope = H.conj().T @ np.linalg.solve(np.eye(len(H)) + H @ Q @ H.conj().T, H)
        assert np.trace(Q) == pytest.approx(problem.power)
        assert np.linalg.eigvalsh(Q).min() > -1e-12
        assert slope @ Q == pytest.approx(np.linalg.eigvalsh(slope).max() * Q, abs=1e-8)


@pytest.mark.parametrize("backend", ["torch", "compiled"])
@pytest.mark.parametrize("problem", [Precoding(4, 6), Precoding(5, 3, alpha=0.7)])
def test_returned_precoder_solves_its_normal_equations(problem, backend, channels):
    solution = unfold.solve(problem, channels, backend=backend)
    alpha = problem.alpha or problem.num_rx / 10**1.5
    for index, W in enumerate(solution.resources["W"].numpy()):
        H = oracles.channel_matrix(problem, channels, solution.positions, index)
        assert H.conj().T @ H @ W + alpha * W == pytest.approx(H.conj().T, abs=1e-9)
        scaled = solution.resources["power_scale"][index].item() * W
        assert np.linalg.norm(scaled) ** 2 == pytest.approx(problem.power)
        loss = np.linalg.norm(np.eye(len(H)) - H @ W) ** 2 + alpha * np.linalg.norm(W) ** 2
        assert solution.objective[index] == pytest.approx(loss)


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_offloading_and_cpu_split_match_brute_force(backend, channels):
    problem = Latency(5, 3, server_hz=12e9, local_cycles_per_bit=55, result_share=0.2)
    channels = channels[:6]
    solution, extras = unfold.solve(problem, channels, backend=backend), problem.extras(channels)
    assert 0 < solution.resources["offload"].double().mean() < 1
    for index in range(len(channels)):
        H = oracles.channel_matrix(problem, channels, solution.positions, index)
        tasks = [extras[name][index].numpy() for name in ("task_bits", "local_hz")]

        def total(offload, shares, H=H, tasks=tasks):
            return sum(oracles.user_times(problem, H, *tasks, offload, shares))

        best = min(
            minimize(
                lambda x, o=offload: total(
                    o, np.exp(x) / np.exp(x[list(o)]).sum() if any(o) else x
                ),
                np.zeros(3),
            ).fun
            for offload in itertools.product([False, True], repeat=3)
        )
        offload, shares = (solution.resources[n][index].numpy() for n in ("offload", "cpu_share"))
        assert shares.sum() == pytest.approx(float(offload.any()))
        assert total(offload, shares) == pytest.approx(solution.metric[index].item(), rel=1e-9)
        assert solution.metric[index] == pytest.approx(best, rel=1e-7)


def offloading_costs(users, count):
    rng = np.random.default_rng(users)
    change, load = rng.uniform(-0.5, 0.1, (count, users)), rng.uniform(0.08, 0.17, (count, users))
    sets = np.array(list(itertools.product([0, 1], repeat=users)))
    return change, load, sets, change @ sets.T + (load @ sets.T) ** 2


def test_offloading_is_exact_for_ten_users():
    change, load, sets, costs = offloading_costs(10, 200)
    chosen = best_offloading(torch.tensor(change), torch.tensor(load)).numpy()
    assert (chosen == sets[costs.argmin(1)]).all()


def test_offloading_search_is_a_local_optimum_and_nearly_always_global():
    change, load, sets, costs = offloading_costs(12, 300)
    chosen = search_offloading(torch.tensor(change), torch.tensor(load)).numpy()
    cost = (change * chosen).sum(1) + (load * chosen).sum(1) ** 2
    within_two_flips = (chosen[:, None] != sets).sum(2) <= 2
    assert (cost <= np.where(within_two_flips, costs, np.inf).min(1) + 1e-12).all()
    assert (cost <= costs.min(1) + 1e-12).mean() > 0.97


def test_drawn_tasks_are_uniform_and_belong_to_the_channel():
    channels = unfold.sample_channels(4000)
    bits, hz = (Latency().extras(channels)[name] for name in ("task_bits", "local_hz"))
    assert 5e6 <= bits.min() < bits.max() <= 20e6
    assert bits.mean() == pytest.approx(12.5e6, rel=0.01)
    assert hz.std() == pytest.approx(3e9 / math.sqrt(12), rel=0.02)
    assert (torch.cat([bits, hz], 1).T.corrcoef() - torch.eye(12)).abs().max() < 0.06
    assert torch.equal(Latency().extras(channels[7])["task_bits"][0], bits[7])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Latency(4, 5), "cannot separate 5 users with 4 antennas"),
        (lambda: Capacity(10, 4, side=1), r"side=1\.187"),
        (lambda: Capacity(0, 4), "num_rx"),
        (lambda: Capacity(2.5, 4), "num_rx"),
        (lambda: Capacity(side=-1), "side"),
        (lambda: Capacity(side=[1, 2, 3]), "side"),
        (lambda: Capacity(side="wide"), "side"),
        (lambda: Capacity(min_distance=0), "min_distance"),
        (lambda: Capacity(snr_db=math.nan), "snr_db"),
        (lambda: Precoding(alpha=-1), "alpha"),
        (lambda: Latency(task_bits=(2, 1)), "task_bits"),
        (lambda: Precoding(4).prepare(unfold.sample_channels(2, users=3)), "num_rx=3"),
        (lambda: Capacity().prepare(unfold.sample_channels(2, users=3)), "one link"),
    ],
)
def test_impossible_settings_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
