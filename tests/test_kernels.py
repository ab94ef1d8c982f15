import threading
from dataclasses import replace

import numba
import numpy as np
import pytest
import torch

import unfold
from unfold import Capacity, Latency, Panel, Precoding
from unfold.backends.compiled.projection import project_from
from unfold.backends.compiled.table import kernel_table
from unfold.backends.compiled.variables import bounds_of
from unfold.geometry import projection
from unfold.geometry.layouts import start_layout
from unfold.geometry.reach import Reach
from unfold.kernels import threads as kernel_threads
from unfold.kernels.lanes.elementary import log, log1p, phasor, sigmoid
from unfold.kernels.lanes.exchange import Lanes, load, store
from unfold.kernels.lanes.matrix import empty_of, open_scratch, zero_of
from unfold.kernels.lanes.numbers import complex_from, double, single
from unfold.kernels.width import WIDTH
from unfold.model.problem import model_of
from unfold.network.coefficients import FIRST
from unfold.network.plan import Run, Stage
from unfold.systems import CellFree, Ris, SixDMA
from unfold.systems.forms import TwoArrays

SETTINGS = [
    (Capacity(), {}),
    (Capacity(12, 12), {}),
    (Capacity(2, 16, 4, snr_db=-15), {"paths": 3}),
    (Capacity(7, 3, (5, 0), snr_db=30), {"full_gains": True, "paths": 5}),
    (Capacity(1, 1), {"paths": 4}),
    (Precoding(), {}),
    (Precoding(8, 5, (3, 1)), {"users": 8, "paths": 25}),
    (Precoding(3, 5), {"full_gains": True}),
    (Latency(), {}),
    (Latency(16, 10, 4), {"users": 10}),
]


@pytest.mark.parametrize(("problem", "kind"), SETTINGS)
def test_each_layer_agrees_with_pytorch(problem, kind):
    channels = unfold.sample_channels(41, seed=4, **kind)
    trained = unfold.load_solver(problem, placement=False)
    for depth in range(1, trained.layers + 1):
        solver = unfold.Unfolded(depth, trained.steps, trained.hidden)
        weights = trained.state_dict()
        weights["schedule.base"] = weights["schedule.base"][:depth]
        kept = weights["schedule.base"].numel()
        weights["schedule.output_weight"] = weights["schedule.output_weight"][:, :kept]
        solver.load_state_dict(weights)
        compiled = solver.solve(problem, channels, history=True)
        solver.backend = "torch"
        defined = solver.solve(problem, channels, history=True)
        # Steps amplify float32 rounding, until the odd channel ends at another local optimum.
        for side in problem.moving:
            errors = (compiled.positions[side] - defined.positions[side]).abs().amax((1, 2))
            assert errors.median() < (1e-4 if depth == 1 else 1e-2)
            assert depth > 1 or errors.quantile(0.9) < 5e-3
        for name in ("metric", "residual"):
            errors = getattr(compiled.history, name) - getattr(defined.history, name)
            assert errors.abs().median(0).values.max() < 5e-3
        assert (compiled.objective - defined.objective).abs().median() < 5e-3


@pytest.mark.parametrize(("problem", "kind"), SETTINGS)
def test_a_single_step_agrees_on_every_channel(problem, kind):
    channels = unfold.sample_channels(41, seed=4, **kind)
    generator = torch.Generator().manual_seed(0)
    solver = unfold.Unfolded(layers=1, steps=1, placements=0)
    solver.schedule.output_weight.data.normal_(0, 0.3, generator=generator)
    compiled, defined = both_backends(solver, model_of(problem), channels, solver.plan())
    torch.testing.assert_close(compiled, defined, rtol=0, atol=1e-3)


@torch.no_grad()
def both_backends(solver, problem, channels, plan):
    propagation, generator = problem.prepare(channels), torch.Generator().manual_seed(1)
    engines = [solver.engine(problem, propagation, each) for each in ("compiled", "torch")]
    shape = engines[0].setup.schedules.raw(problem, propagation).shape
    run = Run(plan, perturbation=0.3 * torch.randn(shape, generator=generator).double())
    run = engines[0].with_draws(run, 0)
    return [engine.run(run).positions for engine in engines]


