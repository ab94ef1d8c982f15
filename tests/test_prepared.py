"""What is kept between solves changes no result, and a prepared solver spares the checks."""

import math
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
import pytest
import torch
from written import normal, uniform, written

import unfold
from unfold import CSI, Group, Knowledge, Panel, systems
from unfold.backends.compiled import engine
from unfold.backends.compiler.recording import Recording
from unfold.backends.pytorch import TorchEngine
from unfold.model import slips
from unfold.model.findings import Findings, snapshot
from unfold.reformulation import calls

SETTINGS = {"target": 0.25}


@dataclass
class Downlink(unfold.System):
    """The least user's rate, with a raw precoder that the view lets follow its channel."""

    noise: float = 1.0

    def variables(self):
        return {"bs": unfold.Antennas(2, Panel(2, 0, 0.5)), "W": unfold.Ball((2, 2), 3.0)}

    def objective(self, x, data):
        phases = 2 * math.pi * data["u"][..., None] * x["bs"][:, None, None, :, 0]
        H = (data["gain"][..., None] * torch.exp(1j * phases)).sum(2)
        return -unfold.blocks.sinr(H @ x["W"] / self.noise**0.5).log1p().amin(1)


@dataclass
class Nearest(unfold.System):
    """Its optimum is the sum of the data, a field and a global, within the bounds."""

    shift: torch.Tensor = field(default_factory=lambda: torch.zeros(2, dtype=torch.float64))
    high: float = 5.0

    def variables(self):
        return {"p": unfold.Box(2, -5.0, self.high)}

    def objective(self, x, data):
        return (x["p"] - data["at"] - self.shift - SETTINGS["target"]).square().sum(1)


def paths(count, seed=0, each=3):
    return {"gain": normal(count, 2, each, seed=seed), "u": uniform(count, 2, each, seed=seed)}


def assert_same(first, second):
    for name in ("variables", "objective", "metric", "status", "feasible", "stationarity"):
        pair = getattr(first, name), getattr(second, name)
        torch.testing.assert_close(*pair, rtol=0, atol=0, equal_nan=True)


def assert_nearest(found, wanted):
    torch.testing.assert_close(found.variables["p"], wanted, rtol=0, atol=1e-3)


@pytest.fixture
def looks(monkeypatch):
    """Counts each way of looking into a user's code."""
    counts = Counter()
    ways = (Recording, "__init__"), (calls, "Survey"), (engine, "verify"), (slips, "_try_out")
    for owner, name in ways:

        def counted(*args, name=name, usual=getattr(owner, name)):  # noqa: B008
            counts[name] += 1
            return usual(*args)

        monkeypatch.setattr(owner, name, counted)
    return counts


@pytest.mark.parametrize(
    "options",
    [{}, {"hold": ["bs"]}, {"start": {"W": 0.5}}, {"knowledge": Knowledge(Group(2))}],
    ids=["plain", "hold", "start", "groups"],
)
@pytest.mark.parametrize("searches", [False, True], ids=["unfolded", "search"])
def test_a_prepared_solver_looks_once_and_gives_the_same(options, searches, looks):
    system, solver = Downlink(), unfold.load_solver(Downlink())
    solver = unfold.UnfoldedSearch(solver, effort=0.05) if searches else solver
    prepared, data = solver.prepared(system), paths(4, seed=1)
    prepared.solve(paths(4), **options)
    assert len(looks) == 4
    expected = solver.solve(system, data, **options)
    prepared.solve(data, **options)  # its channels may need the finishing layer for the first time
    looks.clear()
    assert_same(prepared.solve(data, **options), expected)
    assert not looks


def test_one_prepared_solver_takes_other_shapes_and_options_in_turn():
    system, solver = Downlink(), unfold.load_solver(Downlink())
    prepared = solver.prepared(system)
    for data, options in (paths(1), {}), (paths(2, each=2), {}), (paths(3), {"hold": ["bs"]}):
        assert_same(prepared.solve(data, **options), solver.solve(system, data, **options))


