"""The seven problems beyond the paper's, and constraints."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.optimize import minimize

import unfold
from unfold import InputError, Status
from unfold.model.problem import model_of
from unfold.model.scoring import score
from unfold.problems import SHIPPED

NEW = list(SHIPPED.values())[3:]
both_backends = pytest.mark.parametrize("backend", ["torch", "compiled"])


def solved(problem, channels, backend):
    """H, W and the metric of each channel."""
    solution = unfold.Unfolded(1, 3, backend=backend, placements=1).solve(problem, channels)
    H = problem.channel_matrix(channels, solution.positions)
    return zip(H.numpy(), solution.resources["W"].numpy(), solution.metric.numpy(), strict=True)


def sinr(H, W):
    heard = abs(H @ W) ** 2
    return heard.diagonal() / (heard.sum(1) - heard.diagonal() + 1)


def least_power(H, targets):
    """The second-order cone program of Wiesel, Eldar and Shamai, by a general solver."""

    def matrix(x):
        return np.ascontiguousarray(x).view(complex).reshape(H.T.shape)

    def margins(x):
        heard = H @ matrix(x)
        total = np.sqrt((abs(heard) ** 2).sum(1) + 1)
        return np.sqrt(1 + 1 / targets) * heard.diagonal().real - total

    start = np.ascontiguousarray(np.linalg.pinv(H) * np.sqrt(2 * targets)).view(float).ravel()
    limits, options = {"type": "ineq", "fun": margins}, {"ftol": 1e-12, "maxiter": 500}
    return minimize(lambda x: x @ x, start, constraints=limits, options=options).fun


@both_backends
def test_least_power_is_the_cone_programs(backend, channels):
    problem, targets = unfold.MinPower(3, 4, sinr_db=[3, 10, 6]), 10 ** np.array([0.3, 1, 0.6])
    for H, W, metric in solved(problem, channels[:4], backend):
        assert sinr(H, W) == pytest.approx(targets, rel=1e-7)
        assert 10 ** (metric / 10) == pytest.approx(least_power(H, targets), rel=1e-5)


@both_backends
@pytest.mark.parametrize("snr_db", [-5, 25])
def test_the_max_min_sinr_needs_all_the_power(backend, snr_db, channels):
    problem = unfold.MaxMin(3, 4, snr_db=snr_db)
    for H, W, metric in solved(problem, channels[:4], backend):
        assert np.linalg.norm(W) ** 2 == pytest.approx(problem.power)
        assert least_power(H, np.full(3, 2**metric - 1)) == pytest.approx(problem.power, rel=1e-4)


@both_backends
def test_no_general_solver_improves_the_wmmse_precoder(backend, channels):
    problem = unfold.SumRate(3, 4, snr_db=8, weights=[1, 2, 0.5])
    for H, W, metric in solved(problem, channels[:4], backend):

        def loss(x, H=H):
            W = x.view(complex).reshape(4, 3) * problem.power**0.5 / np.linalg.norm(x)
            return -np.log2(1 + sinr(H, W)) @ [1, 2, 0.5]

        assert np.linalg.norm(W) ** 2 == pytest.approx(problem.power)
        assert -minimize(loss, W.copy().view(float).ravel()).fun == pytest.approx(metric, rel=1e-6)


@both_backends
@pytest.mark.parametrize("sizes", [(3, 4), (6, 1)])
def test_secrecy_is_the_generalised_eigenvalue(backend, sizes, channels):
    problem = unfold.Secrecy(*sizes)
    for H, W, metric in solved(problem, channels[:6], backend):
        pencil = [np.eye(sizes[1]) + problem.power * x.conj().T @ x for x in (H[:1], H[1:])]
        assert metric == pytest.approx(np.log2(max(1, scipy.linalg.eigvalsh(*pencil)[-1])))
        assert np.linalg.norm(W) ** 2 == pytest.approx(problem.power * (metric > 0))


def test_nulls_cost_no_gain_at_the_published_layout_and_at_ours():
    problem, channel = unfold.Nulling(4, 8, (15, 0)), unfold.plane_waves([90, 30, 82, 100])
    x = np.array([0, 0.5774, 2.8794, 3.4567, 10.7779, 11.3553, 13.6573, 14.2347]) - 7
    published = {"tx": torch.tensor(np.column_stack([x, 0 * x]))[None]}
    assert score(model_of(problem), problem.prepare(channel), published).metric == pytest.approx(
        8, rel=1e-5
    )
    solution = unfold.solve(problem, channel, "unfolded_search")
    heard = (problem.channel_matrix(channel, solution.positions) @ solution.resources["W"]).abs()
    assert solution.metric == pytest.approx(8, rel=2e-3)
    assert heard[0, 0] ** 2 == pytest.approx(problem.power * solution.metric)
    assert heard[0, 1:].max() < 1e-9


@pytest.mark.parametrize(("count", "side", "spread"), [(16, (10, 0), 11.875), (4, 2, 1.0)])
def test_sensing_reaches_the_closed_forms(count, side, spread):
    problem = unfold.Sensing(count, 1, side)
    expected = -10 * np.log10(8 * np.pi**2 * count * problem.power * spread)
    found = unfold.solve(problem, unfold.plane_waves([90]), "unfolded_search").metric
    assert found == pytest.approx(expected, abs=2e-3)


def test_a_line_cannot_sense_across_itself_and_a_planar_array_can(channels):
    line, planar = (unfold.solve(unfold.Sensing(4), channels[0], x).metric for x in ("fpa", "upa"))
    assert line > 200
    assert planar == pytest.approx(-10 * np.log10(8 * np.pi**2 * 4 * 10**1.5 / 16))


@pytest.mark.parametrize("kind", NEW[:5])
def test_the_gradient_at_held_resources_is_the_metrics(kind, channels):
    problem = kind(3, 4)
    propagation, generator = problem.prepare(channels[:3]), torch.Generator().manual_seed(0)
    points, shift = torch.randn(2, 3, 4, 2, dtype=torch.float64, generator=generator)
    placement = propagation.at({"tx": points})
    partials = problem.partials(placement.link, problem.best_resources(placement.link))
    above, below = (
        problem.quality(score(model_of(problem), propagation, {"tx": points + x * shift}).metric)
        for x in (1e-4, -1e-4)
    )
    slope = (partials.total(placement)["tx"] * shift).sum((1, 2))
    torch.testing.assert_close(slope, (below - above) / 2e-4, rtol=0.01, atol=0.01)


@pytest.mark.parametrize("kind", NEW)
def test_every_solver_runs_and_unfolded_beats_the_fixed_arrays(kind, channels):
    problem = kind(4 if kind is unfold.Sensing else 2, 4)
    solvers = [unfold.Classical(max_iterations=4), unfold.PSO(particles=4, iterations=3)]
    solvers += [unfold.MDD(max_iterations=2), unfold.SCA(max_iterations=2), unfold.Selection(1)]
    for solver in solvers:
        solution = solver.solve(problem, channels[:2])
        assert solution.metric.isfinite().all()
        assert torch.equal(solution.feasible, solution.violation <= 1e-6)
    ours, *fixed = (unfold.solve(problem, channels, x) for x in ("unfolded", "fpa", "upa"))
    assert ours.feasible.all()
    assert all(problem.quality(ours.metric - x.metric).mean() > 0 for x in fixed)


@pytest.mark.parametrize("solver", ["classical", "unfolded", "unfolded_search"])
def test_what_cannot_be_met_gets_a_status(solver, channels):
    with pytest.warns(UserWarning, match="No power gives"):
        crowded = unfold.MinPower(4, 2)
    hopeless = unfold.solve(crowded, channels[:2], solver)
    assert hopeless.metric.isposinf().all()
    strict = unfold.ISAC(2, 4, 2, max_crb_db=-60)
    nearest = unfold.solve(strict, channels[:2], solver)
    corners = -10 * np.log10(8 * np.pi**2 * 4 * strict.power)
    assert nearest.violation.numpy() == pytest.approx(corners + 60, abs=0.3)
    for solution in (hopeless, nearest):
        assert (solution.status == Status.INFEASIBLE).all()
        assert not solution.feasible.any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: unfold.Nulling(5, 4), "1 to 3 nulls, not 4"),
        (lambda: unfold.SumRate(weights=[1, 2]), "2 values for 4 users"),
        (lambda: unfold.SumRate(weights=[1, -1, 1, 1]), "weights must be"),
        (lambda: unfold.Secrecy(1), "eavesdropper"),
        (lambda: unfold.MinPower(sinr_db="high"), "sinr_db"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


@dataclass
class Compact(unfold.Precoding):
    """The smallest array that reaches each channel's rate."""

    def objective(self, link, resources):
        return link.positions["tx"].var(1).sum(1)

    def metric(self, link, resources):
        return -self.objective(link, resources)

    def constraints(self, link, resources):
        return (link.extras["rate"] - super().metric(link, resources))[:, None]