L_SHAPE = [[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]]


@pytest.mark.parametrize("placed", [Stage(policy_row=0), Stage(policy_row=1, kick=0.5, noise=0.2)])
@pytest.mark.parametrize(
    ("problem", "kind"),
    [
        *SETTINGS[::2],
        (unfold.Nulling(3, 5), {}),
        (unfold.ISAC(2, 4, max_crb_db=-39), {}),
        (Precoding(3, 4, shape=L_SHAPE), {}),
        (Precoding(3, 4, shape="disc", reach=0.4), {}),
        (Capacity(3, 4, ports=[7, 7], fixed="tx"), {}),
        (Capacity(3, 3, 4), {"distance": (5, 20)}),
    ],
)
def test_placement_agrees_with_pytorch(problem, kind, placed):
    channels = unfold.sample_channels(40, seed=4, **kind)
    channels = channels.with_near_field() if "distance" in kind else channels
    solver = unfold.Unfolded(1, 1, refiner_layers=1, placements=1)
    compiled, defined = both_backends(solver, model_of(problem), channels, [placed])
    for side, start in problem.start_layouts().items():  # float32 may break a near tie either way
        assert ((compiled[side] - defined[side]).abs().amax((1, 2)) < 2e-3).sum() >= 34
        assert (defined[side] - start).abs().max() > 0.2


@pytest.mark.parametrize(
    "system",
    [CellFree(access_points=2), SixDMA(surfaces=3), Ris(elements=6), TwoArrays(precoder="powers")],
    ids=lambda x: x.name,
)
@pytest.mark.parametrize(
    "stages", [[Stage(FIRST)], [Stage(FIRST, 0), Stage(FIRST, 1, kick=0.5, noise=0.2)]]
)
def test_jumps_and_reflexes_agree_with_pytorch(system, stages):
    model, data, _, _ = system.posed(system.sample(40, torch.Generator().manual_seed(4)))
    solver = unfold.Unfolded(1, 3, 4, refiner_layers=1, points=5)
    compiled, defined = both_backends(solver, model, data, stages)
    for name, start in model.start_layouts().items():
        assert ((compiled[name] - defined[name]).abs().amax((1, 2)) < 5e-3).sum() >= 34
        assert (defined[name] - start).abs().max() > 0.05


def table_of(variable):
    members = {"variables": lambda _: {"x": variable}, "objective": lambda _, x, data: data["a"]}
    model, data, _, _ = type("One", (unfold.System,), members)().posed({"a": torch.ones(1)})
    propagation = model.prepare(data)
    return kernel_table(model, propagation, unfold.Unfolded().setup(model, propagation))


@numba.njit(_nrt=False)
def project_lanes(previous, targets, table, result, buffer):
    bounds = bounds_of(table, table.variables[0])
    for first in range(0, len(targets), WIDTH):
        scratch, lanes, count = open_scratch(buffer), Lanes(first, 1), targets.shape[1] // 2
        like = complex_from(zero_of(scratch), zero_of(scratch))
        layout = load(scratch, like, previous, lanes, 0, count, 1)
        anchors = load(scratch, like, previous, lanes, 0, count, 1)
        project_from(layout, load(scratch, like, targets, lanes, 0, count, 1), anchors, bounds)
        store(result, first, 0, layout)