@pytest.mark.parametrize("slip", ["no paths", "one user twice"])
def test_a_degenerate_first_channel_leaves_no_trace(slip):
    system, solver, odd = Downlink(), unfold.load_solver(Downlink()), paths(1)
    if slip == "no paths":
        odd["gain"] *= 0
    else:
        odd = {name: x[:, [0, 0]] for name, x in odd.items()}
    expected, prepared = solver.solve(system, paths(1, seed=2)), solver.prepared(system)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda *_, **__: None)
        prepared.solve(odd)
        solver.solve(system, odd)
    assert_same(prepared.solve(paths(1, seed=2)), expected)
    assert_same(solver.solve(system, paths(1, seed=2)), expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("is_prepared", [False, True])
def test_a_changed_field_applies(is_prepared):
    system, data = Nearest(), {"at": uniform(3, 2)}
    solver = unfold.load_solver(system)
    solve = solver.prepared(system).solve if is_prepared else lambda x: solver.solve(system, x)
    assert_nearest(solve(data), data["at"] + 0.25)
    system.shift += 1  # in place
    assert_nearest(solve(data), data["at"] + 1.25)
    system.high = 1.5
    assert_nearest(solve(data), (data["at"] + 1.25).clamp_max(1.5))
    assert_nearest(solver.solve(Nearest(), data), data["at"] + 0.25)


@pytest.mark.filterwarnings("error")
def test_a_plain_solve_traces_once_and_sees_a_changed_global(monkeypatch, looks):
    system, data = Nearest(), {"at": uniform(3, 2)}
    unfold.solve(system, data)
    looks.clear()
    unfold.solve(system, data)
    assert looks["__init__"] == looks["verify"] == looks["_try_out"] == 1
    monkeypatch.setitem(SETTINGS, "target", 1.25)
    assert_nearest(unfold.solve(system, data), data["at"] + 1.25)


def test_a_broken_promise_is_reported_and_gives_true_numbers(monkeypatch, recwarn):
    system, data = Nearest(), {"at": uniform(2, 2)}
    prepared = unfold.load_solver(system).prepared(system)
    prepared.solve(data)
    monkeypatch.setitem(SETTINGS, "target", 1.25)
    for _ in range(2):  # the second call has looked at the code afresh
        found = prepared.solve(data)
        assert_nearest(found, data["at"] + 1.25)
        torch.testing.assert_close(found.objective, system.objective(found.variables, data))
        assert ["disagreed" in str(x.message) for x in recwarn] == [True]


def test_one_channel_first_does_not_hide_that_channels_mix():
    system = written({"p": unfold.Box(2, -5, 5)}, lambda x, d: (x["p"] - d["at"].mean(0)).sum(1))
    prepared = unfold.FixedArray().prepared(system)
    with pytest.raises(unfold.InputError, match="affect each other"):
        for count in (1, 3):
            prepared.solve({"at": uniform(count, 2)})


def test_code_that_no_trace_can_follow_runs_in_pytorch():
    picks = torch.eye(2, dtype=torch.float64).to_sparse()
    system = written(
        {"p": unfold.Box(2, -5, 5)}, lambda x, d: (picks @ (x["p"] - d["at"]).T).square().sum(0)
    )
    data, solver = {"at": uniform(2, 2)}, unfold.load_solver(system, backend="torch")
    solver.placements = 1
    assert_nearest(solver.solve(system, data), data["at"])


def test_what_is_posed_in_inference_mode_still_takes_gradients(channels):
    for task, data in (Nearest(high=4.5), {"at": uniform(2, 2)}), (unfold.Capacity(), channels):
        with torch.inference_mode():
            task.posed(data)
        assert not any(x.is_inference() for x in task.posed(data).model.start_layouts().values())


def test_threads_share_a_prepared_solver():
    system, solver = Downlink(), unfold.load_solver(Downlink())
    batches = [paths(2, seed) for seed in range(4)]
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(solver.prepared(system).solve, batches))
    for each, data in zip(found, batches, strict=True):
        assert_same(each, solver.solve(system, data))


def test_any_solver_can_be_prepared(channels):
    problem, some = unfold.Capacity(2, 2, reach=0.3), channels[:4]
    for solver in unfold.PlanarArray(), unfold.Tracking(unfold.load_solver(problem), 2):
        assert_same(solver.prepared(problem).solve(some), solver.solve(problem, some))
    known = Knowledge(csi=CSI(angle_error_deg=1))
    solver, problem = unfold.load_solver(problem), unfold.Capacity(2, 2)
    found = solver.prepared(problem).solve(some, knowledge=known)
    assert_same(found, solver.solve(problem, some, knowledge=known))
    with pytest.raises(unfold.InputError, match="must be a Problem"):
        solver.prepared(unfold.Capacity)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [unfold.Capacity, unfold.Precoding])
def test_a_shipped_problem_follows_its_fields(kind, channels, looks):
    problem, some = kind(2, 2), channels[:2]
    first = unfold.solve(problem, some)
    problem.snr_db, problem.side = 0.0, 1.0
    assert_same(unfold.solve(problem, some), unfold.solve(kind(2, 2, 1.0, snr_db=0.0), some))
    looks.clear()
    assert_same(unfold.solve(kind(2, 2), some), first)
    assert not looks


