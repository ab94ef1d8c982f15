"""What a system's solver may know, and that nothing else reaches its choice."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from test_system import DATA, Downlink, Guaranteed, system_of

import unfold
from unfold import CSI, Antennas, Band, Group, InputError, Knowledge, Panel, blocks
from unfold.backends.compiled.engine import verified_routine
from unfold.evaluation import evaluate
from unfold.knowledge.batches import batches
from unfold.knowledge.thinning import picked_scenarios
from unfold.model.memory import Room
from unfold.model.pool import Pool
from unfold.model.records import Records
from unfold.systems import Coupling, FullDuplex, Rotatable, SixDMA
from unfold.training import DataSettings, TrainerSettings, train


class Contrary(Downlink):
    """Its metric would lead a solver astray, and does not compile."""

    def metric(self, x, data):
        return torch.from_numpy(self.objective(x, data).numpy(force=True))


@pytest.mark.parametrize("knowledge", [None, Knowledge(Group(2))], ids=["alone", "groups"])
@pytest.mark.parametrize(
    "make",
    [
        unfold.load_solver,
        lambda system: unfold.UnfoldedSearch(unfold.load_solver(system), 0.2),
        lambda _: unfold.Adam(2, 20),
        lambda _: unfold.PSO(particles=6, iterations=5),
        lambda _: unfold.PlanarArray(),
    ],
    ids=["unfolded", "search", "adam", "pso", "upa"],
)
@pytest.mark.filterwarnings("error")
def test_the_metric_is_reported_and_never_chosen_by(make, knowledge):
    plain, contrary = (
        make(x).solve(x, DATA, knowledge=knowledge, history=True) for x in (Downlink(), Contrary())
    )
    torch.testing.assert_close(contrary.variables, plain.variables, rtol=0, atol=0)
    torch.testing.assert_close(contrary.metric, -plain.metric)
    torch.testing.assert_close(contrary.history.metric, -plain.history.metric)


def test_training_follows_the_metric(tmp_path):
    options = {
        "trainer": TrainerSettings(max_steps=1, validation_channels=2, progress_bar=False),
        "data": DataSettings(1, 0, 8, refiner_channels=0),
        "overwrite": True,
    }
    first = unfold.load_solver(Downlink()).refiner.base
    plain, contrary = (
        train(x, tmp_path, **options).refiner.base - first for x in (Downlink(), Contrary())
    )
    assert plain.abs().max() > 0
    torch.testing.assert_close(contrary, -plain)


def paths_of(data, kept):
    names = "rx_directions", "tx_directions", "gains", "path_user"
    return replace(data, **{x: getattr(data, x)[:, kept] for x in names}, extras={}, depths={})


@pytest.mark.parametrize("kept", [[7, 0, 5, 2, 1, 6, 3, 4], [4, 0, 1]], ids=["shuffled", "fewer"])
def test_a_solver_sees_an_estimate_as_it_would_see_those_channels(kept):
    estimate = paths_of(DATA, kept)
    believed = unfold.solve(Downlink(), DATA, knowledge=Knowledge(csi=CSI(estimate=estimate)))
    assert torch.equal(believed.positions["bs"], unfold.solve(Downlink(), estimate).positions["bs"])


def test_an_estimate_that_borrows_an_extra_of_the_paths_is_told_of():
    class Weighed(Downlink):
        def rates(self, x, data):
            return super().rates(x, replace(data, gains=data.gains * data.extras["loss"]))

    truth = replace(DATA, extras={"loss": DATA.gains.abs()})
    shuffled, fewer = (
        Knowledge(csi=CSI(estimate=paths_of(DATA, x))) for x in (range(7, -1, -1), [0, 4])
    )
    with pytest.warns(UserWarning, match="lacks the extra 'loss'"):
        unfold.solve(Weighed(), truth, "upa", knowledge=shuffled)
    with (
        pytest.warns(UserWarning, match="lacks the extra"),
        pytest.raises(InputError, match="line"),
    ):
        unfold.solve(Weighed(), truth, "upa", knowledge=fewer)
    assert unfold.solve(Downlink(), truth, "upa", knowledge=fewer).feasible.all()


def test_an_estimate_that_was_not_turned_with_the_truth_is_told_of():
    truth = unfold.with_elements(DATA, tx=unfold.Element(bearing_deg=40))
    with pytest.warns(UserWarning, match="not turned and patterned alike"):
        unfold.solve(Downlink(), truth, "upa", knowledge=Knowledge(csi=CSI(estimate=DATA)))


def test_squint_stretches_points_in_space_and_turns_no_path():
    stretched, points = (
        DATA.stretched(torch.full((8,), 1.25).double()),
        torch.randn(8, 5, 3).double(),
    )
    for each in (stretched, stretched.stretched(torch.full((8,), 2.0))):
        torch.testing.assert_close(each.sources("tx"), DATA.sources("tx"))
    for side in ("rx", "tx"):
        torch.testing.assert_close(
            blocks.channel_matrix(stretched, **{side: points}),
            blocks.channel_matrix(DATA, **{side: 1.25 * points}),
        )


@given(st.integers(1, 300), st.integers(1, 70), st.sampled_from([45, 48]))
def test_thinning_covers_the_draws_and_the_band_evenly(draws, subcarriers, count):
    picks = picked_scenarios(draws * subcarriers, subcarriers, Pool(), count).numpy()
    assert len(set(picks)) == len(picks) == min(count, draws * subcarriers)
    for places, size in ((picks // subcarriers, draws), (picks % subcarriers, subcarriers)):
        uses = np.bincount(places, minlength=size)
        assert len(uses) == size
        assert uses.max() - uses.min() <= 1
        assert np.diff(np.r_[-1, uses.nonzero()[0], size]).max() <= size / len(picks) + 1


def test_a_problems_placement_sees_the_whole_band():
    """72 draws of 4 subcarriers are thinned to 72 matrices."""
    problem, channels = (
        unfold.Precoding(2, 2, 4),
        unfold.sample_channels(48, users=2, delay_spread_s=1e-7),
    )
    even, odd = (
        unfold.solve(
            problem, channels, knowledge=Knowledge(csi=csi, band=Band(4, 40e6))
        ).metric.mean()
        for csi in (CSI(gain_error=0.01, robust=True, samples=x) for x in (72, 71))
    )
    assert even > 0.99 * odd


@pytest.mark.parametrize(
    "knowledge",
    [Knowledge(csi=CSI(angle_error_deg=5)), Knowledge(csi=CSI("rician")), Knowledge(Group("all"))],
)
def test_what_decides_only_the_layout_needs_one_that_moves(knowledge):
    beams_only = system_of(
        {"w": unfold.Ball(1, 1)},
        lambda x, data: (
            x["w"] * blocks.channel_matrix(data, tx=torch.ones(1, 2).double())[:, 0]
        ).real.sum(1),
    )
    with pytest.raises(InputError, match=r"change nothing.*has none"):
        unfold.solve(beams_only, DATA, knowledge=knowledge)
    with pytest.warns(UserWarning, match="change nothing.*stay where they are"):
        unfold.solve(Downlink(), DATA, "upa", knowledge=knowledge, hold=["bs"])
    with pytest.warns(UserWarning, match="change nothing.*stay where they are"):
        unfold.solve(unfold.Precoding(2, 3), DATA, knowledge=knowledge, hold=["tx"])


def test_each_setting_must_reach_the_objective():
    def towards_paths(x, data):
        return -blocks.steering(data.sources("tx")[..., ::2], x["bs"]).sum(2).abs().sum(1)

    system = system_of({"bs": Antennas(2, Panel(2, 2))}, towards_paths)
    system.metric = lambda x, data: data.gains.abs().sum(1)
    with pytest.raises(InputError, match=r"csi\.gain_error can change nothing"):
        unfold.solve(system, DATA, "upa", knowledge=Knowledge(csi=CSI(gain_error=0.3)))
    for idle, knowledge in {
        "csi.gain_error": Knowledge(csi=CSI(angle_error_deg=3, gain_error=0.3)),
        "band.carrier_hz": Knowledge(band=Band(2, 1e9, 28e9)),
    }.items():
        with pytest.warns(UserWarning, match=f"^{idle} can change nothing"):
            unfold.solve(system, DATA, "upa", knowledge=knowledge)


def test_a_fixed_array_is_the_same_in_groups():
    alone, grouped = (
        unfold.solve(Downlink(), DATA, "upa", knowledge=x) for x in (None, Knowledge(Group(4)))
    )
    torch.testing.assert_close(grouped.metric, alone.metric)


def test_a_wideband_solution_is_tracked_and_fits_its_own_band_only():
    variables = Downlink().variables() | {"bs": Antennas(3, Panel(2, 2), reach=0.1)}
    system, wide = system_of(variables, Downlink().objective), Knowledge(band=Band(2, 20e6))
    tracked = unfold.Tracking(unfold.load_solver(system), 4).solve(system, DATA, knowledge=wide)
    steps = tracked.positions["bs"].view(2, 4, 3, 2).diff(dim=1).norm(dim=3)
    assert 0.05 < steps.max() <= 0.1 + 1e-9
    for options in ({"start": tracked}, {"hold": {"X": tracked.variables["X"]}}):
        with pytest.raises(InputError, match="'X' is for 2 subcarriers"):
            unfold.solve(system, DATA, **options)


def test_the_scene_is_drawn_over_subcarriers(tmp_path):
    system = Rotatable(antennas=2, users=2)
    wide = Knowledge(band=Band(3, 1e6))
    evaluate(system, DATA[:2], {"upa": unfold.PlanarArray()}, tmp_path, knowledge=wide)
    assert (tmp_path / "scene.png").stat().st_size > 5000


@pytest.mark.parametrize("system", [SixDMA(), Coupling(), FullDuplex()], ids=lambda x: x.name)
def test_squint_stretches_every_length_of_a_shipped_system(system):
    """A subcarrier is the carrier with all lengths stretched, a surface's own size too."""

    class Wider(SixDMA):
        def points(self, x):
            return 1.25 * super().points(x)

    data = Records.of(system.sample(3, torch.Generator().manual_seed(0)))
    found = unfold.solve(system, data.as_given(), "upa")
    x = found.variables | {name: 1.25 * layouts for name, layouts in found.positions.items()}
    wider = {"sixdma": Wider(), "fullduplex": FullDuplex(separation=6.25)}.get(system.name, system)
    squinted = data.with_links(lambda link: link.stretched(torch.full((3,), 1.25).double()))
    torch.testing.assert_close(
        system.objective(found.variables, squinted.as_given()), wider.objective(x, data.as_given())
    )


