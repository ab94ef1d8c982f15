"""Ordinary but hard objectives and settings, on which a plausible wrong number could pass."""

import warnings
from dataclasses import replace

import pytest
import torch

import unfold
from unfold import CSI, InputError, Knowledge

CHANNELS = unfold.sample_channels(16, seed=8, users=2)


def problem_with(score, **members):
    """Four antennas serve two users, and `score(H, link)` is maximised."""
    members["objective"] = lambda _, link, resources: -score(link.H, link)
    return type("Hard", (unfold.Problem,), {"moving": ("tx",), **members})(2, 4, side=2)


def gains_of(H):
    return 1 / torch.linalg.inv(H @ H.mH).diagonal(dim1=1, dim2=2).real


def rate_with(H, W):
    received = unfold.blocks.power_of(H @ unfold.blocks.with_power(W, 30.0))
    return (
        (received.diagonal(dim1=1, dim2=2) / (1 + received.flip(2).diagonal(dim1=1, dim2=2)))
        .log1p()
        .sum(1)
    )


def with_weak_user(factor):
    """Only late channels are affected, so a look at the first few sees nothing."""
    is_weak = (CHANNELS.path_user == 1) & (torch.arange(16) >= 10)[:, None]
    extras = {"pick": torch.arange(16) % 4 - 2}
    return replace(
        CHANNELS, gains=CHANNELS.gains.where(~is_weak, factor * CHANNELS.gains), extras=extras
    )


