"""The finishing layer: what it reaches, what it keeps, and what it reports."""

import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest
import shapely
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from written import normal, seeded, uniform, written

import unfold
from unfold import Antennas, Ball, Box, Panel, Status
from unfold.backends.compiled.oracle import CompiledOracle
from unfold.finish.barrier import Barrier
from unfold.finish.oracle import TorchOracle
from unfold.finish.problem import SmoothProblem
from unfold.formats.checkpoints import read_checkpoint
from unfold.model.scoring import start_positions
from unfold.solvers import finishing
from unfold.solvers.outcome import settled_outcome
from unfold.systems import Multicast, Ris, Rotatable, Swipt
from unfold.systems.forms import Guaranteed

DATA = Path(__file__).parent / "data"
SWIPT = Swipt(antennas=4, users=2, harvesters=1)
LINKS = SWIPT.sample(6, seeded())
L_SHAPE = [[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]]


@given(st.floats(-1.4, 3), st.floats(-6, -1), st.floats(0, 2))
def test_the_barrier_is_the_least_over_the_slack(c, log_weight, log_price):
    weight, price = 10**log_weight, 10**log_price
    barrier = Barrier(*torch.tensor([weight, price], dtype=torch.float64))

    def term(log_excess):
        s = max(c, 0) + math.exp(log_excess)
        return price * s - weight * math.log(s * (max(-c, 0) + math.exp(log_excess)))

    least = minimize_scalar(term, bounds=(-25, 2), options={"xatol": 1e-10}).fun
    at = torch.tensor([c], dtype=torch.float64, requires_grad=True)
    value = barrier.value(at)
    assert value.item() + weight * c / 1.5 == pytest.approx(least, abs=1e-9)
    if abs(c) > 1e-3:  # autograd takes one side of abs at 0
        assert torch.allclose(torch.autograd.grad(value, at)[0], barrier.slope(at), atol=1e-9)


@given(st.floats(-1.5, 1.5), st.floats(-1.5, 1.5), st.booleans())
def test_a_polygons_constraints_say_how_far_inside_a_point_is(x, z, is_clockwise):
    region = unfold.Polygon(L_SHAPE[::-1] if is_clockwise else L_SHAPE)
    largest = float(region.beyond_rim(torch.tensor([[[x, z]]], dtype=torch.float64)).max())
    shape, point = shapely.Polygon(L_SHAPE), shapely.Point(x, z)
    depth = shape.exterior.distance(point)
    if shape.contains(point):
        assert largest == pytest.approx(-depth, abs=1e-9)
    elif depth > 1e-6:
        assert largest > 0


def pulled(variable):
    return written({"at": variable}, lambda x, d: (x["at"] - d["to"]).square().sum((1, 2)))


def exactly(task, data, **options):
    """The finishing layer alone, from the start, with no channel skipped."""
    model, source, start, _ = task.posed(data, **options)
    chunk = model.prepare(source, start)
    first = settled_outcome(model, chunk, start or start_positions(model, chunk))
    settings = finishing.FinishSettings.hand_set("auto", chunk)._replace(skip_below=0)
    with torch.no_grad():
        return finishing.finished(model, chunk, first, (), settings)


@pytest.mark.parametrize(
    "region",
    [
        Panel(2, 1),
        Panel(2, 0),
        unfold.Disc(2),
        unfold.Polygon([[-1, -1], [1, -0.5], [0.5, 1], [-1, 0.7]]),
    ],
    ids=["panel", "line", "disc", "polygon"],
)
def test_one_antenna_ends_at_the_nearest_point_of_its_region(region):
    targets = 6 * uniform(12, 1, 2) - 3
    found = exactly(pulled(Antennas(1, region)), {"to": targets})
    assert region.is_feasible(found.positions["at"]).all()
    assert torch.allclose(found.positions["at"], region.clip(targets), atol=1e-4)


def test_an_antenna_goes_round_a_reflex_corner():
    task = pulled(Antennas(1, unfold.Polygon(L_SHAPE), start=[[0.9, -0.1]]))
    found = exactly(task, {"to": torch.tensor([[[-0.3, 2.0]]])})
    assert found.positions["at"].flatten().tolist() == pytest.approx([-0.3, 1], abs=1e-4)


