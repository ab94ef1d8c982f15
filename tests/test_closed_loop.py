"""From a simulated radio's pilots to layouts and beams, and the commands around that."""

import csv
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfold
from unfold import CSI, Band, Group, InputError, Knowledge, blocks, systems
from unfold.evaluation import evaluate
from unfold.evaluation.fields import field_figure
from unfold.evaluation.scoring import Case
from unfold.formats.checkpoints import read_checkpoint
from unfold.knowledge import radio
from unfold.knowledge.beliefs import with_task_extras
from unfold.pilots.ends import observed
from unfold.solvers.sent_beams import require_kept_beams
from unfold.training.estimator import EstimatorTraining

PROBLEM = unfold.Precoding(3, 4, side=2)
CHANNELS = unfold.sample_channels(6, 4, seed=5, users=3, delay_spread_s=1e-7)


def pilots(**keys):
    return Knowledge(csi=CSI("pilots", **keys))


def matrices(channels, layouts):
    """H [B, users, antennas] in NumPy."""
    waves = np.exp(
        2j * np.pi * channels.tx_directions.numpy() @ np.asarray(layouts).swapaxes(-1, -2)
    )
    return (channels.gains.numpy()[..., None] * waves).reshape(len(channels), 3, -1, 4).sum(2)


def sum_rate(H, believed, power=PROBLEM.power):
    adjoint = believed.conj().swapaxes(1, 2)
    W = adjoint @ np.linalg.inv(believed @ adjoint + 3 / power * np.eye(3))
    received = abs(H @ W) ** 2 * power / (abs(W) ** 2).sum((1, 2), keepdims=True)
    own = np.diagonal(received, axis1=1, axis2=2)
    return np.log2(1 + own / (1 + received.sum(2) - own)).sum(1)


def measured(csi, channels=CHANNELS):
    """The values [B, moves, users, antennas] that the simulated radio gets."""
    model = PROBLEM.posed(channels).model
    links = radio.sounded(model, channels, csi, radio.planned_layouts(model, csi, None))
    return links["channels"].values.view(len(channels), 3, -1, 4).transpose(1, 2).numpy()


def clean(moves, channels=CHANNELS):
    return np.stack([matrices(channels, x) for x in unfold.plan_pilots(PROBLEM, moves)["tx"]], 1)


@dataclass
class Downlink(unfold.System):
    metric_name = "sum rate (bit/s/Hz)"

    def variables(self):
        return {"bs": unfold.Antennas(4, unfold.Panel(2, 2))}

    def objective(self, x, data):
        H = blocks.channel_matrix(data, tx=x["bs"])
        W = blocks.beams(H, torch.eye(3).to(H).expand(len(H), 3, 3), PROBLEM.power)
        return -blocks.rate(blocks.sinr(H @ W)).sum(1)


def test_the_loop_is_estimate_then_solve_then_score_on_the_truth():
    known = pilots(moves=5, beams="estimate")
    plan = unfold.plan_pilots(PROBLEM, 5)
    estimate = unfold.estimate(unfold.Pilots(plan, measured(known.csi), 0.1))
    solution = unfold.solve(PROBLEM, CHANNELS, knowledge=known)
    assert torch.equal(solution.tx_positions, unfold.solve(PROBLEM, estimate).tx_positions)
    H, believed = (matrices(x, solution.tx_positions) for x in (CHANNELS, estimate))
    assert np.allclose(solution.metric, sum_rate(H, believed))
    points = np.random.default_rng(0).uniform(-1, 1, (500, 4, 2))
    true, found = (np.stack([matrices(x, at) for at in points], 1) for x in (CHANNELS, estimate))
    nmse = (abs(found - true) ** 2).sum((1, 2, 3)) / (abs(true) ** 2).sum((1, 2, 3))
    assert np.allclose(solution.nmse, nmse, rtol=0.3)