@pytest.mark.parametrize(
    ("solver", "least"), [("classical", 8), ("unfolded", 14), ("unfolded_search", 16)]
)
def test_a_rate_threshold_is_met_where_a_long_search_shows_that_it_can_be(solver, least, channels):
    plain, channels = unfold.Precoding(3, 4, 3), channels[:16]
    rate = 0.9 * unfold.solve(plain, channels, "unfolded_search", effort=8).metric
    solution = unfold.solve(Compact(3, 4, 3), replace(channels, extras={"rate": rate}), solver)
    reached = (
        score(model_of(plain), plain.prepare(channels), solution.positions).metric >= rate - 1e-6
    )
    assert torch.equal(solution.feasible, reached)
    assert reached.sum() >= least


@pytest.mark.parametrize("side, fewest", [(3, 3), ([3, 0], 2)])
def test_an_array_that_never_has_a_finite_bound_is_refused(side, fewest):
    assert unfold.solve(unfold.Sensing(fewest, 1, side), unfold.sample_channels(1)).metric < 0
    for kind, sizes in ((unfold.Sensing, (fewest - 1, 1)), (unfold.ISAC, (1, fewest - 1))):
        with pytest.raises(unfold.InputError, match="finite CRB"):
            kind(*sizes, side)


def test_a_round_of_settling_is_an_update_of_the_sum_rate(channels):
    problem = unfold.SumRate(3, 4, weights=[1, 2, 0.5])
    layout = unfold.solve(problem, channels, "upa").positions
    link = problem.prepare(channels).at(layout).link
    first = problem.update_resources(link, None)
    updated = problem.update_resources(link, first)
    torch.testing.assert_close(
        problem.shortcuts.settling_round(link, first), (updated, problem.objective(link, updated))
    )