@pytest.mark.filterwarnings("error")
def test_a_shipped_system_follows_its_fields_and_data(looks):
    system = systems.Ris(antennas=2, users=2, elements=2, paths=2)
    data = system.sample(2, torch.Generator().manual_seed(0))
    loud = unfold.solve(system, data)
    system.snr_db = 0.0
    quiet = unfold.solve(system, data)
    torch.testing.assert_close(quiet.objective, system.objective(quiet.variables, data))
    assert (quiet.metric < loud.metric).all()
    looks.clear()
    assert_same(unfold.solve(system, data), quiet)
    assert not looks["__init__"]
    system.users = 3
    with pytest.raises(unfold.InputError, match="has 2 users"):
        unfold.solve(system, data)


def test_a_nearly_singular_channel_stays_in_the_kernels(monkeypatch):
    problem, channels = unfold.Latency(4, 4), unfold.sample_channels(8, seed=5, angular_spread=0.1)
    expected, setups = unfold.solve(problem, channels, backend="torch").metric, []
    usual = engine.CompiledEngine.run
    monkeypatch.setattr(engine.CompiledEngine, "run", lambda *x: setups.append(x[0]) or usual(*x))
    monkeypatch.delattr(TorchEngine, "run")
    found = unfold.solve(problem, channels).metric
    assert [x.setup.allows_stand_in for x in setups] == [True, False]
    assert (found / expected).log().mean() < 0.01


def test_findings_keep_the_latest_and_nothing_that_failed():
    findings, made = Findings(most=2), []
    for key in "abacab":
        findings.recall(key, lambda key=key: made.append(key))
    assert made == list("abcb")
    with pytest.raises(ZeroDivisionError):
        findings.recall("d", lambda: 1 / 0)
    assert findings.recall("d", lambda: 1, lambda _: False) == 1
    assert findings.recall("d", lambda: 2) == 2
    assert [findings.pledged.recall("e", lambda k=k: k) for k in (1, 2)] == [1, 2]


def test_a_snapshot_tells_contents_apart():
    loop, unhashable = [], bytearray(1)
    loop.append(loop)
    values = [1, 1.0, True, [1], (1,), {"a": 1}, {"a": 1.0}, {"a": [1]}, {1}, loop, unhashable]
    values += [np.ones(2), np.ones((1, 2)), torch.ones(2), torch.zeros(2, dtype=torch.bfloat16)]
    values += [Panel(1, 2), Panel(2, 1), unfold.Box(2, 0, 1).domain(), unfold.Box(2, 0, 2).domain()]
    assert len({snapshot(x) for x in values + values}) == len(values)
    assert snapshot(Nearest()) == snapshot(Nearest())


def test_a_snapshot_sees_the_fields_of_a_class_with_slots():
    @dataclass(slots=True)
    class Slotted(Downlink):
        power: float = 1.0

    assert (
        snapshot(Slotted(power=1.0)) == snapshot(Slotted(power=1.0)) != snapshot(Slotted(power=2.0))
    )


def test_forgetting_reaches_variants_and_all_under_one_pledge():
    for findings, forgets_other_shapes in ((Findings(is_pledged=True), True), (Findings(), False)):
        shape, other_shape = findings.within("a"), findings.within("b")
        kept = shape.within("view"), other_shape
        for each in kept:
            each.recall("programs", lambda: "old")
        shape.forget()
        found = [each.recall("programs", lambda: "new") for each in kept]
        assert found == ["new", "new" if forgets_other_shapes else "old"]


def test_systems_that_differ_only_in_the_sign_of_their_metric_share_no_programs(recwarn):
    @dataclass
    class Scored(Nearest):
        def metric(self, x, data):
            return x["p"].sum(1)

    data, solver = {"at": uniform(3, 2, seed=0)}, unfold.Unfolded(points=4)
    for higher_is_better in (True, False):
        system = Scored()
        system.higher_is_better = higher_is_better
        found = solver.solve(system, data).variables["p"]
        assert torch.allclose(found, data["at"] + SETTINGS["target"], atol=1e-5)
    assert not recwarn.list


def test_data_of_another_magnitude_is_verified_again(monkeypatch):
    calls, system, data = [], Downlink(), paths(2)
    monkeypatch.setattr(engine, "verify", lambda *arguments: calls.append(arguments))
    prepared = unfold.load_solver(system).prepared(system)
    for factor in (1, 1, 1000, 1000):
        prepared.solve(data | {"gain": factor * data["gain"]})
    assert len(calls) == 2