HARD = {
    "threshold": (lambda H, _: (gains_of(H) > 0.1).mul(gains_of(H).log1p()).sum(1), 1e-7),
    "truncation": (lambda H, _: rate_with(H, torch.linalg.pinv(H, rtol=0.2)), 0.01),
    "rank": (lambda H, _: torch.linalg.matrix_rank(H, rtol=0.1) + gains_of(H).sum(1), 0.01),
    "error rate": (lambda H, _: -torch.erfc(3 * gains_of(H).sqrt()).sum(1), 1),
    "negative index": (lambda H, x: gains_of(H)[torch.arange(len(H)), x.extras["pick"]], 1),
    "bits": (lambda H, x: gains_of(H).sum(1) * (1 + (x.extras["pick"] & 2)), 1),
    "exponent": (lambda H, _: (H.real ** torch.tensor(2.0)).sum((1, 2)), 1),
    "nan": (lambda H, _: (gains_of(H) - 1).sqrt().nan_to_num(0).sum(1), 1e-3),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", HARD)
def test_the_reported_value_is_that_of_the_users_code(name):
    score, factor = HARD[name]
    problem, channels = problem_with(score), with_weak_user(factor)
    ours, plain = (unfold.solve(problem, channels, backend=x) for x in ("auto", "torch"))
    H = problem.channel_matrix(channels, ours.positions)
    right = score(H, unfold.Link(H, ours.positions, channels.extras))
    torch.testing.assert_close(ours.metric, right, rtol=1e-6, atol=0)
    assert ((ours.metric - plain.metric) / plain.metric.abs()).median() > -0.02


def test_a_program_that_disagrees_is_overruled_with_one_warning(monkeypatch):
    from unfold.backends.compiled.engine import CompiledEngine

    usual, problem = CompiledEngine.run, problem_with(lambda H, _: gains_of(H).log().sum(1))

    def misreporting(self, run):
        reached = usual(self, run)
        reached.score.metric[[3, 11]] += 1
        return reached

    expected = unfold.solve(problem, CHANNELS, backend="torch").metric
    monkeypatch.setattr(CompiledEngine, "run", misreporting)
    with pytest.warns(UserWarning, match=r"test_hard_cases.* 2 channels") as said:
        found = unfold.solve(problem, CHANNELS).metric
    assert len(said) == 1
    torch.testing.assert_close(found[[3, 11]], expected[[3, 11]])


def doubled_in_place(H, _):
    H *= 2
    return gains_of(H).sum(1)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(
    "score",
    [
        lambda H, _: gains_of(H / H.norm()).sum(1),
        lambda H, _: gains_of(H).sum(1) / H.shape[0],
        lambda H, _: gains_of(H).sum(1) * torch.arange(16),
        doubled_in_place,
    ],
)
def test_a_slip_is_refused_with_its_place(score, backend):
    with pytest.raises(InputError, match="test_hard_cases"):
        unfold.solve(problem_with(score), CHANNELS, backend=backend)


def test_errors_that_cannot_reach_the_objective_are_refused():
    problem = problem_with(lambda _, link: link.positions["tx"].var(1).sum(1))
    with pytest.raises(InputError, match="csi"):
        unfold.solve(problem, CHANNELS, knowledge=Knowledge(csi=CSI(gain_error=0.3)))


def test_an_earlier_solve_with_ports_changes_nothing():
    before = unfold.solve(unfold.ISAC(2, 5), CHANNELS)
    unfold.solve(unfold.ISAC(2, 4, ports=[9, 1]), CHANNELS)
    after = unfold.solve(unfold.ISAC(2, 4), CHANNELS)
    plain = unfold.solve(unfold.ISAC(2, 4), CHANNELS, backend="torch", hold=after.positions)
    assert torch.equal(after.feasible, plain.feasible)
    assert torch.equal(before.metric, unfold.solve(unfold.ISAC(2, 5), CHANNELS).metric)


def test_a_setting_without_effect_has_none_on_a_group():
    known = Knowledge(unfold.Group(4))
    low, high = (
        unfold.solve(unfold.MinPower(2, 4, snr_db=x), CHANNELS, knowledge=known) for x in (0, 30)
    )
    torch.testing.assert_close(low.metric, high.metric)


def test_the_tasks_do_not_depend_on_what_is_known():
    known = Knowledge(csi=CSI("rician", samples=2))
    first, second = (
        unfold.solve(unfold.Latency(4, 2), CHANNELS, "fpa", knowledge=x) for x in (None, known)
    )
    torch.testing.assert_close(first.metric, second.metric)


@pytest.mark.parametrize("solver", ["unfolded", "classical", "upa"])
def test_the_sum_rate_is_at_least_that_of_the_best_user_alone(solver):
    problem, channels = unfold.SumRate(3, 4), unfold.sample_channels(8, 2, angular_spread=0.02)
    solution = unfold.solve(problem, channels, solver)
    strongest = problem.channel_matrix(channels, solution.positions).norm(dim=2).amax(1)
    assert (solution.metric >= torch.log2(1 + problem.power * strongest**2) - 1e-6).all()


@pytest.mark.parametrize("problem", [unfold.MinPower(2, 4), unfold.Nulling(2, 4)], ids=repr)
def test_path_loss_moves_no_antenna(problem):
    with warnings.catch_warnings(action="ignore"):
        near, far = (
            unfold.solve(problem, replace(CHANNELS, gains=CHANNELS.gains * x)).tx_positions
            for x in (1, 2.0**-14)
        )
    assert (near - far).abs().amax((1, 2)).median() < 0.005  # steps amplify float32 rounding


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "kind", [unfold.Capacity, unfold.Precoding, unfold.Latency, unfold.MinPower]
)
@pytest.mark.parametrize(
    ("settings", "drawing"),
    [
        ({}, {"angular_spread": 0.15}),
        ({"side": 80}, {}),
        ({"snr_db": -20}, {"paths": 4}),
        ({"snr_db": 50, "side": 1}, {"rician_factor": 100}),
    ],
    ids=["narrow", "wide", "weak", "strong"],
)
def test_unfolded_is_not_behind_classical_in_extreme_settings(kind, settings, drawing):
    problem = kind(*((4, 3) if kind is unfold.Latency else (3, 4)), **settings)
    channels = unfold.sample_channels(16, seed=6, **drawing)
    ours, theirs = (
        problem.quality(unfold.solve(problem, channels, x).metric)
        for x in ("unfolded", "classical")
    )
    assert (ours - theirs).mean() > -0.005 * theirs.abs().mean()


def test_port_baselines_refuse_what_would_not_fit_in_memory():
    with pytest.raises(InputError, match="fewer ports"):
        unfold.solve(
            unfold.Precoding(2, 2, ports=[300, 300]), unfold.sample_channels(1, 4000), "greedy"
        )