def test_two_antennas_keep_their_distance_and_their_reach():
    start, data = [[-1.0, 0], [1.0, 0]], {"to": torch.zeros(1, 1, 2)}
    for reach, gap in ((None, 0.5), (0.2, 1.6)):
        found = exactly(pulled(Antennas(2, Panel(3, 3), start, reach)), data).positions["at"][0]
        assert gap <= (found[0] - found[1]).norm() + 1e-9 <= gap + 1e-6


def test_phases_and_boresights_end_aligned():
    gains, ahead = normal(3, 5), torch.tensor([0.6, 0.8, 0], dtype=torch.float64)
    task = written(
        {"phases": unfold.Phases(5), "cone": unfold.Cone(1, 0.3)},
        lambda x, d: -(d["g"] * x["phases"]).sum(1).real - x["cone"][:, 0] @ ahead,
    )
    right = -gains.abs().sum(1) - math.cos(math.acos(0.8) - 0.3)
    assert torch.allclose(unfold.solve(task, {"g": gains}).objective, right, rtol=1e-6)


def test_on_ports_the_beams_are_finished():
    grid = torch.cartesian_prod(*[torch.arange(3.0) / 2] * 2)
    variables = SWIPT.variables() | {"bs": Antennas(4, unfold.Ports(grid))}
    task = written(variables, SWIPT.objective, constraints=SWIPT.constraints)
    found = unfold.solve(task, LINKS)
    assert found.feasible.all() and (found.stationarity < 1e-5).all()
    assert torch.equal(grid.double()[found.ports["bs"]], found.variables["bs"])


def test_the_finish_is_never_worse_and_says_what_it_adds():
    plain, whole = (unfold.solve(SWIPT, LINKS, finish=each) for each in (False, None))
    assert whole.feasible.all() and (whole.status == Status.DONE).all()
    assert (whole.objective <= plain.objective)[plain.feasible].all()
    assert (whole.stationarity < 1e-5).all() and (whole.stationarity < plain.stationarity).all()
    assert (
        unfold.solve(SWIPT, LINKS, "unfolded_search").objective <= whole.objective * (1 + 1e-6)
    ).all()
    assert (unfold.solve(SWIPT, LINKS, start=whole).objective <= whole.objective).all()


def test_a_channel_is_finished_as_it_would_be_alone():
    together, alone = unfold.solve(SWIPT, LINKS), unfold.solve(SWIPT, LINKS[4:5])
    assert float(alone.objective) == pytest.approx(float(together.objective[4]), rel=1e-5)


def test_it_finds_a_feasible_point_from_an_infeasible_one():
    found = exactly(SWIPT, LINKS, start={"W": 1e-4 * normal(4, 2)})
    variables = {
        "bs": found.positions["bs"],
        "W": torch.view_as_complex(found.positions["W"]).view(6, 4, 2),
    }
    assert (SWIPT.constraints(variables, LINKS) <= 0).all()


def test_demands_that_cannot_be_met_get_status_3():
    task = written(
        {"p": Box(2, 0, 1)}, lambda x, d: x["p"].sum(1), equalities=lambda x, d: x["p"] - d["need"]
    )
    found = unfold.solve(task, {"need": torch.tensor([[0.25, 0.5], [0.5, 3.0]])})
    assert found.status.tolist() == [Status.DONE, Status.INFEASIBLE]
    assert found.violation.tolist() == pytest.approx([0, 2], abs=1e-5)


@pytest.mark.parametrize("wrong", [lambda w: w.abs()[:, 0], lambda w: w], ids=["flat", "complex"])
def test_equalities_must_be_a_real_table(wrong):
    task = written(
        {"w": Ball(2, 1)}, lambda x, d: x["w"].real.sum(1), equalities=lambda x, d: wrong(x["w"])
    )
    with pytest.raises(
        unfold.InputError, match=r"equalities of written must be a real tensor \[B, E\]"
    ):
        unfold.solve(task, {"unused": torch.ones(2)})


def test_a_system_has_no_equalities_by_default():
    assert SWIPT.equalities({"W": normal(3, 4, 2)}, LINKS).shape == (3, 0)