def test_turning_a_panel_keeps_the_squint():
    factors, element = torch.full((8,), 1.25).double(), unfold.Element("cosine", 30)
    first = unfold.with_elements(DATA.stretched(factors), element, element)
    second = unfold.with_elements(DATA, element, element).stretched(factors)
    torch.testing.assert_close(first.tensors(), second.tensors())


@pytest.mark.parametrize("aim", ["mean", "worst"])
def test_both_backends_loop_over_a_systems_scenarios_alike(aim):
    """With a constraint, so that each scenario has multipliers and beams of its own."""
    system, knowledge = Guaranteed(), Knowledge(Group(4, aim))
    data = system.sample(64, torch.Generator().manual_seed(2))
    compiled, defined = (
        unfold.Unfolded(1, 3, 4, backend, 1, 1, points=5).solve(system, data, knowledge=knowledge)
        for backend in ("compiled", "torch")
    )
    errors = (compiled.variables["bs"] - defined.variables["bs"]).abs().amax((1, 2))
    assert errors.quantile(0.75) < 2e-3
    assert defined.variables["bs"].std(0).max() > 0.2


def test_a_program_is_as_long_for_many_scenarios_as_for_one():
    model, data, _, _ = Guaranteed().posed(DATA)

    def program(knowledge):
        (batch,) = batches(model, data, knowledge, Room(64, 64), 1)
        return verified_routine(*batch.as_seen(None)).programs.direction

    assert len(program(Knowledge(Group(8)))) == len(program(Knowledge()))
