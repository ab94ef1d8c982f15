import importlib.util
from dataclasses import dataclass, replace
from pathlib import Path

import oracles
import pytest
import torch

import unfold
from unfold import InputError, Status
from unfold.evaluation import evaluate
from unfold.training import DataSettings, TrainerSettings, train


@pytest.fixture(scope="module")
def max_min():
    path = Path(__file__).parents[1] / "examples" / "max_min_sinr.py"
    spec = importlib.util.spec_from_file_location("max_min_sinr", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.MaxMinSinr(5, 3)


@dataclass
class Aperture(unfold.Problem):
    """Of the positions alone: the variance along x, which sets a bearing's Cramer-Rao bound."""

    weight: float = 10.0
    moving = ("rx",)

    def objective(self, link, resources):
        return -self.weight * link.positions["rx"][..., 0].var(1, correction=0)


@pytest.mark.parametrize("solver", ["classical", "unfolded", "fpa", "selection", "sca", "mdd"])
def test_iterated_powers_balance_the_users(max_min, solver, channels):
    channels = channels[:4]
    solution = unfold.solve(max_min, channels, solver)
    H = max_min.prepare(channels).at(solution.positions).link.H
    sinr_db = 10 * max_min.sinr(H, solution.resources["powers"]).log10()
    torch.testing.assert_close(sinr_db, solution.metric[:, None].expand(-1, 3), atol=1e-3, rtol=0)
    assert solution.resources["powers"].sum(1).numpy() == pytest.approx(max_min.power)
    assert solution.feasible.all()


def test_searches_need_no_extra_code(max_min, channels):
    channels, layers = channels[:6], unfold.Unfolded()
    local = layers.solve(max_min, channels)
    searched = unfold.UnfoldedSearch(layers, effort=0.3).solve(max_min, channels)
    swarm = unfold.PSO(particles=12, iterations=15).solve(max_min, channels)
    assert (searched.objective <= local.objective).all()
    assert searched.metric.mean() > local.metric.mean()
    assert (swarm.metric - unfold.solve(max_min, channels, "fpa").metric).mean() > 3
    assert oracles.all_feasible(max_min, searched)


def test_the_example_trains_and_evaluates(max_min, channels, tmp_path):
    trainer = TrainerSettings(max_steps=3, validation_channels=4, progress_bar=False)
    train(max_min, tmp_path, trainer=trainer, data=DataSettings(varied_scenarios=1, channels=8))
    trained = unfold.load_solver(max_min, tmp_path)
    assert not torch.equal(trained.schedule.base, unfold.Unfolded().schedule.base)
    solvers = {"fpa": unfold.FixedArray(), "classical": unfold.Classical(), "unfolded": trained}
    fixed, *moved = evaluate(max_min, channels, solvers, progress_bar=False)
    assert all(row["metric_mean"] > fixed["metric_mean"] + 3 for row in moved)


@pytest.mark.parametrize("solver", ["classical", "unfolded", "unfolded_search", "sca", "pso"])
def test_an_objective_of_the_positions_reaches_its_known_optimum(solver, channels):
    problem = Aperture(4, 1, side=(3, 0))
    with torch.inference_mode():
        solution = unfold.solve(problem, channels[:2], solver)
    assert oracles.all_feasible(problem, solution)
    assert solution.metric.numpy() == pytest.approx(10 * (1.5**2 + 1.0**2) / 2, rel=0.05)


@pytest.mark.parametrize("solver", ["classical", "unfolded"])
def test_a_subclass_with_another_objective_loses_its_parents_shortcuts(solver, channels):
    class LeastCapacity(unfold.Capacity):
        def objective(self, link, resources):
            return -super().objective(link, resources)

    solution = unfold.solve(LeastCapacity(3, 3), channels, solver, history=True)
    assert solution.metric.mean() > solution.history.metric[:, 0].mean() + 1


@pytest.mark.parametrize(
    "solver", ["classical", "unfolded", "unfolded_search", "sca", "pso", "mdd"]
)
def test_a_nan_objective_is_reported_and_the_layout_stays_feasible(solver, channels):
    problem = Aperture(4, 1, weight=float("nan"))
    solution = unfold.solve(problem, channels[:2], solver)
    assert (solution.status == Status.NOT_FINITE).all()
    assert oracles.all_feasible(problem, solution)


@pytest.mark.parametrize("solver", ["classical", "unfolded"])
@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda H: H.abs().mean(), "one value per channel"),
        (lambda H: H.sum((1, 2)), "real tensor"),
        (lambda H: H.detach().abs().sum((1, 2)), "no gradient"),
    ],
)
def test_common_mistakes_in_an_objective_are_named(solver, objective, message, channels):
    class Mistaken(unfold.Problem):
        def objective(self, link, resources):
            return objective(link.H)

    with pytest.raises(InputError, match=message):
        unfold.solve(Mistaken(), channels, solver)