def test_stationarity_is_the_gain_that_is_left_in_any_unit():
    def at(offset, unit):
        task = written(
            {"p": Box(2, 0, 4)}, lambda x, d: unit * (x["p"] - 2).square().sum(1) - 7 * unit
        )
        model, data, start, _ = task.posed({"unused": torch.ones(1)}, {"p": [2 + offset, 2]})
        chunk = model.prepare(data)
        first = settled_outcome(model, chunk, start)
        with torch.no_grad():
            return float(finishing.measured(model, chunk, first, "auto").stationarity)

    # A typical move is 2/3 in each coordinate, which raises the objective by 8/9.
    assert at(0.2, 1) == pytest.approx(0.2**2 / (8 / 9), rel=0.3)
    assert at(0.2, 1e-9) == pytest.approx(at(0.2, 1), rel=1e-3)
    assert at(0, 1) < 1e-9


def test_a_solver_that_stops_short_gets_status_5():
    task = Multicast(antennas=4, groups=2)
    found = unfold.PSO(particles=4, iterations=3).solve(task, task.sample(4, seeded()))
    assert (found.status == Status.NOT_CONVERGED).all() and found.feasible.all()


def test_a_well_scaled_system_is_mostly_skipped(monkeypatch):
    seen, newton = [], finishing._by_newton
    monkeypatch.setattr(finishing, "_by_newton", lambda *x: seen.append(len(x[1])) or newton(*x))
    task = Ris(elements=8)
    found = unfold.solve(task, task.sample(32, seeded()))
    assert sum(seen) <= 8 and (found.status == Status.DONE).all()


def test_a_system_that_is_too_large_says_so():
    task = written({"p": unfold.Simplex(601)}, lambda x, d: -(x["p"] * d["g"]).amin(1))
    with pytest.warns(UserWarning, match="was not finished: it has 601 free real numbers"):
        found = unfold.solve(task, {"g": 0.1 + uniform(1, 601)}, checkpoint="shallow")
    assert found.status.tolist() == [Status.NOT_CONVERGED]


@pytest.mark.parametrize(
    "problem", [unfold.Capacity(3, 3), unfold.ISAC(), unfold.SumRate(2, 3)], ids=type
)
def test_a_problem_is_finished_on_request(problem, channels):
    plain, whole = (unfold.solve(problem, channels[:4], finish=each) for each in (None, True))
    assert plain.stationarity.isnan().all() and (whole.stationarity < 0.005).all()
    assert whole.feasible.all() and (whole.objective <= plain.objective + 1e-9).all()


def test_finish_is_refused_where_it_has_no_effect(channels):
    with pytest.raises(unfold.InputError, match="finish is for unfolded and unfolded_search"):
        unfold.solve(unfold.Capacity(), channels, "upa", finish=True)
    with pytest.raises(unfold.InputError, match="finish"):
        unfold.load_solver(SWIPT, finish="yes")


def test_the_compiled_terms_are_those_of_pytorch():
    task = Multicast(antennas=4, groups=2)
    model, data, _, _ = task.posed(task.sample(3, seeded()))
    chunk = model.prepare(data)
    problem = SmoothProblem(model, chunk, start_positions(model, chunk))
    points = problem.start[:, None] * (1 + 0.05 * uniform(3, 20, problem.start.shape[1]))
    arguments = torch.tensor([2, 0, 1]), points, uniform(3, problem.constraint_count)
    tables = (kind(problem).table(*arguments) for kind in (CompiledOracle, TorchOracle))
    assert problem.extreme_count == 1 and torch.allclose(*tables, rtol=1e-8, atol=1e-10)


def test_a_wrong_compiled_program_is_not_followed(monkeypatch):
    right, table = unfold.solve(SWIPT, LINKS[:2]), CompiledOracle.table
    monkeypatch.setattr(CompiledOracle, "table", lambda *x: table(*x) + 0.01)
    assert torch.allclose(unfold.solve(SWIPT, LINKS[:2]).objective, right.objective, rtol=1e-4)