@pytest.mark.parametrize("task", [PROBLEM, Downlink()], ids=["problem", "system"])
def test_nothing_but_the_pilots_reaches_a_layout_or_its_beams(task, monkeypatch):
    known, sounded, recorded = pilots(moves=4, beams="estimate"), radio.sounded, []

    def first_pilots_again(*arguments):
        recorded.append(sounded(*arguments))
        return recorded[0]

    monkeypatch.setattr(radio, "sounded", first_pilots_again)
    other = unfold.sample_channels(6, 7, seed=6, users=3, distance=[9, 20]).with_near_field()
    first, second = (unfold.solve(task, x, knowledge=known) for x in (CHANNELS, other))
    assert len(recorded) == 2 and (second.metric < first.metric).all()
    for name, values in (first.variables | first.resources).items():
        assert torch.equal(values, (second.variables | second.resources)[name])
    if task is not PROBLEM:  # blocks.beams must not follow the true channel either
        plan, values = unfold.plan_pilots(task, 4), recorded[0]["channels"].values
        values = values.view(6, 3, 4, 4).transpose(1, 2)
        estimate = unfold.estimate(unfold.Pilots({"tx": plan["bs"]}, values, 0.1))
        H, believed = (matrices(x, first.variables["bs"]) for x in (CHANNELS, estimate))
        assert np.allclose(first.metric, sum_rate(H, believed))


def test_noise_phase_errors_and_position_errors_have_their_sizes():
    many = unfold.sample_channels(400, 1, seed=1, users=3)
    true, keys = clean(4, many), {"kind": "pilots", "moves": 4, "pilot_snr_db": 250}
    noise = measured(CSI("pilots", moves=4, pilot_snr_db=7), many) - true
    assert np.mean(abs(noise) ** 2) == pytest.approx(10**-0.7, rel=0.03)
    turned = np.angle(measured(CSI(**keys, phase_error_deg=20), many) / true, deg=True)
    assert turned.std() == pytest.approx(20, rel=0.04) and np.ptp(turned, axis=3).max() < 1e-6
    shifted = np.angle(measured(CSI(**keys, position_error=0.02), many) / true)
    lengths = many.tx_directions.norm(dim=2).numpy()[:, None, :, None]
    assert (shifted / lengths).std() == pytest.approx(2 * np.pi * 0.02, rel=0.04)


def test_fresh_pilots_lose_what_least_squares_loses_and_fixed_arrays_get_as_many(rng):
    many = unfold.sample_channels(400, 4, seed=2, users=3)
    for beams, noise in (("pilots", 0.1), ("estimate", 0.1 / 8)):
        solution = unfold.solve(PROBLEM, many, "upa", knowledge=pilots(beams=beams))
        H = matrices(many, solution.tx_positions)
        errors = (noise / 2) ** 0.5 * rng.normal(size=(*H.shape, 2)).view(complex)[..., 0]
        assert float(solution.metric.mean()) == pytest.approx(
            sum_rate(H, H + errors).mean(), rel=0.02
        )
        assert solution.nmse is None


def test_moves_and_pilots_take_their_share_of_the_rate():
    solvers = {"unfolded": unfold.load_solver(PROBLEM), "upa": unfold.PlanarArray()}
    keys = {"moves": 4, "beams": "pilots"}
    free, paying = (
        evaluate(PROBLEM, CHANNELS, solvers, knowledge=pilots(**keys, **x), progress_bar=False)
        for x in ({}, {"move_share": 0.05, "pilot_share": 0.01})
    )
    for before, after, share in zip(free, paying, (1 - 5 * 0.05 - 5 * 0.01, 0.99), strict=True):
        assert after["metric_mean"] == pytest.approx(share * before["metric_mean"])
        assert after["data_share"] == pytest.approx(share)


