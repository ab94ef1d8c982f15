"""Code that runs but would mislead gets a word, and large objectives get small batches."""

import math
import warnings

import pytest
import torch
from test_verdicts import ROWS, USERS, Leak, system_of

import unfold
from unfold import Antennas, Box, InputError, Panel, Points, Simplex, blocks


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(each.message) for each in caught)


def briefly(system, data=ROWS, **options):
    return said(lambda: unfold.PSO(particles=2, iterations=1).solve(system, data, **options))


@pytest.mark.parametrize(
    "flat", [torch.round, torch.sign, torch.Tensor.detach, lambda p: (p > 0.3).double()]
)
def test_a_variable_without_a_gradient_is_named(flat):
    variables = {"p": Box(2, -2, 2), "q": Box(2, 0, 1)}
    words = briefly(
        system_of(variables, lambda x, _: (flat(x["p"]) * x["q"]).sum(1) + x["q"][:, 0])
    )
    assert "'p' is 0 wherever" in words
    assert "'q'" not in words
    alone = system_of({"p": Box(2, -2, 2)}, lambda x, _: flat(x["p"]).sum(1))
    assert "'p' is 0 wherever" in briefly(alone)


def test_a_problem_without_a_gradient_is_told_too():
    class Counting(unfold.Problem):
        moving = ("tx",)

        def objective(self, link, resources):
            return -link.H.abs().round().sum((1, 2))

    assert "'tx' is 0 wherever" in briefly(Counting(2, 3), USERS)


def test_a_gradient_that_is_0_in_places_or_in_a_sum_is_no_cause():
    variables = {"p": Box(1, 0, 1)}
    assert not briefly(system_of(variables, lambda x, _: (x["p"] - 0.7).relu().sum(1)))
    assert not briefly(system_of(variables, lambda x, _: x["p"].sum(1), lambda x, _: 0.2 - x["p"]))


def test_a_start_without_a_value_is_told_of():
    def root(x, _):
        return (1 - x["p"]).sqrt()

    variables = {"p": Box(1, 0, 10)}
    system = system_of(variables, lambda x, _: root(x, _).sum(1))
    assert "objective of own is NaN or infinite at the start" in briefly(system)
    assert "at the start" not in said(
        lambda: unfold.solve(system, ROWS, "classical", start={"p": [0.5]})
    )
    assert "A constraint of own is NaN" in briefly(
        system_of(variables, lambda x, _: x["p"].sum(1), root)
    )


def test_one_channel_without_a_value_is_told_of():
    system = system_of({"p": Box(1, 1, 2)}, lambda x, data: (x["p"][:, 0] * data["g"]).log())
    gains = torch.tensor([1.0, -1, 1, 1, 1])
    assert "status 2" in briefly(system, {"g": gains})


def test_a_fixed_array_on_one_spot_is_told_of():
    def words(points):
        system = system_of({"at": points}, lambda x, _: x["at"].sum((1, 2)))
        return said(lambda: unfold.solve(system, ROWS, "upa"))

    assert "Points of 'at' at the centre" in words(Points(2, [-1], [1]))
    assert not words(Points(2, [-1], [1], [[-0.25], [0.25]]))
    assert not words(Points(1, [-1], [1]))


@pytest.mark.parametrize("over", [torch.max, torch.min, torch.median])
@pytest.mark.parametrize(
    "gains", [[9, 1, 2], [1, 9, 2], [2, 1, 9], [1, 1, 1, 1, 1, 9], [9, 9, 9, 1]]
)
def test_an_extreme_over_the_batch_is_refused_wherever_it_stands(over, gains):
    system = system_of({"p": Simplex(2)}, lambda x, d: -x["p"][:, 0] * d["g"] / over(d["g"]))
    with pytest.raises(InputError, match=r"affect each other at test_doubts\.py"):
        unfold.solve(system, {"g": torch.tensor(gains).double()}, "upa")


def test_a_maximum_over_the_batch_is_found_in_watts():
    system = system_of(
        {"p": Box(1, 0, 1)}, lambda x, _: x["p"][:, 0], lambda x, d: 1e-12 * (d["g"].max() - x["p"])
    )
    assert "affect each other" in briefly(system, {"g": torch.tensor([0.9, 0.1, 0.2])})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: blocks.crb(torch.rand(1, 6, 3), 10.0), "::2"),
        (lambda: blocks.sinr(torch.ones(1, 3, 1) + 0j), "a stream for each user"),
        (lambda: blocks.channel_matrix(USERS, tx=torch.ones(12, 3, 1)), r"\[B, n, 2\]"),
    ],
)
def test_a_block_refuses_a_shape_that_it_would_misread(call, words):
    with pytest.raises(InputError, match=words):
        call()


def pattern_of(positions, angles):
    cosines = torch.linspace(-1, 1, angles).double()[:, None]
    return blocks.power_of(torch.exp(2j * math.pi * cosines * positions[:, None, :, 0]).sum(2))


class Enough(Exception):
    pass


@pytest.mark.parametrize("solver", ["classical", "unfolded", "unfolded_search", "pso", "upa"])
@pytest.mark.parametrize("kind", ["system", "problem"])
def test_no_batch_makes_a_large_objectives_tensor_large(kind, solver):
    sizes = []

    def objective(positions):
        sizes.append(len(positions) * 4000 * 16 * 16)  # bytes of one complex tensor
        if sum(sizes) > 3e8:
            raise Enough
        return pattern_of(positions, 4000).square().mean(1)

    class Wide(Leak):
        def objective(self, link, resources):
            return objective(link.positions["tx"])

    system = system_of({"tx": Antennas(16, Panel(16, 0))}, lambda x, _: objective(x["tx"]))
    task = system if kind == "system" else Wide(2, 16, [16, 0])
    with pytest.raises(Enough):
        unfold.solve(task, unfold.sample_channels(3000, users=2), solver, backend="torch")
    assert max(sizes) < 1e8


def test_a_program_too_large_to_compile_is_refused_before_the_work_begins(monkeypatch):
    monkeypatch.delattr("unfold.backends.compiler.recording.Replay")
    matrices = torch.randn(1500, 20, 20, dtype=torch.float64)
    system = system_of(
        {"W": unfold.Ball((20, 20), 1.0)},
        lambda x, _: (matrices @ x["W"][:, None].real).sum((1, 2, 3)),
    )
    with pytest.raises(InputError, match=r"its size, about \d+ million operations"):
        unfold.solve(system, ROWS, backend="compiled")