@pytest.mark.parametrize("backend", ["compiled", "torch"])
@pytest.mark.parametrize("task", [Ris(elements=8), Guaranteed()], ids=type)
def test_without_it_a_model_of_format_3_gives_what_it_gave(task, backend):
    solver = unfold.load_solver(task, DATA / "format-3.ckpt", backend, finish=False)
    solver.placements, solver.steps = 2, 2
    then = torch.tensor(json.loads((DATA / "format-3.json").read_text())[f"{task.name} {backend}"])
    errors = (solver.solve(task, task.sample(16, seeded(26))).metric - then).abs()
    assert errors.quantile(0.75) < 2e-3  # another processor may break a near tie in a few channels


def test_an_upgrade_keeps_the_weights_and_trains_the_finish(run):
    keys = (
        "problem=multicast problem.antennas=4 problem.groups=2 model.placements=1 data.channels=8"
    )
    run(
        f"train {keys} upgrade=true trainer.max_steps=1 trainer.validation_channels=2 out=a",
        f"checkpoint={DATA / 'format-3.ckpt'}",
    )
    old, new = (read_checkpoint(x) for x in (DATA / "format-3.ckpt", Path("a/model.ckpt")))
    assert (new["format_version"], new["architecture"]) == (4, "reformulating")
    for name, weights in old["state_dict"].items():
        assert (new["state_dict"][name][: len(weights)] - weights).abs().max() < 0.011
    hand_set = unfold.load_solver(SWIPT, "untrained").finish_schedule.base
    assert not torch.equal(new["state_dict"]["finish_schedule.base"], hand_set)


def test_the_command_reports_and_warns(run, capsys):
    keys = "problem=multicast problem.antennas=4 problem.groups=2 channels.count=4 figures=false"
    with pytest.warns(UserWarning, match=r"not converged .* 100% for pso"):
        run(f"evaluate {keys} solvers=[unfolded,pso] pso.iterations=2 out=a")
    assert "stationarity" in capsys.readouterr().out
    ours, theirs = csv.DictReader(Path("a/summary.csv").read_text().splitlines())
    assert (ours["unconverged_share"], theirs["unconverged_share"]) == ("0.0", "1.0")
    assert "status 5" in theirs["note"] and float(ours["stationarity_median"]) < 1e-5
    run(f"evaluate {keys} solvers=[unfolded] finish=false out=b")
    whole, plain = (np.load(f"{x}/solutions/unfolded.npz") for x in "ab")
    assert (whole["stationarity"] < plain["stationarity"]).all()


def test_the_fixed_array_turns_its_antennas_as_well_as_the_search():
    task = Rotatable(antennas=4, users=3)
    data = task.sample(16, seeded())
    fixed = unfold.solve(task, data, "upa")
    best = unfold.solve(task, data, "unfolded_search", hold={"bs": fixed.variables["bs"]})
    assert fixed.metric.mean() > 0.995 * best.metric.mean()


def test_classical_is_never_behind_its_start_layout():
    found = unfold.Classical(max_iterations=3).solve(SWIPT, LINKS)
    held = unfold.solve(SWIPT, LINKS, "upa", hold=["bs"])
    assert found.feasible.all() and (found.objective <= held.objective * (1 + 1e-6)).all()


@pytest.mark.parametrize("solver", ["unfolded", "upa"])
def test_inference_mode_changes_nothing(solver):
    with torch.inference_mode():
        inside = unfold.solve(SWIPT, SWIPT.sample(2, seeded()), solver)
    assert torch.equal(inside.metric, unfold.solve(SWIPT, SWIPT.sample(2, seeded()), solver).metric)


def test_the_history_ends_with_the_finish():
    found = unfold.solve(SWIPT, LINKS[:2], history=True)
    assert torch.allclose(found.history.metric[:, -1], found.metric)
    assert found.history.metric.shape[1] == found.iterations[0] + 1


class FullPower(unfold.System):
    def variables(self):
        return {"p": unfold.Box(2, 0, 1)}

    def objective(self, x, data):
        return -(100 * data["gains"] * x["p"]).log1p().sum(1)


@pytest.mark.parametrize("solver", ["unfolded", "upa"])
def test_an_optimum_with_every_number_at_its_bound_counts_as_converged(solver):
    found = unfold.solve(FullPower(), {"gains": torch.tensor([[1.0, 2.0]])}, solver)
    assert found.stationarity.item() < 1e-5 and found.variables["p"].min() > 1 - 1e-6
