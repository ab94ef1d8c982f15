from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import oracles
import pytest
import torch

import unfold
from unfold import CSI, Band, Capacity, Group, InputError, Knowledge, Precoding
from unfold.evaluation import evaluate
from unfold.knowledge.beliefs import on_subcarriers
from unfold.statistics import mean_and_interval
from unfold.training import DataSettings, TrainerSettings, train

PROBLEM = Precoding(3, 4)
SOLVERS = {
    "compiled": lambda: unfold.load_solver(PROBLEM, backend="compiled"),
    "torch": lambda: unfold.load_solver(PROBLEM, backend="torch"),
    "search": lambda: unfold.UnfoldedSearch(unfold.load_solver(PROBLEM), 0.2),
    "classical": lambda: unfold.Classical(max_iterations=5),
    "pso": lambda: unfold.PSO(particles=6, iterations=5),
    "selection": lambda: unfold.Selection(2),
}
every_solver = pytest.mark.parametrize("make", SOLVERS.values(), ids=SOLVERS)


@pytest.fixture
def traced():
    """Sionna RT 2.2's paths for 3 users, and its response of a turned 2 x 2 array over 100 MHz."""
    with np.load(Path(__file__).parent / "data/sionna-wideband.npz") as file:
        return SimpleNamespace(**file, cir=lambda pair=(file["a"], file["tau"]), **options: pair)


def band_error(channels, traced, expected):
    positions = {"tx": torch.tensor(traced.points).double()[None]}
    H = (
        PROBLEM.channel_matrix(on_subcarriers(channels, Band(8, 100e6)), positions)
        .permute(1, 2, 0)
        .numpy()
    )
    return np.linalg.norm(H - expected) / np.linalg.norm(expected)


def test_subcarriers_and_the_3gpp_pattern_match_sionna(traced, tmp_path):
    channels = unfold.from_sionna(traced, tx_panel=(1.1, 0.2, 0), users=3, normalize=False)
    for name in ("a.csv", "a.mat"):
        unfold.save_channels(tmp_path / name, channels)
        again = unfold.load_channels(tmp_path / name, normalize=False)
        assert band_error(again, traced, traced.H) < 1e-3
    upright = unfold.from_sionna(traced, users=3, normalize=False)
    facing = unfold.Element("tr38901", np.rad2deg(1.1), np.rad2deg(0.2))
    assert band_error(unfold.with_elements(upright, tx=facing), traced, traced.H_tr38901) < 1e-3


def test_deepmimo_from_sionna_needs_the_carriers_phase(traced):
    gains = np.where(traced.valid[:, 0], traced.passband.reshape(3, -1), np.nan)
    angles = {"aoa_el": "theta_r", "aoa_az": "phi_r", "aod_el": "theta_t", "aod_az": "phi_t"}
    dataset = {k: np.rad2deg(getattr(traced, x)[:, 0]) for k, x in angles.items()}
    dataset |= {"power": 20 * np.log10(abs(gains)), "phase": np.angle(gains, deg=True)}
    dataset |= {
        "delay": traced.tau[:, 0],
        "rt_params": {"raytracer_name": "Sionna", "frequency": 3.5e9},
    }
    options = {"tx_panel": (1.1, 0.2, 0), "users": 3, "normalize": False}
    with pytest.warns(UserWarning, match="lack the carrier"):
        assert band_error(unfold.from_deepmimo(dataset, **options), traced, traced.H) > 0.3
    right = unfold.from_deepmimo(dataset, phases="file+delay", **options)
    assert band_error(right, traced, traced.H) < 3e-3


@pytest.mark.parametrize("carrier", [None, 1e9])
@every_solver
def test_the_wideband_metric_is_the_mean_over_subcarriers(make, carrier):
    channels = unfold.sample_channels(3, delay_spread_s=1e-7)
    solution = make().solve(PROBLEM, channels, knowledge=Knowledge(band=Band(3, 3e8, carrier)))
    rates = []
    for offset in (-1e8, 0, 1e8):
        gains = channels.gains * torch.exp(-2j * np.pi * offset * channels.extras["delays"])
        stretch = 1 + offset / (carrier or np.inf)
        seen = unfold.Channels(
            channels.rx_directions * stretch, channels.tx_directions * stretch, gains
        )
        rates.append(oracles.metrics(PROBLEM, seen, solution.positions))
    assert solution.metric.numpy() == pytest.approx(np.mean(rates, 0))