@pytest.mark.parametrize("reach", [np.inf, 0.3])
@pytest.mark.parametrize(
    ("count", "region"),
    [
        *(
            (n, Panel(*size))
            for n, *size in [(2, 1, 1), (6, 0.9, 0.9), (9, 1, 1), (12, 2, 2), (6, 3, 0)]
        ),
        (7, unfold.Disc(1.2)),
        (8, unfold.Polygon(L_SHAPE)),
        (5, unfold.Ports(np.random.default_rng(0).uniform(-1, 1, (60, 2)))),
    ],
)
def test_projection_agrees_with_pytorch_to_rounding(count, region, reach, rng):
    previous = start_layout(count, region).repeat(200, 1, 1)
    targets = previous + torch.tensor(rng.normal(size=previous.shape) * rng.random((200, 1, 1)) / 2)
    array = unfold.Antennas(count, region, reach=None if reach == np.inf else reach)
    result, bounds = torch.empty_like(targets), table_of(array)
    arrays = [x.flatten(1).numpy() for x in (previous, targets, result)]
    project_lanes(*arrays[:2], bounds, arrays[2], np.empty(2**20, np.uint8))
    region = region if reach == np.inf else Reach(region, previous, reach)
    expected = projection.project_from(previous, targets, region)
    torch.testing.assert_close(result, expected, rtol=0, atol=1e-7)


@numba.njit
def elementary_lanes(values, result, buffer):
    for first in range(0, len(values), WIDTH):
        scratch = open_scratch(buffer)
        x = load(scratch, zero_of(scratch), values, Lanes(first, 1), 0, 1, 1)[0, 0]
        row = empty_of(scratch, phasor(x), 1, 5)
        row[0, 0], row[0, 1] = phasor(-x), double(phasor(single(x)))
        row[0, 2] = complex_from(log(x), log1p(x))
        row[0, 3] = double(complex_from(log(single(x)), log1p(single(x))))
        row[0, 4] = double(complex_from(sigmoid(single(x)), sigmoid(single(-x))))
        store(result, first, 0, row)


def test_elementary_functions_match_numpy():
    x = np.geomspace(1e-20, 25, 5000)
    result = np.empty((len(x), 5), complex)
    elementary_lanes(x[:, None].copy(), result.view(float), np.empty(2**16, np.uint8))
    phasor64, phasor32, logs64, logs32, sigmoids = result.T
    assert phasor64 == pytest.approx(np.exp(-1j * x), abs=1e-14)
    assert phasor32 == pytest.approx(np.exp(1j * x), abs=5e-6)
    for logs, tolerance in ((logs64, 1e-14), (logs32, 1e-6)):
        assert logs.real == pytest.approx(np.log(x), rel=tolerance, abs=tolerance)
        assert logs.imag == pytest.approx(np.log1p(x), rel=tolerance, abs=0)
    assert sigmoids.real == pytest.approx(1 / (1 + np.exp(-x)), rel=2e-5, abs=0)
    assert sigmoids.imag == pytest.approx(1 / (1 + np.exp(x)), rel=2e-5, abs=0)


def test_a_small_scratch_buffer_grows(channels, monkeypatch):
    expected = unfold.solve(Capacity(), channels)
    monkeypatch.setattr(kernel_threads._scratch, "buffer", np.empty(256, np.uint8))
    assert torch.equal(unfold.solve(Capacity(), channels).metric, expected.metric)


def test_callers_threads_do_not_disturb_each_other():
    channels, solver, results = unfold.sample_channels(300), unfold.load_solver(Capacity()), []
    expected = solver.solve(Capacity(), channels).metric

    def work():
        results.append(torch.equal(solver.solve(Capacity(), channels).metric, expected))

    threads = [threading.Thread(target=work) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert results == [True] * 4


def test_the_thread_count_changes_no_result_and_is_left_as_it_was():
    channels, before, metrics = unfold.sample_channels(200), torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            metrics.append(unfold.solve(Precoding(), channels).metric)
            assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*metrics)


def test_strided_and_conjugated_tensors_are_read_correctly(channels):
    view = replace(channels, gains=channels.gains.conj())[::2]
    plain = replace(view, gains=view.gains.resolve_conj().contiguous())
    assert torch.equal(*(unfold.solve(Capacity(), each).metric for each in (view, plain)))


def test_many_users_get_the_same_quality_on_either_backend():
    problem, channels = Latency(14, 12, 4), unfold.sample_channels(3, users=12)
    usual, defined = (unfold.solve(problem, channels, backend=x).metric for x in ("auto", "torch"))
    torch.testing.assert_close(usual, defined, rtol=0.01, atol=0)