def test_best_measured_takes_the_move_that_looked_best():
    known = pilots(moves=5, pilot_snr_db=3)
    looks = np.stack([sum_rate(H, H) for H in measured(known.csi).swapaxes(0, 1)], 1)
    solution = unfold.solve(PROBLEM, CHANNELS, "best_measured", knowledge=known)
    assert torch.equal(solution.tx_positions, unfold.plan_pilots(PROBLEM, 5)["tx"][looks.argmax(1)])


def test_a_site_layout_is_designed_on_the_other_channels():
    solution = unfold.solve(PROBLEM, CHANNELS, "site", knowledge=pilots(move_share=0.1))
    designed = unfold.solve(PROBLEM, CHANNELS[3:], knowledge=Knowledge(Group("all")))
    assert torch.equal(solution.tx_positions[:3], designed.tx_positions)
    H = matrices(CHANNELS, solution.tx_positions)
    assert np.allclose(solution.metric, sum_rate(H, H))


def test_strong_pilots_give_the_known_channels_result_with_groups_bands_reach_and_hold():
    strong = CSI("pilots", pilot_snr_db=60, beams="estimate")
    for problem, known, options in (
        (PROBLEM, Knowledge(Group(2), band=Band(3, 20e6, 1e9)), {}),
        (replace(PROBLEM, reach=0.3), Knowledge(), {"start": unfold.solve(PROBLEM, CHANNELS)}),
        (PROBLEM, Knowledge(), {"hold": ["tx"], "backend": "torch"}),
    ):
        exact, found = (
            unfold.solve(problem, CHANNELS, knowledge=x, **options)
            for x in (known, replace(known, csi=strong))
        )
        assert found.feasible.all() and found.nmse.max() < 3e-3
        assert abs(found.metric.mean() / exact.metric.mean() - 1) < 0.03


@pytest.mark.parametrize(
    "task",
    [
        unfold.Capacity(2, 3, fixed="tx"),
        unfold.Latency(3, 2),
        systems.CellFree(access_points=2, users=2, paths=2),
        systems.MuMimo(antennas=4, users=2, paths=2),
    ],
    ids=lambda x: x.name,
)
def test_each_kind_of_link_is_measured_at_its_own_ends(task):
    is_system = isinstance(task, unfold.System)
    data = task.sample(2, torch.Generator()) if is_system else unfold.sample_channels(2, 2)
    model, source, _, _ = task.posed(data)
    source = with_task_extras(model, source, source)
    csi = CSI("pilots", moves=10, pilot_snr_db=80)
    belief, nmse = radio.heard(model, source, csi, None, "paths")
    start = {name: x.expand(2, -1, -1) for name, x in model.start_layouts().items()}
    true, believed = (model.for_data(x).prepare(x).at(start).args for x in (source, belief))
    expected = model.best_metric(true)
    assert nmse.max() < 1e-4
    assert torch.allclose(model.for_data(belief).best_metric(believed), expected, rtol=0.01)


class ByHand(Downlink):
    def objective(self, x, data):
        H = data.gains[:, None] @ blocks.steering(data.tx_directions, x["bs"])
        return -blocks.power_of(H).sum((1, 2))


@pytest.mark.parametrize(
    ("task", "keys", "message"),
    [
        (systems.Ris(), {}, "link 'feed' of ris.*surface"),
        (systems.Rotatable(), {}, "link 'channels' of rotatable.*gain"),
        (systems.Pinching(), {}, "pinching has none"),
        (systems.Swipt(), {}, r"set csi.pilot_snr_db=\d\d"),
        (ByHand(), {}, "ends are unknown"),
        (unfold.Nulling(3), {"beams": "estimate"}, "csi.beams does not apply"),
        (unfold.MinPower(3), {"move_share": 0.01}, "scale a rate"),
    ],
)
def test_what_cannot_be_measured_is_refused_by_name(task, keys, message):
    has_own = isinstance(task, unfold.System) and not isinstance(task, ByHand)
    data = task.sample(2, torch.Generator()) if has_own else CHANNELS
    with pytest.raises(InputError, match=message):
        unfold.solve(task, data, knowledge=pilots(**keys))