class ZeroForcing(unfold.Problem):
    moving = ("tx",)

    def objective(self, link, resources):
        factor = torch.linalg.cholesky(link.H @ link.H.mH)
        return torch.cholesky_inverse(factor).diagonal(dim1=1, dim2=2).real.sum(1).log()


@pytest.mark.filterwarnings("ignore:.*singular")
@pytest.mark.parametrize(
    ("solver", "backend"), [("classical", "auto"), ("unfolded", "torch"), ("unfolded", "auto")]
)
def test_one_empty_link_costs_the_others_nothing(solver, backend, channels):
    problem, whole = ZeroForcing(2, 3), channels[:5]
    broken = replace(whole, gains=whole.gains * (torch.arange(5) != 2)[:, None])
    # PyTorch's rounding depends on the batch's size, and the general model's steps amplify it.
    options = {"backend": backend, "checkpoint": "untrained" if backend == "torch" else None}
    expected, found = (unfold.solve(problem, x, solver, **options) for x in (whole, broken))
    assert found.status.tolist() == [0, 0, 2, 0, 0]
    torch.testing.assert_close(found.metric[[0, 1, 3, 4]], expected.metric[[0, 1, 3, 4]])


def test_training_skips_and_reports_what_a_problem_cannot_take(tmp_path):
    trainer = TrainerSettings(max_steps=2, validation_channels=4, progress_bar=False)
    data = DataSettings(1, 2, 8, antennas=(2, 2), users=(5, 5))
    solver = unfold.Unfolded(backend="torch", placements=0)
    with pytest.warns(UserWarning, match="Skipped 4 scenarios.*5 x 2"):
        train(ZeroForcing(2, 3), tmp_path, solver=solver, trainer=trainer, data=data)
    assert solver.schedule.output_weight.any()


@pytest.mark.parametrize(
    ("solver", "backend"), [("classical", "auto"), ("unfolded", "torch"), ("unfolded", "auto")]
)
def test_a_nan_gradient_gets_a_status(solver, backend, channels):
    class Spread(unfold.Problem):
        moving = ("tx",)

        def objective(self, link, resources):
            points = link.positions["tx"]
            return -(points[:, None] - points[:, :, None]).square().sum(3).sqrt().sum((1, 2))

    with pytest.warns(UserWarning, match="gradient"):
        solution = unfold.solve(Spread(2, 3), channels[:2], solver, backend=backend)
    assert (solution.status == Status.NO_GRADIENT).all()


def test_a_metric_without_a_closed_form_gains_from_the_learned_jumps():
    class MatchedFilter(unfold.Problem):
        moving = ("tx",)

        def objective(self, link, resources):
            W = unfold.blocks.with_power(link.H.mH, self.power)
            return -unfold.blocks.rate(unfold.blocks.sinr(link.H @ W)).sum(1)

    problem, channels = MatchedFilter(4, 6, 3), unfold.sample_channels(128, seed=3)
    usual, by_hand = (unfold.solve(problem, channels, checkpoint=x) for x in (None, "untrained"))
    assert (usual.metric - by_hand.metric).mean() > 0.15
    MatchedFilter.placement_model = "mse"
    assert not unfold.load_solver(problem).points