@every_solver
def test_uneven_groups_share_layouts_and_are_scored_one_by_one(make, channels):
    groups = torch.tensor([5.0, 2, 5, 5, 7, 2])
    grouped = replace(channels[:6], extras={"group": groups})
    solution = make().solve(PROBLEM, grouped)
    same = (solution.tx_positions[:, None] == solution.tx_positions).flatten(2).all(2)
    assert same[groups[:, None] == groups].all()
    assert solution.metric.numpy() == pytest.approx(
        oracles.metrics(PROBLEM, grouped, solution.positions)
    )
    alone = make().solve(PROBLEM, grouped[groups == 2])
    torch.testing.assert_close(alone.tx_positions, solution.tx_positions[groups == 2])


def test_each_aim_is_best_by_its_own_measure():
    channels = unfold.sample_channels(200)
    mean, worst = (
        unfold.solve(
            PROBLEM, channels, "unfolded_search", knowledge=Knowledge(Group(5, aim))
        ).metric.view(-1, 5)
        for aim in ("mean", "worst")
    )
    assert mean.mean() > worst.mean() + 0.1
    assert worst.amin(1).mean() > mean.amin(1).mean() + 0.1


@pytest.mark.parametrize("kind", ["estimate", "robust", "statistical"])
@every_solver
def test_nothing_of_the_true_channel_reaches_the_layout(make, kind, channels, rng):
    first, estimate = channels[:3], channels[3:6]
    second, csi = channels[6:9], CSI(estimate=estimate)
    if kind == "robust":
        csi = CSI(estimate=estimate, robust=True, angle_error_deg=3, samples=4)
    if kind == "statistical":
        second = replace(first, gains=first.gains * torch.tensor(np.exp(6j * rng.random((3, 10)))))
        csi = CSI("statistical", samples=8)
    one, other = (make().solve(PROBLEM, x, knowledge=Knowledge(csi=csi)) for x in (first, second))
    assert torch.equal(one.tx_positions, other.tx_positions)
    assert other.metric.numpy() == pytest.approx(oracles.metrics(PROBLEM, second, other.positions))


def test_errors_cost_rate_and_the_robust_mode_wins_some_back():
    channels, problem = unfold.sample_channels(300), Precoding(3, 4, 5)
    kinds = CSI(), CSI(angle_error_deg=6, robust=True, samples=32), CSI(angle_error_deg=6)
    exact, robust, plain = (
        unfold.solve(problem, channels, knowledge=Knowledge(csi=x)).metric for x in kinds
    )
    for gain in (exact - robust, robust - plain):
        assert gain.mean() > 2 * gain.std() / len(gain) ** 0.5


def test_intervals_count_groups(channels):
    copies = channels[torch.arange(6).repeat_interleave(4)]
    (row,) = evaluate(PROBLEM, copies, {"fpa": unfold.FixedArray()}, knowledge=Knowledge(Group(4)))
    distinct = unfold.solve(PROBLEM, channels[:6], "fpa").metric
    assert (row["groups"], row["metric_ci95"]) == (6, pytest.approx(mean_and_interval(distinct)[1]))


@pytest.mark.parametrize(
    "known",
    [Knowledge(Group(2)), Knowledge(csi=CSI(angle_error_deg=3)), Knowledge(band=Band(2, 1e7))],
)
def test_training_depends_on_the_knowledge(known, tmp_path):
    options = {
        "trainer": TrainerSettings(max_steps=2, validation_channels=2, progress_bar=False),
        "data": DataSettings(1, 1, 8, side=(4, 8)),
        "channels": unfold.sample_channels(20, delay_spread_s=1e-7),
        "overwrite": True,
    }
    first, second = (train(PROBLEM, tmp_path, knowledge=x, **options) for x in (known, None))
    assert first.policy.base.isfinite().all()
    assert not torch.equal(first.policy.base, second.policy.base)


def test_mistakes_are_named(channels):
    for known, message in [
        (Knowledge(band=Band(4, 1e7)), "need a delay"),
        (Knowledge(csi=CSI(estimate=channels[:3])), "one estimate for each"),
    ]:
        with pytest.raises(InputError, match=message):
            unfold.solve(Capacity(), channels, knowledge=known)
    with pytest.raises(InputError, match="like MHz"):
        Band(4, 20)