def test_a_users_own_inverse_is_said_to_follow_the_true_channel():
    class OwnBeams(Downlink):
        def variables(self):
            return super().variables() | {"X": blocks.following_beams(3)}

        def objective(self, x, data):
            H = blocks.channel_matrix(data, tx=x["bs"])
            return blocks.power_of(torch.linalg.solve(H @ H.mH, x["X"])).sum((1, 2))

    with pytest.warns(UserWarning, match="follows the true channel"):
        require_kept_beams(*OwnBeams().posed(CHANNELS)[:2])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"moves": 4}, "csi.moves is for pilots"),
        ({"kind": "pilots", "gain_error": 0.1}, "Drop csi.gain_error"),
        ({"beams": "estimate"}, "needs an estimate"),
        ({"kind": "pilots", "move_share": 0.2}, "whole coherence time"),
        ({"kind": "pilots", "estimator": "nompp"}, "Did you mean 'nomp'"),
    ],
)
def test_keys_without_an_effect_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        CSI(**keys)


def test_a_released_training_still_knows_its_knowledge():
    assert repr(CSI("rician")) == (
        "CSI(kind='rician', angle_error_deg=0.0, gain_error=0.0, robust=False, samples=128, seed=0)"
    )


def rows_of(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


def test_a_sweep_over_moves_reports_the_nmse(run):
    run(
        "evaluate problem=precoding channels.count=4 csi.kind=pilots sweep.key=csi.moves "
        "sweep.values=[3,9] solvers=[unfolded,best_measured,site] out=o"
    )
    nmse = {(x["value"], x["solver"]): x["nmse_db"] for x in rows_of("o/sweep.csv")}
    assert float(nmse["9", "unfolded"]) < float(nmse["3", "unfolded"]) - 3
    assert nmse["3", "site"] == "" and Path("o/sweep.png").is_file()


def test_recorded_pilots_give_a_layout_without_a_true_channel(run):
    metres = 299_792_458 / 3e9 * unfold.plan_pilots(PROBLEM, 9)["tx"].numpy()
    np.savez("p.npz", tx_positions=metres, values=1e-4 * clean(9), noise=1e-13)
    line = "evaluate problem=precoding problem.num_tx=4 problem.side=2 pilots.file=p.npz"
    run(f"{line} pilots.unit=m channels.format.carrier_hz=3e9 solvers=[unfolded] out=o")
    rows = rows_of("o/layouts.csv")
    layouts = np.array([[float(x["x_m"]), float(x["z_m"])] for x in rows]).reshape(6, 4, 2)
    H = matrices(CHANNELS, layouts * 3e9 / 299_792_458)
    assert sum_rate(H, H).mean() > 0.97 * unfold.solve(PROBLEM, CHANNELS).metric.mean()
    assert "on the estimate" in rows_of("o/summary.csv")[0]["note"]
    assert Path("o/field.png").is_file()
    assert unfold.load_channels("o/estimated_paths.npz").num_users == 3
    np.savez("p.npz", tx_positions=metres * 3e9 / 299_792_458, values=1e-4 * clean(9), noise=1e-11)
    run(f"{line} csi.estimator=gp solvers=[upa] figures=false out=gp")
    assert "x_m" not in rows_of("gp/layouts.csv")[0]
    field = clean(9, unfold.load_channels("gp/estimated_paths.npz"))
    assert np.allclose((abs(field) ** 2).mean((1, 2, 3)), 1, atol=0.02)
    with pytest.raises(SystemExit, match=r"csi\.moves has no effect"):
        run(f"{line} csi.moves=3")


def test_training_an_estimator_lowers_its_error_and_resumes_exactly(run, monkeypatch):
    unfold.save_channels("site.npz", unfold.sample_channels(40, 5, users=3))
    line = (
        "train network=estimator checkpoint=untrained problem=precoding problem.num_rx=3 "
        "channels.file=site.npz csi.moves=4 csi.pilot_snr_db=0 data.channels=16 "
        "data.varied_scenarios=0 trainer.max_steps=12 trainer.validate_every=6 "
        "trainer.learning_rate=0.01 trainer.progress_bar=false"
    )
    run(f"{line} out=whole")
    log = EventAccumulator("whole/tensorboard/version_0").Reload()
    assert log.Scalars("val/gain_over_start_db")[-1].value > 0.05
    step = EstimatorTraining.training_step

    def dying(self, batch, index):
        if self.step == 7:
            raise OSError("killed")
        return step(self, batch, index)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="killed"):
        patch.setattr(EstimatorTraining, "training_step", dying)
        run(f"{line} out=cut")
    run(f"{line} out=cut")
    whole, cut = (read_checkpoint(Path(x, "model.ckpt"))["state_dict"] for x in ("whole", "cut"))
    assert all(torch.allclose(whole[name], cut[name], atol=1e-6) for name in whole)
    trained, shipped = (
        unfold.solve(PROBLEM, CHANNELS, knowledge=pilots(checkpoint=x)) for x in ("cut", None)
    )
    assert not torch.equal(trained.nmse, shipped.nmse)
    with pytest.raises(SystemExit, match=r"trainer\.noise has no effect"):
        run(f"{line} trainer.noise=0.3")


