"""Compiled code chooses and PyTorch reports: a kernel that is made to lie changes no result."""

from dataclasses import replace

import pytest
import torch

import unfold
from unfold import blocks
from unfold.backends.compiled.engine import CompiledEngine

CHANNELS = unfold.sample_channels(3, users=2)
LINKS = unfold.sample_channels(3)
HAND_WRITTEN = [unfold.Capacity(3, 3), unfold.Latency(4, 2)]


class Beam(unfold.System):
    def variables(self):
        return {"tx": unfold.Antennas(3, unfold.Panel(2, 2)), "w": unfold.Phases((3, 1))}

    def objective(self, x, data):
        return -blocks.power_of(blocks.channel_matrix(data, tx=x["tx"]) @ x["w"]).sum((1, 2))


def named(task):
    return getattr(task, "name", None)


def solved(task, **options):
    return unfold.solve(task, CHANNELS if isinstance(task, Beam) else LINKS, **options)


def corrupt(monkeypatch, change):
    honest = CompiledEngine.run
    monkeypatch.setattr(CompiledEngine, "run", lambda *given: change(honest(*given)))


def scaled_scores(factor):
    def change(reached):
        old = reached.score
        lie = replace(old, objective=factor * old.objective, metric=factor * old.metric)
        return replace(reached, score=lie)

    return change


@pytest.mark.parametrize("task", [*HAND_WRITTEN, unfold.Precoding(2, 3), Beam()], ids=named)
def test_no_digit_of_a_kernels_score_is_reported(task, monkeypatch):
    honest = solved(task)
    corrupt(monkeypatch, scaled_scores(1 + 1e-11))  # too little for any comparison to notice
    found = solved(task)
    assert torch.equal(found.metric, honest.metric)
    assert torch.equal(found.objective, honest.objective)


@pytest.mark.parametrize("problem", HAND_WRITTEN, ids=named)
@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "unfolded_search"}, {"knowledge": unfold.Knowledge(unfold.Group(3))}],
    ids=["plain", "search", "group"],
)
def test_a_hand_written_kernels_wrong_score_is_not_reported(problem, options, monkeypatch):
    honest = solved(problem, **options)
    corrupt(monkeypatch, scaled_scores(1.001))
    found = solved(problem, **options)
    link = unfold.Link(
        problem.channel_matrix(LINKS, found.positions), found.positions, problem.extras(LINKS)
    )
    torch.testing.assert_close(found.metric, problem.best_metric(link), rtol=1e-10, atol=0)
    torch.testing.assert_close(found.metric, honest.metric, rtol=0.02, atol=0)


@pytest.mark.parametrize("problem", HAND_WRITTEN, ids=named)
def test_resources_that_do_not_give_the_kernels_objective_are_replaced(problem, monkeypatch):
    def doubled(reached):
        given = reached.score.resources
        more = {name: x if x.dtype == torch.bool else 2 * x for name, x in given.items()}
        return replace(reached, score=replace(reached.score, resources=more))

    honest = solved(problem)
    corrupt(monkeypatch, doubled)
    found = solved(problem)
    torch.testing.assert_close(found.resources, honest.resources)
    torch.testing.assert_close(found.metric, honest.metric)


@pytest.mark.parametrize("task", [*HAND_WRITTEN, unfold.Precoding(2, 3), Beam()], ids=named)
def test_the_verdict_on_the_layout_is_not_the_kernels(task, monkeypatch):
    corrupt(monkeypatch, lambda reached: replace(reached, feasible=~reached.feasible))
    assert solved(task).feasible.all()


class Blind(Beam):
    """Its value does not show where the antennas are, so only their spacing can betray them."""

    def objective(self, x, data):
        return x["w"].real.sum((1, 2)) + 1e-12 * x["tx"].sum((1, 2))


@pytest.mark.parametrize("task", [*HAND_WRITTEN, Blind()], ids=named)
def test_a_crowded_layout_that_the_kernel_calls_feasible_is_solved_again(task, monkeypatch):
    side = "rx" if isinstance(task, unfold.Latency) else "tx"

    def crowded(reached):
        return replace(reached, positions=reached.positions | {side: reached.positions[side] / 10})

    corrupt(monkeypatch, crowded)
    with pytest.warns(UserWarning, match="solved again in PyTorch"):
        found = solved(task, finish=False)
    assert found.feasible.all()
    assert all(torch.pdist(layout).min() >= 0.5 - 1e-9 for layout in found.positions[side])