def test_subcarriers_share_their_errors_of_phase_and_position_and_not_their_noise():
    twice, model = CHANNELS[torch.arange(6).repeat_interleave(2)], PROBLEM.posed(CHANNELS).model
    for snr_db in (250, 10):
        csi = CSI("pilots", pilot_snr_db=snr_db, phase_error_deg=30, position_error=0.1)
        plan = radio.planned_layouts(model, csi, None)
        values = radio.sounded(model, twice, csi, plan, 2)["channels"].values.view(6, 2, -1)
        assert torch.allclose(values[:, 0], values[:, 1]) == (snr_db == 250)


def test_held_antennas_pay_for_pilots_and_not_for_moves():
    known = pilots(move_share=0.05, pilot_share=0.01, beams="estimate")
    assert np.allclose(
        unfold.solve(PROBLEM, CHANNELS, hold=["tx"], knowledge=known).data_share, 0.92
    )


def test_on_a_line_measured_values_are_kept_and_the_field_is_drawn():
    line = unfold.Precoding(3, 4, side=[3, 0])
    case = Case(line, CHANNELS, knowledge=pilots(moves=12))
    model, csi = case.model, case.knowledge.csi
    plan = radio.planned_layouts(model, csi, None)
    belief = radio.heard(model, CHANNELS, csi, None, "values")[0]
    found, given = (
        x["channels"].values
        for x in (observed(model, belief, plan), radio.sounded(model, CHANNELS, csi, plan))
    )
    x = plan["tx"][0, :, :, 0]
    is_single = ((x[..., None] - x.flatten()).abs() < 1e-3).sum(2) == 1
    assert is_single.sum() > 20 and (found - given)[:, :, 0][:, is_single].abs().max() < 1e-3
    curve = field_figure(case, "upa", case.solve(unfold.PlanarArray(), 1)).axes[0].lines[0]
    end = matrices(CHANNELS, np.array([[1.5, 0.0]] * 4))[0, 0, 0]
    assert curve.get_ydata()[-1] == pytest.approx(20 * np.log10(abs(end)))


def test_beams_that_are_found_anew_are_not_called_unconverged():
    class Raw(Downlink):
        def variables(self):
            return super().variables() | {"W": unfold.Ball((4, 3), 3.0)}

        def objective(self, x, data):
            H = blocks.channel_matrix(data, tx=x["bs"])
            return -blocks.rate(blocks.sinr(H @ x["W"])).sum(1)

    solution = unfold.solve(Raw(), CHANNELS[:2], "site", knowledge=pilots(beams="estimate"))
    assert not solution.status.any()
